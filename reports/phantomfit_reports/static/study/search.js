// The cards that show how the search went.

import { hypervolumeChart } from "../charts/hypervolume.js";
import { MOST_LINES, parallelChart } from "../charts/parallel.js";
import { timelineChart } from "../charts/timeline.js";
import { fill, h } from "../dom.js";
import { capital, number, percent, sentence } from "../format.js";
import { card, legend, legendItems, segments, table } from "../widgets.js";
import { derived } from "./derived.js";

const MOST_PARAMETERS = 12;
const TRUSTED = 0.5;

/** The importance is asked for last, so that the server's work on it holds up no other chart. */
export function searchCards(model, source) {
  let asked;
  const answered = new Promise((resolve) => (asked = resolve));
  const first = (path) => source.get(path).finally(asked);
  const last = (path) => answered.then(() => source.get(path));
  return [hypervolumeCard(model, first), importanceCard(model, last)];
}

function hypervolumeCard(model, get) {
  const chart = hypervolumeChart(model);
  const hint = h("span");
  derived(model, {
    keyOf: () => model.completed.length && model.study.evaluations + model.study.inherited,
    load: () => get(`/studies/${model.study.id}/hypervolume`),
    show: (history) => {
      const point = history.reference?.map((it) => number(it)).join(", ");
      const measure = model.isCase
        ? "The area under the front."
        : point && `Up to the reference point (${point}).`;
      fill(hint, `${measure ?? ""} Once it levels off, more trials gain little.`);
      chart.show(history);
    },
    fail: (error) => fill(hint, sentence(error.message)),
  });
  return card("hypervolume", "Hypervolume", { hint }, chart.element);
}

function importanceCard(model, get) {
  const body = h("div.grows", {}, h("p.loading", {}, "Loading…"));
  // Fitting the model takes the server a second, so while trials come in it waits for a fifth more.
  const keyOf = () => {
    const { length } = model.completed;
    return model.study.state === "running"
      ? `about ${Math.floor(Math.log(length / 20) / Math.log(1.2))}`
      : length;
  };
  derived(model, {
    keyOf,
    load: () => get(`/studies/${model.study.id}/importance`),
    show: (found) => fill(body, importanceTable(model, found)),
    fail: (error) =>
      body.querySelector("table") || fill(body, h("p.loading", {}, sentence(error.message))),
  });
  const hint = "Each one's share of the effect on a score, among the trials so far.";
  return card("importance", "Which parameters matter", { hint }, body);
}

function importanceTable(model, { trials, least_trials: least, objectives }) {
  const found = Object.entries(objectives);
  if (!found.length) {
    const reason =
      trials < least ? `This needs ${least} completed trials.` : "Every trial has the same scores.";
    return h("p.loading", {}, reason);
  }
  const weight = (name) => found.reduce((sum, [, { shares }]) => sum + shares[name], 0);
  const names = Object.keys(found[0][1].shares).sort((a, b) => weight(b) - weight(a));
  const largest = Math.max(...found.flatMap(([, { shares }]) => Object.values(shares)));
  const column = ([objective, { shares, explained }]) => ({
    title: [
      model.objectiveName(objective),
      " ",
      h(
        "span.unit",
        { title: "How much of this score the model explains" },
        `R² ${explained.toFixed(2)}`,
      ),
    ],
    kind: "wide",
    cell: (name) => {
      const background = `var(--${model.isCase ? objective : "completed"})`;
      const style = { width: `${(75 * shares[name]) / largest}%`, background };
      return h("div.share", {}, h("i", { style }), percent(shares[name]));
    },
  });
  const doubtful = found
    .filter(([, it]) => it.explained < TRUSTED)
    .map(([objective]) => model.objectiveName(objective));
  return [
    table(
      [
        { title: "Parameter", kind: "unbroken", cell: (name) => model.variableName(name) },
        ...found.map(column),
      ],
      names.slice(0, MOST_PARAMETERS),
    ),
    names.length > MOST_PARAMETERS &&
      h("p.hint", {}, `The first ${MOST_PARAMETERS} of ${names.length} parameters.`),
    doubtful.length > 0 &&
      h(
        "p.hint",
        {},
        `Only a rough guide for ${doubtful.join(" and ")}: the model explains under half of it.`,
      ),
  ];
}

export function parallelCard(model) {
  const [hint, key, pager] = [h("span"), legend(), h("div")];
  const offer = (groups, current, choose) => {
    pager.hidden = groups.length < 2;
    const options = groups.map(([from, to], i) => [i, `${from + 1}–${to}`]);
    fill(pager, segments("Parameters shown", options, current, choose));
  };
  model.on("trials selection", () => {
    const { study, completed } = model;
    const sampled = completed.length + study.infeasible > MOST_LINES;
    fill(
      hint,
      sampled
        ? `The front, and an even sample of about ${MOST_LINES} other trials.`
        : "A line for each trial. Click one to select it.",
    );
    fill(
      key,
      legendItems([
        (model.selected || model.prediction) && ["line.selected", "Selected"],
        model.other && ["line.compared", "Compared"],
        completed.length && ["line.front", "Front"],
        completed.length && ["line.dominated", "Other trials"],
        study.infeasible && ["line.infeasible", "Infeasible"],
      ]),
    );
  });
  return card(
    "parallel",
    "Parallel coordinates",
    { hint, tools: [key, pager] },
    h("div.scrolls", {}, parallelChart(model, offer).element),
  );
}

export function timelineCard(model, source) {
  const key = legend();
  model.on("study", () => {
    const states = ["completed", "infeasible", "failed", "cancelled", "running"].filter(
      (it) => model.study[it],
    );
    fill(key, legendItems(states.map((state) => [`box.${state}`, capital(state)])));
  });
  const hint = "A row for each slot of each worker.";
  return card(
    "timeline",
    "Timeline",
    { hint, tools: key },
    timelineChart(model, source.now).element,
  );
}
