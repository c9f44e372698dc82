// The fields that several forms have in common: those of a course, and those of a plan.

import {
  biologyFields,
  choiceField,
  decimalField,
  folded,
  numberField,
  pair,
  samePatientField,
  switchField,
} from "./fields.js";

export const ALIGNMENTS = [
  ["bones", "On the bones"],
  ["images", "On the images"],
  ["applicator", "On the applicator"],
  ["organs", "On the organs"],
];

export const IMAGE_FORMATS = [
  ["nii.gz", "NIfTI"],
  ["nrrd", "NRRD"],
  ["mha", "MetaImage"],
];

export const PROTOCOLS = [
  ["embrace-ii", "Cervix, EMBRACE II"],
  ["prostate", "Prostate"],
];

export function plannedFractionsField(value) {
  const hint = "Of brachytherapy. With fewer in the export, the aims are not judged.";
  return numberField("planned_fractions", "Fractions in the whole course", hint, { min: 1, value });
}

/** The rarer settings of a course or a cohort, starting from the options that are `given`. */
export function courseSettings(given = {}, ...further) {
  const integer = (option, title, hint, min) =>
    numberField(option, title, hint, { min, value: given[option] });
  const toggle = (option, text) => switchField(option, text, given[option]);
  return folded(
    "More settings",
    pair(
      integer("budget", "Budget", "Simulations for each fit", 1),
      integer("seed", "Seed", "The same seed, the same fits", 0),
      integer("tets", "Mesh elements", "The least number in each fit", 1),
      decimalField("contour_sd_mm", "Error of a contour, mm", "Its standard deviation", {
        placeholder: 1,
        value: given.contour_sd_mm,
      }),
    ),
    biologyFields(given),
    further,
    choiceField("format", "Format of the images that are written", IMAGE_FORMATS, given.format),
    toggle("use_images", "Match the images too, and not only the contours"),
    toggle("each_dose", "Also write each scan's own dose on the reference"),
    toggle("registrations", "Also write each fit as a DICOM registration"),
    samePatientField(given.same_patient),
  );
}

export function planFields() {
  return pair(
    decimalField("prescription", "Prescription, Gy", "Of one fraction", {
      placeholder: "As in the plan",
    }),
    numberField("fractions", "Fractions", "How often it will be given", {
      min: 1,
      placeholder: "As in the plan",
    }),
    decimalField("seconds", "Search time, s", null, { value: 30, required: true }),
    numberField("seed", "Seed", null, { placeholder: 0 }),
  );
}
