"""Measures the time and memory of TG-43 dose on a 1 mm grid, beside the formula in plain NumPy.

python benchmarks/dose.py [--source FOLDER]
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np

from phantomfit_dose.source_tables.generic import generic_tables
from phantomfit_dose.tg43 import Calculator, Dwells
from phantomfit_operations.dose_settings import read_tables
from phantomfit_operations.inputs import Inputs

SIDE, DWELLS = 150, 150


def implant(count):
    """Make `count` dwells in slightly tilted needles, each with ten dwells 5 mm apart."""
    random = np.random.default_rng(0)
    axes = random.normal([0, 0, 1], 0.08, (count // 10, 1, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    positions = random.uniform(-20, 20, axes.shape) + axes * np.arange(-22.5, 25, 5)[:, None]
    axes = np.broadcast_to(axes, positions.shape)
    return Dwells(positions.reshape(-1, 3), axes.reshape(-1, 3), random.uniform(4e4, 4e5, count))


def grid(side):
    """Return the points (side³, 3) of a cubic 1 mm grid round the origin."""
    return np.indices((side,) * 3, float).reshape(3, -1).T - side / 2


def plain(source, dwells, points):
    """Compute the dose in plain NumPy, one dwell at a time, with nothing tabulated in advance."""
    gy = np.zeros(len(points))
    for position, axis, exposure in zip(*dwells, strict=True):
        offsets = (points - position) / 10
        along = offsets @ axis
        away = np.sqrt(np.maximum(np.einsum("ij,ij->i", offsets, offsets) - along**2, 0))
        gy += exposure / 360_000 * source.dose_rate(along, away)
    return gy


def timed(function, *arguments):
    """Call a function, and return its result and the seconds that it took."""
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path)
    source = read_tables(parser.parse_args().source, Inputs()) or generic_tables()
    Calculator(source).dose(implant(10), grid(2))  # compiles

    def compiled(dwells, points):
        return Calculator(source).dose(dwells, points)

    print("side  dwells  seconds  ns a point and dwell")
    for side, count in ((75, 150), (106, 150), (SIDE, 40), (SIDE, 300), (SIDE, DWELLS)):
        dwells, points = implant(count), grid(side)
        gy, seconds = min((timed(compiled, dwells, points) for _ in range(3)), key=lambda it: it[1])
        print(f"{side:4}  {count:6}  {seconds:7.2f}  {1e9 * seconds / count / len(points):.2f}")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    expected, slow = timed(plain, source, dwells, points)
    errors = np.abs(gy / expected - 1)
    print(f"plain NumPy {slow:.1f} s, {slow / seconds:.0f} times as long")
    print(f"they differ by under {np.percentile(errors, 99.99):.3%} at 99.99% of the points")


if __name__ == "__main__":
    main()
