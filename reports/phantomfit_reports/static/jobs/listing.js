// How a job is named, and how its state and progress are shown, in a list and on its own page.

import { h } from "../dom.js";
import { capital, moment, sentence, shortened, whole } from "../format.js";
import { pill, table } from "../widgets.js";
import { withoutCommands } from "../wording.js";

const KINDS = {
  draft: "Check of an export",
  course: "Course",
  cohort: "Cohort",
  fit: "Fit",
  pair: "Test pair",
  compare: "Validation",
  dose: "Dose",
  accumulate: "Accumulated dose",
  plan: "Plans",
  tune: "Tuned plans",
};

export function kindOf({ operation }) {
  return KINDS[operation] ?? capital(operation);
}

/** The server names a job that was given no name after its operation. */
export function ownName({ name, operation }) {
  return name === capital(operation) ? null : name;
}

export function titleOf(job) {
  return ownName(job) ?? kindOf(job);
}

export function hasEnded({ state }) {
  return state !== "queued" && state !== "running";
}

/** "Completed" is not green, because it says nothing of whether the result is a good one. */
export function statePills({ state, expired }) {
  const own = pill(state === "completed" ? "ended" : state, capital(state));
  return h("div.pills", {}, own, expired && pill("expired", "Files deleted"));
}

export function jobProgress({ progress: { text, done, total } }) {
  const values = total > 0 ? { "aria-valuemax": total, "aria-valuenow": done } : {};
  const part = done > 0 && h("i.completed", { style: { width: `${(100 * done) / total}%` } });
  const steps = total > 0 ? ` (${whole(done)} of ${whole(total)})` : "";
  return [
    h("div.progress", { role: "progressbar", "aria-label": "Progress", ...values }, part),
    h("small", {}, capital(withoutCommands(text)) + steps),
  ];
}

export function jobsTable(jobs, { where }) {
  const name = (job) => [
    h("a.name", { href: `#/jobs/${job.id}`, "data-key": `job ${job.id}` }, titleOf(job)),
    h("small", {}, `Job ${job.id}${where(job)}`, ownName(job) && ` · ${kindOf(job)}`),
  ];
  const state = (job) => [
    statePills(job),
    job.reason && h("small.reason", {}, shortened(sentence(withoutCommands(job.reason)), 140)),
  ];
  const progress = (job) => !hasEnded(job) && jobProgress(job);
  const columns = [
    { title: "Job", cell: name },
    { title: "State", cell: state },
    !jobs.every(hasEnded) && { title: "Progress", cell: progress, kind: "wide" },
    { title: "Started", cell: (job) => moment(job.created_at), kind: "date" },
  ];
  return table(columns.filter(Boolean), jobs);
}
