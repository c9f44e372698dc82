"""The files in an output folder. All follow from the database there, and are written anew."""

from collections.abc import Mapping
from pathlib import Path

from phantomfit.fitting.refined import REFINED, Refined, plan_refined, read_refined
from phantomfit_common.output_folders import updating
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_studies.analyses.refinements import find_refinement
from phantomfit_studies.storage.cases import load_case, study_phantom
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import front_of, trial_nodes
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.trial_tables import best_balanced, dice_of, fit_trial, trials_csv

FILES = ("trials.csv", "front.csv", "fit.png", "report.html")


def best_shape(database: Database, study: Study, trials: list[Trial]) -> Deformation | None:
    """The phantom of the trial with the best mean Dice, if its engine gave one."""
    assert study.case_id is not None
    if not (best := best_balanced(trials)) or (nodes := trial_nodes(database, best)) is None:
        return None
    return Deformation(load_case(database, study.case_id), study_phantom(database, study), nodes)


def write_outputs(
    folder: Path,
    database: Database,
    study: Study,
    trials: list[Trial],
    shape: Deformation | None,
    more: Mapping[str, str] | None = None,
) -> Refined | None:
    """Write `FILES`, the fit's refinement and `more` texts by name, all at once.

    `shape` is from `best_shape`. The fit is the chosen trial, or else the best mean Dice.
    """
    trial = fit_trial(study, trials)
    refinement = find_refinement(database, study.id, trial.number) if trial else None
    outdated, write_exports = plan_refined(folder / REFINED, database, study, refinement)
    with updating(folder, [f"{REFINED}/{name}" for name in outdated]) as draft:
        write_exports(draft / REFINED)
        _write_csv(draft / "trials.csv", study, trials)
        _write_csv(draft / "front.csv", study, front_of(trials))
        _draw(draft / "fit.png", database, study, best_balanced(trials), shape)
        _write_report(draft / "report.html", database, study)
        for name, text in (more or {}).items():
            (draft / name).write_text(text, encoding="utf-8")
    return read_refined(folder / REFINED, database, study, refinement)


def _write_csv(path: Path, study: Study, trials: list[Trial]) -> None:
    path.write_text(trials_csv(study, trials), encoding="utf-8", newline="")


def _write_report(path: Path, database: Database, study: Study) -> None:
    from phantomfit_api.dashboard.report import report_html

    path.write_text(report_html(database, study.id), encoding="utf-8")


def _draw(
    path: Path, database: Database, study: Study, trial: Trial | None, shape: Deformation | None
) -> None:
    from phantomfit_anatomy.writers.picture import draw_fit

    assert study.case_id is not None
    masks, title = None, f"{study.name}: no fitted shape"
    if trial and shape:
        masks = shape.masks
        scores = ", ".join(
            f"{organ.replace('_', '-')} {dice:.3f}"
            for organ, dice in (dice_of(study, trial) or {}).items()
        )
        title = f"{study.name}, trial {trial.number}. Dice: {scores}"
    draw_fit(path, load_case(database, study.case_id), masks, title)
