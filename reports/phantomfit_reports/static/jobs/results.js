// What a completed job shows. A view gives its `content`, and may give an `answer`, `notices`
// and `actions`. With `hasWarnings`, the content shows the result's warnings itself.

import { validationSummary } from "../study/validation.js";
import { button, card } from "../widgets.js";
import { pageCard, picture, saveAllButton } from "./artifacts.js";
import { courseView } from "./course.js";
import { draftView } from "./draft.js";
import { askToCompare } from "./validating.js";

const VIEWS = { draft: draftView, course: courseView, pair: pairView, compare: compareView };
const PAGES = {
  plan: ["plan.html", "Plans", "Pick a plan on the front, and download its RTPLAN."],
  tune: ["plan.html", "Plans", "Pick a plan on the front, and download its RTPLAN."],
  dose: ["dose.html", "Report"],
  cohort: ["cohort.html", "Report"],
  accumulate: ["accumulation.html", "Report"],
};

export function resultView(job, page) {
  return (VIEWS[job.operation] ?? plainView)(job, page);
}

/** The operation's own page says all that there is to say. */
function plainView(job, { signal }) {
  const [name, title, hint] = PAGES[job.operation] ?? [];
  const hasPage = job.artifacts.includes(name);
  return {
    actions: saveAllButton(job),
    content: hasPage && pageCard(job, name, { title, hint }, signal),
    hasWarnings: hasPage,
  };
}

function shapeOf({ result: { trial, refined }, options, project }) {
  return { study: options.study, trial, refined, project };
}

function pairView(job, page) {
  const { modality, synthetic } = job.result;
  const validate = () => askToCompare(shapeOf(job), page);
  const tools = [
    saveAllButton(job, "Download the pair", "primary"),
    page.rights.mayChange(job) && button("Validate a registration", validate, { symbol: "upload" }),
  ];
  const hint =
    "Register the moving image to the fixed one in your own software, and validate the result here.";
  const drawing = picture(job, "pair.png", "The moving and the fixed image", page.signal);
  const title = `${synthetic ? "Synthetic " : ""}${modality} pair`;
  return { content: card("test-pair", title, { hint, tools }, drawing) };
}

function compareView(job, { signal }) {
  const { study, trial, refined } = shapeOf(job);
  const subject = `trial ${trial}${refined ? ", refined," : ""} of study ${study}`;
  const summary = validationSummary({ ...job.result, warnings: [] }, subject);
  return {
    actions: saveAllButton(job),
    hasWarnings: true,
    content: [
      card("comparison", "Validation", {}, summary),
      pageCard(job, "validation.html", { title: "Report" }, signal),
    ],
  };
}
