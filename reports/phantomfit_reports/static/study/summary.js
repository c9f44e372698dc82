// The top of the study page: its state, what can be done to it, its progress and what is wrong.

import { fill, h } from "../dom.js";
import { NONE, capital, count, duration, moment, sentence, whole } from "../format.js";
import { ask, button, field, icon, legend, notice, progressBar } from "../widgets.js";
import { askToChoose } from "./choice.js";
import { WHOLE_UP_TO, trialCount } from "./model.js";
import { runningTime, timeLeft } from "./timing.js";
import { reasonCounts } from "./trials.js";
import { statePill, verdictBanner } from "./verdict.js";

const TRIAL_STATES = ["completed", "infeasible", "failed", "cancelled", "running", "queued"];

export function summary(model, source) {
  const [heading, actions] = [h("div"), h("div.buttons")];
  const notices = h("div.notices", { role: "status" });
  const figures = h("section.card.figures", { "aria-label": "Progress" });
  model.on("study", () => {
    const { study } = model;
    fill(
      heading,
      h("div.titled", {}, h("h1", {}, study.name || `Study ${study.id}`), statePill(study)),
      facts(study, source),
    );
    fill(
      actions,
      source.download && downloads(study, source),
      source.act && controls(model, source),
    );
    fill(notices, verdictBanner(model), problems(model), sampling(model), choice(model, source));
    fill(figures, progress(model, source));
  });
  return [h("div.page-head", {}, heading, actions), notices, figures];
}

function facts(study, source) {
  const text = `Case ${study.case_id}`;
  const ofCase = source.signal
    ? h("a", { href: `#/cases/${study.case_id}`, "data-key": "case" }, text)
    : text;
  const subject = study.case_id ? ofCase : (study.problem ?? "own variables");
  const rest = [
    study.algorithm,
    `seed ${study.seed}`,
    `${study.engine} engine`,
    ...(study.priority ? [`priority ${study.priority}`] : []),
    moment(study.created_at),
  ];
  return h("p.hint", {}, `Study ${study.id} · `, subject, ` · ${rest.join(" · ")}`);
}

function downloads(study, { download }) {
  const save = (text, path, name) =>
    button(text, () => download(`/studies/${study.id}/${path}`, `study-${study.id}-${name}`), {
      symbol: "download",
    });
  return [save("Report", "report", "report.html"), save("CSV", "exports/trials.csv", "trials.csv")];
}

function controls(model, { act, mayDelete }) {
  const { state, failed } = model.study;
  const ended = state === "completed" || state === "cancelled";
  // One key for the three, so that the keyboard's focus stays put as one turns into another.
  const toggle = (text, symbol, action) =>
    button(text, () => act("POST", action), { symbol, key: "toggle" });
  return [
    state === "running" && toggle("Pause", "pause", "/pause"),
    (state === "paused" || state === "halted") && toggle("Resume", "resume", "/resume"),
    state === "completed" && failed > 0 && toggle("Retry failed", "resume", "/resume"),
    state !== "cancelled" && button("Extend", () => askToExtend(model, act), { symbol: "add" }),
    ended
      ? mayDelete && button("Delete", () => askToDelete(act), { key: "end" })
      : button("Cancel", () => askToCancel(act), { key: "end" }),
  ];
}

function askToExtend({ study }, act) {
  const input = h("input", { type: "number", name: "more", min: 1, value: 100, required: true });
  ask({
    title: "Extend the study",
    body: field("Further trials", input, `Its budget is now ${whole(study.budget)}.`),
    confirm: "Extend",
    submit: ({ more }) => act("POST", "/extend", { budget: study.budget + Number(more) }),
  });
}

function askToCancel(act) {
  ask({
    title: "Cancel this study?",
    body: h(
      "p",
      {},
      "Its simulations are ended, and it cannot be resumed. The results so far are kept.",
    ),
    confirm: "Cancel the study",
    dismiss: "Keep it",
    kind: "danger",
    submit: () => act("POST", "/cancel"),
  });
}

