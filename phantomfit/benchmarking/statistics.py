"""Computes medians, deciles and rank-sum tests over a benchmark's seeds."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.stats import mannwhitneyu

from phantomfit.benchmarking.plan import Run, load_problem
from phantomfit.benchmarking.runner import Outcome
from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.indicators import hypervolume, igd
from phantomfit_optimizer.problem import Problem

SIGNIFICANCE = 0.05
LEVELS = (0.1, 0.5, 0.9)

# The outcomes of all seeds, by problem and then by algorithm.
Groups = dict[str, dict[str, list[Outcome]]]


class Deciles(NamedTuple):
    first: float
    median: float
    ninth: float


@dataclass(frozen=True)
class Summary:
    """Summarizes one algorithm on one problem, over all seeds.

    Attributes:
        igd: The deciles of IGD, or None if the true front is unknown.
        seconds: The median CPU time that the algorithm took to propose a run's points.
    """

    problem: str
    algorithm: str
    seeds: int
    igd: Deciles | None
    hypervolume: Deciles
    seconds: float


@dataclass(frozen=True)
class Comparison:
    """Holds a two-sided Mann-Whitney-Wilcoxon test of two algorithms on one indicator.

    `corrected_p` is the Bonferroni correction: `p` times the number of tests, and at most 1.
    """

    problem: str
    indicator: str
    better: str
    worse: str
    p: float
    corrected_p: float
    significant: bool


def group(outcomes: Mapping[Run, Outcome]) -> Groups:
    """Group the outcomes by problem, and then by algorithm."""
    groups: Groups = {}
    for run, outcome in outcomes.items():
        groups.setdefault(run.problem, {}).setdefault(run.algorithm, []).append(outcome)
    return groups


def indicators(problem: Problem, f: Array) -> dict[str, float]:
    """Compute the hypervolume of objectives (n, m), and their IGD if the true front is known."""
    scores = {"hypervolume": hypervolume(f, problem.reference_point)}
    if problem.reference_front is not None:
        scores["igd"] = igd(f, problem.reference_front)
    return scores


def deciles(values: Array) -> Deciles:
    """Compute the first decile, the median and the ninth decile.

    A run that found nothing feasible has an infinite IGD, which cannot be interpolated. If there is
    one, the higher neighbour is taken instead.
    """
    if np.isfinite(values).all():
        return Deciles(*np.quantile(values, LEVELS).tolist())
    return Deciles(*np.quantile(values, LEVELS, method="higher").tolist())


def analyse(groups: Groups) -> tuple[list[Summary], list[Comparison]]:
    """Summarize each algorithm on each problem, and test each pair for a difference."""
    summaries, tests = [], []
    for problem, by_algorithm in groups.items():
        scores: dict[str, dict[str, Array]] = {}
        for algorithm, outcomes in by_algorithm.items():
            rows = [indicators(load_problem(problem), outcome.f) for outcome in outcomes]
            scores[algorithm] = own = {key: np.array([row[key] for row in rows]) for key in rows[0]}
            distance = deciles(own["igd"]) if "igd" in own else None
            seconds = float(np.median([outcome.seconds for outcome in outcomes]))
            volume = deciles(own["hypervolume"])
            summaries.append(Summary(problem, algorithm, len(rows), distance, volume, seconds))
        for a, b in combinations(scores, 2):
            for indicator in scores[a]:
                first, second = scores[a][indicator], scores[b][indicator]
                larger, p = mannwhitneyu(first, second)
                leads = (larger > len(first) * len(second) / 2) == (indicator == "hypervolume")
                better, worse = (a, b) if leads else (b, a)
                tests.append((problem, indicator, better, worse, 1.0 if np.isnan(p) else float(p)))
    comparisons = []
    for problem, indicator, better, worse, p in tests:
        corrected = min(1.0, p * len(tests))
        comparisons.append(
            Comparison(problem, indicator, better, worse, p, corrected, corrected < SIGNIFICANCE)
        )
    return summaries, comparisons
