// The study page, shared by the dashboard and the report.

import { h } from "../dom.js";
import { alternativesCard } from "./alternatives.js";
import { anatomyCard } from "./anatomy.js";
import { frontCard } from "./front.js";
import { parallelCard, searchCards, timelineCard } from "./search.js";
import { summary } from "./summary.js";
import { trialCard } from "./trial.js";
import { trialsCard } from "./trials.js";
import { uncertaintyCard } from "./uncertainty.js";

const STEPS = { ArrowLeft: -1, ArrowRight: 1 };

/**
 * `source` has `get(path)` and `now()`. A server's also has `download(path, name)`, a `signal` that
 * is aborted when the page is left and, if the token may write, `act(method, action, body)`,
 * `create(action, body, key)` for an action that makes a new study, `mayDelete` and `remove()`.
 * Its `validation` and `jobs` are elements that only the dashboard has.
 */
export function studyView(model, source) {
  document.addEventListener("keydown", (event) => stepByKey(model, event), {
    signal: source.signal,
  });
  const beside = model.isCase ? anatomyCard(model, source) : trialCard(model, source);
  return h(
    "div.study",
    {},
    summary(model, source),
    h("div.columns.choosing", {}, frontCard(model, source), beside),
    model.isCase && uncertaintyCard(model, source),
    model.isCase && trialCard(model, source),
    source.jobs,
    alternativesCard(model, source),
    h("div.columns", {}, searchCards(model, source)),
    parallelCard(model),
    timelineCard(model, source),
    trialsCard(model),
  );
}

function stepByKey(model, event) {
  const modified = event.altKey || event.ctrlKey || event.metaKey || event.shiftKey;
  const taken =
    event.defaultPrevented ||
    event.target.closest("input, select, textarea, dialog, .scrolls:focus");
  if (!STEPS[event.key] || modified || taken) return;
  event.preventDefault();
  model.step(STEPS[event.key]);
}
