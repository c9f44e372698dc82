// How the front grew, evaluation by evaluation.

import { svg } from "../dom.js";
import { number, whole } from "../format.js";
import { nothingYet } from "./front.js";
import { Plot, staircase } from "./plot.js";
import { extent, linear, padded, wholeStep } from "./scales.js";

/** Returns the plot, and `show(history)` for the API's hypervolume steps. */
export function hypervolumeChart(model) {
  let history = null;
  let evaluationsAt;

  function draw() {
    if (!model.completed.length) return nothingYet(model);
    if (!history) return "Loading…";
    const { items, evaluations, exact } = history;
    if (!items.length) return "No trial lies within the reference point.";
    const last = items.at(-1).hypervolume;
    const box = plot.inset();
    const title = exact ? "Hypervolume" : "Hypervolume, estimated";
    const y = plot.yAxis(padded(extent(items.map((it) => it.hypervolume)), 0.08), title);
    const domain = [0, Math.max(evaluations, 2)];
    const x = plot.xAxis(domain, "Evaluations", { step: wholeStep, format: whole });
    evaluationsAt = linear([box.left, box.right], domain);
    const steps = [...items, { evaluations, hypervolume: last }];
    const points = steps.map((step) => [x(step.evaluations), y(step.hypervolume)]);
    const line = staircase(points);
    plot.axes.append(
      svg("path", { class: "area", d: `${line}V${box.bottom}H${points[0][0]}z` }),
      svg("path", { class: "series", d: line }),
      svg("circle", { class: "front", r: 4, transform: `translate(${points.at(-1)})` }),
    );
    plot.element.ariaLabel = `${title}: ${number(last, 4)} after ${whole(evaluations)} evaluations`;
  }

  function locate(x) {
    const spent = Math.min(Math.round(evaluationsAt(x)), history.evaluations);
    const step = history.items.findLast((it) => it.evaluations <= spent);
    const lines = step && [
      `Hypervolume ${number(step.hypervolume, 4)}`,
      `after ${whole(spent)} evaluations`,
    ];
    return lines && { lines };
  }

  const plot = new Plot("Hypervolume", { draw, locate });
  const show = (loaded) => {
    history = loaded;
    plot.redraw();
  };
  model.on("study", () => !plot.drawn && plot.redraw());
  return { element: plot.element, show };
}
