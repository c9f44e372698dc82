// How long a study has run, and how long it will. Times are in seconds.

const LEAST_BREAK = 60;
const RECENT_TRIALS = 50;

/**
 * Each trial's {start, end} on a clock that begins at 0 and stops during long idle stretches: a
 * study that was extended a week later has not run for a week. `breaks` are where it stopped.
 */
export function runningTime(trials, now) {
  const spans = trials
    .filter((it) => it.started_at && it.state !== "queued" && it.origin !== "inherited")
    .map((trial) => ({
      trial,
      start: trial.started_at,
      end: Math.max(trial.started_at, trial.ended_at ?? now),
    }))
    .sort((a, b) => a.start - b.start);
  const gaps = new Map();
  let shift = spans[0]?.start ?? 0;
  let reached = shift;
  let busy = 0;
  for (const span of spans) {
    if (span.start > reached) gaps.set(span, span.start - reached);
    busy += Math.max(0, span.end - Math.max(reached, span.start));
    reached = Math.max(reached, span.end);
  }
  const breaks = [];
  for (const span of spans) {
    if (gaps.get(span) > Math.max(LEAST_BREAK, busy / 4)) {
      shift += gaps.get(span);
      breaks.push(span.start - shift);
    }
    span.start -= shift;
    span.end -= shift;
  }
  return { spans, length: reached - shift, breaks };
}

/** At the pace of the latest trials. Null until some have ended. */
export function timeLeft(study, trials) {
  const recent = trials
    .filter((trial) => trial.ended_at)
    .sort((a, b) => a.ended_at - b.ended_at)
    .slice(-Math.max(RECENT_TRIALS, 5 * study.running));
  const { spans, length } = runningTime(recent);
  const left = study.budget - study.evaluations - study.failed - study.cancelled;
  // While the first trials trickle in, those beside them have run for just as long.
  const done = Math.max(spans.length, study.running);
  return spans.length ? (left * length) / done : null;
}
