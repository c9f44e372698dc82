// Numbers, times and names as people read them. Times are in seconds.

import { drawnPart } from "./organs.js";

export const NONE = "–";

const DIRECTIONS = { lr: "left", ap: "posterior", si: "superior" };

/** Of a parameter of the phantom: force_lr is "Force to left". */
export function parameterName(name) {
  const directed = name.replace(/_(lr|ap|si)$/, (_, axis) => ` to ${DIRECTIONS[axis]}`);
  return capital(directed.replaceAll("_", " ").replace(/^vagina\b/, drawnPart() ?? "vagina"));
}

export function capital(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

export function sentence(text) {
  return capital(text) + (/[.?!]$/.test(text) ? "" : ".");
}

const withMinus = (text) => text.replace(/^-(?=[0.]*$)/, "").replace("-", "−");

export function fixed(value, decimals) {
  return value == null ? NONE : withMinus(value.toFixed(decimals));
}

export function number(value, digits = 3) {
  if (value == null) return NONE;
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e6)) {
    return withMinus(Number(value.toPrecision(digits)).toExponential().replace("+", ""));
  }
  return withMinus(String(size >= 10 ** digits ? Math.round(value) : +value.toPrecision(digits)));
}

/** Writes a variable's values: a choice by its name, and an integer in full. */
export function valueText({ choices, integer }) {
  if (choices) return (value) => choices[value] ?? NONE;
  return integer ? (value) => fixed(value, 0) : number;
}

export function signed(value, format) {
  const text = format(value);
  return value > 0 && /[1-9]/.test(text) ? `+${text}` : text;
}

export function whole(value) {
  return value.toLocaleString("en");
}

export function count(value, one, many = `${one}s`) {
  return `${whole(value)} ${value === 1 ? one : many}`;
}

export function percent(share, decimals = 0) {
  return share == null ? NONE : `${fixed(100 * share, decimals)}%`;
}

export function duration(seconds) {
  if (seconds == null) return NONE;
  if (seconds < 9.95) return `${+seconds.toPrecision(seconds < 0.1 ? 1 : 2)} s`;
  const total = Math.round(seconds);
  if (total < 60) return `${total} s`;
  if (total < 600) return twoUnits(total, 60, "min", "s");
  const minutes = Math.round(total / 60);
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 48 * 60) return twoUnits(minutes, 60, "h", "min");
  return twoUnits(Math.round(minutes / 60), 24, "d", "h");
}

function twoUnits(amount, ratio, large, small) {
  const rest = amount % ratio;
  return `${Math.floor(amount / ratio)} ${large}${rest ? ` ${rest} ${small}` : ""}`;
}

/** The local date and time. */
export function moment(seconds) {
  if (seconds == null) return NONE;
  const style = { dateStyle: "medium", timeStyle: "short" };
  const text = new Date(1000 * seconds).toLocaleString(undefined, style);
  return text.replace(/(:\d\d) /, "$1\u00a0");
}

/** A case, a study or a job within a sentence, by its number and its name. */
export function named(kind, { id, name }) {
  return name ? `${kind} ${id}, “${name}”` : `${kind} ${id}`;
}

export function shortened(text, length) {
  return text.length > length ? `${text.slice(0, length - 1)}…` : text;
}
