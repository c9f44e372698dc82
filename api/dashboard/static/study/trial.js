// The selected trial's card: its parameters, metrics and downloads, beside the compared trial's.

import { fill, h } from "../dom.js";
import {
  NONE,
  capital,
  count,
  duration,
  fixed,
  label,
  number,
  sentence,
  signed,
} from "../format.js";
import { button, empty, notice, pill, table } from "../widgets.js";
import { derived, loadSelection, remembered, selectionKey } from "./derived.js";

const METRICS = [
  ["hd95_mm", "HD95", "mm"],
  ["mean_surface_distance_mm", "Mean surface distance", "mm"],
  ["volume_cc", "Volume", "cc"],
];
const IMAGE_FORMATS = { "nii.gz": "NIfTI", nrrd: "NRRD", mha: "MetaImage" };
const EXPORTS = [
  ["field", "Displacement field"],
  ["masks", "Deformed masks"],
  ["jacobian", "Jacobian map"],
  ["mesh", "Mesh with strain", "vtu"],
  ["metrics", "Metrics", "json"],
  ["picture", "Picture", "png"],
];

export function trialCard(model, source) {
  const [heading, remark, body] = [h("div"), h("div"), h("div.trial-tables")];
  const downloads = model.isCase && downloadBar(model, source);
  let measured = [];

  function render() {
    const trial = model.prediction ?? model.selected;
    if (downloads) downloads.hidden = !model.selected?.objectives;
    fill(heading, trial ? title(model) : h("h2", {}, "Trial"));
    fill(remark, remarkOn(model));
    if (!trial)
      return fill(
        body,
        empty("No trial is selected", "A trial's parameters and scores appear here."),
      );
    const shown = [trial, model.other].filter(Boolean);
    const scored = shown.some((it) => it.objectives);
    fill(body, parameterTable(model, shown), scored && scoreTable(model, shown, measured));
  }

  if (model.isCase) {
    const metricsOf = remembered((it) =>
      source.get(`/studies/${model.study.id}/trials/${it}/metrics`),
    );
    const show = (loaded) => {
      measured = loaded;
      render();
    };
    const load = (key) => loadSelection(key, metricsOf);
    derived(model, { keyOf: () => selectionKey(model), load, show, fail: () => show([]) });
  }
  model.on("study selection", render);
  return h(
    "section.card.trial",
    { "aria-label": "Selected trial" },
    h("header", {}, heading),
    remark,
    body,
    downloads,
  );
}

function title(model) {
  const trial = model.selected;
  if (!trial)
    return h("div.titled", {}, h("h2", {}, "Point on the smoothed front"), pill("predicted"));
  const facts = [
    trial.batch === null ? `origin: ${trial.origin}` : `batch ${trial.batch}`,
    trial.seconds !== null && `simulated in ${duration(trial.seconds)}`,
    trial.worker && `on ${trial.worker}`,
    trial.attempts > 1 && count(trial.attempts, "attempt"),
  ];
  return [
    h(
      "div.titled",
      {},
      h("h2", {}, `Trial ${trial.number}`),
      model.onFront.has(trial) ? pill("front", "On the front") : pill(trial.state),
      trial === model.chosen && pill("chosen"),
    ),
    h("p.hint", {}, capital(facts.filter(Boolean).join(" · "))),
  ];
}

function remarkOn({ selected, prediction }) {
  if (prediction)
    return notice("info", "Not simulated.", "These scores are the surrogate's guess.");
  if (!selected?.reason || selected.objectives) return null;
  return notice(selected.state === "failed" ? "error" : "warning", null, sentence(selected.reason));
}

/** A column for each trial and, with two, their difference. Rows are {value(trial), text(value)}. */
function valueColumns(shown) {
  const column = (trial) => ({
    title: trial.source === "predicted" ? "Predicted" : `Trial ${trial.number}`,
    kind: "figure",
    cell: (row) => row.text(row.value(trial)),
  });
  const difference = (row) => {
    const [own, other] = shown.map(row.value);
    return own == null || other == null ? NONE : signed(own - other, row.text);
  };
  return [
    ...shown.map(column),
    ...(shown[1] ? [{ title: "Difference", kind: "figure muted", cell: difference }] : []),
  ];
}

