// The smoothed front: starting one, and the slider that moves along it.

import { fill, h } from "../dom.js";
import { fixed, percent } from "../format.js";
import { pill } from "../widgets.js";
import { effort, followUp, outdatedNotice } from "./follow-up.js";

const OFFER = "A curve along which parameters and anatomy change gradually.";
const DIALOG = {
  title: "Smooth the front",
  explanation:
    "This fits a curve through the parameters of the best trials, and simulates points along it.",
};

export function smoothingPanel(model, source) {
  if (model.study.objectives.length !== 2) return null;
  const [heading, action, hint] = [h("div.titled"), h("div"), h("p.hint")];
  const caution = h("div.notices");
  const slider = h("input", {
    type: "range",
    min: 0,
    "aria-label": "Position on the smoothed front",
    oninput: slide,
  });
  const element = h(
    "div.smoothing",
    { hidden: true },
    h("div.row", {}, h("div", {}, heading, hint), action),
    caution,
    slider,
  );
  let result = null;

  function slide() {
    const point = model.curve[slider.valueAsNumber];
    const trial = point.source !== "predicted" && model.byNumber.get(point.trial);
    if (trial) model.select(trial);
    else if (point.source === "predicted") model.predict(point);
  }

  function show(loaded) {
    if (loaded === result) return;
    result = loaded;
    const predicted = model.curve.indexOf(model.prediction);
    const points = result?.points ?? [];
    const scored = points.filter((point) => point.objectives);
    // The slider runs the same way as the chart.
    const backwards =
      scored.length > 1 && model.score(scored[0], 0) > model.score(scored.at(-1), 0);
    model.curve = backwards ? [...points].reverse() : points;
    slider.max = Math.max(0, points.length - 1);
    model.emit("curve");
    if (predicted < 0) return;
    // The prediction on show may have been simulated since, or have moved with the curve.
    model.predict(null);
    if (points.length) slide();
  }

  const startButton = followUp(model, source, "smooth-front", show);
  model.on("study selection curve", () => {
    const start = model.front.length > 1 && startButton(result ? "Smooth again" : "Smooth", DIALOG);
    const here = (point) =>
      point === model.prediction ||
      (point.trial !== null && point.trial === model.selected?.number);
    const index = here(model.curve[slider.valueAsNumber] ?? { trial: null })
      ? slider.valueAsNumber
      : model.curve.findIndex(here);
    const point = model.curve[index];
    element.hidden = !result && !start;
    slider.hidden = !model.curve.length;
    slider.classList.toggle("idle", !point);
    if (point) slider.value = index;
    slider.ariaValueText = point
      ? `Point ${index + 1} of ${model.curve.length}, ${point.source}`
      : "Off the curve";
    fill(
      heading,
      h("h3", {}, "Smoothed front"),
      point && pill(point.source),
      point?.source === "simulated" &&
        !point.on_front &&
        pill("beaten", point.beaten ? "A better point exists" : "Off the curve's front"),
    );
    fill(caution, outdatedNotice(result));
    fill(hint, result ? quality(result) : OFFER);
    fill(action, start);
  });
  return element;
}

function quality(result) {
  const { state, smoothness, smoothness_before: before, hypervolume_kept: kept } = result;
  if (state !== "completed" || result.hypervolume === null) return effort(result);
  const counted = `${result.points.filter((it) => it.on_front).length} of ${result.points.length}`;
  const earlier = before === null ? "" : `, from ${fixed(before, 2)}`;
  const measure =
    smoothness === null
      ? `The curve's front has only ${counted} points, too few to measure smoothness.`
      : `Smoothness ${fixed(smoothness, 2)}${earlier}, over ${counted} points.`;
  return kept === null ? measure : `${measure} Keeps ${percent(kept, 1)} of the hypervolume.`;
}
