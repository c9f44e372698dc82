// The organs' names and colours. They come from the server's table, with a case's anatomy.

import { h } from "./dom.js";

const titles = new Map();

/** Takes the titles of one case's organs, such as HR-CTV, from the case as the API gives it. */
export function learnOrganTitles({ organ_titles: own }) {
  for (const [name, title] of Object.entries(own)) titles.set(name, title);
}

/** One case's titles must not head another's figures. */
export function forgetOrgans() {
  titles.clear();
}

/** Each organ's colours become the style sheet's `--NAME` and `--NAME-on-dark`. */
export function learnOrgans(anatomy) {
  const { style } = document.documentElement;
  for (const [name, organ] of Object.entries(anatomy.organs)) {
    titles.set(name, organ.title);
    style.setProperty(`--${name}`, organ.colour);
    style.setProperty(`--${name}-on-dark`, organ.colour_on_dark);
  }
}

/** Until a case has brought its title, an organ goes by its key. */
export function organName(name) {
  return titles.get(name) ?? name.replaceAll("_", "-").replace(/^./, (it) => it.toUpperCase());
}

/** An organ's name within a sentence, where an abbreviation keeps its capitals. */
export function organInSentence(name) {
  return organName(name).replace(/^[A-Z](?=[a-z])/, (it) => it.toLowerCase());
}

/** The part of the vagina-uterus that the case has, within a sentence. Null if it has all of it. */
export function drawnPart() {
  const name = organInSentence("vagina_uterus");
  return name === "vagina-uterus" ? null : name;
}

export function organKey(name, { onDark = false, ...attributes } = {}) {
  const style = { background: `var(--${name}${onDark ? "-on-dark" : ""})` };
  return h("i.key.organ", { style, ...attributes });
}
