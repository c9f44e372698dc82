import { fill, h } from "../dom.js";
import { NONE, capital, moment, sentence, shortened, whole } from "../format.js";
import { poll, watcher } from "../server.js";
import { statePill, verdictPill } from "../study/verdict.js";
import { empty, icon, pageHead, progressBar, table, toast } from "../widgets.js";
import { withoutCommands } from "../wording.js";
import { noWorkersNotice } from "./workers.js";

const PAGE = 50;
const TYPING_DELAY_MS = 200;
const STATES = ["running", "paused", "halted", "completed", "cancelled"];
const VERDICTS = ["good", "doubtful", "poor"];

/** The address holds the search, the filters and the page, so Back and a link bring them back. */
export async function studiesPage({ query, signal, rights, memory, show }) {
  const workers = watcher("/workers");
  const [notices, list] = [h("div.notices"), h("section.card.flush", { "aria-label": "Studies" })];
  const canWrite = rights.writable.length > 0;
  const start = (text) => canWrite && h("a.button.primary", { href: "#/cases" }, icon("add"), text);
  const filters = filterForm(query, rights, () => {
    if (signal.aborted) return;
    wanted = settingsOf(filters);
    memory.studiesAddress = address(wanted);
    history.replaceState(history.state, "", memory.studiesAddress);
    refresh().catch((error) => signal.aborted || toast(error.message));
  });
  let wanted = settingsOf(filters, Number(query.get("before")));
  memory.studiesAddress = address(wanted);

  async function refresh() {
    const asked = wanted;
    const found = await watcher(`/studies?limit=${PAGE}&${asked}`)();
    // The answer to an earlier search may come after that to a later one.
    if (asked !== wanted) return;
    const rows = found.items.length ? studiesTable(found.items, rights) : nothing(asked, start);
    filters.hidden = !found.items.length && !String(asked);
    fill(list, rows, pager(found, asked));
  }

  await poll(signal, async () => {
    const [running] = await Promise.all([workers(), refresh()]);
    signal.throwIfAborted();
    fill(notices, noWorkersNotice(running.items));
    if (!list.isConnected)
      show("Studies", pageHead("Studies", null, start("New study")), notices, filters, list);
    return 3000;
  });
}

function filterForm(query, { projects }, changed) {
  const choice = (name, values, text = capital) => {
    const option = (value) =>
      h("option", { value, selected: value === query.get(name) }, text(value));
    return h(
      "select",
      { name, "aria-label": capital(name), onchange: changed },
      h("option", { value: "" }, `Any ${name}`),
      values.map(option),
    );
  };
  let delayed;
  const search = h("input", {
    type: "search",
    name: "search",
    value: query.get("search"),
    maxlength: 200,
    autocomplete: "off",
    placeholder: "Search by name, case or number",
    "aria-label": "Search the studies",
    oninput: () => {
      clearTimeout(delayed);
      delayed = setTimeout(changed, TYPING_DELAY_MS);
    },
  });
  return h(
    "form.filters",
    { role: "search", onsubmit: (event) => event.preventDefault() },
    search,
    choice("state", STATES),
    choice("verdict", VERDICTS, (level) => `${capital(level)} fit`),
    projects.length > 1 && choice("project", projects, String),
  );
}

/** The filters that are set, as the query of both the page and the API. */
function settingsOf(filters, before = 0) {
  const entries = [...new FormData(filters)].map(([name, value]) => [name, value.trim()]);
  return new URLSearchParams([...entries, ["before", before]].filter(([, value]) => value));
}

function address(settings) {
  return `#/studies${String(settings) && `?${settings}`}`;
}

function nothing(settings, start) {
  if ([...settings.keys()].some((name) => name !== "before")) {
    const all = h("a.button", { href: "#/studies" }, "Show all studies");
    return empty("No study matches", "Try other words, or fewer filters.", all);
  }
  return empty(
    settings.has("before") ? "No older studies" : "No studies yet",
    "A study fits the phantom to a case, and gives you a front of fits to choose from.",
    start("Start with a case"),
  );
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
    study.reason && h("small.reason", {}, sentence(withoutCommands(study.reason))),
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
  const reasons = verdict && verdict.level !== "good" ? verdict.reasons.map(withoutCommands) : [];
  const title = reasons.join("\n");
  return reasons.length > 0 && h("small.reason", { title }, shortened(reasons[0], 100));
}

function pager({ items, more }, settings) {
  const link = (text, before) => {
    const page = new URLSearchParams(settings);
    if (before) page.set("before", before);
    else page.delete("before");
    return h("a.button", { href: address(page), "data-key": text }, text);
  };
  const newest = settings.has("before") && link("Newest");
  const older = more && link("Older", items.at(-1).id);
  return (newest || older) && h("div.pager", {}, newest, older);
}
