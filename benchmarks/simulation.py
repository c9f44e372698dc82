"""Measures the time, memory and feasibility of simulations on one core.

The points are a Latin hypercube in the box where a search of the case begins.

python -m benchmarks.simulation CASE.toml [--points 200] [--tets 65000]
"""

import argparse
import collections
import re
import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from phantomfit_anatomy.case.file import read_case
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.preparation.search_ranges import Range, search_ranges
from phantomfit_phantom.simulation import simulate


def latin_hypercube(phantom: Phantom, count: int, seed: int) -> list[dict[str, float]]:
    """Sample `count` parameter sets from the ranges in which a search of the phantom begins."""
    ranges = [it for it in search_ranges(phantom) if not it.idle]

    def value(it: Range, share: float) -> float:
        low, high = it.initial_low, it.initial_high
        return low * (high / low) ** share if it.log else low + share * (high - low)

    return [
        {it.name: value(it, share) for it, share in zip(ranges, row, strict=True)}
        for row in qmc.LatinHypercube(len(ranges), rng=seed).random(count).tolist()
    ]


def options_parser(description: str, points: int) -> argparse.ArgumentParser:
    """Build the parser that the simulation benchmarks share. `points` is the default count."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("case", type=Path)
    parser.add_argument("--points", type=int, default=points)
    parser.add_argument("--tets", type=int)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def read_options(description: str, points: int) -> tuple[Phantom, list[dict[str, float]]]:
    """Parse the command line, and return the meshed phantom and the parameter sets to simulate."""
    options = options_parser(description, points).parse_args()
    case = read_case(options.case)
    started = time.process_time()
    phantom = prepare(replace(case, tets=options.tets or case.tets))
    print(f"{len(phantom.tets)} tets, meshed in {time.process_time() - started:.1f} CPU s")
    simulate(phantom, {})  # compiles or loads the kernels
    return phantom, latin_hypercube(phantom, options.points, options.seed)


def main() -> None:
    phantom, points = read_options(__doc__, 200)
    seconds, overlaps = collections.defaultdict(list), [0.0]
    for parameters in points:
        started = time.process_time()
        result = simulate(phantom, parameters)
        outcome = re.sub(r"(: |, by )\d.*", "", result.reason or "completed")
        seconds[outcome].append(time.process_time() - started)
        overlaps.append(result.details["overlap"] if result.status == "completed" else 0)
    for outcome, times in seconds.items():
        print(
            f"{len(times):4} {outcome}: median {np.median(times):.3f}, most {max(times):.2f} CPU s"
        )
    print(f"largest overlap in a completed trial: {max(overlaps):.2%}")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
