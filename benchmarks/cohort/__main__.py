"""Makes pairs of scans with known motion, and scores phantomfit on them beside elastix.

python -m benchmarks.cohort make ../shared/cases cohort [--seed 1] [--mechanical]
python -m benchmarks.cohort run cohort/* [--methods elastix phantomfit] [--fits DIR]
"""

import argparse
import functools
import shlex
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.cohort.anatomies import read_anatomy
from benchmarks.cohort.images import read_masks
from benchmarks.cohort.methods import METHODS, Result, run_method
from benchmarks.cohort.table import cell, tables


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    maker = commands.add_parser("make", help="write the pairs")
    maker.add_argument("cases", type=Path, help="holds cervix-oblique and visible-female")
    maker.add_argument("out", type=Path, help="a new folder")
    maker.add_argument("--seed", type=int, default=0, help="each gives another cohort")
    maker.add_argument("--mechanical", action="store_true", help="scikit-fem gives the motion")
    runner = commands.add_parser("run", help="score methods on pairs")
    runner.add_argument("pairs", type=Path, nargs="+", help="case folders with a landmarks.csv")
    runner.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    runner.add_argument("--fits", type=Path, help="keep phantomfit's folders here, and resume them")
    runner.add_argument("--fit-flags", type=shlex.split, default=[], help="as in ='--seed 1'")
    options = parser.parse_args()

    if options.command == "make":
        for name in ("cervix-oblique", "visible-female"):
            if not (options.cases / name).is_dir():
                parser.error(f"{options.cases} holds no {name}")
        if options.out.exists():
            parser.error(f"{options.out} exists: name a new folder")
        if options.seed < 0:
            parser.error("--seed must not be negative")
        make(options.cases, options.out, options.seed, mechanical=options.mechanical)
        return
    pairs = [pair.resolve() for pair in options.pairs]
    for pair in pairs:
        if not (pair / "landmarks.csv").is_file():
            parser.error(f"{pair} is not a pair: it has no landmarks.csv")
    if len({pair.name for pair in pairs}) < len(pairs):
        parser.error("two pairs have one name: run each cohort by itself")
    with tempfile.TemporaryDirectory() as scratch:
        run(pairs, options.methods, options.fits or Path(scratch), options.fit_flags)


def make(cases: Path, out: Path, seed: int, *, mechanical: bool) -> None:
    """Write a pair for each recipe into `out`, using the mechanical recipes if asked to."""
    if mechanical:
        from benchmarks.cohort.mechanical.pairs import write_pair
        from benchmarks.cohort.mechanical.recipes import RECIPES
    else:
        from benchmarks.cohort.pairs import write_pair
        from benchmarks.cohort.recipes import RECIPES

    anatomy = functools.cache(read_anatomy)
    for name, recipe in RECIPES.items():
        write_pair(out / name, anatomy(recipe.anatomy, cases), recipe, seed)
        print(out / name, flush=True)


def run(pairs: Sequence[Path], methods: Sequence[str], fits: Path, flags: Sequence[str]) -> None:
    """Score each method on each pair, and print the tables of results."""
    results: dict[str, dict[str, Result]] = {pair.name: {} for pair in pairs}
    for method in methods:
        for pair in pairs:
            result = results[pair.name][method] = run_method(method, pair, fits, flags)
            organs = result.score.organs if result.score else {}
            parts = "".join(
                f"; {name} {score.dice:.3f}, {score.landmark_mm:.1f}, {score.folded}"
                for name, score in organs.items()
            )
            print(f"{method} on {pair.name}: {cell(result)}{parts}", file=sys.stderr, flush=True)
    print(tables(results, {pair.name: list(read_masks(pair / "target.nii.gz")) for pair in pairs}))


if __name__ == "__main__":
    main()
