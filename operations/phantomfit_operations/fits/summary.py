"""Summarizes a study of a case: its front, its best trial, the refinement and the verdict."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from phantomfit_anatomy.case import Case
from phantomfit_anatomy.distances import Scores
from phantomfit_anatomy.organs import PARTS, part_text
from phantomfit_common.arguments import argument
from phantomfit_operations.fits.deformations import case_id_of
from phantomfit_operations.fits.refined import REFINED, Refined, read_refined, refined_json
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_studies.analyses.deformations import find_deformation
from phantomfit_studies.analyses.refinements import find_refinement
from phantomfit_studies.analyses.verdicts import get_verdict
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.cases import get_case, load_case, study_phantom
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import front_of, list_trials
from phantomfit_studies.storage.records import Study, Trial, Verdict
from phantomfit_studies.trial_tables import all_dice_of, best_balanced, dice_of, fit_trial


@dataclass(frozen=True, eq=False)
class Summary:
    """Holds a study's state at the time when it was read.

    Attributes:
        before: Each organ's Dice before any simulation.
        best: The trial with the best mean Dice.
        shape: That trial's deformed phantom, if its engine gave one.
        refinement: The refinement of the chosen trial, or else of the best.
        folder: The output folder, or None if the study is in a server's database.
    """

    study: Study
    trials: list[Trial]
    case: Case
    phantom: Phantom
    before: dict[str, float]
    best: Trial | None
    shape: Deformation | None
    refinement: Trial | None
    verdict: Verdict
    folder: Path | None

    @classmethod
    def read(cls, database: Database, study: Study, folder: Path | None) -> "Summary":
        trials, case_id = list_trials(database, study.id), case_id_of(study)
        shape = find_deformation(database, study, best := best_balanced(trials))
        fitted = fit_trial(study, trials)
        return cls(
            study=study,
            trials=trials,
            case=shape.case if shape else load_case(database, case_id),
            phantom=study_phantom(database, study),
            before=get_case(database, case_id).initial_dice,
            best=best,
            shape=shape,
            refinement=find_refinement(database, study.id, fitted.number) if fitted else None,
            verdict=get_verdict(database, study.id),
            folder=folder,
        )

    @property
    def front(self) -> list[Trial]:
        return front_of(self.trials)

    @property
    def metrics(self) -> dict[str, Scores]:
        """The best trial's scores, by organ."""
        return self.shape.scores if self.shape else {}

    @property
    def model_note(self) -> str | None:
        """A description of the phantom's model, or None if the engine is a lab's own."""
        return model_text(self.phantom, self.case) if self.study.engine in OWN_ENGINES else None

    def dice_of(self, trial: Trial) -> dict[str, float]:
        return all_dice_of(self.study, trial) or {}

    def refined(self, database: Database) -> Refined | None:
        """Read the fit's refinement, or give None if it has none or that was cancelled."""
        if self.refinement is None or self.refinement.state is TrialState.CANCELLED:
            return None
        folder = (self.folder or Path()) / REFINED
        return read_refined(folder, database, self.study, self.refinement)

    def to_dict(self, refined: Refined | None) -> dict[str, Any]:
        study = self.study
        return {
            "state": study.state.value,
            "reason": study.reason,
            "budget": study.budget,
            "ended_early": study.ended_early,
            "evaluations": study.evaluations,
            "infeasible": study.infeasible,
            "failed": study.failed,
            "seed": study.seed,
            "algorithm": study.algorithm,
            "engine": study.engine,
            "out": self.folder and str(self.folder),
            "initial_dice": dict(self.before),
            "best_trial": self.best and self.best.number,
            "front": [
                {
                    "trial": trial.number,
                    "parameters": trial.parameters,
                    "dice": dice_of(study, trial),
                    "other_dice": trial.other_dice or {},
                }
                for trial in self.front
            ],
            "best_trial_metrics": self.metrics or None,
            "part": self.phantom.part,
            "model": self.phantom.model,
            "refined": refined and refined_json(study, refined),
            "verdict": self.verdict._asdict(),
        }


def model_text(phantom: Phantom, case: Case) -> str:
    """Say which part of the vagina-uterus the phantom has, and what holds the tissue round it."""
    if phantom.model == 1 and case.model is None:
        return (
            f"This study keeps the first model, which has {PARTS[phantom.part]}. "
            f"For the present one, use another {argument('out')}."
        )
    if phantom.model == 1:
        return f"The case file asks for the first model, which has {PARTS[phantom.part]}."
    part = part_text(phantom.part, given=case.part is not None)
    if phantom.pelvis:
        return f"{part} {phantom.pelvis.wall.description}"
    return f"{part} It is of the second model, which has no tissue between the organs."
