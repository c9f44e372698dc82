// The anatomy's card: the selected trial, and the compared one, over the target.

import { viewer } from "../anatomy/viewer.js";
import { fill, h } from "../dom.js";
import { capital, sentence } from "../format.js";
import { card } from "../widgets.js";
import { derived, loadShapes, remembered, shapeName, shapeOf } from "./derived.js";
import { shapeSwitch } from "./refinement.js";

export function anatomyCard(model, source) {
  const [caption, tools] = [h("span", { role: "status" }), h("div")];
  const part = h("span");
  const body = h("div.viewer-place", {}, h("p.loading", {}, "Loading…"));
  const anatomyOf = remembered((shape) =>
    source.get(`/studies/${model.study.id}/trials/${shape}/anatomy`),
  );
  let view = null;
  let shown = [];
  const ofTrial = () => Boolean(model.selected ?? model.prediction);

  async function load(key) {
    const [anatomy, loaded] = await Promise.all([
      view ?? source.get(`/cases/${model.study.case_id}/anatomy`),
      loadShapes(key, anatomyOf),
    ]);
    if (!view) {
      view = viewer(anatomy);
      body.replaceChildren(view.element);
      tools.append(view.sourceToggle);
      fill(part, partText(model.study, anatomy));
      // The report learns the organs' titles only now.
      model.emit("study");
    }
    return loaded;
  }

  function show(loaded) {
    shown = loaded;
    const shape = (it, role) =>
      it?.value ? [{ role, name: capital(shapeName(it.shape)), vertices: it.value.vertices }] : [];
    view.show([...shape(shown[0], "fitted"), ...shape(shown[1], "compared")], ofTrial());
    describe();
  }

  /** It names what is drawn, which lags the selection while a shape loads. */
  function describe() {
    const [own, other] = shown.map((it) => it && shapeName(it.shape));
    const missing = shown.find((it) => it?.error);
    const { selected, prediction, compared } = model;
    let text = "The source and the target, before fitting.";
    if (missing) text = `No shape for ${shapeName(missing.shape)}: ${missing.error.message}.`;
    else if (own && other) text = `${own} and ${other} over the target.`;
    else if (own && compared) text = `${own} is held. Select another to compare with it.`;
    else if (own) text = `${own} over the target.`;
    else if (prediction)
      text = "This point is a prediction. It has not been simulated, so it has no shape.";
    else if (selected && !selected.objectives)
      text = `Trial ${selected.number} has no shape: it is ${selected.state}.`;
    fill(caption, capital(text));
  }

  function fail(error) {
    if (view) show([]);
    else fill(body, h("p.loading", {}, sentence(error.message)));
    fill(caption, `The shape could not be loaded: ${error.message}.`);
  }

  model.addEventListener("selection", describe);
  derived(model, { keyOf: () => JSON.stringify(ofTrial() ? shapes(model) : []), load, show, fail });
  const header = { hint: [caption, " ", part], tools: [shapeSwitch(model, "Shape drawn"), tools] };
  return card("anatomy", "Anatomy", header, body);
}

/** A held trial can be compared with its own refinement. */
function shapes({ selected, compared, other, showsRefined }) {
  return [shapeOf(selected, showsRefined), shapeOf(showsRefined ? compared : other)];
}

function partText(study, { part, wall }) {
  return study.model === 1
    ? "This study's model takes every case for a whole vagina-uterus."
    : `The phantom has ${part}. ${study.model > 2 ? wall : ""}`;
}
