// What smoothing a front and finding alternative fits have in common: each adds simulations to a
// completed study, and has one route that starts it and reports on it.

import { h } from "../dom.js";
import { count, whole } from "../format.js";
import { ask, button, field, notice } from "../widgets.js";
import { derived } from "./derived.js";

/** `show(result)` is called at every change; with null if there is none to be had. */
export function followUp(model, source, route, show) {
  let started = 0;
  derived(model, {
    keyOf: () => `${model.study.revision} ${started}`,
    load: () => source.get(`/studies/${model.study.id}/${route}`),
    show: (result) => {
      model.setAnalysis(route, result);
      show(result.state === "not_started" ? null : result);
    },
    fail: (error) => error.passing || show(null),
  });

  /** A button, if this study and token allow one. `body(values)` adds to the request. */
  return function startButton(text, { title, explanation, fields = [], body = () => ({}) }) {
    const input = () =>
      h("input", { type: "number", name: "simulations", min: 1, value: 50, required: true });
    const submit = async (values) => {
      const request = { simulations: Number(values.simulations), ...body(values) };
      model.setAnalysis(route, await source.act("POST", `/${route}`, request));
      started++;
      model.emit("polled");
    };
    const open = () =>
      ask({
        title,
        body: [
          h("p", {}, explanation),
          field("Simulations, at most", input(), "They are added to this study's trials."),
          fields,
        ],
        confirm: "Start",
        submit,
      });
    const possible = source.act && model.study.state === "completed" && model.completed.length > 0;
    return possible && button(text, open, { key: route });
  };
}

/** A warning that the study has completed trials which the analysis never saw, if it has. */
export function outdatedNotice(result) {
  if (!result?.later_trials) return null;
  const later = count(result.later_trials, "trial");
  return notice(
    "warning",
    "Out of date.",
    `These figures leave out ${later} that completed later.`,
  );
}

export function effort({ state, simulations, most_simulations: most }) {
  if (state === "completed") return `Done in ${count(simulations, "simulation")}.`;
  return `${state === "running" ? "Running" : "Stopped"}: ${whole(simulations)} of at most ${count(most, "simulation")}.`;
}
