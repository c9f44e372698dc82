// The anatomy's card: the selected trial, and the compared one, over the target.

import { viewer } from "../anatomy/viewer.js";
import { fill, h } from "../dom.js";
import { sentence } from "../format.js";
import { card } from "../widgets.js";
import { derived, loadSelection, remembered, selectionKey } from "./derived.js";

export function anatomyCard(model, source) {
  const [caption, tools] = [h("span", { role: "status" }), h("div")];
  const body = h("div.viewer-place", {}, h("p.loading", {}, "Loading…"));
  const shapeOf = remembered((number) =>
    source.get(`/studies/${model.study.id}/trials/${number}/anatomy`),
  );
  let view = null;
  let shown = [];
  const ofTrial = () => Boolean(model.selected ?? model.prediction);

  async function load(key) {
    const [anatomy, loaded] = await Promise.all([
      view ?? source.get(`/cases/${model.study.case_id}/anatomy`),
      loadSelection(key, shapeOf),
    ]);
    if (!view) {
      view = viewer(anatomy);
      body.replaceChildren(view.element);
      tools.append(view.sourceToggle);
    }
    return loaded;
  }

  function show(loaded) {
    shown = loaded;
    const shape = (it, role) =>
      it?.value ? [{ role, name: `Trial ${it.number}`, vertices: it.value.vertices }] : [];
    view.show([...shape(shown[0], "fitted"), ...shape(shown[1], "compared")], ofTrial());
    describe();
  }

  /** It names what is drawn, which lags the selection while a shape loads. */
  function describe() {
    const [own, other] = shown;
    const missing = shown.find((it) => it?.error);
    const { selected, prediction, compared } = model;
    let text = "The source and the target, before fitting.";
    if (missing) text = `No shape for trial ${missing.number}: ${missing.error.message}.`;
    else if (own && other) text = `Trial ${own.number} and trial ${other.number} over the target.`;
    else if (own && compared)
      text = `Trial ${own.number} is held. Select another to compare with it.`;
    else if (own) text = `Trial ${own.number} over the target.`;
    else if (prediction)
      text = "This point is a prediction. It has not been simulated, so it has no shape.";
    else if (selected && !selected.objectives)
      text = `Trial ${selected.number} has no shape: it is ${selected.state}.`;
    fill(caption, text);
  }

  function fail(error) {
    if (view) show([]);
    else fill(body, h("p.loading", {}, sentence(error.message)));
    fill(caption, `The shape could not be loaded: ${error.message}.`);
  }

  model.addEventListener("selection", describe);
  derived(model, { keyOf: () => (ofTrial() ? selectionKey(model) : "[]"), load, show, fail });
  return card("anatomy", "Anatomy", { hint: caption, tools }, body);
}
