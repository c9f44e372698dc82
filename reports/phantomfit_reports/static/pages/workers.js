import { fill, h } from "../dom.js";
import { moment, sentence } from "../format.js";
import { poll, watcher } from "../server.js";
import { empty, notice, pageHead, pill, table } from "../widgets.js";

const advice = () => [
  "Trials wait until there is one. Start ",
  h("code", {}, "phantomfit serve --workers 1"),
  " or, on a cluster, ",
  h("code", {}, "phantomfit worker"),
  ".",
];

export function noWorkersNotice(workers) {
  const present = workers.some(({ state }) => state !== "lost" && state !== "stopped");
  return !present && notice("warning", "No worker is running.", advice());
}

function state(worker) {
  const causes = [...new Set(Object.values(worker.set_aside))];
  const engines = Object.keys(worker.set_aside);
  const wholly = engines.length === worker.engines.length;
  const aside =
    engines.length > 0 &&
    pill("lost", wholly ? "Set aside" : `Set aside for ${engines.join(", ")}`);
  return [
    h("div.pills", {}, !wholly && pill(worker.state), aside),
    [...causes, worker.trouble].filter(Boolean).map((it) => h("small.reason", {}, sentence(it))),
  ];
}

export async function workersPage({ signal, show }) {
  const workers = watcher("/workers");
  const [notices, list] = [h("div.notices"), h("section.card.flush", { "aria-label": "Workers" })];
  const columns = [
    { title: "Worker", cell: (it) => [it.name, h("small", {}, `${it.kind} · ${it.host}`)] },
    { title: "State", cell: state },
    { title: "Engines", cell: (it) => it.engines.join(", ") },
    { title: "Slots in use", cell: (it) => `${it.running} of ${it.slots}`, kind: "unbroken" },
    { title: "Last trial taken", cell: (it) => moment(it.last_claim_at) },
    { title: "Last seen", cell: (it) => moment(it.last_seen_at) },
  ];
  await poll(signal, async () => {
    const { items } = await workers();
    signal.throwIfAborted();
    if (!list.isConnected)
      show("Workers", pageHead("Workers", "Those seen in the last week."), notices, list);
    fill(notices, items.length > 0 && noWorkersNotice(items));
    fill(list, items.length ? table(columns, items) : empty("No workers", advice()));
    return 3000;
  });
}
