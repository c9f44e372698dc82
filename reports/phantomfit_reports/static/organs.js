// The organs' names and colours. They come from the server's table, with a case's anatomy.

import { h } from "./dom.js";
import { capital } from "./format.js";

const titles = new Map();

/** Each organ's colours become the style sheet's `--NAME` and `--NAME-on-dark`. */
export function learnOrgans(anatomy) {
  const { style } = document.documentElement;
  for (const [name, organ] of Object.entries(anatomy.organs)) {
    titles.set(name, organ.title);
    style.setProperty(`--${name}`, organ.colour);
    style.setProperty(`--${name}-on-dark`, organ.colour_on_dark);
  }
}

/** Until an anatomy has brought its title, an organ goes by its key. */
export function organName(name) {
  return titles.get(name) ?? capital(name.replaceAll("_", "-"));
}

export function organKey(name, { onDark = false, ...attributes } = {}) {
  const style = { background: `var(--${name}${onDark ? "-on-dark" : ""})` };
  return h("i.key.organ", { style, ...attributes });
}
