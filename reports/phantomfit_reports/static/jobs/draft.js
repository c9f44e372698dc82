// What was found in an export. The user confirms or corrects it, and starts the course from it.

import { h } from "../dom.js";
import { sentence } from "../format.js";
import { get, persist } from "../server.js";
import { button, card, field, form, notice, submitButton } from "../widgets.js";
import { picture } from "./artifacts.js";
import { externalField, readFields } from "./fields.js";
import { ownName } from "./listing.js";
import { askToPlan, implantsIn } from "./planning.js";
import { OPEN, oneOf, scanCard } from "./scan.js";
import { courseSettings, plannedFractionsField } from "./settings.js";
import { submitter } from "./submitting.js";

// These are written into the course file, where a later plan finds them too.
const IN_FILE = ["external", "planned_fractions"];

export async function draftView(job, page) {
  const { scans, questions, roles, source_tables: tables } = job.result;
  const given = (await earlierOptions(job, page)) ?? job.options;
  const course = structuredClone(given.course_file ?? job.result.course_file);
  if (!given.course_file && tables.length === 1) course.source_tables ??= tables[0];
  for (const key of IN_FILE) course[key] = given[key] ?? course[key];
  const cards = course.scan.map((scan, number) => {
    const found = scans[number];
    const alt = `${scan.label}, with the contours that were found`;
    const own = questions.filter((it) => it.scan === number);
    return scanCard(scan, found, own, roles, picture(job, found.picture, alt, page.signal));
  });
  const notes = (course.notes ?? []).map((it) => notice("info", null, sentence(it)));
  if (!page.rights.mayChange(job)) {
    for (const own of cards)
      for (const control of own.querySelectorAll("input, select")) control.disabled = true;
    return { notices: notes, content: cards };
  }

  /** Gives the course's options. Throws if a question is still open. */
  function confirmed() {
    const { options } = readFields(element);
    const file = structuredClone(course);
    for (const key of IN_FILE) {
      file[key] = options[key];
      delete options[key];
    }
    if (isAnyOpen(file)) throw new Error("answer each question that is marked “Please decide”");
    return { ...options, course_file: file };
  }
  const sender = submitter(page);
  const start = async () =>
    sender.submit({
      operation: "course",
      name: ownName(job),
      uploadOf: job.id,
      options: confirmed(),
    });
  const plan = () => {
    if (!element.reportValidity()) return;
    const options = confirmed();
    askToPlan(job, options.course_file, options, page);
  };
  const buttons = [
    submitButton("Start the course"),
    implantsIn(course).length > 0 && button("Plan an implant", plan),
  ];
  const element = form([cards, settingsCard(course, tables, given)], buttons, start);
  const advice =
    "Check each scan's organs and doses, and then start the course. The pictures show the organs as they were found. Dates and names were changed to hide who the patient is.";
  return {
    notices: [notice("info", "This is what the export holds.", advice), notes],
    content: element,
  };
}

/** The options of the course that is being corrected. Its course file must have the same doses. */
async function earlierOptions(job, { query, signal }) {
  const id = Number(query.get("corrects"));
  const earlier = id && (await persist(signal, () => get(`/jobs/${id}`)).catch(() => null));
  if (!earlier) return null;
  const outline = (course) => String(course?.scan?.map((it) => [it.label, it.dose?.length]));
  const { course_file: file, ...others } = earlier.options;
  return outline(file) === outline(job.result.course_file) ? earlier.options : others;
}

function isAnyOpen({ scan: scans }) {
  const doses = scans.flatMap((it) => it.dose ?? []).filter((it) => it.delivered !== false);
  return [...scans, ...doses].some((table) => Object.values(table).includes(OPEN));
}

function settingsCard(course, tables, given) {
  const labels = course.scan.map(({ label }) => [label, label]);
  course.reference ??= course.scan.at(-1).label;
  const doses = course.scan.flatMap((it) => it.dose ?? []);
  const hasBeam = doses.some((it) => "grid" in it && it.delivered !== false);
  const sources = [[undefined, "Generic Ir-192"], ...tables.map((it) => [it, `Tables in ${it}`])];
  const assumed = "Unless you give one below, a uniform 45 Gy in 25 fractions is assumed.";
  return card(
    "course-settings",
    "The course",
    {},
    !hasBeam && notice("warning", "The export has no external-beam dose.", assumed),
    h(
      "div.pair",
      {},
      field("Reference scan", oneOf(course, "reference", labels), "The doses are summed on it."),
      field(
        "Radioactive source",
        oneOf(course, "source_tables", sources),
        !tables.length && "For your own source, upload its TG-43 tables with the export.",
      ),
      externalField(hasBeam ? "None besides the export's" : "45/25", { value: course.external }),
      plannedFractionsField(course.planned_fractions),
    ),
    courseSettings(given),
  );
}
