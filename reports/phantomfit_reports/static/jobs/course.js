// A course's result: its answer, its figures against EMBRACE II, and its fits.

import { h } from "../dom.js";
import { NONE, capital } from "../format.js";
import { button, card, icon, pill, table } from "../widgets.js";
import { withoutCommands } from "../wording.js";
import { pageCard, saveAllButton, saveButton } from "./artifacts.js";
import { askToPlan, implantsIn } from "./planning.js";

const KINDS = { external: "External beam", hdr: "HDR", pdr: "PDR" };
const CELLS = { Accumulated: (text) => h("strong", {}, text), Standing: standingPill };
const STANDINGS = [
  ["good", /^meets the aim/],
  ["poor", /^(below the minimum|above the limit)/],
  ["unknown", /^not judged/],
];

export function courseView(job, page) {
  const { result, options } = job;
  const file = options.course_file;
  const mayPlan = page.rights.mayChange(job) && file && implantsIn(file).length > 0;
  const tools = [
    saveButton(job, "eqd2.dcm", "RTDOSE", "primary"),
    saveButton(job, "dvh.csv", "Histograms"),
    saveAllButton(job),
    mayPlan && button("Plan an implant", () => askToPlan(job, file, options, page)),
  ];
  const report = {
    title: "Report",
    hint: "The scan under the contours and the summed dose, with the hot spots, the histograms, and each fit's alignment and uncertainty.",
    open: page.query.has("report"),
  };
  return {
    answer: answerBanner(result.answer),
    content: [
      totalsCard(result, tools),
      scansCard(result),
      pageCard(job, "course.html", report, page.signal),
    ],
  };
}

function answerBanner({ meets, text, sureness }) {
  const kind = meets === null ? "doubtful" : meets ? "good" : "poor";
  const words = h(
    "div",
    {},
    h("strong", {}, withoutCommands(text)),
    h("p.notes", {}, withoutCommands(sureness)),
  );
  const symbol = icon(meets ? "tick" : "warning");
  return h(`section.verdict.${kind}`, { "aria-label": "Answer" }, symbol, words);
}

/** The server words the table as it does for the report, so the two cannot differ. */
function totalsCard({ totals: { header, rows }, structures, reference }, tools) {
  const column = (title, number) => {
    const cell = (row) => (CELLS[title] ?? String)(row[number]);
    return { title, cell, kind: title === "Standing" ? "standing" : "figure" };
  };
  const name = { title: "Figure", cell: ([structure, figure]) => `${structure} ${figure}` };
  const hint =
    "Accumulated follows the tissue through the fits. Added is the sum of each dose's own figure. The standing is that of the worse of the two.";
  const causes = structures.flatMap(Object.values).map((it) => it?.withheld);
  return card(
    "totals",
    "Total EQD2",
    { hint: `In Gy, on ${reference}. ${hint}`, tools },
    table([name, ...header.map(column).slice(2)], rows),
    [...new Set(causes.filter(Boolean))].map((it) => h("p.hint", {}, `Withheld, because ${it}.`)),
  );
}

function standingPill(text) {
  if (text === NONE) return text;
  const [kind] = STANDINGS.find(([, words]) => words.test(text)) ?? ["doubtful"];
  return pill(kind, capital(text));
}

function scansCard({ scans, reference }) {
  const dose = ({ kind, fractions }) => (kind ? `${KINDS[kind] ?? kind} × ${fractions}` : "None");
  const fit = ({ label, verdict }) => {
    if (!verdict) return label === reference ? "The reference" : NONE;
    const reasons = verdict.reasons.map((it) => h("small", {}, withoutCommands(it)));
    return [pill(verdict.level, `${capital(verdict.level)} fit`), reasons];
  };
  const columns = [
    { title: "Scan", cell: (it) => it.label, kind: "unbroken" },
    { title: "Dose", cell: dose, kind: "unbroken" },
    { title: "Fit to the reference", cell: fit },
  ];
  return card("scans", "Scans", {}, table(columns, scans));
}
