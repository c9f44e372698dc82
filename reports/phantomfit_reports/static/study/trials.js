// The table of trials, and why those without a result have none.

import { fill, h } from "../dom.js";
import { NONE, capital, duration, whole } from "../format.js";
import { button, card, icon, pill, segments, table } from "../widgets.js";
import { wasRepeated } from "./model.js";

const PAGE = 10;
const MOST_REASONS = 5;

/** Reasons that differ only in their figures count as one, named by its first. Commonest first. */
export function reasonCounts(trials) {
  const kinds = new Map();
  for (const { reason } of trials.filter((trial) => trial.reason)) {
    const kind = reason.replace(/\d+(\.\d+)?/g, "#");
    if (!kinds.has(kind)) kinds.set(kind, { reason, count: 0 });
    kinds.get(kind).count++;
  }
  return [...kinds.values()].sort((a, b) => b.count - a.count);
}

function attempts(trial) {
  return wasRepeated(trial) && `Started ${whole(trial.attempts)} times`;
}

export function trialsCard(model) {
  const [filters, body] = [h("div"), h("div")];
  const view = { filter: "all", page: 0, column: 0, descending: true };
  const change = (settings) => {
    Object.assign(view, { page: 0 }, settings);
    render();
  };
  const scores = model.study.objectives.map((_, k) => ({
    name: model.scoreName(k),
    kind: "figure",
    value: (trial) => model.score(trial, k),
    cell: (trial) => model.scoreText(model.score(trial, k)),
  }));
  const columns = [
    { name: "Trial", kind: "unbroken", value: (trial) => trial.number, cell: link },
    {
      name: "State",
      value: (it) => it.state,
      cell: (it) => (model.onFront.has(it) ? pill("front", "On the front") : pill(it.state)),
    },
    ...scores,
    { name: "Time", kind: "figure", value: (it) => it.seconds, cell: (it) => duration(it.seconds) },
    {
      name: "Reason",
      kind: "wide",
      value: (it) => it.reason,
      cell: (it) => (it.reason ? capital(model.reworded(it.reason)) : attempts(it)),
    },
  ];

  function link(trial) {
    const select = () => {
      model.select(model.byNumber.get(trial.number));
      document
        .querySelector(trial.objectives ? ".card.front" : ".card.trial")
        .scrollIntoView({ block: "nearest" });
    };
    return [
      button(`Trial ${trial.number}`, select, { kind: "link" }),
      trial === model.chosen && icon("star"),
      model.isRefined(trial) && [" ", pill("refined")],
    ];
  }

  function sorted(trials) {
    const { value } = columns[view.column];
    const order = (a, b) =>
      a === null || b === null
        ? (a === null) - (b === null)
        : ((a > b) - (a < b)) * (view.descending ? -1 : 1);
    return [...trials].sort((a, b) => order(value(a), value(b)));
  }

  function sortable(column, i) {
    const current = i === view.column;
    const sort = () => change({ column: i, descending: current ? !view.descending : true });
    const direction = view.descending ? "descending" : "ascending";
    return {
      ...column,
      title: button(column.name, sort, { kind: "sorts" }),
      sort: current && direction,
    };
  }

  function pager(total) {
    const turn = (by, symbol, name) => {
      const possible = view.page + by >= 0 && (view.page + by) * PAGE < total;
      const attributes = {
        symbol,
        key: name,
        "aria-label": name,
        "aria-disabled": String(!possible),
      };
      return button("", () => change({ page: view.page + by }), attributes);
    };
    const range = `${whole(view.page * PAGE + 1)}–${whole(Math.min(total, (view.page + 1) * PAGE))} of ${whole(total)}`;
    return h(
      "div.pager",
      {},
      range,
      turn(-1, "previous", "Previous page"),
      turn(1, "next", "Next page"),
    );
  }

  function render() {
    const inState = (state) => model.trials.filter((trial) => trial.state === state);
    const groups = {
      all: model.trials,
      front: model.front,
      infeasible: inState("infeasible"),
      failed: inState("failed"),
      repeated: model.trials.filter(wasRepeated),
    };
    const options = Object.entries(groups)
      .filter(([name, trials]) => name !== "repeated" || trials.length > 0)
      .map(([name, trials]) => [name, `${capital(name)} ${whole(trials.length)}`]);
    fill(
      filters,
      segments("Which trials", options, view.filter, (filter) => change({ filter })),
    );

    const trials = sorted(groups[view.filter]);
    if (!trials.length) return fill(body, h("p.loading", {}, "There are none."));
    view.page = Math.min(view.page, Math.ceil(trials.length / PAGE) - 1);
    const rows = trials.slice(view.page * PAGE, (view.page + 1) * PAGE);
    const reason = ({ reason, count }) =>
      h(
        "li",
        {},
        h("strong", {}, `${whole(count)} ×`),
        h("span", {}, `${count > 1 ? "such as: " : ""}${model.reworded(reason || NONE)}`),
      );
    const reasons = ["infeasible", "failed"].includes(view.filter) ? reasonCounts(trials) : [];
    fill(
      body,
      reasons.length > 0 &&
        h(
          "ul.reasons",
          { "aria-label": "Commonest reasons" },
          reasons.slice(0, MOST_REASONS).map(reason),
        ),
      table(columns.map(sortable), rows, (trial) => ({
        "aria-current": trial === model.selected && "true",
      })),
      trials.length > PAGE && pager(trials.length),
    );
  }

  model.on("study selection", render);
  return card("trials", "Trials", { tools: filters }, body);
}
