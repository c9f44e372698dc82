"""Defines the variables of a study of a case, before the user narrows or fixes any."""

from typing import TYPE_CHECKING

from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_phantom.model.parameters import ALL_PARAMETERS, PARAMETERS
from phantomfit_studies.storage.records import Variable

if TYPE_CHECKING:
    from phantomfit_phantom.meshed import Phantom

THESIS_MOST_FILLING_CC = 600.0

LIMITS = {
    it.name: Variable(it.name, it.low, it.high, it.low, it.high, it.unit) for it in ALL_PARAMETERS
}
"""The widest range of each parameter. A user may ask for it even if the default is narrower."""


def case_variables(phantom: "Phantom | None", engine: str) -> list[Variable]:
    """Return the variables that a study of this phantom searches by default.

    For the first model or a lab's engine, these are the ten parameters of the thesis, in its
    ranges. Without a phantom, they have their widest ranges and no first guess, which is enough to
    check a request before meshing.
    """
    thesis = {it.name: LIMITS[it.name] for it in PARAMETERS}
    if engine not in OWN_ENGINES or (phantom and phantom.model == 1):
        most = THESIS_MOST_FILLING_CC
        thesis["bladder_filling"] = thesis["bladder_filling"]._replace(high=most, initial_high=most)
        return list(thesis.values())
    if phantom is None:
        return list(LIMITS.values())

    from phantomfit_phantom.preparation.search_ranges import search_ranges

    variables = []
    for it in search_ranges(phantom):
        box = (it.start,) * 4 if it.idle else (it.low, it.high, it.initial_low, it.initial_high)
        low, high, first, last = map(float, box)
        variable = Variable(
            *(it.name, low, high, first, last, it.unit),
            log=bool(it.log),
            idle=bool(it.idle),
            start=float(it.start),
            default=None if it.name in thesis else float(it.default),
        )
        variables.append(variable)
    return variables
