"""Writes the files in a fit's output folder, which are all derived from the database there."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from phantomfit_anatomy.organ_titles import dice_text
from phantomfit_common.output_folders import updating
from phantomfit_operations.fits.refined import REFINED, plan_refined
from phantomfit_operations.fits.summary import Summary
from phantomfit_reports.provenance import InputRecord
from phantomfit_studies.storage.database import Database
from phantomfit_studies.trial_tables import dice_of, trials_csv

FILES = ("trials.csv", "front.csv", "fit.png", "report.html")

# This file has the digests of the case's input files, which the database does not hold.
_INPUTS = "inputs.json"


def write_outputs(
    folder: Path,
    database: Database,
    summary: Summary,
    inputs: Mapping[str, InputRecord] | None = None,
    more: Mapping[str, str] | None = None,
) -> None:
    """Write `FILES`, the fit's refinement and `more` texts by name, all at once.

    `inputs` are the files that the case was read from. Without them, those recorded earlier stay.
    """
    outdated, write_exports = plan_refined(
        folder / REFINED, database, summary.study, summary.refinement
    )
    with updating(folder, [f"{REFINED}/{name}" for name in outdated]) as draft:
        write_exports(draft / REFINED)
        write_study_files(draft, database, summary, inputs or recorded_inputs(folder))
        texts = dict(more or {})
        if inputs:
            texts[_INPUTS] = json.dumps({role: it.sha256 for role, it in inputs.items()}, indent=2)
        for name, text in texts.items():
            (draft / name).write_text(text, encoding="utf-8")


def write_study_files(
    draft: Path, database: Database, summary: Summary, inputs: Mapping[str, InputRecord]
) -> None:
    """Write `FILES` into a draft folder."""
    from phantomfit_reports.study.report import report_html

    for name, trials in (("trials.csv", summary.trials), ("front.csv", summary.front)):
        (draft / name).write_text(trials_csv(summary.study, trials), encoding="utf-8", newline="")
    _draw(draft / "fit.png", summary)
    page = report_html(database, summary.study.id, inputs)
    (draft / "report.html").write_text(page, encoding="utf-8")


def recorded_inputs(folder: Path | None) -> dict[str, InputRecord]:
    """Read the digests of the files that the folder's case was read from, if it has any."""
    if folder is not None:
        with suppress(OSError, ValueError, AttributeError):
            digests = json.loads((folder / _INPUTS).read_text(encoding="utf-8"))
            return {role: InputRecord(str(digest)) for role, digest in digests.items()}
    return {}


def _draw(path: Path, summary: Summary) -> None:
    """Draw the best trial's organs with the case's, as a PNG."""
    from phantomfit_anatomy.writers.picture import draw_fit

    study, trial = summary.study, summary.best
    masks, title = None, f"{study.name}: no fitted shape"
    if trial and summary.shape:
        masks = summary.shape.masks
        scores = dice_text(dice_of(study, trial) or {}, summary.phantom.part)
        title = f"{study.name}, trial {trial.number}. Dice: {scores}"
    draw_fit(path, summary.case, masks, title, summary.phantom.part)
