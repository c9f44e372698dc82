"""Draws a problem's convergence curves and, for two objectives, its attainment surfaces."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import moocore
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phantomfit.benchmarking.runner import Outcome
from phantomfit.benchmarking.statistics import deciles, indicators
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.problem import Problem

CURVE_POINTS = 40
LINE_STYLES = ("-", "--", ":")


def draw(
    path: Path, title: str, problem: Problem, by_algorithm: Mapping[str, Sequence[Outcome]]
) -> None:
    """Save one picture that compares all the algorithms on a problem."""
    names = ["hypervolume"] if problem.reference_front is None else ["igd", "hypervolume"]
    count = len(names) + (problem.space.objectives == 2)
    legend_rows = -(-len(by_algorithm) // 2)
    figure = Figure(figsize=(max(4.6 * count, 8), 4 + 0.25 * legend_rows), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False)[0]
    curves = dict(zip(names, panels, strict=False))
    for number, (algorithm, outcomes) in enumerate(by_algorithm.items()):
        colour, style = f"C{number % 10}", LINE_STYLES[number // 10 % 3]
        _converge(curves, problem, outcomes, algorithm, colour, style)
        if count > len(names):
            _attain(panels[-1], outcomes, colour, style)
    for name, axes in curves.items():
        axes.set(xlabel="Evaluations", ylabel="IGD" if name == "igd" else "Hypervolume")
    if "igd" in curves and np.isfinite(curves["igd"].dataLim.y1) and curves["igd"].dataLim.y1 > 0:
        curves["igd"].set_yscale("log")
    if count > len(names):
        if (front := problem.reference_front) is not None:
            panels[-1].plot(*front.T, ".", color="black", markersize=1, zorder=0)
        known = "" if front is None else "; the true front in black"
        panels[-1].set(xlabel="Objective 1", ylabel="Objective 2")
        panels[-1].set_title(f"Attainment surfaces{known}", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle(f"{title}: median, and first to ninth decile", parse_math=False)
    figure.savefig(path, dpi=110)


def _converge(
    curves: Mapping[str, Axes],
    problem: Problem,
    outcomes: Sequence[Outcome],
    label: str,
    colour: str,
    style: str,
) -> None:
    """Plot each indicator's median over the seeds, in a band from the first to ninth decile."""
    ends = np.unique(np.ceil(np.linspace(0, len(outcomes[0].f), CURVE_POINTS + 1)[1:]).astype(int))
    scores = [[indicators(problem, outcome.f[:end]) for outcome in outcomes] for end in ends]
    for name, axes in curves.items():
        bands = np.array([deciles(np.array([seed[name] for seed in seeds])) for seeds in scores])
        low, median, high = np.where(np.isfinite(bands), bands, np.nan).T
        axes.plot(ends, median, style, color=colour, label=label)
        axes.fill_between(ends, low, high, color=colour, alpha=0.2, linewidth=0)


def _attain(axes: Axes, outcomes: Sequence[Outcome], colour: str, style: str) -> None:
    """Plot the attainment surfaces: the borders of what 10%, 50% and 90% of the runs dominate."""
    fronts = [front for outcome in outcomes if len(front := outcome.f[front_mask(outcome.f)])]
    seeds = np.repeat(np.arange(1, len(fronts) + 1), [len(front) for front in fronts])
    for share, width in ((0.1, 0.5), (0.5, 1.5), (0.9, 0.5)):
        if (needed := np.ceil(share * len(outcomes))) <= len(fronts):
            level = 100 * (needed - 0.5) / len(fronts)
            surface = moocore.eaf(np.vstack(fronts), sets=seeds, percentiles=[level])[:, :2]
            x, y = surface[np.argsort(surface[:, 0])].T
            marker = "." if len(x) < 5 else ""
            axes.step(x, y, style, where="post", color=colour, linewidth=width, marker=marker)
