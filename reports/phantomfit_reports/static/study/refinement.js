// The selected trial's refinement: starting it, following it, and switching to its shape.

import { fill, h } from "../dom.js";
import { duration, sentence } from "../format.js";
import { button, pill, segments } from "../widgets.js";
import { derived } from "./derived.js";

const OFFER = "Draws this trial's surfaces onto the target's. The mechanics decide the inside.";

export function refinementPanel(model, source) {
  const [heading, hint, action] = [h("div.titled"), h("p.hint", { role: "status" }), h("div")];
  const element = h(
    "div.refinement",
    { role: "group", "aria-label": "Refinement" },
    h("div", {}, heading, hint),
    action,
  );
  let changes = 0;
  derived(model, {
    keyOf: () => `${model.study.revision} ${changes}`,
    load: () => source.get(`/studies/${model.study.id}/refinements`),
    show: ({ items }) => model.setRefinements(items),
    fail: (error) => error.passing || fill(hint, sentence(error.message)),
  });

  const post = (text, path, kind) =>
    button(
      text,
      async () => {
        await source.act("POST", path());
        changes++;
        model.emit("polled");
      },
      { kind, key: "refine" },
    );

  function control(state) {
    const start = () => `/trials/${model.selected.number}/refinement`;
    if (state === "completed" || state === "infeasible") return null;
    if (state !== "queued" && state !== "running")
      return post(state ? "Refine again" : "Refine", start, "primary");
    // Of any other study, this route would cancel the search too.
    return model.hasEnded && post("Cancel refinements", () => "/cancel");
  }

  model.on("study selection", () => {
    const refinement = model.refinementOf(model.selected);
    const offered = source.act && control(refinement?.state);
    element.hidden = !model.selected?.objectives || !(refinement || offered);
    fill(heading, h("h3", {}, "Refinement"), refinement && pill(refinement.state));
    fill(hint, refinement ? progress(model, refinement) : OFFER);
    fill(action, offered);
  });
  return element;
}

function progress({ study }, { state, reason, seconds, worker }) {
  if (state === "completed") return `Done in ${duration(seconds)}.`;
  if (state === "running") return `Running on ${worker}.`;
  if (state !== "queued") return sentence(reason ?? `it is ${state}`);
  if (study.state === "paused") return "It waits until the study is resumed.";
  const cause = reason ?? study.reason;
  return `Waiting for a worker. ${cause ? sentence(cause) : ""}`;
}

/** Switches between the selected trial and its completed refinement, if it has one. */
export function shapeSwitch(model, name) {
  const element = h("div");
  const options = [
    ["trial", "Trial"],
    ["refined", "Refined"],
  ];
  const choose = (value) => model.select(model.selected, value === "refined");
  model.on("selection", () => {
    element.hidden = !model.isRefined(model.selected);
    fill(element, segments(name, options, model.showsRefined ? "refined" : "trial", choose));
  });
  return element;
}
