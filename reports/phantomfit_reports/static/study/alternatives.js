// Alternative fits: quite different parameters that match the scan equally well.

import { fill, h } from "../dom.js";
import { count, fixed, number, sentence } from "../format.js";
import { organKey, organName } from "../organs.js";
import { button, card, field, table } from "../widgets.js";
import { effort, followUp, outdatedNotice } from "./follow-up.js";
import { rangeBar, variableTitle, withUnit } from "./trial.js";

const OFFER =
  "Do quite different parameters fit equally well? That tells how far to trust the ground truth.";

export function alternativesCard(model, source) {
  const [hint, action, finding, body] = [h("span"), h("div"), h("div.notices"), h("div")];
  const element = card("alternatives", "Alternative fits", { hint, tools: action }, finding, body);
  const tolerance = h("input", {
    type: "number",
    name: "tolerance",
    min: 0,
    step: "any",
    value: model.isCase && 0.01,
  });
  const dialog = {
    title: "Find alternative fits",
    explanation:
      "This takes the near-best trials, and simulates points between them to learn which belong together.",
    fields: field(
      "Tolerance",
      tolerance,
      `How far from the best ${model.isCase ? "mean Dice" : "score"} is equally good.`,
    ),
    body: (values) => ({ tolerance: values.tolerance === "" ? null : Number(values.tolerance) }),
  };
  let result = null;

  function render() {
    const start = startButton(result ? "Search again" : "Find alternative fits", dialog);
    element.hidden = !result && !start;
    body.hidden = !result?.fits.length;
    fill(action, start);
    fill(hint, result ? effort(result) : OFFER);
    fill(finding, outdatedNotice(result), result?.summary && h("p", {}, sentence(result.summary)));
    fill(
      body,
      !body.hidden &&
        h("div.trial-tables", {}, fitsTable(model, result), rangesTable(model, result)),
    );
  }

  const startButton = followUp(model, source, "alternative-fits", (loaded) => {
    result = loaded;
    render();
  });
  model.on("study selection", render);
  return element;
}

function fitsTable(model, { fits, spread }) {
  const show = (fit) => () => {
    const trial = model.byNumber.get(fit.best.trial);
    if (trial) model.select(trial);
    document.querySelector(".card.front").scrollIntoView({ block: "nearest" });
  };
  const name = (fit) => [
    h("strong", {}, `Fit ${fits.indexOf(fit) + 1}`),
    h("small", {}, count(fit.trials.length, "trial")),
  ];
  const best = (fit) => [
    button(`Trial ${fit.best.trial}`, show(fit), { kind: "link" }),
    h(
      "small",
      {},
      fit.best.objectives.map((_, k) => model.scoreText(model.score(fit.best, k))).join(" / "),
    ),
  ];
  const columns = [
    { title: "Fit", kind: "unbroken", cell: name },
    { title: "Best trial", kind: "unbroken", cell: best },
    model.isCase && { title: "Spread within it", cell: (fit) => distances(fit.spread) },
    model.isCase &&
      fits.length > 1 && { title: "Distance from fit 1", cell: (fit) => distances(fit.from_best) },
  ];
  const current = (fit) => ({
    "aria-current": fit.trials.includes(model.selected?.number) && "true",
  });
  const note =
    "How far the same points of tissue lie apart: on average over an organ, and at most.";
  return h(
    "div",
    {},
    table(columns.filter(Boolean), fits, current),
    spread && h("p.hint", {}, note),
  );
}

function distances(byOrgan) {
  const line = ([organ, { mean_mm: mean, max_mm: most }]) =>
    h(
      "div.unbroken",
      {},
      organKey(organ, { role: "img", "aria-label": organName(organ), title: organName(organ) }),
      withUnit(`${fixed(mean, 1)} mm`, `up to ${fixed(most, 1)}`),
    );
  return Object.entries(byOrgan ?? {}).map(line);
}

function rangesTable(model, { fits, ranges }) {
  const variables = model.study.variables.filter((it) => it.low < it.high && it.name in ranges);
  const span = ({ low, high }) =>
    low === high ? number(low) : `${number(low)} to ${number(high)}`;
  const selected = fits.find((fit) => fit.trials.includes(model.selected?.number)) ?? fits[0];
  const marks = ({ name }) => [
    ...fits
      .filter((fit) => fit !== selected)
      .map((fit) => ["span.other", fit.ranges[name].low, fit.ranges[name].high]),
    ["span", selected.ranges[name].low, selected.ranges[name].high],
  ];
  const title =
    fits.length > 1
      ? `Fit ${fits.indexOf(selected) + 1}, and the others in grey`
      : "Within its range";
  return table(
    [
      { title: "Parameter", cell: (it) => variableTitle(model, it) },
      { title: "Equally good", kind: "figure", cell: (it) => span(ranges[it.name]) },
      { title, kind: "wide", cell: (it) => rangeBar(it, marks(it)) },
    ],
    variables,
  );
}
