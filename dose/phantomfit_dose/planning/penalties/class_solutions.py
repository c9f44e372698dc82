"""Class solutions (3.2.8): the mean of several implants' tuned parameters, tried on each."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from phantomfit_common.errors import InputError
from phantomfit_dose.planning.penalties.tuning import Tuning

Values = Mapping[str, float]


class Tuned(NamedTuple):
    """`front` has the parameters of each plan on one implant's tuned front."""

    tuning: Tuning
    front: Sequence[Values]


class Tried(NamedTuple):
    """One implant's indices: with its own tuned parameters, and with the mean of the others'."""

    tuned_lci: float
    tuned_lsi: float
    lci: float
    lsi: float


class ClassSolution(NamedTuple):
    near_lci: float
    parameters: dict[str, float]
    left_out: list[Tried]


def class_solutions(cases: Sequence[Tuned]) -> list[ClassSolution]:
    """One for each of the protocol's places on the front. Raises `InputError`."""
    if len(cases) < 2:
        raise InputError("a class solution needs the tunings of at least two implants")
    if len({(case.tuning.method, case.tuning.class_lci) for case in cases}) > 1:
        raise InputError("the tunings differ in their method or their protocol")
    indices = [np.array([case.tuning.indices(own) for own in case.front]) for case in cases]
    solutions = []
    for lci in cases[0].tuning.class_lci:
        rows = [int(np.abs(own[:, 0] - lci).argmin()) for own in indices]
        chosen, tried = [case.front[row] for case, row in zip(cases, rows, strict=True)], []
        for at, case in enumerate(cases):
            # An organ that no other implant has gets the middle of its starting range.
            others = case.tuning.indices(
                case.tuning.middle | _mean([*chosen[:at], *chosen[at + 1 :]])
            )
            tried.append(Tried(*indices[at][rows[at]].tolist(), *others.tolist()))
        solutions.append(ClassSolution(lci, _mean(chosen), tried))
    return solutions


def _mean(chosen: Sequence[Values]) -> dict[str, float]:
    names = dict.fromkeys(name for values in sorted(chosen, key=len)[::-1] for name in values)
    return {name: float(np.mean([it[name] for it in chosen if name in it])) for name in names}
