// How sure the selected trial's refinement is: each organ's 95% radius, and a map of it.

import { fill, h } from "../dom.js";
import { fixed, sentence } from "../format.js";
import { organName } from "../organs.js";
import { card } from "../widgets.js";
import { derived, remembered, shapeName, shapeOf } from "./derived.js";

const MEANING = "With a chance of 95%, each point truly came from within this radius of the field's.";

export function uncertaintyCard(model, source) {
  const [caption, body] = [h("span"), h("div.uncertainty")];
  const element = card("uncertainty", "Uncertainty", { hint: caption }, body);
  const answerOf = remembered((shape) =>
    source.get(`/studies/${model.study.id}/trials/${shape}/uncertainty`),
  );
  // The first two models know no uncertainty.
  const keyOf = () =>
    model.study.model > 2 && model.isRefined(model.selected) ? shapeOf(model.selected, true) : null;

  async function load(shape) {
    element.hidden = shape === null;
    if (shape === null) return null;
    fill(caption, `Of ${shapeName(shape)}. ${MEANING}`);
    fill(body, h("p.hint", {}, "Working it out…"));
    const { organs, picture } = await answerOf(shape);
    element.hidden = picture === null;
    if (picture === null) return null;
    const bytes = Uint8Array.from(atob(picture), (it) => it.charCodeAt(0));
    return { organs, image: await createImageBitmap(new Blob([bytes])) };
  }

  function show(found) {
    if (!found) return;
    const { organs, image } = found;
    const canvas = h("canvas", {
      role: "img",
      "aria-label": "The 95% radius in three planes",
      width: image.width,
      height: image.height,
    });
    canvas.getContext("2d").drawImage(image, 0, 0);
    const figures = Object.entries(organs).map(
      ([organ, it]) =>
        `${organName(organ)}: ${fixed(it.mean_mm, 1)} mm on average, at most ${fixed(it.max_mm, 1)}.`,
    );
    fill(body, h("p", {}, figures.join(" ")), canvas);
  }

  element.hidden = true;
  const fail = (error) => fill(body, h("p.hint", {}, sentence(error.message)));
  derived(model, { keyOf, load, show, fail });
  return element;
}
