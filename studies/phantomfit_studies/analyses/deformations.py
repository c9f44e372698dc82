"""Loads the deformed phantom of a trial or of a refinement."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from phantomfit_studies.storage import cases, queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study, Trial

if TYPE_CHECKING:
    from phantomfit_phantom.exports.kinds import Deformation

# Computing a displacement field takes seconds, so callers that use the same deformation at the same
# time share one object.
_IN_USE: "WeakValueDictionary[tuple[str, int, bytes], Deformation]" = WeakValueDictionary()
_KEEPERS: "dict[object, Deformation | None]" = {}


def find_deformation(database: Database, study: Study, trial: Trial | None) -> "Deformation | None":
    """Load the deformed phantom of a trial or a refinement.

    Return None if there is no trial, if the study has no case, or if the engine gave no mesh.
    """
    from phantomfit_phantom.exports.kinds import Deformation  # A server starts without it.
    from phantomfit_phantom.uncertainty.posterior import Posterior

    if trial is None or study.case_id is None:
        return None
    if not (arrays := dict(queries.trial_arrays(database, trial))):
        return None
    content = hashlib.sha256(b"".join(it.tobytes() for it in arrays.values())).digest()
    key = cases.get_case(database, study.case_id).digest, study.model, content
    if (found := _IN_USE.get(key)) is None:
        case, phantom = (
            cases.load_case(database, study.case_id),
            cases.study_phantom(database, study),
        )
        found = _IN_USE[key] = Deformation(
            case, phantom, arrays["nodes"], Posterior.from_arrays(arrays)
        )
    if found.posterior:
        _KEEPERS.update(dict.fromkeys(_KEEPERS, found))
    return found


@contextmanager
def keeping_last_refinement() -> Iterator[None]:
    """Keep the last refinement that was loaded in memory until the block ends.

    Judging it and exporting it then compute its displacement field only once.
    """
    _KEEPERS[token := object()] = None
    try:
        yield
    finally:
        del _KEEPERS[token]
