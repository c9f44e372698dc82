"""Measures how a simulation's cost depends on the mesh and on threads, and where its time goes.

python -m benchmarks.scaling sizes CASE.toml [--points 12]
python -m benchmarks.scaling threads CASE.toml [--tets 65000]
python -m benchmarks.scaling profile CASE.toml [--tets 65000]
"""

import cProfile
import pstats
import sys
import time
import timeit
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.simulation import latin_hypercube, options_parser, read_options
from phantomfit_anatomy.case.file import read_case
from phantomfit_common.cores import threads
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.mechanics import build_model
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.simulation import simulate
from phantomfit_phantom.solver.potential import Potential

Point = dict[str, float]

HUGE_TETS, HUGE_POINTS = 500_000, 3
REPEATS = 5
PARTS = {
    "multigrid cycles": ["stiffness.py:solve"],
    "setting up the multigrid": ["stiffness.py:__init__"],
    "elements": ["elasticity.py:_energy", "elasticity.py:stiffness"],
    "contact": ["contact.py:_search", "contact.py:found_energy", "contact.py:touches"],
    "building the model": ["mechanics.py:build_model"],
    "checks and Dice": ["simulation.py:judge"],
}

_stored = cache(Phantom.from_bytes)


def run_stored(phantom: bytes, point: Point) -> tuple[float, float]:
    """Simulate a serialized phantom. Return the seconds (NaN if infeasible) and the peak memory.

    The peak is this process's, in MB.
    """
    result = simulate(_stored(phantom), point)
    # Linux's ru_maxrss would begin at the parent's.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return result.seconds if result.objectives else np.nan, int(peak) / 1024


def own_process() -> ProcessPoolExecutor:
    """Return a pool of one newly spawned process."""
    return ProcessPoolExecutor(1, get_context("spawn"))


def sizes() -> None:
    """Compare the time and memory of simulations on meshes of three sizes.

    Each size has its own process. They take each point in turn, so that a busy spell on the machine
    affects them all.
    """
    options = options_parser(__doc__, 12).parse_args()
    case = read_case(options.case)
    usual = prepare(case)
    points, phantoms = latin_hypercube(usual, options.points, options.seed), []
    for factor in (1, 10, 1.01 * HUGE_TETS / len(usual.tets)):
        started = time.process_time()
        phantoms.append(prepare(replace(case, tets=round(factor * case.tets))))
        print(f"{len(phantoms[-1].tets)} tets, meshed in {time.process_time() - started:.1f} s")
    found = np.full((3, len(points), 2), np.nan)
    with ExitStack() as stack:
        runners = [(stack.enter_context(own_process()), it.to_bytes()) for it in phantoms]
        for pool, stored in runners:  # The first trial works out the mesh's order and levels.
            first = pool.submit(run_stored, stored, usual.layout.start).result()[0]
            print(f"the first trial in a process: {first:.1f} s")
        for k, point in enumerate(points):
            for size, (pool, stored) in enumerate(runners[: 3 if k < HUGE_POINTS else 2]):
                found[size, k] = pool.submit(run_stored, stored, point).result()
    for phantom, own in zip(phantoms, found, strict=True):
        (completed, tried), (seconds, peaks) = np.isfinite(own).sum(axis=0), own.T
        print(
            f"{len(phantom.tets):7} tets: {completed} of {tried} completed,"
            f" median {np.nanmedian(seconds):.3f} s, peak {np.nanmax(peaks):.0f} MB;"
            f" {np.nanmedian(seconds / found[0, :, 0]):.1f} times the time"
            f" and {np.nanmax(peaks) / np.nanmax(found[0, :, 1]):.1f} times the memory"
        )


def two_threads() -> None:
    """Measure how much faster a simulation is on two threads, and check that its result is equal.

    Two simulations at once show the most that this machine's second core can give.
    """
    phantom, points = read_options(__doc__, 6)
    points = [it for it in points if simulate(phantom, it).objectives]
    stored, seconds = phantom.to_bytes(), []
    with own_process() as pool:
        pool.submit(run_stored, stored, {}).result()
        for point in points * REPEATS:
            alone = simulate(phantom, point)
            with threads(2):
                shared = simulate(phantom, point)
            if not np.array_equal(alone.nodes, shared.nodes):
                sys.exit("two threads gave another result")
            other = pool.submit(run_stored, stored, point)
            both = max(simulate(phantom, point).seconds, other.result()[0])
            seconds.append((alone.seconds, shared.seconds, both / 2))
    one, two, ceiling = np.array(seconds).T
    print(f"median s: one thread {np.median(one):.2f}, two {np.median(two):.2f}")
    print(f"two threads are {np.median(one / two):.2f} times as fast")
    print(f"two processes do {np.median(one / ceiling):.2f} times the work")


def profile() -> None:
    """Print each part's share of the simulations' time, and the multigrid cycle's throughput."""
    phantom, points = read_options(__doc__, 12)
    with cProfile.Profile() as recording:
        for point in points:
            simulate(phantom, point)
    spent: Counter[str] = Counter()
    for (file, _, name), entry in pstats.Stats(recording).stats.items():
        spent[f"{Path(file).name}:{name}"] += entry[3]
    shares = {
        part: sum(spent[it] for it in names) / spent["simulation.py:simulate"]
        for part, names in PARTS.items()
    }
    for part, share in (*shares.items(), ("the rest", 1 - sum(shares.values()))):
        print(f"{share:4.0%} {part}")
    with threadpool_limits(1):
        cycle_against_the_machine(phantom)


def cycle_against_the_machine(phantom: Phantom) -> None:
    """Compare a multigrid iteration's bandwidth and FLOP rate with those that BLAS reaches.

    An iteration passes three times over the finest level's blocks, and twice over the others'. A
    sweep multiplies by each 3 × 3 block and by its transpose, and the last pass by the block.
    """
    model = build_model(phantom, phantom.layout.start)
    potential = Potential(model)
    potential.set_load(model.ramp[-1])
    gradient = potential(potential.inward(model.ramp[-1].guide))[1]
    stiffness, levels = potential.factor(), potential._mesh.hierarchy.levels
    finest, others = levels[0].lower.nnz, sum(it.lower.nnz for it in levels[1:-1])

    def best(work: object) -> float:
        return min(timeit.repeat(work, number=1, repeat=100))

    seconds = best(lambda: stiffness.solve(gradient, 0.01)) / stiffness.solve(gradient, 0.01)[1]
    size, flops = 40 * (3 * finest + 2 * others), 18 * (5 * finest + 4 * others)
    flat, square = np.ones(10 * (finest + others), "f4"), np.ones((600, 600), "f4")
    reading = flat.nbytes / best(lambda: flat @ flat)
    multiplying = 2 * len(square) ** 3 / best(lambda: square @ square)
    print(f"an iteration takes {1e3 * seconds:.2f} ms")
    for what, own, most in (("GB", size, reading), ("GFLOP", flops, multiplying)):
        print(f"{own / seconds / 1e9:.1f} {what}/s, where BLAS reaches {most / 1e9:.0f}")


if __name__ == "__main__":
    parts = {"sizes": sizes, "threads": two_threads, "profile": profile}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv.pop(1)]()
