// One job: its progress while it runs, and then its result.

import { fill, h, saveFile } from "../dom.js";
import { count, moment, named, sentence, whole } from "../format.js";
import {
  hasEnded,
  jobProgress,
  jobsTable,
  kindOf,
  ownName,
  statePills,
  titleOf,
} from "../jobs/listing.js";
import { resultView } from "../jobs/results.js";
import { submitter } from "../jobs/submitting.js";
import { get, poll, send } from "../server.js";
import { statePill, verdictPill } from "../study/verdict.js";
import { ask, button, card, notice, progressBar, table } from "../widgets.js";
import { withoutCommands } from "../wording.js";

const MOST_PARTS = 200;

export async function jobPage(page) {
  const { id, query, signal, rights, memory, show } = page;
  const [heading, actions, notices] = [h("div"), h("div.buttons"), h("div.notices")];
  const [state, content, work] = [h("div.study"), h("div.study"), h("div.study")];
  const submitted = memory.submittedJobs?.[id];

  await poll(signal, async () => {
    const job = await get(`/jobs/${id}`);
    const [studies, parts] = await Promise.all([studiesOf(job), partsOf(job)]);
    // The page is not drawn again once the job has ended, so a view may hold a form.
    const view = job.result ? await resultView(job, page) : {};
    signal.throwIfAborted();
    fill(
      heading,
      h("div.titled", {}, h("h1", {}, titleOf(job)), statePills(job)),
      facts(job, page),
    );
    fill(actions, view.actions, rights.mayChange(job) && controls(job, page));
    fill(
      notices,
      view.answer,
      problems(job, view),
      view.notices,
      submitted && uploadNotices(submitted),
    );
    fill(
      state,
      !hasEnded(job) && card("job-progress", "Progress", {}, h("div", {}, jobProgress(job))),
    );
    fill(content, view.content);
    fill(
      work,
      studies.length > 0 && card("studies", "Studies", {}, studiesTable(studies)),
      parts.length > 0 && card("patients", "Patients", {}, jobsTable(parts, rights)),
    );
    if (!heading.isConnected) {
      show(titleOf(job), h("div.page-head", {}, heading, actions), notices, state, content, work);
      if (query.has("report")) content.querySelector(".framed")?.scrollIntoView();
    }
    return hasEnded(job) ? null : 1000;
  });
}

/** A study may have been deleted since the job was read. */
async function studiesOf({ studies }) {
  const one = (id) =>
    get(`/studies/${id}`).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
  return (await Promise.all(studies.map(one))).filter(Boolean);
}

async function partsOf({ id, parts: ids }) {
  const parts = [];
  for (let more = ids.length > 0; more;) {
    const before = parts.length ? `&before=${parts.at(-1).id}` : "";
    const found = await get(`/jobs?parent=${id}&limit=${MOST_PARTS}${before}`);
    parts.push(...found.items);
    more = found.more;
  }
  return parts.reverse();
}

function facts(job, { rights }) {
  const cohort = h("a", { href: `#/jobs/${job.parent_id}`, "data-key": "cohort" }, "a cohort");
  return h(
    "p.hint",
    {},
    `Job ${job.id}${rights.where(job)} · ${kindOf(job)}`,
    job.parent_id !== null && [" in ", cohort],
    ` · ${moment(job.created_at)}`,
    !job.expired && ` · Its files are kept until ${moment(job.expires_at)}`,
  );
}

function problems(job, { hasWarnings }) {
  const worded = (text) => sentence(withoutCommands(text));
  const rule = "The project's retention rule has deleted this job's upload and its result.";
  return [
    job.state === "failed" && notice("error", "The job failed.", job.reason && worded(job.reason)),
    job.state === "cancelled" &&
      notice("info", null, "The job was cancelled, so it has no result."),
    job.expired && notice("info", "The files are gone.", rule),
    !hasWarnings && job.result?.warnings.map((it) => notice("warning", null, worded(it))),
  ];
}

function uploadNotices({ id, left_out: leftOut, renamed }) {
  const unread = `Not stored: ${count(leftOut, "file")} of a kind that phantomfit does not read.`;
  const codes = Object.entries(renamed);
  // With ./ before it, no spreadsheet takes a name for a formula or a number.
  const lines = codes.map(([name, code]) => `${code},"./${name.replaceAll('"', '""')}"\r\n`);
  const save = () =>
    saveFile(new Blob(["code,export\r\n", ...lines], { type: "text/csv" }), `job-${id}-key.csv`);
  const key = notice(
    "warning",
    "Save the key now.",
    "It says which patient has which code. The server does not keep it, and a reload loses it.",
  );
  key.append(button("Save the key", save, { kind: "quiet", symbol: "download" }));
  return [codes.length > 0 && key, leftOut > 0 && notice("info", null, unread)];
}

function studiesTable(studies) {
  const name = ({ id, name }) => [
    h("a.name", { href: `#/studies/${id}`, "data-key": `study ${id}` }, name || `Study ${id}`),
    h("small", {}, `Study ${id}`),
  ];
  const progress = (study) => [
    progressBar(study),
    h("small", {}, `${whole(study.evaluations)} of ${whole(study.budget)} trials`),
  ];
  const columns = [
    { title: "Study", cell: name },
    { title: "State", cell: (it) => h("div.pills", {}, statePill(it), verdictPill(it)) },
    { title: "Progress", cell: progress, kind: "wide" },
  ];
  return table(columns, studies);
}

function controls(job, page) {
  if (!hasEnded(job)) return button("Cancel", () => askToCancel(job), { key: "end" });
  const mayCorrect = job.operation === "course" && !job.expired && !job.options.demo;
  return [
    mayCorrect && button("Correct and run again", () => draftAgain(job, page)),
    page.rights.mayDelete(job) && button("Delete", () => askToDelete(job), { key: "end" }),
  ];
}

/** Checks the course's upload anew. The draft's page then starts from this course's choices. */
async function draftAgain(job, page) {
  const { export: folder, same_patient } = job.options;
  await submitter(page, `?corrects=${job.id}`).submit({
    operation: "draft",
    name: ownName(job),
    uploadOf: job.id,
    options: { export: folder, same_patient },
  });
}

function inSentence(job) {
  return named("job", { id: job.id, name: titleOf(job) });
}

function askToCancel(job) {
  ask({
    title: `Cancel ${inSentence(job)}?`,
    body: h("p", {}, "It ends for good, with any studies that it has started."),
    confirm: "Cancel the job",
    dismiss: "Let it run",
    kind: "danger",
    submit: () => send("POST", `/jobs/${job.id}/cancel`),
  });
}

function askToDelete(job) {
  const effect =
    "Its upload and its result are removed for good, with any studies and cases that it has made. Another job that was started from the same upload keeps its own copy.";
  ask({
    title: `Delete ${inSentence(job)}?`,
    body: h("p", {}, effect),
    confirm: "Delete the job",
    dismiss: "Keep it",
    kind: "danger",
    submit: async () => {
      await send("DELETE", `/jobs/${job.id}`);
      location.replace(job.parent_id === null ? "#/jobs" : `#/jobs/${job.parent_id}`);
    },
  });
}
