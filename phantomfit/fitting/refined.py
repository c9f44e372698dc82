"""A refinement in an output folder: its exports, and how it is reported."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from phantomfit_anatomy.distances import Scores, distances_text
from phantomfit_common.writing import writing
from phantomfit_phantom.exports.kinds import Deformation, write_export
from phantomfit_phantom.exports.names import ALL_KINDS, file_name, kinds_for
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.cases import get_case, load_case, study_phantom
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.frozen_rows import Study, Trial
from phantomfit_studies.storage.queries import trial_nodes
from phantomfit_studies.trial_tables import all_dice_of

REFINED = "refined"
# Removed first and written last, so it vouches for the exports beside it, even after a kill.
_RECEIPT = "refinement.json"


class Refined(NamedTuple):
    """Only a completed refinement has `files` in `folder`, by kind, and `metrics`."""

    refinement: Trial
    folder: Path
    files: dict[str, Path]
    metrics: dict[str, Scores]


def write_refined(
    folder: Path, database: Database, study: Study, refinement: Trial | None
) -> Refined | None:
    """Leaves in `folder` the exports of this refinement, and never those of another."""
    with writing(folder):
        if refinement is None or refinement.state is not TrialState.COMPLETED:
            _clear(folder)
            return Refined(refinement, folder, {}, {}) if refinement else None
        files = _export(folder, database, study, refinement)
        metrics = json.loads(files["metrics"].read_text(encoding="utf-8"))
    return Refined(refinement, folder, files, metrics)


def refined_json(study: Study, refined: Refined) -> dict[str, Any]:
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


def refined_lines(refined: Refined) -> list[str]:
    refinement, number = refined.refinement, refined.refinement.refines
    if refinement.state is not TrialState.COMPLETED:
        cause = f": {refinement.reason}" if refinement.reason else ""
        return [
            f"The refinement of trial {number} is {refinement.state}{cause}",
            "The trial itself is kept, and can be exported.",
        ]
    return [
        f"Trial {number}, refined",
        *(
            f"  {organ.replace('_', '-'):<14} Dice {scores['dice']:.3f}; {distances_text(scores)}"
            for organ, scores in refined.metrics.items()
        ),
    ]


def _export(folder: Path, database: Database, study: Study, refinement: Trial) -> dict[str, Path]:
    """The field takes seconds, so exports that are already there are kept."""
    assert study.case_id is not None
    kinds = kinds_for(get_case(database, study.case_id).organs)
    files, receipt = {kind: folder / file_name(kind) for kind in kinds}, folder / _RECEIPT
    text = json.dumps({"trial": refinement.refines, "ended_at": refinement.ended_at}).encode()
    whole = all(path.is_file() for path in (receipt, *files.values()))
    if not (whole and receipt.read_bytes() == text):
        _clear(folder)
        nodes = trial_nodes(database, refinement)
        assert nodes is not None
        case, phantom = load_case(database, study.case_id), study_phantom(database, study)
        deformation = Deformation(case, phantom, nodes)
        for kind in kinds:
            write_export(folder, deformation, kind)
        receipt.write_bytes(text)
    return files


def _clear(folder: Path) -> None:
    """Files that the user put there stay."""
    if folder.is_dir():
        for name in (_RECEIPT, *map(file_name, ALL_KINDS)):
            (folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            folder.rmdir()
