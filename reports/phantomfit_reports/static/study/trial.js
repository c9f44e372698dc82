// The selected trial's card: its parameters, metrics and downloads, beside the compared trial's.

import { linear, logarithmic } from "../charts/scales.js";
import { fill, h } from "../dom.js";
import { NONE, capital, count, duration, fixed, sentence, signed, valueText } from "../format.js";
import { organKey, organName } from "../organs.js";
import { empty, notice, pill, table } from "../widgets.js";
import { derived, loadShapes, remembered, shapeName, shapeOf } from "./derived.js";
import { downloadBar } from "./downloads.js";
import { refinementPanel } from "./refinement.js";
import { validationPanel } from "./validation.js";

const METRICS = [
  ["hd95_mm", "HD95", "mm"],
  ["mean_surface_distance_mm", "Mean surface distance", "mm"],
  ["volume_cc", "Volume", "cc"],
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
    const scored = shown.some((it) => it.objectives || it.outputs);
    const scores = model.isCase ? organTable : objectiveTable;
    fill(body, parameterTable(model, shown), scored && scores(model, shown, measured));
  }

  if (model.isCase) {
    const metricsOf = remembered((it) =>
      source.get(`/studies/${model.study.id}/trials/${it}/metrics`),
    );
    const show = (loaded) => {
      measured = loaded;
      render();
    };
    const load = (key) => loadShapes(key, metricsOf);
    const keyOf = () => {
      const { selected, other } = model;
      const refined = model.isRefined(selected) ? shapeOf(selected, true) : null;
      return JSON.stringify([shapeOf(selected), shapeOf(other), refined]);
    };
    derived(model, { keyOf, load, show, fail: () => show([]) });
  }
  model.on("study selection", render);
  return h(
    "section.card.trial",
    { "aria-label": "Selected trial" },
    h("header", {}, heading),
    remark,
    model.isCase && refinementPanel(model, source),
    body,
    downloads,
    model.isCase && source.upload && (source.validation ?? validationPanel(model, source)),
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

function remarkOn(model) {
  const { selected, prediction } = model;
  if (prediction)
    return notice("info", "Not simulated.", "These scores are the surrogate's guess.");
  if (!selected?.reason || selected.objectives) return null;
  const reason = sentence(model.reworded(selected.reason));
  return notice(selected.state === "failed" ? "error" : "warning", null, reason);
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
    if (row.choices) return own === other ? "same" : "differs";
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

/** A variable's name, with its unit and scale. */
export function variableTitle(model, { name, unit, log }) {
  return withUnit(model.variableName(name), [unit, log && "log scale"].filter(Boolean).join(", "));
}

/** A parameter's searched range, with marks at [kind, from, to]. */
export function rangeBar(variable, marks) {
  const { low, high, log, choices } = variable;
  if (low === high) return h("span.unit", {}, "fixed");
  if (choices) return h("span.unit", {}, `one of ${choices.join(", ")}`);
  const text = valueText(variable);
  const percent = (log ? logarithmic : linear)([low, high], [0, 100]);
  const mark = ([kind, from, to = from]) =>
    h(`i.${kind}`, {
      style: { left: `${percent(from)}%`, width: `${percent(to) - percent(from)}%` },
    });
  return h(
    "div.range",
    {},
    h("span", {}, text(low)),
    h("div", {}, marks.map(mark)),
    h("span", {}, text(high)),
  );
}

function parameterTable(model, shown) {
  const { variables } = model.study;
  const idle = variables.filter((it) => it.idle).map((it) => model.variableName(it.name));
  const rows = variables
    .filter((it) => !it.idle)
    .map((it) => ({
      ...it,
      value: (trial) => trial.parameters[it.name],
      text: valueText(it),
    }));
  const marks = (row) =>
    shown.map((trial, i) => [i ? "compared" : "own", row.value(trial)]).reverse();
  const name = { title: "Parameter", cell: (row) => variableTitle(model, row) };
  const range = {
    title: "Within its range",
    kind: "wide",
    cell: (row) => rangeBar(row, marks(row)),
  };
  return h(
    "div.parameters",
    {},
    table([name, ...valueColumns(shown), range], rows),
    idle.length > 0 &&
      h("p.hint", {}, `Not searched, since the two scores do not show them: ${idle.join(", ")}.`),
  );
}

function objectiveTable(model, shown) {
  const rows = model.study.objectives.map((name, k) => ({
    name,
    value: (trial) => trial.outputs?.[name] ?? model.score(trial, k),
    text: (value) => model.scoreText(value),
  }));
  const constraints = model.study.constraints.map((name) => ({
    name: withUnit(name, "at most 0"),
    value: (trial) => trial.outputs?.[name],
    text: (value) => model.scoreText(value),
  }));
  const name = { title: constraints.length ? "Output" : "Objective", cell: (row) => row.name };
  return table([name, ...valueColumns(shown)], [...rows, ...constraints]);
}

/** Every organ's scores. The selected trial's refinement has a column of its own. */
function organTable(model, shown, measured) {
  const { selected } = model;
  const refinement = model.isRefined(selected) && model.refinementOf(selected);
  const shape = (it) => (it === refinement ? shapeOf(selected, true) : shapeOf(it));
  const results = refinement ? [...shown, refinement] : shown;
  const loaded = (result) => measured.find((it) => it?.shape === shape(result));
  const rows = Object.entries(model.before).flatMap(([organ, before]) => {
    const known = (result) => loaded(result)?.value?.organs[organ];
    const k = model.study.objectives.indexOf(organ);
    const dice = (result) => {
      if (result === refinement) return result.dice[organ];
      return k < 0 ? (result.other_dice?.[organ] ?? known(result)?.dice) : model.score(result, k);
    };
    const target = results.map(known).find(Boolean)?.target_volume_cc;
    const metric = ([key, name, unit]) => ({
      name: withUnit(name, key === "volume_cc" && target ? `cc, target ${fixed(target, 1)}` : unit),
      value: (result) => known(result)?.[key],
      text: (value) => fixed(value, 1),
    });
    const name = withUnit(`${organName(organ)} Dice`, `${model.scoreText(before)} before fitting`);
    const text = (value) => model.scoreText(value);
    return [
      { name: [organKey(organ), name], leads: true, value: dice, text },
      ...METRICS.map(metric),
    ];
  });
  const [own, ...others] = valueColumns(shown);
  const refined = refinement && {
    title: "Refined",
    kind: "figure",
    cell: (row) => row.text(row.value(refinement)),
  };
  const name = { title: "Against the target", cell: (row) => row.name };
  const missing = results.map(loaded).find((it) => it?.error);
  return h(
    "div",
    {},
    table([name, own, ...others, refined].filter(Boolean), rows, (row) => ({
      class: row.leads ? "leads" : "follows",
    })),
    missing &&
      h("p.hint", {}, `No distances for ${shapeName(missing.shape)}: ${missing.error.message}.`),
  );
}
