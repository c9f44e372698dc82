"""Tabulates each small-budget method beside its published figures.

python benchmarks/methods_table.py [--seeds 5] [--workers 1] [--out benchmark-out] [--skip NAME]

The runs are those of `phantomfit benchmark` and share its folder, so none is made twice. The exit
status is 1 if a figure misses its mark.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from phantomfit.benchmarking.plan import load_problem, plan
from phantomfit.benchmarking.runner import Outcome, carry_out
from phantomfit_optimizer.indicators import front_mask, hypervolume, igd

ZDT = ["zdt1", "zdt2", "zdt3", "zdt6"]
# Ruan et al. 2020, table 1, at 10 variables.
RUAN = {
    "k-rvea": [0.02702, 0.04866, 0.05917, 1.467],
    "moead-ego": [0.1634, 0.2488, 0.3979, 1.233],
    "parego": [0.02376, 0.02211, 0.07567, 0.4221],
    "saea-me": [0.1290, 0.04055, 0.1121, 0.1188],
}
# Hoogenboom 2022, figure 4.16.
THESIS = {
    "ab-saea": [0.03561, 0.00616, 0.25542, 0.17334],
    "mamalgam": [0.39712, 0.58362, 0.51885, 4.86336],
}
BASELINES = ["bin-msops", "mamalgam", "nsga2", "random"]
# Knowles and Hughes 2005, table 3: ParEGO beats Bin_MSOPS on these.
DUELS = ["oka1", "oka2", "dtlz1a"]
ALLOWED_FACTOR = 2
SAEA_ME_AT_50_VARIABLES = 0.009662
MARK_AT_50_VARIABLES = 0.03


@dataclass
class Tables:
    """Prints the tables, and collects in `misses` the figures that miss their marks."""

    folder: Path
    seeds: int
    workers: int
    skipped: list[str]
    misses: list[str] = field(default_factory=list)

    def outcomes(self, algorithm: str, problem: str, budget: int) -> list[Outcome]:
        runs = plan([algorithm], [problem], seeds=self.seeds, budget=budget)
        return list(carry_out(runs, self.folder, workers=self.workers).values())

    def distances(
        self,
        budget: int,
        algorithms: Sequence[str],
        problems: Sequence[str],
        published: dict[str, list[float]],
        most: float = np.inf,
    ) -> None:
        """Print a table of each algorithm's median IGD on each problem.

        Where there is a published figure, a median misses its mark if it is above `most` or,
        without that, above twice the published figure.
        """
        print(f"\n{budget} evaluations\n")
        header("Method", *problems, "CPU s a run")
        for algorithm in (name for name in algorithms if name not in self.skipped):
            cells, seconds, figures = [], [], iter(published.get(algorithm, []))
            for problem in problems:
                outcomes = self.outcomes(algorithm, problem, budget)
                front = load_problem(problem).reference_front
                median = np.median([igd(outcome.f, front) for outcome in outcomes])
                seconds += [outcome.seconds for outcome in outcomes]
                figure = next(figures, None)
                cells.append(f"{median:#.3g}" + (f" ({figure:#.3g})" if figure else ""))
                if figure and median > (most if most < np.inf else ALLOWED_FACTOR * figure):
                    self.misses.append(f"{algorithm} on {problem}: {cells[-1]}")
            row(f"`{algorithm}`", *cells, f"{np.median(seconds):.1f}")

    def duel(self) -> None:
        """Print the mean hypervolumes of ParEGO and Bin_MSOPS, and check that ParEGO's is higher.

        The bounding point is that of Knowles and Hughes 2005, section 5.1.
        """
        names = ["parego", "bin-msops"]
        if set(names) & set(self.skipped):
            return
        print("\n250 evaluations\n")
        header("Problem", *(f"`{name}`" for name in names), "Pairs that ParEGO wins")
        for problem in DUELS:
            fronts = [
                [it.f[front_mask(it.f)] for it in self.outcomes(name, problem, 250)]
                for name in names
            ]
            union = np.vstack(fronts[0] + fronts[1])
            bound = union.max(axis=0) + 0.01 * np.ptp(union, axis=0)
            volumes = np.array([[hypervolume(f, bound) for f in runs] for runs in fronts])
            wins = volumes[0][:, None] > volumes[1]
            cells = [f"{mean:.5g}" for mean in volumes.mean(axis=1)]
            row(problem, *cells, f"{wins.sum()} of {wins.size}")
            if volumes[0].mean() <= volumes[1].mean():
                self.misses.append(f"parego does not beat bin-msops on {problem}")


def row(*cells: str) -> None:
    """Print one row of a Markdown table."""
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells: str) -> None:
    """Print a Markdown table's header and the rule under it."""
    row(*cells)
    print("|" + "---|" * len(cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("benchmark-out"))
    parser.add_argument("--skip", action="append", default=[], metavar="NAME")
    options = parser.parse_args()
    tables = Tables(options.out / "runs", options.seeds, options.workers, options.skip)
    tables.distances(300, ["idw-saea", *RUAN, "ab-saea", *BASELINES], ZDT, RUAN)
    tables.distances(1000, ["ab-saea", *BASELINES, "mamalgam:covariance=full"], ZDT, THESIS)
    large = {"saea-me": [SAEA_ME_AT_50_VARIABLES]}
    tables.distances(800, ["saea-me"], ["zdt1:variables=50"], large, MARK_AT_50_VARIABLES)
    tables.duel()
    if tables.misses:
        sys.exit("\n".join(f"Missed: {miss}" for miss in tables.misses))


if __name__ == "__main__":
    main()
