// The forms that start a job from files: a course, a cohort, a plan and a dose.

import { fill, h } from "../dom.js";
import {
  biologyFields,
  choiceField,
  decimalField,
  deliveryField,
  externalField,
  fileField,
  folded,
  readFields,
  samePatientField,
  sourceTablesField,
} from "../jobs/fields.js";
import {
  ALIGNMENTS,
  PROTOCOLS,
  courseSettings,
  planFields,
  plannedFractionsField,
} from "../jobs/settings.js";
import { retentionNotice, submitter, uploadRules } from "../jobs/submitting.js";
import { ServerError, persist } from "../server.js";
import { dropZone } from "../uploading.js";
import { field, form, icon, pageHead, submitButton } from "../widgets.js";

const REQUIRED = { required: true };

// `drop` has the subject and the hint of a form's drop zone.
const FORMS = {
  course: {
    title: "Sum a course",
    hint: "Upload one patient's export. You then confirm the scans, organs and doses that were found.",
    operation: "draft",
    drop: ["the export", "Every scan's images, structures, plans and doses, as they were exported"],
    fields: () => [sourceTablesField(), samePatientField()],
    confirm: "Upload",
  },
  plan: {
    title: "Plan an implant",
    hint: "Find dwell times that trade coverage against sparing. To count earlier fractions, upload the whole export as a course, and plan from there.",
    operation: "plan",
    fields: () => [
      fileField("rtplan", "RTPLAN", "The implant, with or without dwell times.", REQUIRED),
      fileField("rtstruct", "RTSTRUCT", null, REQUIRED),
      choiceField("protocol", "Protocol", PROTOCOLS),
      externalField("As in the protocol"),
      planFields(),
      sourceTablesField(),
      folded(
        "More settings",
        fileField("protocol", "Your own aims", "A protocol file takes the place of the one above."),
        biologyFields(),
        samePatientField(),
      ),
    ],
    confirm: "Find plans",
  },
  dose: {
    title: "Calculate a dose",
    hint: "Compute a plan's dose by TG-43, or read a dose grid, and get its histograms and EQD2.",
    operation: "dose",
    fields: () => [
      fileField("path", "Plan or dose grid", "An RTPLAN or an RTDOSE.", REQUIRED),
      fileField("structures", "Structures", "An RTSTRUCT. Without it, only points get a dose."),
      sourceTablesField(),
      folded(
        "More settings",
        decimalField("prescription", "Prescription, Gy", "The dose that V100 refers to", {
          placeholder: "As in the plan",
        }),
        deliveryField(),
        biologyFields(),
        samePatientField(),
      ),
    ],
    confirm: "Calculate",
  },
  cohort: {
    title: "Sum a cohort",
    hint: "Each patient's course is summed without asking you. One that leaves a question open fails, and can be corrected from its own page.",
    operation: "cohort",
    drop: ["the cohort", "One folder that holds a folder or a zip for each patient"],
    fields: () => [
      externalField("The export's, or else 45/25"),
      plannedFractionsField(),
      sourceTablesField(),
      courseSettings(
        {},
        choiceField("align", "Alignment without a registration", [
          [null, "Automatic"],
          ...ALIGNMENTS,
        ]),
      ),
    ],
    confirm: "Start the cohort",
  },
};

export function newJobLinks() {
  return Object.entries(FORMS).map(([kind, { title }], number) =>
    h(
      number ? "a.button" : "a.button.primary",
      { href: `#/jobs/new?kind=${kind}` },
      icon("add"),
      title,
    ),
  );
}

export async function newJobPage(page) {
  const { query, signal, rights, show } = page;
  const kind = query.get("kind") ?? "course";
  if (!Object.hasOwn(FORMS, kind)) throw new ServerError(404, "there is no such page");
  if (!rights.writable.length) throw new ServerError(403, "your token may only read");
  const { title, hint, operation, drop, fields, confirm } = FORMS[kind];
  const [rules, sender] = [await persist(signal, uploadRules), submitter(page)];
  const zone = drop && dropZone(...drop);
  const retention = h("div", {}, retentionNotice(rules, rights.writable[0]));
  const project = h(
    "select",
    { onchange: () => fill(retention, retentionNotice(rules, project.value)) },
    rights.writable.map((name) => h("option", {}, name)),
  );

  async function submit({ name }, element) {
    const chosen = zone?.chosen() ?? [];
    if (zone && !chosen.length) throw new Error("choose a zip or a folder first");
    const { options, files } = readFields(element);
    // A draft finds the tables by itself, and offers them as a choice.
    if (operation === "draft") delete options.source_tables;
    const job = { operation, name: name.trim(), project: project.value, options };
    await sender.submit({ ...job, chosen, files, limits: rules.limits });
  }

  const body = [
    zone?.element,
    fields(),
    field(
      "Name",
      h("input", { name: "name", maxlength: 100, autocomplete: "off" }),
      "Optional. Do not use the patient's name.",
    ),
    rights.projects.length > 1 && field("Project", project),
    retention,
    sender.status,
  ];
  const card = h(
    "section.card",
    { "aria-label": title },
    form(body, submitButton(confirm), submit),
  );
  show(title, h("div.study.narrow", {}, pageHead(title, hint), card));
}
