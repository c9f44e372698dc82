// Which worker ran which trial, and when.

import { colour, svg } from "../dom.js";
import { duration, shortened } from "../format.js";
import { runningTime } from "../study/timing.js";
import { Plot, nearest } from "./plot.js";
import { clamp, timeStep } from "./scales.js";

const MARGINS = { top: 4, bottom: 42 };

/** `now()` is the server's time, in seconds since 1970. */
export function timelineChart(model, now) {
  let bars = [];

  function draw() {
    const { spans, length, breaks } = runningTime(model.trials, now());
    if (!spans.length) return "No trial has started.";
    const lanes = [...new Set(spans.map(({ trial }) => laneOf(trial)))];
    lanes.sort(new Intl.Collator("en", { numeric: true }).compare);
    const height = clamp(26 * lanes.length, 52, 420) + MARGINS.top + MARGINS.bottom;
    plot.element.style.height = `${height}px`;
    plot.clear();

    const names = laneNames(lanes);
    const left = 12 + 6.4 * Math.max(...names.map((name) => name.length));
    const { top, bottom } = plot.inset({ ...MARGINS, left, right: 24 });
    const title = breaks.length
      ? "Running time (breaks are cut out at the dashed lines)"
      : "Running time";
    const x = plot.xAxis([0, length || 1], title, {
      step: (least) => timeStep(1.3 * least),
      format: duration,
    });
    const pitch = (bottom - top) / lanes.length;
    names.forEach((name, row) => {
      if (row % Math.ceil(13 / pitch) === 0)
        plot.text(left - 8, top + (row + 0.5) * pitch + 4, name, "end");
    });
    for (const at of breaks) plot.line(x(at), top, x(at), bottom, "break");

    const rows = new Map(lanes.map((lane, row) => [lane, row]));
    bars = spans.map(({ trial, start, end }) => {
      // Thinner where there is no result, so that the states differ by more than colour.
      const thick = Math.min(18, 0.75 * pitch) * (trial.state === "completed" ? 1 : 0.55);
      const y = top + (rows.get(laneOf(trial)) + 0.5) * pitch - thick / 2;
      return { trial, x: x(start), y, width: Math.max(1, x(end) - x(start) - 1), height: thick };
    });
    for (const state of ["completed", "cancelled", "running", "infeasible", "failed"]) {
      plot.context.fillStyle = colour(state);
      for (const bar of bars.filter(({ trial }) => trial.state === state)) {
        plot.context.fillRect(bar.x, bar.y, bar.width, bar.height);
      }
    }
  }

  function highlight() {
    const bar = bars.find(({ trial }) => trial === model.selected);
    if (!bar) return [];
    const box = { x: bar.x - 2, y: bar.y - 2, width: bar.width + 4, height: bar.height + 4 };
    return svg("rect", { class: "selected", rx: 2, ...box });
  }

  function locate(x, y) {
    const distance = (bar) =>
      Math.hypot(x - clamp(x, bar.x, bar.x + bar.width), y - clamp(y, bar.y, bar.y + bar.height));
    const trial = nearest(bars, distance, 5)?.trial;
    return (
      trial && {
        trial,
        lines: [...model.describe(trial), trial.seconds && duration(trial.seconds)],
      }
    );
  }

  const pick = (trial, event) => model.pick(trial, event);
  const plot = new Plot("Timeline of the trials by worker", { draw, highlight, locate, pick });
  model.on("trials", plot.redraw);
  model.on("selection", plot.rehighlight);
  return plot;
}

const laneOf = (trial) => `${trial.worker}\n${trial.slot ?? 0}`;

/** Short, yet distinct: a worker's name tends to end in what sets it apart. */
function laneNames(lanes) {
  const parts = lanes.map((lane) => lane.split("\n"));
  const slotted = parts.some(([, slot]) => slot !== "0");
  return parts.map(([worker, slot]) => {
    const name = worker.length > 22 ? shortened(worker, 12) + worker.slice(-10) : worker;
    return slotted ? `${name} #${Number(slot) + 1}` : name;
  });
}
