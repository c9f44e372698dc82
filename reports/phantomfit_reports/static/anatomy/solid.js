// The 3D view: the phantom, solid, inside the glassy target. Turned by dragging or by the arrow keys.

import { clamp } from "../charts/scales.js";
import { clearedContext, colour, h, keptDrawn } from "../dom.js";
import { render } from "./raster.js";
import { trace } from "./slice.js";

const MOST_PIXELS_ACROSS = 720;
const TURNS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const RADIANS_PER_KEY = Math.PI / 12;
const RADIANS_PER_PIXEL = 0.012;

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

export function solidView(scene) {
  // From the patient's left, a little in front and above.
  let [yaw, pitch] = [1.15, 0.2];
  let dragged = null;
  const canvas = h("canvas.turns", {
    role: "img",
    tabindex: 0,
    "aria-label": "3D view of the organs. The arrow keys turn it.",
    onkeydown: (event) => {
      if (!TURNS[event.key] || event.altKey) return;
      event.preventDefault();
      turn(...TURNS[event.key].map((sign) => sign * RADIANS_PER_KEY));
    },
    onpointerdown: (event) => {
      dragged = event;
      canvas.setPointerCapture(event.pointerId);
    },
    onpointermove: (event) => {
      if (!dragged) return;
      const moves = [event.clientX - dragged.clientX, event.clientY - dragged.clientY];
      dragged = event;
      turn(...moves.map((pixels) => pixels * RADIANS_PER_PIXEL));
    },
    onlostpointercapture: () => {
      dragged = null;
      redraw();
    },
  });
  const element = h(
    "figure.view.solid",
    {},
    h("figcaption", {}, h("strong", {}, "3D"), h("span", {}, "Drag to turn")),
    h("div.picture", {}, canvas),
  );

  function turn(sideways, downward) {
    yaw -= sideways;
    pitch = clamp(pitch + downward, -Math.PI / 2, Math.PI / 2);
    redraw();
  }

  function bodies() {
    const fitted = scene.layers.some(({ role }) => role === "fitted");
    const left = fitted ? ["source", "compared"] : ["compared"];
    return scene.layers
      .filter(({ role }) => !left.includes(role))
      .map(({ role, organ, surface }) => ({
        surface,
        glassy: role === "target",
        rgb: colour(`${organ}-on-dark`)
          .match(/\w\w/g)
          .map((hex) => parseInt(hex, 16)),
      }));
  }

  const redraw = keptDrawn(canvas, () => {
    const { clientWidth: width, clientHeight: height } = canvas;
    const [sin, cos] = [Math.sin(yaw), Math.cos(yaw)];
    const right = [cos, sin, 0];
    const up = [-sin * Math.sin(pitch), cos * Math.sin(pitch), Math.cos(pitch)];
    const toward = [sin * Math.cos(pitch), -cos * Math.cos(pitch), Math.sin(pitch)];
    const span = Math.max(...scene.high.map((high, axis) => high - scene.low[axis]));
    const scale = Math.min(width, height) / (1.08 * span);
    // At rest it is drawn larger and then shrunk, which smooths the edges.
    const detail = Math.min(dragged ? 1 : 2, MOST_PIXELS_ACROSS / Math.max(width, height));
    const camera = { right, up, toward, middle: scene.middle, scale: scale * detail };
    const image = render(bodies(), camera, Math.ceil(width * detail), Math.ceil(height * detail));
    const buffer = h("canvas", { width: image.width, height: image.height });
    buffer.getContext("2d").putImageData(image, 0, 0);

    const context = clearedContext(canvas);
    context.drawImage(buffer, 0, 0, width, height);
    const applicator = scene.applicator
      .map((point) => point.map((it, axis) => it - scene.middle[axis]))
      .map((it) => [width / 2 + scale * dot(it, right), height / 2 - scale * dot(it, up)]);
    Object.assign(context, { strokeStyle: colour("applicator"), lineWidth: 1.5 });
    context.stroke(trace(new Path2D(), applicator));
    drawCompass(context, [42, height - 40], right, up);
  });

  function drawCompass(context, [x, y], right, up) {
    context.font = `600 11px ${getComputedStyle(canvas).fontFamily}`;
    Object.assign(context, { textAlign: "center", textBaseline: "middle", lineWidth: 1 });
    context.fillStyle = colour("ink-on-dark");
    context.strokeStyle = colour("muted-on-dark");
    for (const [letter, direction] of [
      ["L", [1, 0, 0]],
      ["A", [0, -1, 0]],
      ["S", [0, 0, 1]],
    ]) {
      const [dx, dy] = [dot(direction, right), -dot(direction, up)];
      const beyond = 22 + 8 / Math.max(Math.hypot(dx, dy), 0.01);
      context.stroke(new Path2D(`M${x} ${y}l${22 * dx} ${22 * dy}`));
      context.fillText(letter, x + beyond * dx, y + beyond * dy);
    }
  }

  return { element, redraw };
}
