"""The built-in engine beside SOFA: one core each, the same models, and the same rest criterion.

python benchmarks/engines.py CASE.toml [--points 24] [--tets 65000]

SOFA's time is the CPU time to initialise and step its scene, without starting its process. Set
SOFA_LINEAR_SOLVER to try another of its solvers.
"""

import functools
import os
import time

import numpy as np
from simulation import read_options

from phantom.case import ORGANS
from phantom.scoring import deformed_masks
from phantom.simulation import simulate
from sofa_adapter import sofa
from sofa_adapter.arrays import LINEAR_SOLVER


def main() -> None:
    phantom, points = read_options(__doc__, 24)
    solver = os.environ.get("SOFA_LINEAR_SOLVER", LINEAR_SOLVER)
    print(f"SOFA {sofa.version()} with {solver}")
    rows, disagreements = [], 0
    for parameters in points:
        started = time.process_time()
        ours = simulate(phantom, parameters)
        seconds = time.process_time() - started
        theirs = simulate(phantom, parameters, functools.partial(sofa.solve, linear_solver=solver))
        if ours.nodes is None or theirs.nodes is None:
            disagreements += ours.status != theirs.status
            print(f"built-in: {ours.reason or ours.status}; SOFA: {theirs.reason or theirs.status}")
            continue
        first, second = (deformed_masks(phantom, result.nodes) for result in (ours, theirs))
        pairs = [(first[organ].voxels, second[organ].voxels) for organ in ORGANS]
        agreement = min(2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs)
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
    print(f"median CPU s: built-in {np.median(ours_s):.2f}, SOFA {np.median(theirs_s):.2f}")
    print(f"ratio: median {np.median(ratios):.1f}, least {ratios.min():.1f}")


if __name__ == "__main__":
    main()
