import { fill, h } from "../dom.js";
import { jobsTable } from "../jobs/listing.js";
import { get, poll, watcher } from "../server.js";
import { empty, pageHead } from "../widgets.js";
import { newJobLinks } from "./new-job.js";
import { noWorkersNotice } from "./workers.js";

const PAGE = 50;

export async function jobsPage({ query, signal, rights, show }) {
  const workers = watcher("/workers");
  const before = Number(query.get("before"));
  const path = `/jobs?limit=${PAGE}${before ? `&before=${before}` : ""}`;
  const [notices, list] = [h("div.notices"), h("section.card.flush", { "aria-label": "Jobs" })];
  const head = pageHead(
    "Jobs",
    "Courses, plans, doses, test pairs and validations. The workers run them.",
    rights.writable.length > 0 && newJobLinks(),
  );
  const none = empty(
    before ? "No older jobs" : "No jobs yet",
    "A course takes a planning system's export to the patient's accumulated dose.",
  );
  await poll(signal, async () => {
    const [found, running] = await Promise.all([get(path), workers()]);
    signal.throwIfAborted();
    fill(notices, noWorkersNotice(running.items));
    fill(list, found.items.length ? jobsTable(found.items, rights) : none, pager(found, before));
    if (!list.isConnected) show("Jobs", head, notices, list);
    return 3000;
  });
}

function pager({ items, more }, before) {
  const link = (text, href) => h("a.button", { href, "data-key": text }, text);
  const newest = before > 0 && link("Newest", "#/jobs");
  const older = more && link("Older", `#/jobs?before=${items.at(-1).id}`);
  return (newest || older) && h("div.pager", {}, newest, older);
}
