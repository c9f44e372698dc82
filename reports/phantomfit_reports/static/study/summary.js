// The top of the study page: its state, what can be done to it, its progress and what is wrong.

import { fill, h } from "../dom.js";
import { NONE, capital, count, duration, moment, sentence, whole } from "../format.js";
import { button, icon, legend, notice, progressBar } from "../widgets.js";
import { withoutCommands } from "../wording.js";
import { askToChoose, askToClear } from "./choice.js";
import { controls } from "./controls.js";
import { interruptions } from "./interruptions.js";
import { WHOLE_UP_TO, trialCount } from "./model.js";
import { runningTime, timeLeft } from "./timing.js";
import { reasonCounts } from "./trials.js";
import { statePill, verdictBanner } from "./verdict.js";

const TRIAL_STATES = ["completed", "infeasible", "failed", "cancelled", "running", "queued"];

export function summary(model, source) {
  const [heading, actions] = [h("div"), h("div.buttons")];
  const notices = h("div.notices", { role: "status" });
  const figures = h("section.card.figures", { "aria-label": "Progress" });
  const interrupted = interruptions(model, source);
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
    fill(
      notices,
      verdictBanner(model),
      problems(model),
      interrupted(),
      sampling(model),
      choice(model, source),
    );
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

function problems(model) {
  const { study, trials, completed } = model;
  const reason = study.reason && sentence(withoutCommands(study.reason));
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
        `The commonest reason: ${model.reworded(commonest.reason)}. ${advice}`,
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
    act && button("Clear", () => askToClear(model, act), quiet),
  );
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
