"""Tests whether the search lowers the final error, by refining the best trial at each checkpoint.

python -m benchmarks.cohort.search cohort/* [--trials 1 30 100 300] [--searches default random]

Every search starts with the first guess. The error is that of `scoring.score_field` in the organs.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np

import phantomfit
from benchmarks.cohort.scoring import score_field
from phantomfit_phantom.exports.kinds import Deformation, write_export
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.queries import trial_nodes
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.trial_tables import best_balanced

SEARCHES = {
    "default": {},
    "random": {"algorithm": "random"},
    "published": {"option": {"preset": "published"}},
}


def errors(pair: Path, searches: list[str], checkpoints: list[int]) -> list[list[float]]:
    """Return the pair's landmark error in mm, for each search and checkpoint."""
    rows, known = [], {}
    for search in searches:
        with tempfile.TemporaryDirectory() as name:
            settings = {"budget": max(checkpoints), "workers": 1, **SEARCHES[search]}
            summary = phantomfit.fit(pair, out=name, refine=False, **settings).summary
            bests = [best_balanced(summary.trials[:count]) for count in checkpoints]
            keys = [tuple(best.parameters.values()) for best in bests]
            with closing(open_database(folder_url(Path(name)))) as database:
                for best, key in zip(bests, keys, strict=True):
                    if key not in known:
                        start = trial_nodes(database, best)
                        nodes = refine(summary.phantom, start, parameters=best.parameters).nodes
                        fit = Deformation(summary.case, summary.phantom, nodes)
                        field = write_export(Path(name), fit, "field")
                        known[key] = score_field(pair, field).landmark_mm
        rows.append([known[key] for key in keys])
        dice = [round(1 - mean(best.objectives), 3) for best in bests]
        print(f"{pair.name}, {search}: {np.round(rows[-1], 2)} mm, Dice {dice}", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path, nargs="+")
    parser.add_argument("--trials", type=int, nargs="+", default=[1, 30, 100, 300])
    parser.add_argument("--searches", nargs="+", choices=SEARCHES, default=list(SEARCHES))
    given = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        measure = partial(errors, searches=given.searches, checkpoints=given.trials)
        found = np.array(list(pool.map(measure, given.pairs)))
    print(f"The mean error in mm after {given.trials} trials:")
    for search, row in zip(given.searches, found.mean(axis=0), strict=True):
        print(search, row.round(2))


if __name__ == "__main__":
    main()
