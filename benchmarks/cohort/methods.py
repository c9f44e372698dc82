"""Runs a method on a pair, and scores the field that it gives."""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.cohort import elastix
from benchmarks.cohort.scoring import Score, score_field

METHODS = ("unmoved", *elastix.SET_UPS, "phantomfit")


class Result(NamedTuple):
    """The outcome of one method on one pair.

    `score` is None if the method gave no field, and `note` then gives the reason. Otherwise `note`
    is the method's verdict, if it has one.
    """

    score: Score | None
    note: str = ""


def run_method(method: str, pair: Path, fits: Path, fit_flags: Sequence[str] = ()) -> Result:
    """Run a method on a pair, and score its field.

    elastix's fields are kept in the pair's folder and reused. phantomfit writes into `fits`.
    """
    if method == "unmoved":
        return Result(score_field(pair, None))
    if method == "phantomfit":
        return _fit(pair, fits / pair.name, fit_flags)
    field = pair / f"{method}.nii.gz"
    if not field.is_file():
        unfinished = pair / f"unfinished-{field.name}"
        try:
            elastix.register(pair, unfinished, elastix.SET_UPS[method])
        except RuntimeError:  # ITK has no finer kind of error
            return Result(None, "elastix stopped with an error")
        unfinished.rename(field)
    return Result(score_field(pair, field))


def _fit(pair: Path, out: Path, flags: Sequence[str]) -> Result:
    """Run `phantomfit fit` on a pair in a subprocess, and score the refined field."""
    command = ["phantomfit", "fit", str(pair / "case.toml"), "--out", str(out), "--json", *flags]
    run = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True)
    if run.returncode:
        return Result(None, (run.stderr.splitlines() or [f"status {run.returncode}"])[-1])
    summary = json.loads(run.stdout)
    level, field = summary["verdict"]["level"], out / "refined" / "field.nii.gz"
    if not (summary.get("refined") and field.is_file()):
        return Result(None, f"{level}, not refined")
    return Result(score_field(pair, field), level)
