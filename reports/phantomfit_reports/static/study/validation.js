// Validates a viewer's registrations, with the selected shape as the truth. It stores nothing.

import { fill, h, saveFile } from "../dom.js";
import { fixed } from "../format.js";
import { ask, button, checkbox, field, notice, pill, table } from "../widgets.js";
import { shapeOf } from "./derived.js";

const WORST = [
  ["mean_mm", "Mean error, mm", Math.max, 2],
  ["p95_mm", "95th percentile", Math.max, 2],
  ["max_mm", "Largest", Math.max, 2],
  ["dice", "Dice", Math.min, 3],
];

export function validationPanel(model, { upload }) {
  const result = h("div.result", { role: "status" });
  const open = () => askForFiles(model, upload, result);
  const element = h(
    "div.downloads.validation",
    { role: "group", "aria-label": "Validation" },
    button("Validate a registration", open, { symbol: "upload" }),
    result,
  );
  model.on("study selection", () => (element.hidden = !model.selected?.objectives));
  return element;
}

function askForFiles(model, upload, result) {
  const { study, selected, showsRefined: refined } = model;
  const subject = `trial ${selected.number}${refined ? ", refined" : ""}`;
  const picker = (name, more) => h("input", { type: "file", name, ...more });
  const several = (name, more) => picker(name, { multiple: true, ...more });
  const files = [
    ["Registrations", several("registrations", { required: true }), "Fields or transforms."],
    ["Files that they need", several("companions"), "Such as a .raw, or an earlier stage."],
    ["Inverses", several("inverses"), "For inverse consistency: one for each, in the same order."],
    ["The target's dose", picker("dose"), "An RTPLAN or RTDOSE, for the error in Gy."],
    ["The source's tables", several("source_tables"), "Without them, a generic Ir-192 source."],
  ];
  const submit = async (values) => {
    const body = new FormData();
    for (const [, input] of files) for (const file of input.files) body.append(input.name, file);
    for (const name of ["forward", "aligned", "ras"]) if (values[name]) body.append(name, "true");
    const found = await upload(`/trials/${shapeOf(selected, refined)}/validation`, body);
    const name = `study-${study.id}-trial-${selected.number}-validation.html`;
    const save = () => saveFile(new Blob([found.html], { type: "text/html" }), name);
    const report = button("Validation report", save, { symbol: "download" });
    fill(result, validationSummary(found, subject), report);
  };
  ask({
    title: `Validate against ${subject}`,
    body: [
      h("p.hint", {}, "Only the first is needed. The files are read, and are not kept."),
      files.map((parts) => field(...parts)),
      checkbox("They map source points to target points", { name: "forward" }),
      checkbox("They leave out the case's rigid transform", { name: "aligned" }),
      checkbox("Their vectors are RAS", { name: "ras" }),
    ],
    confirm: "Validate",
    submit,
  });
}

export function validationSummary({ registrations, warnings }, subject) {
  const worst = ([key, title, choose, digits]) => ({
    title,
    kind: "figure",
    cell: ({ organs }) => fixed(choose(...Object.values(organs).map((it) => it[key])), digits),
  });
  const columns = [
    { title: "Registration", cell: (it) => it.name },
    { title: "Result", cell: (it) => (it.passed ? pill("good", "Pass") : pill("poor", "Fail")) },
    ...WORST.map(worst),
  ];
  return [
    h("p.hint", {}, `Against ${subject}. Each figure is that of the worst organ.`),
    table(columns, registrations),
    warnings.map((warning) => notice("warning", null, warning)),
  ];
}
