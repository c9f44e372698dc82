// Parallel coordinates: a line for each trial, through its parameters and then its scores.

import { trace } from "../anatomy/slice.js";
import { colour, svg } from "../dom.js";
import { shortened, valueText } from "../format.js";
import { Plot, nearest, through } from "./plot.js";
import { extent, linear, logarithmic } from "./scales.js";

/** Of the front, and of the other trials. More would only paint the same pixels again. */
export const MOST_LINES = 400;
const LEAST_GAP_PIXELS = 54;
const MOST_NAMED_CHOICES = 12;
// On a screen too narrow for so many, the chart scrolls.
const LEAST_PARAMETERS = 10;

/**
 * Parameters that do not fit side by side are shown a group at a time. `offer(groups, current,
 * choose)` is told of these, each as [from, to].
 */
export function parallelChart(model, offer) {
  let group = 0;
  let axes;
  let shown;
  const searched = model.study.variables.filter(({ low, high }) => low < high);

  function visible(width) {
    const fitting = Math.floor(width / LEAST_GAP_PIXELS) + 1 - model.study.objectives.length;
    const length = Math.ceil(searched.length / Math.max(fitting, LEAST_PARAMETERS)) || 1;
    const edge = (i) => Math.round((i * searched.length) / length);
    const groups = Array.from({ length }, (_, i) => [edge(i), edge(i + 1)]);
    group = Math.min(group, length - 1);
    offer(groups, group, (chosen) => {
      group = chosen;
      plot.redraw();
    });
    return searched.slice(...groups[group]);
  }

  function describeAxes(variables) {
    const parameters = variables.map((variable) => {
      const { name, unit, low, high, log, choices } = variable;
      const value = (trial) => trial.parameters[name];
      const tried = extent(model.trials.map(value));
      // A range so wide that it is no bound at all would flatten every line.
      const unbounded = !log && high - low > 1000 * (tried[1] - tried[0]) && tried[0] < tried[1];
      return {
        name: model.variableName(name),
        unit: [unit, log && "log"].filter(Boolean).join(", "),
        log,
        value,
        domain: unbounded ? tried : [low, high],
        text: valueText(variable),
        choices,
      };
    });
    const scores = model.study.objectives.map((name, k) => ({
      name: model.objectiveName(name),
      unit: model.isCase ? "Dice" : "",
      value: (trial) => model.score(trial, k),
      domain: extent(model.completed.map((trial) => model.score(trial, k))),
      text: (value) => model.scoreText(value),
    }));
    return [...parameters, ...(model.completed.length ? scores : [])];
  }

  function points(trial) {
    const scored = axes.filter((axis) => axis.value(trial) !== null);
    return scored.map((axis) => [axis.x, axis.y(axis.value(trial))]);
  }

  function draw() {
    const infeasible = model.trials.filter((trial) => trial.state === "infeasible");
    if (!model.completed.length && !infeasible.length) return "No trial has been evaluated.";
    const { left, right, top, bottom } = plot.inset({ left: 30, right: 44, top: 76, bottom: 22 });
    axes = describeAxes(visible(right - left));
    const place = linear([0, axes.length - 1], [left, right]);
    const room = Math.floor((right - left) / axes.length / 5.2);
    axes.forEach((axis, i) => {
      const scale = axis.log ? logarithmic : linear;
      Object.assign(axis, { x: place(i), y: scale(axis.domain, [bottom, top]) });
      const words = axis.name.split(room < 12 ? / (?!to |\d)|(?<=-)/ : / (?=[a-z]{3})|(?<=-)/);
      words.forEach((word, row) => {
        const y = 36 - 13 * (words.length - 1 - row);
        plot.text(axis.x, y, shortened(word, Math.max(room, 10)), "middle", { class: "name" });
      });
      plot.text(axis.x, 50, shortened(axis.unit, 10));
      const label = (value) => shortened(axis.text(value), 12);
      plot.text(axis.x, top - 7, label(axis.domain[1]));
      plot.text(axis.x, bottom + 16, label(axis.domain[0]));
      if (axis.choices?.length <= MOST_NAMED_CHOICES) {
        for (let place = 1; place < axis.choices.length - 1; place++)
          plot.text(axis.x + 4, axis.y(place) - 4, label(place), "start", { class: "choice" });
      }
      plot.line(axis.x, top, axis.x, bottom, "axis");
    });

    const kinds = [
      [infeasible, "infeasible", 0.7, [3, 3]],
      [model.completed.filter((trial) => !model.onFront.has(trial)), "dominated", 0.4, []],
      [model.front, "front", 0.85, []],
    ];
    const { context } = plot;
    shown = kinds.flatMap(([trials, kind, opacity, dash]) => {
      const among = kind === "front" ? trials.length : model.completed.length + infeasible.length;
      const sample = trials.filter((_, i) => i % Math.ceil(among / MOST_LINES) === 0);
      context.strokeStyle = colour(kind);
      context.lineWidth = kind !== "dominated" && sample.length <= 30 ? 1.6 : 1;
      context.globalAlpha =
        opacity * Math.min(1, Math.sqrt((kind === "dominated" ? 100 : 20) / sample.length));
      context.setLineDash(sample.length > 30 ? [] : dash);
      for (const trial of sample) context.stroke(trace(new Path2D(), points(trial)));
      return sample;
    });
  }

  function highlight() {
    const line = (trial, kind) => trial && svg("path", { class: kind, d: through(points(trial)) });
    const { other, selected, prediction } = model;
    return [
      line(other, "compared"),
      line(selected, "selected"),
      line(prediction, "selected predicted"),
    ];
  }

  function locate(x, y) {
    const next = axes.findIndex((axis) => axis.x >= x);
    if (next < 1) return null;
    const [a, b] = [axes[next - 1], axes[next]];
    const distance = (trial) => {
      if (b.value(trial) === null) return Infinity;
      return Math.abs(linear([a.x, b.x], [a.y(a.value(trial)), b.y(b.value(trial))])(x) - y);
    };
    const trial = nearest(shown, distance, 6);
    return trial && { trial, lines: model.describe(trial) };
  }

  const pick = (trial, event) => model.pick(trial, event);
  const plot = new Plot("Parallel coordinates of the trials", { draw, highlight, locate, pick });
  const gaps = Math.min(searched.length, LEAST_PARAMETERS) + model.study.objectives.length - 1;
  plot.element.style.minWidth = `${74 + LEAST_GAP_PIXELS * gaps}px`;
  model.on("trials", plot.redraw);
  model.on("selection", plot.rehighlight);
  return plot;
}
