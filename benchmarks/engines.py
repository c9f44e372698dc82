"""The built-in engine beside SOFA: one core each, the same models, and the same rest criterion.

python -m benchmarks.engines CASE.toml [--points 24] [--tets 65000]

SOFA's time is the CPU time to initialise and step its scene, without starting its process. Set
SOFA_LINEAR_SOLVER to try another of its solvers, and PHANTOMFIT_SOFA_DEADLINE_SECONDS to limit it.
Refinements are compared at the default size only.
"""

import functools
import os
import time

import numpy as np

from benchmarks.simulation import options_parser, read_options
from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import EngineError
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.scoring import deformed_masks
from phantomfit_phantom.simulation import simulate
from phantomfit_phantom.solver.newton import solve
from phantomfit_sofa_adapter import sofa
from phantomfit_sofa_adapter.arrays import LINEAR_SOLVER


def least_dice(phantom: Phantom, ours: Array, theirs: Array) -> float:
    """Between the same organ with these nodes and with those."""
    first, second = (deformed_masks(phantom, nodes) for nodes in (ours, theirs))
    pairs = [(first[organ].voxels, second[organ].voxels) for organ in phantom.organs]
    return min(2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs)


def compare_refinements(phantom: Phantom) -> None:
    """Each engine simulates the first guess, and refines its own result."""
    results = []
    for name, engine in (("built-in", solve), ("SOFA", sofa.solve)):
        trial = simulate(phantom, phantom.layout.start, engine)
        results.append(trial if trial.nodes is None else refine(phantom, trial.nodes, engine))
        scores = results[-1].reason or np.round(list(results[-1].dice.values()), 3)
        print(f"refined by {name} in {results[-1].seconds:.1f} s: {scores}")
    if all(it.nodes is not None for it in results):
        agreement = least_dice(phantom, *(it.nodes for it in results))
        print(f"least Dice between the refinements {agreement:.4f}")


def main() -> None:
    phantom, points = read_options(__doc__, 24)
    solver = os.environ.get("SOFA_LINEAR_SOLVER", LINEAR_SOLVER)
    print(f"SOFA {sofa.version()} with {solver}")
    engine = functools.partial(sofa.solve, linear_solver=solver)
    rows, disagreements = [], 0
    for parameters in points:
        started = time.process_time()
        ours = simulate(phantom, parameters)
        seconds = time.process_time() - started
        try:
            theirs = simulate(phantom, parameters, engine)
        except EngineError as error:
            print(f"built-in: {ours.status} in {seconds:.2f} s; SOFA: {error}", flush=True)
            continue
        if ours.nodes is None or theirs.nodes is None:
            disagreements += ours.status != theirs.status
            print(f"built-in: {ours.reason or ours.status}; SOFA: {theirs.reason or theirs.status}")
            continue
        agreement = least_dice(phantom, ours.nodes, theirs.nodes)
        gap = np.abs(np.subtract(ours.objectives, theirs.objectives)).max()
        rows.append(
            (agreement, gap, seconds, theirs.details["sofa_seconds"], theirs.details["steps"])
        )
        print(
            "Dice {:.4f}, scores {:.4f} apart, {:.2f} s and {:.2f} s in {} steps".format(*rows[-1]),
            flush=True,
        )

    if not rows:
        return
    agreements, gaps, ours_s, theirs_s, _ = np.array(rows).T
    print(f"{len(rows)} of {len(points)} completed in both; {disagreements} in only one")
    print(f"least Dice between engines {agreements.min():.4f}; largest score gap {gaps.max():.4f}")
    ratios = theirs_s / ours_s
    print(f"median CPU s: built-in {np.median(ours_s):.3f}, SOFA {np.median(theirs_s):.2f}")
    print(f"ratio: median {np.median(ratios):.1f}, least {ratios.min():.1f}")
    if not options_parser(__doc__, 0).parse_args().tets:
        compare_refinements(phantom)


if __name__ == "__main__":
    main()
