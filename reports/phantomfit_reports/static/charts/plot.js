// The frame of every chart: SVG for axes and for the few marks that stand out, and between them a
// canvas for the thousands that do not. No WebGL, which many hospital desktops lack.

import { clearedContext, fill, h, keptDrawn, oncePerFrame, pointerIn, svg } from "../dom.js";
import { clamp, linear, ticks } from "./scales.js";

const PLOTS = new WeakMap();

// A browser lays a page out for paper without running any frame, so no chart would be redrawn.
for (const event of ["beforeprint", "afterprint"]) {
  window.addEventListener(event, () => {
    const elements = document.querySelectorAll(".plot");
    for (const it of elements) it.classList.toggle("on-paper", event === "beforeprint");
    for (const it of elements) if (it.clientWidth) PLOTS.get(it).drawNow();
  });
}

export class Plot {
  /**
   * `draw()` paints everything but the highlights, and `highlight()` returns those as SVG.
   * `locate(x, y)` gives the {lines, trial} under the pointer, and `pick(trial, event)` takes clicks.
   */
  constructor(name, { draw, highlight = () => [], locate = () => null, pick }) {
    this.axes = svg("svg", { "aria-hidden": "true" });
    this.canvas = h("canvas");
    this.marks = svg("svg", { "aria-hidden": "true" });
    this.tip = h("div.tip", { hidden: true });
    this.message = h("p.message");
    const found = (event) => this.drawn && locate(...pointerIn(this.element, event));
    this.element = h(
      "div.plot",
      {
        role: "img",
        "aria-label": name,
        onpointermove: (event) => this.showTip(found(event), event),
        onpointerleave: () => this.showTip(null),
        onclick: (event) => found(event)?.trial && pick(found(event).trial, event),
      },
      [this.axes, this.canvas, this.marks, this.message, this.tip],
    );
    this.rehighlight = oncePerFrame(() => fill(this.marks, this.drawn && highlight()));
    this.drawNow = () => {
      this.axes.replaceChildren();
      this.clear();
      // A chart with nothing to show returns the reason.
      const reason = draw();
      this.drawn = !reason;
      this.element.dataset.drawn = this.drawn;
      fill(this.message, reason);
      fill(this.marks, this.drawn && highlight());
      // Where the box changes with no redraw, the SVG then scales exactly as the canvas does.
      const box = `0 0 ${this.element.clientWidth} ${this.element.clientHeight}`;
      for (const layer of [this.axes, this.marks]) layer.setAttribute("viewBox", box);
    };
    this.redraw = keptDrawn(this.element, this.drawNow);
    PLOTS.set(this.element, this);
  }

  /** Clears the canvas, and sizes it to the chart's box. */
  clear() {
    // While printing, Chromium clears a canvas of unchanged size to white, which hides the axes.
    if (this.element.matches(".on-paper")) this.canvas.width = 0;
    this.context = clearedContext(this.canvas);
  }

  /** The area inside the margins, in pixels. */
  inset({ left = 56, right = 14, top = 10, bottom = 42 } = {}) {
    const { clientWidth, clientHeight } = this.element;
    this.box = { left, top, right: clientWidth - right, bottom: clientHeight - bottom };
    return this.box;
  }

  text(x, y, words, anchor = "middle", attributes = {}) {
    this.axes.append(svg("text", { x, y, "text-anchor": anchor, ...attributes }, words));
  }

  line(x1, y1, x2, y2, kind = "grid") {
    this.axes.append(svg("line", { x1, y1, x2, y2, class: kind }));
  }

  /** Draws the axis and returns its scale. */
  xAxis(domain, title, options) {
    const { left, right, top, bottom } = this.box;
    const x = linear(domain, [left, right]);
    for (const [value, words] of ticks(domain, (right - left) / 64, options)) {
      this.line(x(value), top, x(value), bottom);
      this.text(x(value), bottom + 16, words);
    }
    this.line(left, bottom, right, bottom, "axis");
    this.text((left + right) / 2, bottom + 36, title, "middle", { class: "title" });
    return x;
  }

  /** Comes before `xAxis`, since it moves the left margin to suit its numbers. */
  yAxis(domain, title, options) {
    const { right, top, bottom } = this.box;
    const marked = ticks(domain, (bottom - top) / 36, options);
    const left = 30 + 7 * Math.max(3, ...marked.map(([, it]) => it.length));
    this.box.left = left;
    const y = linear(domain, [bottom, top]);
    for (const [value, words] of marked) {
      this.line(left, y(value), right, y(value));
      this.text(left - 7, y(value) + 4, words, "end");
    }
    const transform = `translate(12 ${(top + bottom) / 2}) rotate(-90)`;
    this.text(0, 0, title, "middle", { class: "title", transform });
    return y;
  }

  holds(x, y) {
    const { left, right, top, bottom } = this.box;
    return x >= left - 1 && x <= right + 1 && y >= top - 1 && y <= bottom + 1;
  }

  showTip(found, event) {
    this.tip.hidden = !found;
    this.element.classList.toggle("pointing", Boolean(found?.trial));
    if (!found) return;
    const [title, ...rest] = found.lines.filter(Boolean);
    fill(this.tip, h("strong", {}, title), ...rest.map((line) => h("div", {}, line)));
    const [x, y] = pointerIn(this.element, event);
    const { offsetWidth: width, offsetHeight: height } = this.tip;
    this.tip.style.left = `${clamp(x - width / 2, 0, this.element.clientWidth - width)}px`;
    this.tip.style.top = `${y > height + 14 ? y - height - 14 : y + 20}px`;
  }
}

/** The item with the least `distance(item)`, if that is within `reach`. */
export function nearest(items, distance, reach) {
  let found = null;
  for (const item of items) {
    const away = distance(item);
    if (away < reach) [found, reach] = [item, away];
  }
  return found;
}

/** SVG path data through [x, y] points. */
export function through(points) {
  return points.map(([x, y], i) => `${i ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`).join("");
}

/** The same, holding each height until the next point. */
export function staircase(points) {
  return through(
    points.flatMap((point, i) => (i ? [[point[0], points[i - 1][1]], point] : [point])),
  );
}
