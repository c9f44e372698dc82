// Marking a trial as the chosen fit.

import { h } from "../dom.js";
import { ask, field } from "../widgets.js";

export function askToChoose(model, trial, act) {
  const { chosen_trial: earlier, chosen_note: note } = model.study;
  const same = earlier === trial.number;
  const text = h("textarea", { name: "note", rows: 4, maxlength: 10_000 }, same && note);
  const replaces =
    earlier !== null && !same && h("p", {}, `This replaces trial ${earlier} and its note.`);
  ask({
    title: same ? `Note on trial ${trial.number}` : `Choose trial ${trial.number}`,
    body: [
      replaces,
      field("Note", text, "Why this fit? The server keeps the note: leave out patient data."),
    ],
    confirm: "Save",
    submit: (values) =>
      act("PUT", "/chosen", { trial: trial.number, note: values.note.trim() || null }),
  });
}
