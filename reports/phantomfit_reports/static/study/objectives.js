// The best of a study's trials, whose `objectives` are minimized.

/** The trials that no other beats, by rising objectives. Of equals, the first. */
export function frontOf(completed) {
  const front = [];
  for (const trial of [...completed].sort(byObjectives)) {
    const covers = (other) => other.objectives.every((value, i) => value <= trial.objectives[i]);
    // In this order only an earlier trial can beat it; of two objectives, only the latest kept.
    const rivals = trial.objectives.length <= 2 ? front.slice(-1) : front;
    if (!rivals.some(covers)) front.push(trial);
  }
  return front;
}

function byObjectives(a, b) {
  const differing = a.objectives.findIndex((value, i) => value !== b.objectives[i]);
  return differing < 0 ? a.number - b.number : a.objectives[differing] - b.objectives[differing];
}

/** For a case, the trial with the best mean Dice. */
export function bestBalanced(completed) {
  const sum = (trial) => trial.objectives.reduce((total, value) => total + value);
  return completed.reduce((best, it) => (sum(it) < sum(best) ? it : best), completed[0]);
}
