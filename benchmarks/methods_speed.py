"""Measures the CPU time of one batch of each small-budget method, at 1,000 trials of 10 variables.

python benchmarks/methods_speed.py [--trials 1000] [--variables 10] [--problem zdt1-crashing]

Each is timed cold, as after a resume. The default problem is infeasible in over half of its box,
so the kriging methods also pay for their model of that.
"""

import argparse
import time

from phantomfit_optimizer.algorithm import BATCH_SIZE, History
from phantomfit_optimizer.growing_history import Record
from phantomfit_optimizer.problem import Problem
from phantomfit_optimizer.problems import get_problem
from phantomfit_optimizer.registry import create_algorithm

KRIGING = ["k-rvea", "ab-saea", "moead-ego", "parego", "saea-me"]
OTHERS = ["bin-msops", "mamalgam", "nsga2", "random"]


def history_of(name: str, problem: Problem, trials: int) -> History:
    """Run the named algorithm on the problem for this many trials, and return its history."""
    algorithm = create_algorithm(name, problem.space, budget=trials, seed=0)
    record = Record(problem.space)
    while (left := trials - len(record)) > 0:
        for point in algorithm.propose(record.history, min(BATCH_SIZE, left)):
            record.append(point, problem.evaluate(point))
    return record.history


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--variables", type=int, default=10)
    parser.add_argument("--problem", default="zdt1-crashing")
    options = parser.parse_args()
    problem = get_problem(options.problem, options.variables)
    for name in KRIGING + OTHERS:
        # A population method replays its own history. The kriging methods take any.
        history = history_of("nsga2" if name in KRIGING else name, problem, options.trials)
        algorithm = create_algorithm(name, problem.space, budget=2 * options.trials, seed=0)
        started = time.process_time()
        batch = algorithm.propose(history, BATCH_SIZE)
        print(f"{name:10} {len(batch)} points in {time.process_time() - started:.3f} CPU s")


if __name__ == "__main__":
    main()
