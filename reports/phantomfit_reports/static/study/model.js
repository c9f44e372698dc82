// What the page knows of one study, and what the user has selected in it. Views listen for
// "study", "trials" and "selection".

import { fixed, number, parameterName } from "../format.js";
import { drawnPart, organName } from "../organs.js";
import { bestBalanced, frontOf } from "./objectives.js";

/** All that the study has, of which the page may hold a sample. */
export function trialCount({ evaluations, failed, cancelled, queued, running, inherited }) {
  return evaluations + failed + cancelled + queued + running + inherited;
}

/** Whether an attempt at the trial was lost or failed, and it was given another. */
export function wasRepeated({ state, attempts }) {
  return state !== "failed" && attempts > (state === "queued" ? 0 : 1);
}

export const WHOLE_UP_TO = 10_000;

export class StudyModel extends EventTarget {
  /** `before` is the Dice of the undeformed source by organ, or null without a case. */
  constructor(study, before, { selected = null, compared = null, refined = false } = {}) {
    super();
    this.study = study;
    this.before = before;
    this.isCase = study.case_id !== null;
    /** The objectives on the front's two axes. */
    this.axes = study.objectives.length > 1 ? [0, 1] : [0];
    this.byNumber = new Map();
    this.wanted = selected;
    this.comparedNumber = compared;
    /** By the number of their trial. */
    this.refinements = new Map();
    this.wantsRefined = refined;
    /** A point of the smoothed front that has no completed trial, shown in place of one. */
    this.prediction = null;
    this.curve = [];
    /** The latest answer on each analysis, by its route. */
    this.analyses = new Map();
    this.index();
  }

  on(events, listener) {
    for (const event of events.split(" ")) this.addEventListener(event, listener);
    listener();
  }

  emit(event) {
    this.dispatchEvent(new Event(event));
  }

  /** With `afresh`, the `changed` trials replace all others but the selected ones. */
  update(study, changed = [], afresh = false) {
    const [selected, compared] = [this.selected, this.compared];
    if (afresh)
      this.byNumber = new Map([selected, compared].filter(Boolean).map((it) => [it.number, it]));
    // A poll may have set out before an action that has since been answered.
    if (study.revision >= this.study.revision) this.study = study;
    for (const trial of changed) this.byNumber.set(trial.number, trial);
    if (changed.length) this.index();
    this.emit("study");
    if (changed.length) this.emit("trials");
    if (selected !== this.selected || compared !== this.compared) this.emit("selection");
  }

  index() {
    this.trials = [...this.byNumber.values()].sort((a, b) => a.number - b.number);
    this.completed = this.trials.filter((trial) => trial.state === "completed");
    this.front = frontOf(this.completed);
    this.onFront = new Set(this.front);
    this.best = bestBalanced(this.completed);
  }

  get chosen() {
    return this.byNumber.get(this.study.chosen_trial);
  }

  /** Until the user picks one, it is the chosen trial, or else the best so far. */
  get selected() {
    if (this.prediction) return undefined;
    return this.byNumber.get(this.wanted) ?? this.chosen ?? this.best;
  }

  get compared() {
    return this.byNumber.get(this.comparedNumber);
  }

  /** The compared trial, unless it is the selected one. */
  get other() {
    return this.compared === this.selected ? undefined : this.compared;
  }

  setRefinements(items) {
    if (JSON.stringify(items) === JSON.stringify([...this.refinements.values()])) return;
    this.refinements = new Map(items.map((it) => [it.trial, it]));
    this.emit("study");
    this.emit("selection");
  }

  setAnalysis(route, result) {
    const earlier = this.analysisUnderWay;
    this.analyses.set(route, result);
    if (this.analysisUnderWay !== earlier) this.emit("study");
  }

  /** The route of the analysis that the study is running for, if there is one. */
  get analysisUnderWay() {
    if (this.hasEnded) return undefined;
    return [...this.analyses].find(([, result]) => result.under_way)?.[0];
  }

  get hasEnded() {
    return this.study.state === "completed" || this.study.state === "cancelled";
  }

  refinementOf(trial) {
    return this.refinements.get(trial?.number);
  }

  isRefined(trial) {
    return this.refinementOf(trial)?.state === "completed";
  }

  /** Whether the anatomy and the downloads are those of the selected trial's refinement. */
  get showsRefined() {
    return this.wantsRefined && this.isRefined(this.selected);
  }

  select(trial, refined = this.wantsRefined) {
    [this.wanted, this.wantsRefined, this.prediction] = [trial.number, refined, null];
    this.emit("selection");
  }

  predict(point) {
    this.prediction = point;
    this.emit("selection");
  }

  compare(trial) {
    this.comparedNumber = trial?.number ?? null;
    this.emit("selection");
  }

  /** A click selects; with Shift, it compares. */
  pick(trial, event) {
    if (event.shiftKey && trial.objectives) this.compare(trial);
    else this.select(trial);
  }

  /** The front as it is drawn, from left to right. */
  get frontInOrder() {
    const [x] = this.axes;
    return [...this.front].sort((a, b) => this.score(a, x) - this.score(b, x));
  }

  /** The front's next trial to the left (−1) or right (+1) of the selection, if there is one. */
  neighbour(direction) {
    const order = direction > 0 ? this.frontInOrder : this.frontInOrder.reverse();
    const from = this.prediction ?? this.selected;
    if (order.includes(from)) return order[order.indexOf(from) + 1];
    if (!from?.objectives) return order[0];
    const ahead = (trial) =>
      direction * (this.score(trial, this.axes[0]) - this.score(from, this.axes[0]));
    return order.find((trial) => ahead(trial) > 0) ?? order.at(-1);
  }

  step(direction) {
    const trial = this.neighbour(direction);
    if (trial) this.select(trial);
  }

  /** Objective `k` as people read it: for a case Dice, where the optimizer sees 1 − Dice. */
  score(trial, k) {
    if (!trial.objectives) return null;
    return this.isCase ? 1 - trial.objectives[k] : trial.objectives[k];
  }

  /** The names of a study without a case are the user's own, and stand as they are. */
  variableName(name) {
    return this.isCase ? parameterName(name) : name;
  }

  /** A text of the server's, with the organs and parameters named as the page names them. */
  reworded(text) {
    if (!this.isCase) return text;
    const isVariable = (word) => this.study.variables.some((it) => it.name === word);
    return text
      .replace(/(?<!whole )vagina[-_]uterus/g, drawnPart() ?? "vagina-uterus")
      .replace(/\b\w+_\w+\b/g, (word) => (isVariable(word) ? parameterName(word) : word));
  }

  objectiveName(name) {
    return this.isCase ? organName(name) : name;
  }

  scoreName(k) {
    return this.objectiveName(this.study.objectives[k]) + (this.isCase ? " Dice" : "");
  }

  scoreText(value) {
    return this.isCase ? fixed(value, 3) : number(value, 4);
  }

  /** The lines of a tooltip. */
  describe(trial) {
    const scores = (trial.objectives ?? []).map(
      (_, k) => `${this.scoreName(k)} ${this.scoreText(this.score(trial, k))}`,
    );
    const state = this.onFront.has(trial) ? "on the front" : trial.state;
    return [
      `Trial ${trial.number}, ${state}`,
      ...scores,
      trial.reason && this.reworded(trial.reason),
    ];
  }
}
