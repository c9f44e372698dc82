// Plans an implant that a course's upload holds, with the course's other doses as earlier ones.

import { h } from "../dom.js";
import { ask, checkbox } from "../widgets.js";
import { choiceField, decimalField, externalField, readFields } from "./fields.js";
import { ownName } from "./listing.js";
import { planFields } from "./settings.js";
import { submitter } from "./submitting.js";

// The roles that EMBRACE II has aims for. Its protocol spells them with hyphens.
const ROLES = ["hr_ctv", "gtv", "ir_ctv", "bladder", "rectum", "sigmoid", "bowel"];

/** The brachytherapy plans in a course file, the latest first. An external beam has a grid. */
export function implantsIn(course) {
  const all = course.scan.flatMap((scan) =>
    (scan.dose ?? []).filter((it) => it.plan && !("grid" in it)).map((dose) => ({ scan, dose })),
  );
  return all.reverse();
}

/** `course` is a course file of the files that `job` was given, and `given` has its options. */
export function askToPlan(job, course, given, page) {
  const implants = implantsIn(course);
  const title = ({ scan, dose }) =>
    `${scan.label}: ${dose.plan.split("/").at(-1)}${dose.delivered === false ? ", not delivered" : ""}`;
  const sender = submitter(page);

  function submit(values, element) {
    const { implant, ...own } = readFields(element).options;
    const { scan, dose } = implants[implant];
    const inUpload = (path) => `${course.folder ?? "."}/${path}`;
    const confirmed = ROLES.filter((role) => [scan[role] ?? []].flat().length > 0).map((role) => [
      role.replace("_", "-"),
      scan[role],
    ]);
    const options = {
      rtplan: inUpload(dose.plan),
      rtstruct: inUpload(scan.structures),
      protocol: "embrace-ii",
      structure: Object.fromEntries(confirmed),
      course_file: values.earlier && course,
      source_tables: course.source_tables,
      alpha_beta: given.alpha_beta,
      repair_half_time: given.repair_half_time,
      same_patient: given.same_patient,
      ...own,
    };
    return sender.submit({ operation: "plan", name: ownName(job), uploadOf: job.id, options });
  }

  ask({
    title: "Plan an implant",
    body: [
      h("p", {}, "phantomfit looks for dwell times that meet EMBRACE II, and you pick a plan."),
      choiceField(
        "implant",
        "Implant",
        implants.map((it, number) => [number, title(it)]),
      ),
      checkbox("Count the course's other doses, which takes a fit of each scan", {
        name: "earlier",
        checked: true,
      }),
      externalField("The course's, or else 45/25", { value: course.external }),
      planFields(),
      decimalField(
        "chance",
        "Chance that each aim must hold with",
        "Optional, such as 0.9. It allows for the uncertainty of the other doses.",
        { min: 0.5, max: 0.99 },
      ),
      sender.status,
    ],
    confirm: "Find plans",
    submit,
  });
}
