"""Finds the fit that a request is about."""

from contextlib import nullcontext
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from phantomfit_operations.fits.deformations import stored_nodes
from phantomfit_studies.analyses.refinements import get_result
from phantomfit_studies.storage import queries
from phantomfit_studies.storage.database import Database

if TYPE_CHECKING:
    from phantomfit_operations.fits.fitted import Fit


class Shape(NamedTuple):
    """Names a deformed phantom: a trial's, or that of the trial's refinement."""

    study_id: int
    number: int
    refined: bool


def require_shape(database: Database, shape: Shape) -> None:
    """Refuse a shape that is not stored, before a process is asked to work on it."""
    trial = get_result(database, shape.study_id, shape.number, refined=shape.refined)
    stored_nodes(database, queries.get_study(database, shape.study_id), trial)


def fit_of(database: Database, shape: Shape) -> "Fit":
    """Load the fit for a trial or its refinement, reusing the last one if it is the same."""
    study = queries.get_study(database, shape.study_id)
    # After a backup is restored, another study may have these numbers, but not this creation time.
    return _cached_fit(database, shape, study.created_at, study.revision)


@lru_cache(1)
def _cached_fit(database: Database, shape: Shape, *_: object) -> "Fit":
    """Read and cache a fit.

    A trial's exports are usually fetched in a row, and can then share its costly field.
    """
    from phantomfit_operations.fits.opening import read_fit

    study = queries.get_study(database, shape.study_id)
    return read_fit(
        database, lambda: nullcontext(database), study, None, shape.number, shape.refined
    )
