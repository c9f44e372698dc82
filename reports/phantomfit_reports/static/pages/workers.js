import { fill, h } from "../dom.js";
import { moment, sentence } from "../format.js";
import { poll, watcher } from "../server.js";
import { empty, notice, pageHead, pill, table } from "../widgets.js";
import { withoutCommands } from "../wording.js";

const ADVICE = "Trials wait until there is one. Ask the operator of this server to start a worker.";

export function noWorkersNotice(workers) {
  const present = workers.some(({ state }) => state !== "lost" && state !== "stopped");
  return !present && notice("warning", "No worker is running.", ADVICE);
}

function state(worker) {
  const causes = new Set([
    ...Object.values(worker.set_aside),
    worker.jobs_set_aside,
    worker.trouble,
  ]);
  const engines = Object.keys(worker.set_aside);
  const wholly = engines.length === worker.engines.length;
  const aside =
    engines.length > 0 &&
    pill("lost", wholly ? "Set aside" : `Set aside for ${engines.join(", ")}`);
  const noJobs = worker.jobs_set_aside && pill("lost", "Takes no jobs");
  return [
    h("div.pills", {}, !wholly && pill(worker.state), aside, noJobs),
    [...causes].filter(Boolean).map((it) => h("small.reason", {}, sentence(withoutCommands(it)))),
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
    fill(list, items.length ? table(columns, items) : empty("No workers", ADVICE));
    return 3000;
  });
}