export function withUnit(name, unit) {
  return [name, " ", h("span.unit", {}, unit)];
}

/** A parameter's searched range, with marks at [kind, from, to]. */
export function rangeBar({ low, high }, marks) {
  if (low === high) return h("span.unit", {}, "fixed");
  const percent = (length) => `${(100 * length) / (high - low)}%`;
  const mark = ([kind, from, to = from]) =>
    h(`i.${kind}`, { style: { left: percent(from - low), width: percent(to - from) } });
  return h(
    "div.range",
    {},
    h("span", {}, number(low)),
    h("div", {}, marks.map(mark)),
    h("span", {}, number(high)),
  );
}

function parameterTable(model, shown) {
  const rows = model.study.variables.map((it) => ({
    ...it,
    value: (trial) => trial.parameters[it.name],
    text: number,
  }));
  const marks = (row) =>
    shown.map((trial, i) => [i ? "compared" : "own", row.value(trial)]).reverse();
  const name = { title: "Parameter", cell: (row) => withUnit(label(row.name), row.unit) };
  const range = {
    title: "Within its range",
    kind: "wide",
    cell: (row) => rangeBar(row, marks(row)),
  };
  return table([name, ...valueColumns(shown), range], rows);
}

function scoreTable(model, shown, measured) {
  const rows = model.study.objectives.flatMap((organ, k) => {
    const score = {
      value: (trial) => model.score(trial, k),
      text: (value) => model.scoreText(value),
    };
    if (!model.isCase) return [{ name: organ, ...score }];
    const known = (trial) =>
      measured.find((it) => it && it.number === trial.number)?.value?.organs[organ];
    const target = shown.map(known).find(Boolean)?.target_volume_cc;
    const metric = ([key, name, unit]) => ({
      name: withUnit(name, key === "volume_cc" && target ? `cc, target ${fixed(target, 1)}` : unit),
      value: (trial) => known(trial)?.[key],
      text: (value) => fixed(value, 1),
    });
    const before = `${model.scoreText(model.before[organ])} before fitting`;
    const name = [h(`i.key.organ.${organ}`), withUnit(model.scoreName(k), before)];
    return [{ name, leads: true, ...score }, ...METRICS.map(metric)];
  });
  const name = {
    title: model.isCase ? "Against the target" : "Objective",
    cell: (row) => row.name,
  };
  const missing = measured.find(
    (it) => it?.error && shown.some((trial) => trial.number === it.number),
  );
  return h(
    "div",
    {},
    table([name, ...valueColumns(shown)], rows, (row) => ({
      class: model.isCase && (row.leads ? "leads" : "follows"),
    })),
    missing &&
      h("p.hint", {}, `No distances for trial ${missing.number}: ${missing.error.message}.`),
  );
}

function downloadBar(model, { download }) {
  if (!download) {
    const command = h("code");
    model.on("selection", () =>
      fill(command, `phantomfit export FOLDER --trial ${model.selected?.number}`),
    );
    return h(
      "div.downloads",
      {},
      h("p.hint", {}, "For this trial's displacement field, masks and mesh, run ", command),
    );
  }
  const options = Object.entries(IMAGE_FORMATS).map(([value, text]) =>
    h("option", { value }, text),
  );
  const format = h("select", { "aria-label": "Image format" }, options);
  const save = (kind, suffix) => {
    const [study, trial] = [model.study.id, model.selected.number];
    const path = `/studies/${study}/trials/${trial}/exports/${kind}?format=${format.value}`;
    return download(path, `study-${study}-trial-${trial}-${kind}.${suffix ?? format.value}`);
  };
  const buttons = EXPORTS.map(([kind, text, suffix]) =>
    button(text, () => save(kind, suffix), { symbol: "download" }),
  );
  return h("div.downloads.buttons", { role: "group", "aria-label": "Downloads" }, buttons, format);
}
