import { fill, h } from "../dom.js";
import { NONE, moment, sentence, shortened, whole } from "../format.js";
import { poll, watcher } from "../server.js";
import { statePill, verdictPill } from "../study/verdict.js";
import { button, empty, icon, pageHead, progressBar, table } from "../widgets.js";
import { noWorkersNotice } from "./workers.js";

const PAGE = 50;

export async function studiesPage({ query, signal, rights, show }) {
  const before = Number(query.get("before"));
  const studies = watcher(`/studies?limit=${PAGE}${before ? `&before=${before}` : ""}`);
  const workers = watcher("/workers");
  const [notices, list] = [h("div.notices"), h("section.card.flush", { "aria-label": "Studies" })];
  const canWrite = rights.writable.length > 0;
  const start = (text) => canWrite && h("a.button.primary", { href: "#/cases" }, icon("add"), text);
  await poll(signal, async () => {
    const [found, running] = await Promise.all([studies(), workers()]);
    signal.throwIfAborted();
    if (!list.isConnected)
      show("Studies", pageHead("Studies", null, start("New study")), notices, list);
    fill(notices, noWorkersNotice(running.items));
    const advice =
      "A study fits the phantom to a case, and gives you a front of fits to choose from.";
    const none = empty(
      before ? "No older studies" : "No studies yet",
      advice,
      start("Start with a case"),
    );
    const rows = found.items.length ? studiesTable(found.items, rights) : none;
    fill(list, rows, pager(found, before));
    return 3000;
  });
}

function studiesTable(studies, { where }) {
  const name = (study) => [
    h(
      "a.name",
      { href: `#/studies/${study.id}`, "data-key": study.id },
      study.name || `Study ${study.id}`,
    ),
    h("small", {}, `Study ${study.id}${where(study)} · ${study.algorithm} · ${study.engine}`),
  ];
  const state = (study) => [
    h("div.pills", {}, statePill(study), verdictPill(study)),
    study.reason && h("small.reason", {}, sentence(study.reason)),
    !study.reason && doubt(study.verdict),
  ];
  const progress = (study) => [
    progressBar(study),
    h("small", {}, `${whole(study.evaluations)} of ${whole(study.budget)} trials`),
  ];
  const chosen = ({ chosen_trial: number }) =>
    number === null ? NONE : [icon("star"), ` Trial ${number}`];
  return table(
    [
      { title: "Study", cell: name },
      { title: "State", cell: state },
      { title: "Progress", cell: progress, kind: "wide" },
      { title: "Chosen", cell: chosen, kind: "unbroken" },
      { title: "Started", cell: (study) => moment(study.created_at), kind: "date" },
    ],
    studies,
  );
}

function doubt(verdict) {
  const [first] = verdict && verdict.level !== "good" ? verdict.reasons : [];
  return first && h("small.reason", { title: verdict.reasons.join("\n") }, shortened(first, 100));
}

function pager({ items, more }, before) {
  const go = (query) => () => (location.hash = `#/studies${query}`);
  const newest = before > 0 && button("Newest", go(""));
  const older = more && button("Older", go(`?before=${items.at(-1).id}`));
  return (newest || older) && h("div.pager", {}, newest, older);
}
