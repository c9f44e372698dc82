// The exports of the selected trial, or of its refinement.

import { fill, h } from "../dom.js";
import { button } from "../widgets.js";
import { shapeOf } from "./derived.js";
import { shapeSwitch } from "./refinement.js";

const IMAGE_FORMATS = { "nii.gz": "NIfTI", nrrd: "NRRD", mha: "MetaImage" };
const EXPORTS = [
  ["field", "Displacement field"],
  ["masks", "Deformed masks"],
  ["jacobian", "Jacobian map"],
  ["mesh", "Mesh with strain", "vtu"],
  ["metrics", "Metrics", "json"],
  ["picture", "Picture", "png"],
];

export function downloadBar(model, { download }) {
  if (!download) {
    const command = h("code");
    model.on("selection", () => {
      const options = `--trial ${model.selected?.number}${model.showsRefined ? " --refined" : ""}`;
      fill(command, `phantomfit export FOLDER ${options}`);
    });
    return h(
      "div.downloads",
      {},
      h("p.hint", {}, "For this shape's displacement field, masks and mesh, run ", command),
    );
  }
  const options = Object.entries(IMAGE_FORMATS).map(([value, text]) =>
    h("option", { value }, text),
  );
  const format = h("select", { "aria-label": "Image format" }, options);
  const save = (kind, suffix) => {
    const { study, selected, showsRefined: refined } = model;
    const shape = `/studies/${study.id}/trials/${shapeOf(selected, refined)}`;
    const stem = `study-${study.id}-trial-${selected.number}${refined ? "-refined" : ""}`;
    const path = `${shape}/exports/${kind}?format=${format.value}`;
    return download(path, `${stem}-${kind}.${suffix ?? format.value}`);
  };
  const buttons = EXPORTS.map(([kind, text, suffix]) =>
    button(text, () => save(kind, suffix), { symbol: "download" }),
  );
  const uncertainty = button("Uncertainty map", () => save("uncertainty"), { symbol: "download" });
  const caution = h("p.hint", {}, "These files are of the trial before its refinement.");
  model.on("selection", () => {
    caution.hidden = !model.isRefined(model.selected) || model.showsRefined;
    uncertainty.hidden = !(model.showsRefined && model.study.model > 2);
  });
  return h(
    "div.downloads.buttons",
    { role: "group", "aria-label": "Downloads" },
    shapeSwitch(model, "Shape to download"),
    buttons,
    uncertainty,
    format,
    caution,
  );
}
