// The jobs that have started a study or have used its fit, on that study's page.

import { h } from "../dom.js";
import { card } from "../widgets.js";
import { jobsTable } from "./listing.js";

/** A course's report shows its scans under their contours, for as long as its files are kept. */
export function studyJobsCard(jobs, rights) {
  const course = jobs.find(
    (it) => it.operation === "course" && it.state === "completed" && !it.expired,
  );
  const tools =
    course &&
    h("a.button", { href: `#/jobs/${course.id}?report` }, "Show the scan under the contours");
  const hint = "Those that started this study, or that used its fit.";
  return jobs.length > 0 && card("jobs", "Jobs", { hint, tools }, jobsTable(jobs, rights));
}
