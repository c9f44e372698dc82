// The fields of the forms that start a job. Each field is named after the option that it sets.

import { h } from "../dom.js";
import { checkbox, field } from "../widgets.js";

const TABLES_HINT = "Its TG-43 tables. Without them, a generic Ir-192 source is taken.";

/** A dot in `option` makes a table of options, as in "tolerance.dice". */
export function numberField(option, title, hint, attributes) {
  const input = h("input", { type: "number", min: 0, "data-option": option, ...attributes });
  return field(title, input, hint);
}

export function decimalField(option, title, hint, attributes) {
  return numberField(option, title, hint, { step: "any", ...attributes });
}

export function textField(option, title, hint, attributes) {
  const input = h("input", { "data-option": option, autocomplete: "off", ...attributes });
  return field(title, input, hint);
}

/** `choices` are [value, text], and a value of null sets no option. The default is the first. */
export function choiceField(option, title, choices, chosen) {
  const options = choices.map(([value, text]) =>
    h("option", { value: JSON.stringify(value), selected: value === chosen }, text),
  );
  return field(title, h("select", { "data-option": option }, options));
}

export function switchField(option, text, checked = false) {
  return checkbox(text, { "data-option": option, checked });
}

/**
 * Its files go to a folder of the upload that is named after the option. The option names the file,
 * or with `multiple` the files, or with "data-whole" that folder.
 */
export function fileField(option, title, hint, attributes) {
  return field(title, h("input", { type: "file", "data-option": option, ...attributes }), hint);
}

/** Its files are put beside those of each of the `options`, and no option names them. */
export function companionsField(options, title, hint) {
  const input = h("input", { type: "file", multiple: true, "data-beside": options.join(" ") });
  return field(title, input, hint);
}

export function sourceTablesField() {
  const attributes = { multiple: true, "data-whole": true };
  return fileField("source_tables", "The source's tables", TABLES_HINT, attributes);
}

export function deliveryField() {
  const hint = "Only if its plan does not say: external/25, hdr, hdr/2, pdr/45x1h or seeds.";
  return textField("delivery", "Delivery", hint);
}

export function externalField(placeholder, attributes) {
  const hint = "Gy and fractions, such as 45/25. Give 0 for none.";
  return textField("external", "Uniform external beam", hint, { placeholder, ...attributes });
}

export function samePatientField(checked) {
  return switchField("same_patient", "Accept differing patient IDs", checked);
}

export function biologyFields({ alpha_beta: given, repair_half_time: hours } = {}) {
  return pair(
    decimalField("alpha_beta.target", "α/β of targets, Gy", null, {
      placeholder: 10,
      value: given?.target,
    }),
    decimalField("alpha_beta.organ", "α/β of organs, Gy", null, {
      placeholder: 3,
      value: given?.organ,
    }),
    decimalField("repair_half_time", "Repair half-time, h", "Between PDR pulses", {
      placeholder: 1.5,
      value: hours,
    }),
  );
}

export function pair(...fields) {
  return h("div.pair", {}, fields);
}

/** Fields that are folded away until they are asked for, or until one of them is invalid. */
export function folded(title, ...fields) {
  const details = h("details", {}, h("summary", {}, title), h("div.fields", {}, fields));
  details.addEventListener("invalid", () => (details.open = true), { capture: true });
  return details;
}

/** The options that are set within `element`, and the files that go with them as [path, file]. */
export function readFields(element) {
  const [options, files] = [{}, []];
  const inFolder = (folder, input) => [...input.files].map((it) => [`${folder}/${it.name}`, it]);
  for (const input of element.querySelectorAll("[data-option]:enabled")) {
    const { option } = input.dataset;
    const own = input.type === "file" ? inFolder(option, input) : [];
    const value = own.length ? pathsOf(input, own) : enteredValue(input);
    if (value === null) continue;
    const [name, key] = option.split(".");
    options[name] = key ? { ...options[name], [key]: value } : value;
    files.push(...own);
  }
  for (const input of element.querySelectorAll("[data-beside]")) {
    const folders = input.dataset.beside.split(" ").filter((it) => it in options);
    files.push(...folders.flatMap((folder) => inFolder(folder, input)));
  }
  // A file that was chosen both for an option and as a companion is sent once.
  return { options, files: [...new Map(files)] };
}

function pathsOf(input, entries) {
  if ("whole" in input.dataset) return input.dataset.option;
  const paths = entries.map(([path]) => path);
  return input.multiple ? paths : paths[0];
}

function enteredValue(input) {
  if (input.type === "checkbox") return input.checked || null;
  if (input.value.trim() === "") return null;
  if (input.type === "number") return input.valueAsNumber;
  return input.type === "select-one" ? JSON.parse(input.value) : input.value.trim();
}
