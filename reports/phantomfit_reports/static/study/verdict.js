// How far to trust a study's fit.

import { h } from "../dom.js";
import { capital } from "../format.js";
import { button, icon, pill } from "../widgets.js";
import { withoutCommands } from "../wording.js";

const ADVICE = {
  good: "It is within the usual tolerances.",
  doubtful: "Check it before you use it.",
  poor: "Do not use it as it is.",
};

/** For a case, "Completed" is green only if the fit is good. */
export function statePill({ state, case_id: caseId, verdict }) {
  const unproven = state === "completed" && caseId !== null && verdict?.level !== "good";
  return pill(unproven ? "ended" : state, capital(state));
}

/** What a stopped study still waits for, if anything. */
function pending({ finishing, refining }) {
  return finishing && (refining ? "Refining" : "Judging");
}

export function verdictPill(study) {
  const { verdict } = study;
  if (verdict) return pill(verdict.level, `${capital(verdict.level)} fit`);
  return pending(study) && pill("running", pending(study));
}

export function verdictBanner(model) {
  const { verdict, refining } = model.study;
  const banner = (kind, symbol, ...content) =>
    h(`section.verdict.${kind}`, { "aria-label": "Verdict" }, icon(symbol), content);
  if (!verdict) {
    const title = pending(model.study);
    const text = [h("strong", {}, `${title} the fit.`), " The verdict follows."];
    return title && banner("pending", "info", h("p", {}, text));
  }
  const { level, reasons, notes, refined } = verdict;
  const trial = model.byNumber.get(verdict.trial);
  const subject = `Judged on trial ${verdict.trial}${refined ? " and its refinement" : ""}.`;
  const worded = (text) => model.reworded(withoutCommands(text));
  const show = () => model.select(model.byNumber.get(verdict.trial), refined);
  return banner(
    level,
    level === "good" ? "tick" : "warning",
    h(
      "div",
      {},
      h("h2", {}, `${capital(level)} fit`),
      " ",
      [ADVICE[level], trial && subject, refining > 0 && "A refinement is still to come."]
        .filter(Boolean)
        .join(" "),
      reasons.length > 0 &&
        h(
          "ul",
          {},
          reasons.map((reason) => h("li", {}, worded(reason))),
        ),
      notes.length > 0 && h("p.notes", {}, worded(notes.join(" "))),
    ),
    trial && button(refined ? "Show refined fit" : "Show fit", show, { key: "judged" }),
  );
}
