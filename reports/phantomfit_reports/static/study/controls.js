// The buttons that steer a study, and the questions that they ask first.

import { h } from "../dom.js";
import { count, named, whole } from "../format.js";
import { ask, button, field } from "../widgets.js";

const ANALYSES = { "smooth-front": "smoothing", "alternative-fits": "finding alternatives" };

export function controls(model, source) {
  const { act } = source;
  const { state, failed } = model.study;
  // One key for the three, so that the keyboard's focus stays put as one turns into another.
  const toggle = (text, symbol, action) =>
    button(text, () => act("POST", action), { symbol, key: "toggle" });
  return [
    state === "running" && toggle("Pause", "pause", "/pause"),
    (state === "paused" || state === "halted") && toggle("Resume", "resume", "/resume"),
    state === "completed" && failed > 0 && toggle("Retry failed", "resume", "/resume"),
    state === "cancelled"
      ? button("Continue", () => askToContinue(model, source), { symbol: "add" })
      : button("Extend", () => askToExtend(model, act), { symbol: "add" }),
    endButton(model, source),
  ];
}

function endButton(model, source) {
  const end = (text, action) => button(text, action, { key: "end" });
  if (model.hasEnded) return source.mayDelete && end("Delete", () => askToDelete(model, source));
  const analysis = ANALYSES[model.analysisUnderWay];
  return analysis
    ? end(`Stop ${analysis}`, () => askToStop(analysis, source.act))
    : end("Cancel", () => askToCancel(model, source.act));
}

function furtherTrials(hint) {
  const input = h("input", { type: "number", name: "more", min: 1, value: 100, required: true });
  return field("Further trials", input, hint);
}

function askToExtend(model, act) {
  let seen = model.study.budget;
  const describe = () => `Its budget is now ${whole(seen)}.`;
  const hint = h("span", {}, describe());
  async function submit({ more }) {
    try {
      await act("POST", "/extend", { budget: seen + Number(more), expected_budget: seen });
    } catch (error) {
      if (error.status !== 409 || model.study.budget === seen) throw error;
      const change = `from ${whole(seen)} to ${whole(model.study.budget)}`;
      seen = model.study.budget;
      hint.textContent = describe();
      throw new Error(
        `the budget has meanwhile changed ${change}, so nothing was added. ` +
          "Press Extend again to add to the new budget",
      );
    }
  }
  ask({ title: "Extend the study", body: furtherTrials(hint), confirm: "Extend", submit });
}

function askToContinue({ study }, { create }) {
  // A second try after a lost answer must not start a second study.
  const key = crypto.getRandomValues(new Uint32Array(4)).join("-");
  const results = count(study.evaluations + study.inherited, "result");
  ask({
    title: "Continue the search in a new study",
    body: [
      h("p", {}, `The new study takes over this one's settings and its ${results}.`),
      furtherTrials(),
    ],
    confirm: "Continue",
    submit: ({ more }) => create("/continue", { budget: Number(more) }, `${key}-${more}`),
  });
}

function askToStop(analysis, act) {
  ask({
    title: `Stop ${analysis}?`,
    body: h("p", {}, "Its unfinished simulations are ended. The study keeps all of its results."),
    confirm: "Stop",
    dismiss: "Let it run",
    submit: () => act("POST", "/stop-analysis"),
  });
}

function askToCancel({ study }, act) {
  const effect =
    "Its simulations are ended, and it cannot be resumed. The results so far are kept.";
  ask({
    title: `Cancel ${named("study", study)}?`,
    body: h("p", {}, effect),
    confirm: "Cancel the study",
    dismiss: "Keep it",
    kind: "danger",
    submit: () => act("POST", "/cancel"),
  });
}

function askToDelete({ study }, { remove }) {
  const results = count(study.evaluations + study.inherited, "result");
  const stays = study.case_id === null ? "" : " The case stays.";
  ask({
    title: `Delete ${named("study", study)}?`,
    body: h("p", {}, `The study is removed for good, with its ${results}.${stays}`),
    confirm: "Delete the study",
    dismiss: "Keep it",
    kind: "danger",
    submit: remove,
  });
}
