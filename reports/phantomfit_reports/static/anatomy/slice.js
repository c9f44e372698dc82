// One anatomical plane, with the slider that moves it.

import { clamp } from "../charts/scales.js";
import { clearedContext, colour, h, keptDrawn, pointerIn } from "../dom.js";
import { fixed } from "../format.js";
import { outlines } from "./geometry.js";

const DIRECTIONS = {
  L: "left",
  R: "right",
  A: "anterior",
  P: "posterior",
  S: "superior",
  I: "inferior",
};
const SIDES = ["left", "right", "bottom", "top"];
const SCALE_BAR_MM = 20;
const STROKES = {
  source: { width: 1.8, dash: [0.1, 4] },
  compared: { width: 1.5, dash: [6, 4], colour: "compared-on-dark" },
  fitted: { width: 2.2, dash: [] },
};

/** `scene` is shared by the views: `scene.cursor` is the point that their planes meet in. */
export function sliceView(plane, scene, moved) {
  const { normal, across, up, upward } = plane;
  const sides = [...plane.edges].map((letter, i) => `${DIRECTIONS[letter]} at the ${SIDES[i]}`);
  const canvas = h("canvas", {
    role: "img",
    "aria-label": `${plane.name} slice, with the patient's ${sides.join(", ")}`,
    onclick: moveOtherPlanes,
  });
  const readout = h("span");
  const slider = h("input", {
    type: "range",
    min: scene.low[normal],
    max: scene.high[normal],
    "aria-label": `${plane.name} slice position`,
    oninput: () => {
      scene.cursor[normal] = slider.valueAsNumber;
      moved();
    },
  });
  const letters = [...plane.edges].map((letter, i) =>
    h(`b.edge.${SIDES[i]}`, { title: DIRECTIONS[letter] }, letter),
  );
  const element = h(
    "figure.view",
    {},
    h("figcaption", {}, h("strong", {}, plane.name), readout),
    h("div.picture", {}, canvas, letters),
    slider,
  );

  /** Pixels per millimetre: the same in all three planes, so that sizes can be compared. */
  function zoom() {
    const [x, y, z] = scene.high.map((high, axis) => high - scene.low[axis]);
    const { clientWidth: width, clientHeight: height } = canvas;
    return Math.min((width - 30) / Math.max(x, y), (height - 30) / Math.max(y, z));
  }

  function moveOtherPlanes(event) {
    const [x, y] = pointerIn(canvas, event);
    const offsets = [
      [across, x - canvas.clientWidth / 2],
      [up, upward * (canvas.clientHeight / 2 - y)],
    ];
    for (const [axis, pixels] of offsets) {
      const position = Math.round(scene.middle[axis] + pixels / zoom());
      scene.cursor[axis] = clamp(position, scene.low[axis], scene.high[axis]);
    }
    moved();
  }

  const redraw = keptDrawn(canvas, () => {
    const position = scene.cursor[normal];
    slider.value = position;
    slider.ariaValueText = readout.textContent = `${"xyz"[normal]} = ${fixed(position, 0)} mm`;
    const { clientWidth: width, clientHeight: height } = canvas;
    const context = clearedContext(canvas);
    const scale = zoom();
    const toPixels = ([a, b]) => [
      width / 2 + scale * (a - scene.middle[across]),
      height / 2 - upward * scale * (b - scene.middle[up]),
    ];
    const stroke = (path, style, lineWidth, dash = []) => {
      Object.assign(context, { strokeStyle: style, lineWidth, lineCap: "round" });
      context.setLineDash(dash);
      context.stroke(path);
    };

    const [x, y] = toPixels([scene.cursor[across], scene.cursor[up]]);
    stroke(new Path2D(`M${x} 0V${height}M0 ${y}H${width}`), "#ffffff1c", 1);
    for (const { role, organ, surface } of scene.layers) {
      const path = new Path2D();
      for (const outline of outlines(surface, plane, position)) {
        trace(path, outline.map(toPixels)).closePath();
      }
      const style = STROKES[role];
      if (style) stroke(path, colour(style.colour ?? `${organ}-on-dark`), style.width, style.dash);
      else {
        context.fillStyle = `${colour(`${organ}-on-dark`)}52`;
        context.fill(path, "evenodd");
      }
    }
    const applicator = scene.applicator.map((point) => toPixels([point[across], point[up]]));
    stroke(trace(new Path2D(), applicator), colour("applicator"), 1.5);

    stroke(new Path2D(`M12 ${height - 9}h${SCALE_BAR_MM * scale}`), colour("muted-on-dark"), 1.5);
    context.fillStyle = colour("muted-on-dark");
    context.font = `11px ${getComputedStyle(canvas).fontFamily}`;
    context.fillText(`${SCALE_BAR_MM} mm`, 11, height - 15);
  });
  return { element, redraw };
}

export function trace(path, points) {
  points.forEach((point, i) => {
    if (i) path.lineTo(...point);
    else path.moveTo(...point);
  });
  return path;
}
