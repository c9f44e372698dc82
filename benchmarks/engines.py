"""Compares the built-in engine with SOFA on one core, with the same models and rest criterion.

python -m benchmarks.engines CASE.toml [--points 24] [--tets 65000]

SOFA's time is the CPU time to initialize and step its scene, without starting its process. Its
linear solvers race on the first point, each with little more than the best time so far, and the
winner does the rest. Refinements are compared at the default size only.
"""

import functools
import os
import sys
import time
from unittest import mock

import numpy as np

from benchmarks.simulation import options_parser, read_options
from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import EngineError
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.arrays import Engine
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.scoring import deformed_masks
from phantomfit_phantom.simulation import Simulation, simulate
from phantomfit_phantom.solver.newton import solve
from phantomfit_sofa_adapter import sofa

SOLVERS = "CGLinearSolver", "EigenSimplicialLLT", "SparseLDLSolver"
SLACK_SECONDS = 3.0


def least_dice(phantom: Phantom, ours: Array, theirs: Array) -> float:
    """Return the lowest Dice of any organ between two deformations of the phantom's nodes."""
    first, second = (deformed_masks(phantom, nodes) for nodes in (ours, theirs))
    pairs = [(first[organ].voxels, second[organ].voxels) for organ in phantom.organs]
    return min(2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs)


def race(phantom: Phantom, parameters: dict[str, float]) -> tuple[Engine, Simulation]:
    """Try each of SOFA's linear solvers. Return the fastest engine that works, and its result."""
    finished = []
    with mock.patch.dict(os.environ) as settings:
        for solver in SOLVERS:
            engine = functools.partial(sofa.solve, linear_solver=solver)
            try:
                result = simulate(phantom, parameters, engine)
            except EngineError as error:
                print(f"{solver}: {error}", flush=True)
                continue
            print(f"{solver}: {result.reason or result.details['sofa_seconds']}", flush=True)
            if result.objectives:
                finished.append((result.details["sofa_seconds"], solver, engine, result))
                limit = min(it[3].seconds for it in finished) + SLACK_SECONDS
                settings["PHANTOMFIT_SOFA_DEADLINE_SECONDS"] = str(limit)
    if not finished:
        sys.exit("no solver of SOFA's completes the first point: try another --seed")
    _, solver, engine, result = min(finished, key=lambda it: it[:2])
    print(f"SOFA {sofa.version()} with {solver}")
    return engine, result


def compare_refinements(phantom: Phantom, theirs: Engine) -> None:
    """Have each engine simulate the first guess and refine its own result, and compare the two."""
    results = []
    for name, engine in (("built-in", solve), ("SOFA", theirs)):
        trial = simulate(phantom, phantom.layout.start, engine)
        results.append(trial if trial.nodes is None else refine(phantom, trial.nodes, engine))
        scores = results[-1].reason or np.round(list(results[-1].dice.values()), 3)
        print(f"refined by {name} in {results[-1].seconds:.1f} s: {scores}")
    if all(it.nodes is not None for it in results):
        agreement = least_dice(phantom, *(it.nodes for it in results))
        print(f"least Dice between the refinements {agreement:.4f}")


def main() -> None:
    phantom, points = read_options(__doc__, 24)
    engine, first = race(phantom, points[0])
    rows, disagreements = [], 0
    for parameters in points:
        started = time.process_time()
        ours = simulate(phantom, parameters)
        seconds = time.process_time() - started
        theirs = first if parameters is points[0] else simulate(phantom, parameters, engine)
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

    agreements, gaps, ours_s, theirs_s, _ = np.array(rows).T
    print(f"{len(rows)} of {len(points)} completed in both; {disagreements} in only one")
    print(f"least Dice between engines {agreements.min():.4f}; largest score gap {gaps.max():.4f}")
    ratios = theirs_s / ours_s
    print(f"median CPU s: built-in {np.median(ours_s):.3f}, SOFA {np.median(theirs_s):.2f}")
    print(f"ratio: median {np.median(ratios):.1f}, least {ratios.min():.1f}")
    if not options_parser(__doc__, 0).parse_args().tets:
        compare_refinements(phantom, engine)


if __name__ == "__main__":
    main()
