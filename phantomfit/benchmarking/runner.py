"""Carries out a benchmark's runs, and saves each in a file from which it can be resumed."""

import os
import time
import zipfile
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from phantomfit.benchmarking.plan import Run, load_problem
from phantomfit_common.calling import Caller, CallerPool
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import BATCH_SIZE, Array
from phantomfit_optimizer.growing_history import Record

FORMAT = 1
SAVE_SECONDS = 10.0


@dataclass(frozen=True, eq=False)
class Outcome:
    """Holds a run's evaluations.

    Attributes:
        x: The points (n, d).
        f: Their objectives (n, m).
        seconds: The CPU time that the algorithm took to propose them.
    """

    x: Array
    f: Array
    seconds: float


def carry_out(
    runs: Sequence[Run],
    folder: Path,
    *,
    workers: int = 1,
    on_done: Callable[[Run], None] = lambda run: None,
) -> dict[Run, Outcome]:
    """Carry out the runs on `workers` processes, and return each one's outcome.

    Runs that are already finished in `folder` are read from there.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"cannot create {folder}: {error.strerror}") from None
    outcomes, left = {}, []
    for run in runs:
        saved = load(folder / run.file_name)
        if saved is not None and len(saved.x) == run.budget:
            outcomes[run] = saved
            on_done(run)
        else:
            left.append(run)
    if min(workers, len(left)) <= 1:
        for run in left:
            outcomes[run] = execute(run, folder)
            on_done(run)
    else:
        pool = CallerPool(workers, lambda: Caller(os.environ, users_modules=True))
        with closing(pool):
            for place, answer in pool.each(partial(execute, run, folder) for run in left):
                outcomes[left[place]] = answer.result()
                on_done(left[place])
    return {run: outcomes[run] for run in runs}


def execute(run: Run, folder: Path) -> Outcome:
    """Carry out one run, or resume it from its file in `folder`.

    It is saved only between batches, so that a resumed run equals an unbroken one.
    """
    problem, algorithm, path = load_problem(run.problem), run.create(), folder / run.file_name
    record, seconds = Record(problem.space), 0.0
    if saved := load(path):
        seconds = saved.seconds
        for x, f in zip(saved.x, saved.f, strict=True):
            record.append(x, f)
    last_saved = time.monotonic()
    with threadpool_limits(1):
        while (left := run.budget - len(record)) > 0:
            started = time.process_time()
            batch = algorithm.propose(record.history, min(BATCH_SIZE, left))
            seconds += time.process_time() - started
            if not len(batch):
                raise RuntimeError(f"{run.algorithm} proposed nothing, though nothing is pending")
            for x in batch:
                record.append(x, problem.evaluate(x))
            if len(record) == run.budget or time.monotonic() - last_saved > SAVE_SECONDS:
                save(path, Outcome(record.history.x, record.history.f, seconds))
                last_saved = time.monotonic()
    return Outcome(record.history.x, record.history.f, seconds)


def save(path: Path, outcome: Outcome) -> None:
    """Write an outcome to its file atomically. Raises `OptionError`."""
    draft = path.with_suffix(f".{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            np.savez(file, format=FORMAT, x=outcome.x, f=outcome.f, seconds=outcome.seconds)
        draft.replace(path)
    except OSError as error:
        raise OptionError(f"cannot write {path}: {error.strerror}") from None


def load(path: Path) -> Outcome | None:
    """Read a saved outcome. Gives None if the file is absent, damaged or of another format.

    The run is then made again.
    """
    try:
        with path.open("rb") as file, np.load(file) as saved:
            if saved["format"] != FORMAT:
                return None
            return Outcome(saved["x"], saved["f"], float(saved["seconds"]))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
