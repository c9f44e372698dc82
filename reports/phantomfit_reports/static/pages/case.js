import { viewer } from "../anatomy/viewer.js";
import { h } from "../dom.js";
import { fixed, moment, named, parameterName, sentence } from "../format.js";
import { organInSentence } from "../organs.js";
import { get, persist, send } from "../server.js";
import {
  ask,
  button,
  card,
  checkbox,
  field,
  form,
  notice,
  pageHead,
  submitButton,
  table,
} from "../widgets.js";
import { withoutCommands } from "../wording.js";
import { noWorkersNotice } from "./workers.js";

export async function casePage({ id, signal, rights, memory, show }) {
  const paths = [`/cases/${id}`, `/cases/${id}/anatomy`, "/catalog", "/workers"];
  const [stored, anatomy, catalog, workers] = await persist(signal, () =>
    Promise.all(paths.map((it) => get(it))),
  );
  const canWrite = rights.mayChange(stored);
  const view = viewer(anatomy);
  const title = stored.name || `Case ${stored.id}`;
  const dice = Object.entries(stored.initial_dice).map(
    ([organ, it]) => `${organInSentence(organ)} ${fixed(it, 3)}`,
  );
  const detail = `Case ${stored.id}${rights.where(stored)} · ${moment(stored.created_at)} · Dice before fitting: ${dice.join(", ")}`;
  // The answer to an upload names the files in its warnings, which the stored ones may not.
  const uploaded = memory.uploadedCase?.id === stored.id ? memory.uploadedCase : null;
  delete memory.uploadedCase;
  const warnings = (uploaded ?? stored).warnings.map((it) =>
    notice("warning", null, sentence(withoutCommands(it))),
  );
  const hint = [
    stored.part &&
      `The phantom has ${anatomy.part}; phantom.part in the case file overrules that. `,
    "Check that the source lies near the target, and that the applicator runs inside the target.",
  ];
  const drawing = card("anatomy", "Anatomy", { hint }, view.element);
  const start =
    canWrite && card("start", "Start a study", {}, startForm(stored, catalog, workers.items));
  show(
    title,
    pageHead(
      title,
      detail,
      rights.mayDelete(stored) && button("Delete", () => askToDelete(stored)),
    ),
    h(
      "div.notices",
      {},
      uploaded?.existed && sameGeometryNotice(stored),
      warnings,
      canWrite && noWorkersNotice(workers.items),
    ),
    h(start ? "div.columns.with-form" : "div", {}, drawing, start),
  );
}

function sameGeometryNotice(stored) {
  const older = `${named("case", stored)}, uploaded on ${moment(stored.created_at)}`;
  const text = `Your upload has the same geometry as ${older}. This is that case, and it keeps its name.`;
  return notice("info", "No new case was made.", text);
}

function askToDelete(stored) {
  ask({
    title: `Delete ${named("case", stored)}?`,
    body: h("p", {}, "Its geometry is removed from the server. Its studies must be deleted first."),
    confirm: "Delete the case",
    kind: "danger",
    submit: async () => {
      await send("DELETE", `/cases/${stored.id}`);
      location.hash = "#/cases";
    },
  });
}

function startForm(stored, catalog, workers) {
  const integer = (name, value, min) =>
    h("input", { type: "number", name, value, min, required: true });
  const choice = (name, values, chosen) =>
    h(
      "select",
      { name },
      values.map((value) => h("option", { selected: value === chosen }, value)),
    );
  const running = workers
    .filter(({ state }) => state === "idle" || state === "busy")
    .flatMap((it) => it.engines);
  const engines = [...new Set([...running, "builtin", "sofa"])];
  const parameters = [...catalog.parameters, ...catalog.placement];
  const fields = [
    field(
      "Name",
      h("input", { name: "name", maxlength: 200, value: stored.name, autocomplete: "off" }),
    ),
    h(
      "div.pair",
      {},
      field("Budget", integer("budget", 300, 1), "Number of simulations"),
      field("Seed", integer("seed", 0, 0), "The same seed, the same trials"),
      field("Algorithm", choice("algorithm", catalog.algorithms, catalog.default_algorithm)),
      field(
        "Engine",
        choice("engine", engines, running.includes("builtin") ? "builtin" : engines[0]),
      ),
    ),
    checkbox("Propose while trials run, to keep workers busy", { name: "overlap" }),
    checkbox("Refine the fit when the search ends", { name: "refine", checked: true }),
    rangeFields(parameters),
  ];
  // A second try after a lost answer must not start a second study.
  const key = crypto.getRandomValues(new Uint32Array(4)).join("-");
  let edits = 0;
  const element = form(fields, submitButton("Start study"), async (values) => {
    const ranges = parameters
      .map((it) => [it, [Number(values[`${it.name}.low`]), Number(values[`${it.name}.high`])]])
      .filter(([it, [low, high]]) => low !== it.low || high !== it.high);
    const spec = {
      case_id: stored.id,
      name: values.name.trim() || null,
      budget: Number(values.budget),
      seed: Number(values.seed),
      algorithm: values.algorithm,
      engine: values.engine,
      overlap: "overlap" in values,
      refine: "refine" in values,
      bounds: Object.fromEntries(ranges.map(([it, range]) => [it.name, range])),
    };
    const study = await send("POST", "/studies", spec, { "Idempotency-Key": `${key}-${edits}` });
    location.hash = `#/studies/${study.id}`;
  });
  element.addEventListener("input", () => edits++);
  return element;
}

function rangeFields(parameters) {
  const end = (side, word) => (it) =>
    h("input", {
      type: "number",
      name: `${it.name}.${side}`,
      "aria-label": `${parameterName(it.name)}, ${word}`,
      value: it[side],
      min: it.low,
      max: it.high,
      step: "any",
      required: true,
      oninvalid: () => (details.open = true),
    });
  const columns = [
    {
      title: "Parameter",
      cell: (it) => [parameterName(it.name), " ", h("span.unit", {}, it.unit)],
    },
    { title: "From", cell: end("low", "from") },
    { title: "To", cell: end("high", "to") },
  ];
  const hint = h(
    "p.hint",
    {},
    "Narrow what you already know. Equal ends fix a parameter. A range that you leave as it is gets suited to the case.",
  );
  const details = h(
    "details",
    {},
    h("summary", {}, "Parameter ranges"),
    hint,
    table(columns, parameters),
  );
  return details;
}
