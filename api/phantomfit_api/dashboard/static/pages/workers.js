import { fill, h } from "../dom.js";
import { moment } from "../format.js";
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

export async function workersPage({ signal, show }) {
  const workers = watcher("/workers");
  const [notices, list] = [h("div.notices"), h("section.card.flush", { "aria-label": "Workers" })];
  const columns = [
    { title: "Worker", cell: (it) => [it.name, h("small", {}, `${it.kind} · ${it.host}`)] },
    { title: "State", cell: (it) => pill(it.state) },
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
