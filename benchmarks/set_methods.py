"""Compares the set-based and niching methods with their published figures.

python -m benchmarks.set_methods speed|bi-sphere|wfg|niching [--seeds N]
"""

import argparse
import time
from dataclasses import replace

import numpy as np

from phantomfit import minimize
from phantomfit_optimizer.growing_history import Record
from phantomfit_optimizer.indicators import hypervolume
from phantomfit_optimizer.indicators.solution_sets import igdx, smoothness
from phantomfit_optimizer.problems import get_problem
from phantomfit_optimizer.registry import create_algorithm

REFERENCE = (11, 11)
BEST_HYPERVOLUME = 120.78767307497  # The most that nine points can reach on bi-sphere.
SET_METHODS = ["uhv-gomea", "sofomore-gomea", "mo-gomea", "uhv-adam", "uhv-hybrid", "bezea"]
# These are from Ha's table 4.4 (100,000 evaluations) and, for BezEA, from Maree's table 7.1
# (10,000,000 evaluations).
PUBLISHED_WFG = [
    ("uhv-gomea", {}, 115.01, 112.46),
    ("uhv-gomea", {"population_size": 200}, 115.01, 112.46),
    ("uhv-gomea", {"population_size": 200, "linkage": "Lt"}, 115.20, 112.70),
    ("uhv-adam", {}, 116.48, 114.35),
    ("uhv-hybrid", {}, 116.37, 114.34),
    ("bezea", {}, 116.50, 114.37),
]


def run(name, problem, budget, seed, options=None, **keywords):
    """Minimize a test problem with the named method, giving a set method the reference point."""
    space = problem.space
    if name in SET_METHODS:
        options = {"reference_point": REFERENCE, **(options or {})}
    bounds = np.column_stack([space.lower, space.upper])
    start = np.column_stack([space.initial_lower, space.initial_upper])
    return minimize(
        problem.evaluate, bounds, space.objectives, budget, seed, name, options, start, **keywords
    )


def speed(seeds):
    """Print each method's CPU time for 50,000 and for 100,000 evaluations of bi-sphere."""
    problem = get_problem("bi-sphere")
    print("CPU seconds for 50,000 and for 100,000 evaluations of bi-sphere")
    for name in [*SET_METHODS, "hillvallea", "mo-hillvallea"]:
        run(name, problem, 5000, 0)  # Loads the compiled kernels.
        stamps = []

        def timed(x, stamps=stamps):
            stamps.append(time.process_time() if len(stamps) % 50_000 == 0 else 0)
            return problem.evaluate(x)

        run(name, replace(problem, evaluate=timed), 100_000, 0)
        print(f"{name:15} {stamps[50_000] - stamps[0]:5.1f} {time.process_time() - stamps[0]:5.1f}")


def bi_sphere(seeds):
    """Print how many evaluations each method needs to come within 1e-6 of the best hypervolume."""
    problem = get_problem("bi-sphere")

    def gradient(x):
        return [2 * x, 2 * (x - np.eye(10)[0])]

    def needed(name, seed, options, given):
        """Run the loop of `minimize`, and count the evaluations until the method's set is close.

        The set is checked after each batch. The count is infinite if 200,000 are not enough.
        """
        options = {"reference_point": REFERENCE, **options}
        method = create_algorithm(name, problem.space, budget=10**6, seed=seed, options=options)
        if given:
            method.use_gradient(gradient)
        record = Record(problem.space)
        while len(record) < 200_000:
            for x in method.propose(record.history, 300):
                record.append(x, problem.evaluate(x))
            f = np.array([problem.evaluate(x) for x in method.answer()])
            if BEST_HYPERVOLUME - hypervolume(f, REFERENCE) < 1e-6:
                return len(record)
        return np.inf

    print("Evaluations to come within 1e-6 of the best hypervolume: median, least, most")
    for name, options, given in [
        ("uhv-gomea", {}, False),
        ("sofomore-gomea", {}, False),
        ("mo-gomea", {"switch_to": "Lm"}, False),
        *((name, {}, given) for name in ("uhv-adam", "uhv-hybrid") for given in (False, True)),
    ]:
        counts = [needed(name, seed, options, given) for seed in seeds]
        label = f"{name} {options or ''}{'with gradients' if given else ''}"
        print(f"{label:32} {np.median(counts):7.0f} {min(counts):7} {max(counts):7}", flush=True)


def wfg(seeds):
    """Print each method's smoothness and hypervolume on WFG3 and WFG7, beside the published one."""

    def answer(name, problem, seed, options):
        """Run a method, and return its set of points and their objectives.

        WFG evaluates whole generations at once, which is ten times faster than `minimize`.
        """
        options = {"reference_point": REFERENCE, **options}
        method = create_algorithm(name, problem.space, budget=100_000, seed=seed, options=options)
        search = method.search(np.random.default_rng([seed, 0]))
        x, spent = next(search), 0
        while (spent := spent + len(x)) <= 100_000:
            x = search.send(np.ascontiguousarray(problem.evaluate(x)))
        return method.answer(), problem.evaluate(method.answer())

    print("Hypervolume of 9 points after 100,000 evaluations: mean, worst, published; smoothness")
    for name, options, *published in PUBLISHED_WFG:
        for problem, figure in zip(("wfg3", "wfg7"), published, strict=True):
            sets = [answer(name, get_problem(problem), it, options) for it in seeds]
            volumes = [hypervolume(f, REFERENCE) for _, f in sets]
            smooth = np.mean([smoothness(x) for x, _ in sets])
            figures = f"{np.mean(volumes):.2f} {min(volumes):.2f} {figure:.2f} {smooth:.2f}"
            print(f"{problem} {figures} {name} {options or ''}", flush=True)


def niching(seeds):
    """Print the IGDX of the niching methods, and how many modes each run finds."""
    print("IGDX of the method's own solutions: mean, worst; the modes found in each run")
    for name, problem, budget, modes, near in [
        ("mo-hillvallea", "sym-part1", 30_000, 9, 0.1),
        ("mo-hillvallea", "sym-part2", 30_000, 9, 0.1),
        ("mo-hillvallea", "mindist", 100_000, 2, 0.3),
        ("hillvallea", "himmelblau", 10_000, 4, 1e-5),
    ]:
        pareto_set = get_problem(problem).reference_set
        sets = [run(name, get_problem(problem), budget, seed).solutions.x for seed in seeds]
        scores = [igdx(x, pareto_set) for x in sets]
        found = [sum(igdx(x, it) < near for it in np.split(pareto_set, modes)) for x in sets]
        print(
            f"{problem:10} {np.mean(scores):.3g} {max(scores):.3g} {found} of {modes}", flush=True
        )


if __name__ == "__main__":
    parts = {"speed": speed, "bi-sphere": bi_sphere, "wfg": wfg, "niching": niching}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    parts[arguments.part](range(arguments.seeds))
