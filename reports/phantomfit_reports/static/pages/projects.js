import { h } from "../dom.js";
import { NONE, capital, moment, whole } from "../format.js";
import { get, persist } from "../server.js";
import { card, empty, pageHead, pill, table } from "../widgets.js";

const ENTRIES = 50;

export async function projectsPage({ query, signal, show }) {
  const before = Number(query.get("before"));
  const { items } = await persist(signal, () => get("/projects"));
  const path = `/audit?limit=${ENTRIES}${before ? `&before=${before}` : ""}`;
  const owns = items.some(({ role }) => role === "owner");
  const audit = owns && (await persist(signal, () => get(path)));
  const use = (title, key) => ({
    title,
    cell: ({ used, quotas }) =>
      whole(used[key]) + (quotas[key] === null ? "" : ` of ${whole(quotas[key])}`),
    kind: "figure",
  });
  const columns = [
    { title: "Project", cell: (it) => it.name },
    { title: "Your role", cell: (it) => capital(it.role) },
    use("Cases", "cases"),
    use("Trials", "trials"),
    use("Slots in use", "slots"),
  ];
  const list = items.length
    ? table(columns, items)
    : empty("No projects", "Ask the operator to give this token a role in one.");
  show(
    "Projects",
    pageHead("Projects", "Those that your token sees, and what they use of their quotas."),
    h("div.study", {}, h("section.card.flush", { "aria-label": "Projects" }, list), log(audit)),
  );
}

function log(audit) {
  if (!audit) return null;
  const action = (it) => (it.status >= 400 ? pill("failed", "Refused") : capital(it.action));
  const columns = [
    { title: "Time", cell: (it) => moment(it.at), kind: "date" },
    { title: "Who", cell: (it) => [it.who, h("small", {}, it.project)] },
    { title: "Action", cell: action },
    { title: "What", cell: (it) => it.what },
    { title: "Status", cell: (it) => it.status ?? NONE, kind: "figure" },
  ];
  const older =
    audit.more && h("a.button", { href: `#/projects?before=${audit.items.at(-1).id}` }, "Older");
  const hint = "Newest first. The same read by the same token is entered once in ten minutes.";
  return card("audit", "Audit log", { hint, tools: older }, table(columns, audit.items));
}
