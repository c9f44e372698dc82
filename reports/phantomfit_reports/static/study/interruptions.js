// Says that a study lost a worker or had to repeat trials, also once it has got over that.

import { h } from "../dom.js";
import { count, moment } from "../format.js";
import { notice } from "../widgets.js";
import { derived } from "./derived.js";
import { trialCount, wasRepeated } from "./model.js";

const LOOK_EVERY_SECONDS = 3;
const MOST_NAMED = 3;

/** Gives a function that makes the notice, or null. A report has no workers to ask for. */
export function interruptions(model, source) {
  let lost = [];
  if (source.signal) {
    derived(model, {
      keyOf: () =>
        model.study.state === "running" ? Math.floor(source.now() / LOOK_EVERY_SECONDS) : "stopped",
      load: () => source.get("/workers"),
      show: ({ items }) => {
        const found = items.filter((worker) => wasLostDuring(model.study, worker));
        if (JSON.stringify(found) === JSON.stringify(lost)) return;
        lost = found;
        model.emit("study");
      },
      fail: () => {}, // The page's own poll says what is wrong with the server.
    });
  }
  return () => {
    const repeats = repeatsText(model);
    if (!lost.length) return repeats && notice("info", null, repeats);
    const last = ({ name, last_seen_at: at }) => `${name} was last seen ${moment(at)}. `;
    return notice(
      model.hasEnded ? "info" : "warning",
      `${count(lost.length, "worker")} stopped answering during this study.`,
      lost.slice(0, MOST_NAMED).map(last),
      repeats && `${repeats} `,
      h("a", { href: "#/workers", "data-key": "workers" }, "See the workers"),
    );
  };
}

function wasLostDuring(study, worker) {
  return (
    worker.state === "lost" &&
    worker.engines.includes(study.engine) &&
    worker.last_claim_at >= study.created_at &&
    worker.last_seen_at <= (study.ended_at ?? Infinity)
  );
}

function repeatsText({ study, trials }) {
  const { length } = trials.filter(wasRepeated);
  const sampled = trials.length < trialCount(study) ? "At least " : "";
  const text = `${sampled}${count(length, "trial")} had to be started again after an interruption.`;
  return length > 0 && text;
}
