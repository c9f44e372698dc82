// One scan of a drafted course. Each control writes its choice straight into the course file.

import { fill, h } from "../dom.js";
import { fixed, sentence } from "../format.js";
import { card, checkbox, field, notice } from "../widgets.js";
import { withoutCommands } from "../wording.js";
import { ALIGNMENTS } from "./settings.js";

/** The value of a choice that the user has yet to make. */
export const OPEN = "?";

// Several structures may make up one of these. Of any other role, a scan has one.
const IN_PARTS = ["bones", "bowel"];
const DELIVERED = [
  [true, "Delivered"],
  [false, "Not delivered"],
];

/** `scan` is its table of the course file. `found` and `questions` are what the draft says of it. */
export function scanCard(scan, found, questions, roles, drawing) {
  const asked = (dose, key) => questions.find((it) => it.dose === dose && it.key === key);
  const structures = found.structures.map((it) => [it.value, `${it.name} (${fixed(it.cc, 0)} cc)`]);
  const roleField = (role) =>
    IN_PARTS.includes(role)
      ? severalOf(roles[role], scan, role, structures)
      : field(roles[role], oneOf(scan, role, [[undefined, "None"], ...structures]));
  const [present, absent] = [true, false].map((wanted) =>
    Object.keys(roles).filter((role) => role in scan === wanted),
  );
  const transform = asked(null, "transform");
  const unaligned = scan.transform ? "As registered" : "Automatic";
  const hint = found.images ? `Images: ${found.images}` : "The export has no images of this scan.";
  const fields = [
    questions.filter((it) => it.dose === null).map(questionNotice),
    h("div.pair", {}, present.map(roleField)),
    absent.length > 0 &&
      h(
        "details",
        {},
        h("summary", {}, `Not found: ${absent.map((role) => roles[role]).join(", ")}`),
        h("div.pair", {}, absent.map(roleField)),
      ),
    h(
      "div.pair",
      {},
      transform && field("Registration", oneOf(scan, "transform", asChoices(transform.candidates))),
      field("Rigid alignment", oneOf(scan, "align", [[undefined, unaligned], ...ALIGNMENTS])),
      scan.applicator?.structure !== undefined && tandemField(scan.applicator),
    ),
    (scan.dose ?? []).map((dose, number) =>
      doseFields(
        dose,
        dose.plan ? `Plan ${found.plans[number] ?? number + 1}` : "Dose grid",
        (key) => asked(number, key),
      ),
    ),
  ];
  const layout = h("div.scan-layout", {}, drawing, h("div.fields", {}, fields));
  return card("scan", scan.label, { hint }, layout);
}

function questionNotice({ question }) {
  return notice("warning", "Please decide.", sentence(withoutCommands(question)));
}

function asChoices(values) {
  return values.map((value) => [value, String(value)]);
}

function tandemField(applicator) {
  const isNumbered = typeof applicator.structure === "number";
  const input = typed(applicator, "structure", { type: isNumbered && "number", required: true });
  return field("Tandem", input, applicator.guess && "This is a guess. Check its name or number.");
}

function doseFields(dose, title, asked) {
  const [fractions, delivery, grid] = ["fractions", "delivery", "grid"].map(asked);
  const [planned] = fractions?.candidates ?? [];
  dose.delivered ??= true;
  const given = h(
    "fieldset.pair",
    {},
    field(
      "Fractions given",
      typed(dose, "fractions", { type: "number", min: 1, required: Boolean(fractions) }),
      planned && `The plan says ${planned}.`,
    ),
    "delivery" in dose &&
      field("Delivery", typed(dose, "delivery", { required: Boolean(delivery) })),
    grid?.candidates.length > 0 && severalOf("Dose grid", dose, "grid", asChoices(grid.candidates)),
  );
  // What is asked about a dose that was not delivered needs no answer.
  const update = () => (given.hidden = given.disabled = dose.delivered === false);
  update();
  return h(
    "div.dose.fields",
    { role: "group", "aria-label": title, onchange: update },
    h("div", {}, h("h3", {}, title), h("p.hint", {}, dose.plan ?? dose.grid)),
    [asked("delivered"), fractions, delivery, grid].filter(Boolean).map(questionNotice),
    dose.reason && h("p.hint", {}, sentence(`Left out: ${dose.reason}`)),
    h("div.pair", {}, field("Treatment", oneOf(dose, "delivered", DELIVERED)), given),
  );
}

function put(table, key, value) {
  if (value === undefined) delete table[key];
  else table[key] = value;
}

/** A list that sets `table[key]`. `choices` are [value, text], and undefined removes the key. */
export function oneOf(table, key, choices) {
  const current = table[key];
  const own = current === OPEN ? "Choose…" : [current].flat().join(" + ");
  const all = choices.some(([value]) => value === current) ? choices : [[current, own], ...choices];
  const option = ([value, text], number) =>
    h("option", { value: value === OPEN ? "" : number, selected: value === current }, text);
  const onchange = ({ target }) => put(table, key, all[target.selectedIndex][0]);
  return h("select", { required: current === OPEN, onchange }, all.map(option));
}

/** Boxes that set `table[key]` to a list. They are folded away under the names that are ticked. */
function severalOf(title, table, key, choices) {
  const ticked = new Set(table[key] === OPEN ? [] : [table[key] ?? []].flat());
  const unknown = [...ticked].filter((it) => !choices.some(([value]) => value === it));
  const all = new Map([...asChoices(unknown), ...choices]);
  const summary = h("summary");
  const describe = () => fill(summary, [...ticked].map((it) => all.get(it)).join(", ") || "None");
  const box = ([value, text]) => {
    const onchange = ({ target }) => {
      if (target.checked) ticked.add(value);
      else ticked.delete(value);
      put(table, key, ticked.size ? [...ticked] : undefined);
      describe();
    };
    return checkbox(text, { checked: ticked.has(value), onchange });
  };
  describe();
  const list = h("details.several", { open: table[key] === OPEN }, summary, [...all].map(box));
  return h("div.field", { role: "group", "aria-label": title }, h("span", {}, title), list);
}

function typed(table, key, attributes) {
  const oninput = ({ target: { value, type } }) =>
    put(table, key, value.trim() === "" ? undefined : type === "number" ? Number(value) : value);
  return h("input", { value: table[key] !== OPEN && table[key], oninput, ...attributes });
}
