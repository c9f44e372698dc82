"""Measures how Dice and the field converge to the finest mesh's as the mesh is refined.

python -m benchmarks.convergence CASE.toml [--points 6] [--tets 100000]

A gap is a difference from the finest mesh's result. The trials' gaps are medians over the first
guess and points around it, where a search ends. The gap in Dice is that of the worst organ, and the
field's gaps are taken over the voxels of all organs. Only the first guess is refined: on each mesh
up to the default size, and from the default mesh's trial onto each finer one.
"""

from dataclasses import replace

import numpy as np

from benchmarks.simulation import latin_hypercube, options_parser
from phantomfit_anatomy.case import DEFAULT_TETS, ORGANS, Case
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import Array
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.simulation import Simulation, simulate

SIZES = (1600, 3200, DEFAULT_TETS, 13_000, 26_000, 52_000)
TOWARD_THE_BOX = 0.3


def gaps(case: Case, ours: tuple[Phantom, Simulation], best: tuple[Phantom, Simulation]) -> Array:
    """Return four gaps between two simulations, or NaNs if either has no result.

    They are the largest gap in an objective, the largest in any organ's Dice, and the mean and 95th
    percentile of the distance between the fields, in mm.
    """
    if not (ours[1].objectives and best[1].objectives):
        return np.full(4, np.nan)
    own, true = (Deformation(case, phantom, result.nodes) for phantom, result in (ours, best))
    points = np.vstack([mask.points()[::20] for mask in true.masks.values()])
    apart = np.linalg.norm(own.field.map(points) - true.field.map(points), axis=1)
    dice = {organ: abs(ours[1].dice[organ] - best[1].dice[organ]) for organ in case.organs}
    return np.array(
        [max(map(dice.get, ORGANS)), max(dice.values()), apart.mean(), np.quantile(apart, 0.95)]
    )


def main() -> None:
    options = options_parser(__doc__, 6).parse_args()
    case = read_case(options.case)
    finest = prepare(replace(case, tets=options.tets or 100_000))
    start = finest.layout.start
    points = [start] + [
        {**start, **{key: start[key] + TOWARD_THE_BOX * (it[key] - start[key]) for key in it}}
        for it in latin_hypercube(finest, options.points - 1, options.seed)
    ]
    best = [simulate(finest, it) for it in points]
    best_refined = refine(finest, best[0].nodes)
    print(f"{len(finest.tets)} tets: {sum(bool(it.objectives) for it in best)} trials completed")
    print(f"its refinement's Dice: {np.round(list(best_refined.dice.values()), 3)}")
    for tets in SIZES:
        phantom = prepare(replace(case, tets=tets))
        trials = [simulate(phantom, it) for it in points]
        found = [gaps(case, (phantom, a), (finest, b)) for a, b in zip(trials, best, strict=True)]
        seconds = np.median([it.seconds for it in trials])
        print(f"{len(phantom.tets):7} tets: trials {seconds:.2f} s, {text(np.nanmedian(found, 0))}")
        if tets > DEFAULT_TETS:
            phantom = prepare(replace(case, refine_tets=tets))
        refined = refine(phantom, simulate(phantom, start).nodes)
        apart = gaps(case, (phantom, refined), (finest, best_refined))
        print(f"{'refined':>20} {refined.seconds:.1f} s, {text(apart)}", flush=True)


def text(found: Array) -> str:
    """Format the four figures that `gaps` returns."""
    return "objectives {:.4f}, Dice {:.4f}, field {:.2f} mm, p95 {:.2f} mm".format(*found)


if __name__ == "__main__":
    main()
