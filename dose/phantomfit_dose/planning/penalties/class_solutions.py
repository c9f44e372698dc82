"""Finds class solutions (Maree 2021, 3.2.8): means of several implants' tuned parameters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from phantomfit_common.errors import InputError
from phantomfit_dose.planning.penalties.tuning import Tuning

Values = Mapping[str, float]


class Tuned(NamedTuple):
    """One implant's tuning problem, and the parameters of each plan on its tuned `front`."""

    tuning: Tuning
    front: Sequence[Values]


class Tried(NamedTuple):
    """One implant's LCI and LSI with its own tuned parameters, and with the mean of the others'."""

    tuned_lci: float
    tuned_lsi: float
    lci: float
    lsi: float


class ClassSolution(NamedTuple):
    """The mean `parameters` of the implants' tuned plans whose LCI is nearest to `near_lci`.

    `left_out` holds each implant's leave-one-out result.
    """

    near_lci: float
    parameters: dict[str, float]
    left_out: list[Tried]


def class_solutions(cases: Sequence[Tuned]) -> list[ClassSolution]:
    """Find a class solution for each of the protocol's `class_lci`. Raises `InputError`."""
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
    """Average each parameter over the implants that have it."""
    names = dict.fromkeys(name for values in sorted(chosen, key=len)[::-1] for name in values)
    return {name: float(np.mean([it[name] for it in chosen if name in it])) for name in names}
