// The jobs that take a fit as the truth: making a test pair, and validating registrations.
// A `shape` names that fit by its `study`, `trial`, `refined` and `project`.

import { h } from "../dom.js";
import { dropZone } from "../uploading.js";
import { ask, button } from "../widgets.js";
import {
  choiceField,
  companionsField,
  decimalField,
  deliveryField,
  fileField,
  folded,
  pair,
  readFields,
  sourceTablesField,
  switchField,
} from "./fields.js";
import { IMAGE_FORMATS } from "./settings.js";
import { retentionNotice, submitter, uploadRules } from "./submitting.js";

const UNSAID = [null, "As the file says"];
// Each tolerance's option and title, and its default if it has one.
const TOLERANCES = [
  ["p95_mm", "95th percentile, mm", 2],
  ["max_mm", "Largest error, mm", 5],
  ["mean_mm", "Mean error, mm"],
  ["rms_mm", "RMS error, mm"],
  ["dice", "Least Dice", 0.8],
  ["mean_surface_distance_mm", "Surface distance, mm", 2],
  ["hd95_mm", "HD95, mm"],
  ["folded_share", "Folded share", 0],
  ["covered_share", "Least covered share", 0.99],
  ["inverse_mean_mm", "Inverse: mean, mm", 2],
  ["inverse_max_mm", "Inverse: largest, mm"],
  ["dose_mean_gy", "Dose: mean, Gy"],
  ["dose_p95_gy", "Dose: 95th percentile, Gy"],
];

/** The buttons under a study's selected trial, for somebody who may start jobs. */
export function validationButtons(model, page) {
  const shape = () => ({
    study: model.study.id,
    trial: model.selected.number,
    refined: model.showsRefined,
    project: model.study.project,
  });
  const element = h(
    "div.downloads.buttons",
    { role: "group", "aria-label": "Validation" },
    button("Make a test pair", () => askForPair(shape(), page), { symbol: "add" }),
    button("Validate a registration", () => askToCompare(shape(), page), { symbol: "upload" }),
  );
  model.on("study selection", () => (element.hidden = !model.selected?.objectives));
  return element;
}

function subjectOf({ trial, refined }) {
  return `trial ${trial}${refined ? ", refined" : ""}`;
}

async function askForPair({ project, ...shape }, page) {
  const [rules, sender] = [await uploadRules(), submitter(page)];
  const scan = dropZone("the scan", "The source's CT or MR: a DICOM series, or an image file");
  const submit = (_, element) => {
    const chosen = scan.chosen();
    const options = { ...readFields(element).options, ...shape };
    if (chosen.length) options.scan = ".";
    return sender.submit({ operation: "pair", project, options, chosen, limits: rules.limits });
  };
  const what =
    "A test pair is a scan, the same scan deformed by this fit, and the true field between them. Without a scan of your own, both images are synthetic.";
  ask({
    title: `Make a test pair of ${subjectOf(shape)}`,
    body: [
      h("p", {}, what),
      pair(
        choiceField("modality", "Modality", [
          [null, "Automatic"],
          ["CT", "CT"],
          ["MR", "MR"],
        ]),
        choiceField("format", "Format", [...IMAGE_FORMATS, ["dicom", "DICOM"]]),
      ),
      switchField("applicator", "Draw the applicator into the fixed image"),
      folded("Use the patient's scan", scan.element, retentionNotice(rules, project)),
      sender.status,
    ],
    confirm: "Make the pair",
    submit,
  });
}

export async function askToCompare({ project, ...shape }, page) {
  const [rules, sender] = [await uploadRules(), submitter(page)];
  const submit = (_, element) => {
    const { options: read, files } = readFields(element);
    const { direction, side, ...options } = { ...read, ...shape };
    if (direction) options[direction] = true;
    if (side === "source") [options.source_dose, options.dose] = [options.dose, undefined];
    return sender.submit({ operation: "compare", project, options, files, limits: rules.limits });
  };
  const tolerance = ([name, title, placeholder]) =>
    decimalField(`tolerance.${name}`, title, null, { placeholder });
  ask({
    title: `Validate against ${subjectOf(shape)}`,
    body: [
      fileField("registration", "Registrations", "Fields or transforms, one or several.", {
        multiple: true,
        required: true,
      }),
      companionsField(
        ["registration", "inverse"],
        "Files that they need",
        "Such as a .raw, or an earlier stage.",
      ),
      folded("How to read them", readingFields()),
      folded("Inverses, landmarks and dose", furtherFields()),
      folded("Tolerances", pair(TOLERANCES.map(tolerance))),
      retentionNotice(rules, project),
      sender.status,
    ],
    confirm: "Validate",
    submit,
  });
}

function readingFields() {
  return [
    pair(
      choiceField("direction", "Direction", [
        UNSAID,
        ["backward", "Target to source"],
        ["forward", "Source to target"],
      ]),
      choiceField("units", "Units of the vectors", [UNSAID, ["mm", "mm"], ["voxels", "Voxels"]]),
    ),
    choiceField("joined", "ANTs' earlier stages", [
      UNSAID,
      [true, "They belong to the warp"],
      [false, "The warp stands alone"],
    ]),
    switchField("aligned", "They leave out the case's rigid transform"),
    switchField("ras", "Their vectors are RAS"),
    switchField("positions", "They hold positions, not displacements"),
  ];
}

function furtherFields() {
  return [
    fileField("inverse", "Inverses", "One for each registration, in the same order.", {
      multiple: true,
    }),
    fileField("landmarks", "Landmarks", "A CSV file of target and source points, in LPS mm."),
    fileField("dose", "Plan or dose grid", "An RTPLAN or RTDOSE, for the error in Gy."),
    choiceField("side", "The dose lies on", [
      ["target", "The target"],
      ["source", "The source"],
    ]),
    deliveryField(),
    sourceTablesField(),
  ];
}
