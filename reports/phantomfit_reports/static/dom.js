// Builds elements. Strings only ever become text nodes, so no name or note can turn into markup.

const SVG = "http://www.w3.org/2000/svg";

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    // The content security policy forbids style attributes, but allows the object model.
    else if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

function present(children) {
  return children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => (child instanceof Node ? child : document.createTextNode(child)));
}

/** An HTML element. `spec` is a tag with classes, such as "p.note.wide". */
export function h(spec, attributes = {}, ...children) {
  const [tag, ...classes] = spec.split(".");
  const element = build(document.createElement(tag), attributes, children);
  if (classes.length) element.classList.add(...classes);
  return element;
}

export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS(SVG, tag), attributes, children);
}

/**
 * Replaces what `parent` holds, unless it already looks the same, so that a poll disturbs no click
 * or text selection. Keyboard focus returns to the element with the same `data-key`.
 */
export function fill(parent, ...children) {
  const nodes = present(children);
  const old = parent.childNodes;
  if (nodes.length === old.length && nodes.every((node, i) => node.isEqualNode(old[i]))) return;
  const key = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  parent.replaceChildren(...nodes);
  if (key) parent.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus({ preventScroll: true });
}

/** A colour of the style sheet, for drawing on a canvas. */
export function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

/** Wraps `draw` so that any number of calls within one frame run it once. */
export function oncePerFrame(draw) {
  let waiting = false;
  return () => {
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      draw();
    });
  };
}

/** Like `oncePerFrame`, but it draws only while `element` has a size, and again when that changes. */
export function keptDrawn(element, draw) {
  const size = () => `${element.clientWidth} ${element.clientHeight}`;
  let drawnAt = null;
  const redraw = oncePerFrame(() => {
    if (element.clientWidth && element.clientHeight) draw();
    drawnAt = size();
  });
  new ResizeObserver(() => size() !== drawnAt && redraw()).observe(element);
  return redraw;
}

/** Clears a canvas, sized to its box and the screen's pixels. The context counts CSS pixels. */
export function clearedContext(canvas) {
  const ratio = window.devicePixelRatio || 1;
  canvas.width = Math.round(canvas.clientWidth * ratio);
  canvas.height = Math.round(canvas.clientHeight * ratio);
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  context.lineJoin = "round";
  return context;
}

/** Where in `element` a pointer event happened, as [x, y]. */
export function pointerIn(element, event) {
  const box = element.getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}

export function saveFile(blob, name) {
  const address = URL.createObjectURL(blob);
  h("a", { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60_000);
}
