// Marking a trial as the chosen fit. A colleague may choose too while a dialog is open, so each
// request names the choice that the user saw, and the server refuses to replace any other.

import { fill, h } from "../dom.js";
import { ask, field, notice } from "../widgets.js";

export function askToChoose(model, trial, act) {
  const { chosen_trial: earlier, chosen_note: note } = model.study;
  const same = earlier === trial.number;
  const text = h("textarea", { name: "note", rows: 4, maxlength: 10_000 }, same && note);
  const replaces = earlier !== null && !same && `This replaces trial ${earlier} and its note.`;
  const [remark, change] = guardedChange(model, act, replaces, "Save");
  ask({
    title: same ? `Note on trial ${trial.number}` : `Choose trial ${trial.number}`,
    body: [
      remark,
      field("Note", text, "Why this fit? The server keeps the note: leave out patient data."),
    ],
    confirm: "Save",
    submit: (values) => change("PUT", { trial: trial.number, note: values.note.trim() || null }),
  });
}

export function askToClear(model, act) {
  const [remark, change] = guardedChange(model, act, "Its note is removed too.", "Clear");
  ask({
    title: "Clear the chosen fit?",
    body: remark,
    confirm: "Clear",
    submit: () => change("DELETE"),
  });
}

/**
 * Gives a dialog's remark, and the function that sends its request. After a conflict the remark
 * shows the colleague's choice, and the same request again replaces that.
 */
function guardedChange(model, act, opening, confirm) {
  const remark = h("div.notices", {}, opening && h("p", {}, opening));
  let seen = model.study.choice_tag;
  async function change(method, body) {
    try {
      await act(method, `/chosen?expected_choice=${seen}`, body);
    } catch (error) {
      if (error.status !== 409 || model.study.choice_tag === seen) throw error;
      seen = model.study.choice_tag;
      fill(remark, presentChoice(model.study));
      throw new Error(`nothing was changed. Press ${confirm} again to overrule them`);
    }
  }
  return [remark, change];
}

function presentChoice({ chosen_trial: number, chosen_note: note }) {
  const title = "Somebody else has changed the choice.";
  if (number === null) return notice("warning", title, "No trial is chosen now.");
  const theirs = note ? ["the note: ", h("span.note", {}, note)] : "no note.";
  return notice("warning", title, `It is now trial ${number}, with `, theirs);
}
