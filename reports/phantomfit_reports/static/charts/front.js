// Every completed trial by two objectives, with the front, the smoothed front and the selection.

import { colour, svg } from "../dom.js";
import { Plot, nearest, staircase, through } from "./plot.js";
import { extent, padded, wholeStep } from "./scales.js";

const MOST_MARKERS = 300;
const REACH_PIXELS = 14;
const STAR = "m0-8 2.3 5.1 5.5.6-4.1 3.7 1.1 5.5L0 4.1l-4.8 2.8 1.1-5.5-4.1-3.7 5.5-.6z";

/** `view.whole` shows every trial, and not only the front's surroundings. */
export function frontChart(model, view) {
  let place;
  let framed = [];
  const single = model.axes.length === 1;
  const values = (it) =>
    single ? [it.number, model.score(it, 0)] : model.axes.map((k) => model.score(it, k));
  const before = () =>
    model.before && model.axes.map((k) => model.before[model.study.objectives[k]]);
  const curve = () => model.curve.filter((point) => point.objectives);
  const marked = () =>
    [model.selected, model.compared, model.chosen].filter((it) => it?.objectives);

  function domain(axis) {
    const along = (items) => items.map((it) => values(it)[axis]);
    const all = extent([
      ...along([...model.completed, ...curve()]),
      ...(before() ?? []).slice(axis, axis + 1),
    ]);
    if (view.whole || single) return padded(all, 0.06);
    const [low, high] = extent(along([...model.front, ...curve()]));
    const room = Math.max(0.4 * (high - low), model.isCase ? 0.05 : 0.05 * (all[1] - all[0]));
    const near = [Math.max(low - room, all[0]), Math.min(high + room, all[1])];
    return padded(extent([...near, ...along(framed)]), 0.08);
  }

  function draw() {
    if (!model.completed.length) return nothingYet(model);
    framed = marked();
    plot.inset();
    const names = model.axes.map((k) => model.scoreName(k));
    const y = plot.yAxis(domain(1), names.at(-1));
    const x = plot.xAxis(domain(0), single ? "Trial" : names[0], single ? { step: wholeStep } : {});
    place = ([a, b]) => [x(a), y(b)];

    const crowded = model.completed.length > 2000;
    dots(model.completed, crowded ? 1.25 : 3, `${colour("dominated")}${crowded ? "70" : "b0"}`);
    if (model.front.length > MOST_MARKERS) dots(model.front, 2.5, colour("front"));
    if (model.study.objectives.length === 2) {
      const points = model.front.map((trial) => place(values(trial)));
      plot.axes.append(svg("path", { class: "front-line", d: staircase(points) }));
    }
    if (before() && plot.holds(...place(before()))) {
      const [left, top] = place(before());
      plot.axes.append(svg("path", { class: "before", d: `M${left - 4} ${top - 4}l8 8m0-8l-8 8` }));
      const flipped = left > plot.box.right - 90;
      plot.text(left + (flipped ? -9 : 9), top + 4, "Before fitting", flipped ? "end" : "start");
    }
  }

  function dots(trials, radius, fillStyle) {
    const { context } = plot;
    context.fillStyle = fillStyle;
    for (const [x, y] of trials.map((trial) => place(values(trial)))) {
      if (!plot.holds(x, y)) continue;
      // So small, a square looks the same and is far quicker.
      if (radius < 2) context.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
      else {
        context.beginPath();
        context.arc(x, y, radius, 0, 2 * Math.PI);
        context.fill();
      }
    }
  }

  function highlight() {
    const at = (item) => `translate(${place(values(item))})`;
    const circle = (item, kind, r, more) =>
      item?.objectives && svg("circle", { class: kind, r, transform: at(item), ...more });
    const markers = model.front.length > MOST_MARKERS ? [] : model.front;
    const size = markers.length > 60 ? 3 : 5;
    const predicted = curve().filter((point) => point.source === "predicted");
    const line = through(curve().map((point) => place(values(point))));
    return [
      line && svg("path", { class: predicted.length ? "curve predicted" : "curve", d: line }),
      curve().map((point) =>
        circle(point, `curve ${point.source}${isBeaten(point) ? " beaten" : ""}`, 3.5),
      ),
      markers.map((trial) => circle(trial, "front", size, { "data-trial": trial.number })),
      model.chosen && svg("path", { class: "chosen", d: STAR, transform: at(model.chosen) }),
      circle(model.other, "compared", 11),
      circle(model.prediction ?? model.selected, "selected", 11),
    ];
  }

  function locate(x, y) {
    const distance = (item) => {
      const [a, b] = place(values(item));
      return plot.holds(a, b) ? Math.hypot(a - x, b - y) : Infinity;
    };
    const trial =
      nearest(model.front, distance, 6) ?? nearest(model.completed, distance, REACH_PIXELS);
    return trial && { trial, lines: model.describe(trial) };
  }

  const pick = (trial, event) => model.pick(trial, event);
  const name = "The front. The left and right arrow keys step along it.";
  const plot = new Plot(name, { draw, highlight, locate, pick });
  plot.element.tabIndex = 0;
  model.on("trials curve axes", plot.redraw);
  model.on("study selection", () => {
    const outside = (trial) => !plot.holds(...place(values(trial)));
    if (!plot.drawn || marked().some(outside)) plot.redraw();
    else plot.rehighlight();
  });
  return plot;
}

/** Of a point on the smoothed front: another point of that curve is better in both objectives. */
export function isBeaten(point) {
  return point.source === "simulated" && !point.on_front;
}

export function nothingYet(model) {
  const waiting = model.study.state === "running";
  return waiting ? "Waiting for the first completed trial." : "No trial has completed.";
}
