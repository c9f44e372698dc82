"""Writes a refinement's exports to an output folder, reads them back, and describes them."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from phantomfit_anatomy.distances import Scores
from phantomfit_common.output_folders import updating
from phantomfit_operations.fits.deformations import case_id_of
from phantomfit_phantom.exports.kinds import write_export
from phantomfit_phantom.exports.names import ALL_KINDS, file_name, kinds_for
from phantomfit_phantom.uncertainty.posterior import Posterior
from phantomfit_studies.analyses.deformations import find_deformation
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.cases import get_case
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import trial_arrays
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.trial_tables import all_dice_of

REFINED = "refined"
# This file says which refinement the exports beside it belong to.
_RECEIPT = "refinement.json"


class Refined(NamedTuple):
    """Holds a refinement with its exports and scores, which only a completed one has.

    Attributes:
        files: The path of each export in `folder`, by its kind.
        metrics: Each organ's scores.
    """

    refinement: Trial
    folder: Path
    files: dict[str, Path]
    metrics: dict[str, Scores]


def plan_refined(
    folder: Path, database: Database, study: Study, refinement: Trial | None
) -> tuple[list[str], Callable[[Path], None]]:
    """Work out how to make `folder` hold this refinement's exports, and no other's.

    Returns the names that are out of date, and a function that writes the new files into a draft.
    The field takes seconds, so exports that are already there are kept.
    """
    all_names = [_RECEIPT, *map(file_name, ALL_KINDS)]
    if refinement is None or refinement.state is not TrialState.COMPLETED:
        return all_names, lambda _: None
    files = _files(folder, database, study, refinement)
    if _is_written(folder, files, refinement):
        return [], lambda _: None

    def write(draft: Path) -> None:
        deformation = find_deformation(database, study, refinement)
        assert deformation is not None
        for kind in files:
            write_export(draft, deformation, kind)
        (draft / _RECEIPT).write_bytes(_receipt(refinement))

    return all_names, write


def read_refined(
    folder: Path, database: Database, study: Study, refinement: Trial | None
) -> Refined | None:
    """Read a refinement's scores, and list its exports if `folder` has them."""
    if refinement is None or refinement.state is not TrialState.COMPLETED:
        return Refined(refinement, folder, {}, {}) if refinement else None
    if not _is_written(folder, files := _files(folder, database, study, refinement), refinement):
        deformation = find_deformation(database, study, refinement)
        return Refined(refinement, folder, {}, deformation.scores if deformation else {})
    metrics = json.loads(files["metrics"].read_text(encoding="utf-8"))
    return Refined(refinement, folder, files, metrics)


def write_refined(
    folder: Path, database: Database, study: Study, refinement: Trial | None
) -> Refined | None:
    """Write this refinement's exports into `folder`, unless they are already there."""
    outdated, write = plan_refined(folder, database, study, refinement)
    with updating(folder, outdated) as draft:
        write(draft)
    return read_refined(folder, database, study, refinement)


def refined_json(study: Study, refined: Refined) -> dict[str, Any]:
    """Describe a refinement as a dict, for JSON output."""
    refinement = refined.refinement
    return {
        "trial": refinement.refines,
        "state": refinement.state.value,
        "reason": refinement.reason,
        "dice": all_dice_of(study, refinement),
        "metrics": refined.metrics or None,
        "seconds": refinement.seconds,
        "out": str(refined.folder) if refined.files else None,
        "files": {kind: str(path) for kind, path in refined.files.items()},
    }


def _receipt(refinement: Trial) -> bytes:
    """Encode what identifies a refinement: its trial, and the time at which it ended."""
    return json.dumps({"trial": refinement.refines, "ended_at": refinement.ended_at}).encode()


def _is_written(folder: Path, files: dict[str, Path], refinement: Trial) -> bool:
    """Tell whether the folder has all the exports, and they belong to this refinement."""
    is_whole = all(path.is_file() for path in (folder / _RECEIPT, *files.values()))
    return is_whole and (folder / _RECEIPT).read_bytes() == _receipt(refinement)


def _files(folder: Path, database: Database, study: Study, refinement: Trial) -> dict[str, Path]:
    """Give the path of each export that this refinement should have, by its kind."""
    uncertain = Posterior.is_among(trial_arrays(database, refinement))
    kinds = kinds_for(get_case(database, case_id_of(study)).organs, uncertain=uncertain)
    return {kind: folder / file_name(kind) for kind in kinds}
