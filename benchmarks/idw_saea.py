"""Measures the time and memory of IDW-SAEA, on one core.

python -m benchmarks.idw_saea default     one batch after 100, 1,000 and 10,000 trials
python -m benchmarks.idw_saea published   a whole run of 1,000 evaluations
"""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np

from phantomfit import minimize
from phantomfit_optimizer.algorithm import History
from phantomfit_optimizer.indicators import igd
from phantomfit_optimizer.problems import get_problem
from phantomfit_optimizer.registry import create_algorithm


def default_batches() -> None:
    """Time the proposal of one batch, for several sizes of problem and of history.

    Half of the trials lie on the front, since a large front is the costly case. With a constraint
    the global models choose every batch, as they do while trials are few.
    """
    rng = np.random.default_rng(0)
    for variables, objectives, constraints in ((10, 2, 0), (10, 2, 1), (50, 4, 0), (50, 4, 1)):
        problem = get_problem("dtlz2", variables, objectives)
        space = replace(problem.space, constraints=constraints)
        for trials in (100, 1000, 10_000):
            x = rng.random((trials, variables))
            x[trials // 2 :, objectives - 1 :] = 0.5
            f, done = np.array([problem.evaluate(row) for row in x]), np.ones(trials, bool)
            outputs, seconds = np.hstack([f, x[:, :constraints] - 1]), []
            for seed in range(3):
                algorithm = create_algorithm("idw-saea", space, budget=20_000, seed=seed)
                started = time.process_time()
                algorithm.propose(History(x, f, done, ~done, outputs), 10)
                seconds.append(time.process_time() - started)
            print(
                f"{variables} variables, {objectives} objectives, {constraints} constraints, "
                f"{trials} trials: {np.median(seconds):.3f} CPU s a batch, peak {_peak_mb():.0f} MB"
            )


def published_run() -> None:
    """Time 1,000 evaluations of ZDT1 with the published preset, and print the IGD reached."""
    problem, options = get_problem("zdt1"), {"preset": "published"}
    minimize(problem.evaluate, [(0, 1)] * 10, budget=110, options=options)  # Compiles.
    started, wall = time.process_time(), time.perf_counter()
    result = minimize(problem.evaluate, [(0, 1)] * 10, budget=1000, options=options)
    print(
        f"{time.process_time() - started:.1f} CPU s, {time.perf_counter() - wall:.1f} s, "
        f"peak {_peak_mb():.0f} MB, IGD {igd(result.f, problem.reference_front):.3g}"
    )


def _peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=["default", "published"])
    {"default": default_batches, "published": published_run}[parser.parse_args().preset]()