function askToDelete(act) {
  ask({
    title: "Delete this study?",
    body: h("p", {}, "All of its trials and results are removed for good. The case stays."),
    confirm: "Delete the study",
    dismiss: "Keep it",
    kind: "danger",
    submit: async () => {
      await act("DELETE", "");
      location.hash = "#/studies";
    },
  });
}

function sampling({ study, trials }) {
  const all = trialCount(study);
  if (all <= WHOLE_UP_TO || trials.length >= all) return null;
  const which = "the whole front, the latest, and an even sample. The CSV has them all.";
  return notice(
    "info",
    null,
    `This page shows ${whole(trials.length)} of ${whole(all)} trials: ${which}`,
  );
}

function problems({ study, trials, completed }) {
  const reason = study.reason && sentence(study.reason);
  const hopeless = !completed.length && study.infeasible > 0;
  const [commonest] = hopeless
    ? reasonCounts(trials.filter((it) => it.state === "infeasible"))
    : [];
  const advice = "Check the case, or start a study with narrower parameter ranges.";
  return [
    study.ended_early && notice("info", null, study.ended_early),
    reason &&
      study.state === "halted" &&
      notice("error", "The study has halted.", `${reason} Resume it once that is mended.`),
    reason &&
      study.state === "running" &&
      notice("warning", "The study is held up.", `${reason} It goes on by itself when that ends.`),
    commonest &&
      notice(
        "warning",
        study.state === "running"
          ? "Every trial so far is infeasible."
          : "Every trial is infeasible.",
        `The commonest reason: ${commonest.reason}. ${advice}`,
      ),
  ];
}

function choice(model, { act }) {
  const { chosen_trial: number, chosen_note: note } = model.study;
  if (!model.chosen) return null;
  const quiet = { kind: "quiet" };
  return h(
    "div.notice.choice",
    {},
    icon("star"),
    h(
      "p",
      {},
      h("strong", {}, `Trial ${number} is the chosen fit.`),
      " ",
      note && h("span.note", {}, note),
    ),
    button("Show", () => model.select(model.chosen), quiet),
    act && button("Edit note", () => askToChoose(model, model.chosen, act), quiet),
    act && button("Clear", () => askToClear(act), quiet),
  );
}

function askToClear(act) {
  const body = h("p", {}, "Its note is removed too.");
  ask({
    title: "Clear the chosen fit?",
    body,
    confirm: "Clear",
    submit: () => act("DELETE", "/chosen"),
  });
}

function progress(model, source) {
  const { study, best } = model;
  const figure = (title, value, small) =>
    h("div", {}, h("dt", {}, title), h("dd", {}, value, small && h("small", {}, ` ${small}`)));
  const running = study.state === "running";
  const left = running && !study.reason ? timeLeft(study, model.trials) : null;
  const ran = () => runningTime(model.trials, source.now()).length;
  const mean = (values) => values.reduce((sum, it) => sum + it) / values.length;
  const bestMean = best ? model.scoreText(1 - mean(best.objectives)) : NONE;
  const meanDice = (dice) => model.scoreText(mean(study.objectives.map((organ) => dice[organ])));
  const judged = model.chosen ?? best;
  const states = TRIAL_STATES.filter((state) => study[state]).map((it) => [
    `box.${it}`,
    `${whole(study[it])} ${it}`,
  ]);
  return [
    h(
      "dl",
      {},
      figure("Trials", whole(study.evaluations), `of ${whole(study.budget)}`),
      running
        ? figure("Time left", left === null ? NONE : `≈ ${duration(Math.ceil(left))}`)
        : figure("Running time", duration(ran())),
      model.isCase && figure("Best mean Dice", bestMean, `from ${meanDice(model.before)}`),
      model.isRefined(judged) &&
        figure("Refined", meanDice(model.refinementOf(judged).dice), `trial ${judged.number}`),
      figure("On the front", whole(model.front.length)),
    ),
    h(
      "div.budget",
      {},
      progressBar(study),
      legend([
        ...states,
        study.inherited && ["none", capital(count(study.inherited, "inherited trial"))],
      ]),
    ),
  ];
}
