"""A study as one HTML file: the dashboard's study page, with the API's answers inside it."""

import gzip
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from markupsafe import Markup
from pydantic import BaseModel
from pydantic_core import to_json

from phantomfit_anatomy.distances import organ_scores
from phantomfit_common.cores import usable_cores
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.scoring import deformed_masks
from phantomfit_reports import STATIC
from phantomfit_reports.pages import policy_digest, render, static_text
from phantomfit_reports.provenance import InputRecord
from phantomfit_reports.study.anatomy import case_anatomy, trial_anatomy
from phantomfit_reports.study.bundle import bundle
from phantomfit_reports.study.hypervolume import hypervolume_history
from phantomfit_reports.study.importance import study_importance
from phantomfit_reports.study.provenance import study_provenance
from phantomfit_reports.study.views import (
    refinement_details,
    refinement_list,
    study_view,
    trial_view,
    uncertainty_view,
)
from phantomfit_studies import rest_models
from phantomfit_studies.analyses.alternative_fits import get_alternative_fits
from phantomfit_studies.analyses.deformations import find_deformation
from phantomfit_studies.analyses.refinements import list_refinements
from phantomfit_studies.analyses.smooth_front import get_smooth_front
from phantomfit_studies.analyses.verdicts import get_verdict
from phantomfit_studies.errors import MeshDroppedError
from phantomfit_studies.storage import cases, queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.storage.summaries.samples import evaluations, shown_trials
from phantomfit_studies.trial_tables import best_balanced

# Shapes make up nearly all of the file: about 3 MB at this many nodes, or 250 usual trials.
MOST_NODES = 450_000
# Surface distances take a good part of a second for each trial.
MOST_MEASURED = 8
MOST_THREADS = 2


def report_html(
    database: Database, study_id: int, files: Mapping[str, InputRecord] | None = None
) -> str:
    """Make the report, which loads nothing from anywhere. `files` are for its provenance."""
    study = queries.get_study(database, study_id)
    smoothed = get_smooth_front(database, study.id)
    alternatives = get_alternative_fits(database, study.id)
    named = {fit.best.trial for fit in alternatives.fits} | {it.trial for it in smoothed.points}
    trials = shown_trials(database, study, (it for it in named if it is not None))
    path = f"/studies/{study.id}"
    analyses = {f"{path}/smooth-front": smoothed, f"{path}/alternative-fits": alternatives}
    # Measuring shapes releases the interpreter's lock, so the trials are read meanwhile.
    with ThreadPoolExecutor(1) as pool:
        summaries = pool.submit(dict, _summaries(database, study))
        if study.case_id is not None:
            study = replace(study, verdict=get_verdict(database, study_id))
        answers = dict(_answers(database, study, trials, named)) | summaries.result()
    data = {
        "written_at": time.time(),
        "study": study_view(study),
        "before": study.case_id and cases.get_case(database, study.case_id).initial_dice,
        "trials": [trial_view(study, trial) for trial in trials],
        "answers": analyses | answers,
        "provenance": study_provenance(database, study, files).to_dict(),
    }
    style = static_text(f"styles/{it.name}" for it in sorted((STATIC / "styles").glob("*.css")))
    script = Markup(bundle(STATIC / "report.js"))
    return render(
        "study.html",
        policy=f"default-src 'none'; script-src {policy_digest(script)}; "
        f"style-src {policy_digest(style)}; "
        "img-src data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'",
        title=study.name,
        icon=(STATIC / "icon.svg").read_bytes(),
        style=style,
        data=gzip.compress(to_json(data), compresslevel=4),
        script=script,
    )


def _summaries(database: Database, study: Study) -> Iterator[tuple[str, BaseModel]]:
    """Yield the API's answers for the hypervolume and the parameters' importance, by path."""
    path = f"/studies/{study.id}"
    yield f"{path}/hypervolume", hypervolume_history(study, evaluations(database, study))
    yield f"{path}/importance", study_importance(database, study)


def _answers(
    database: Database, study: Study, trials: list[Trial], named: set[int | None]
) -> Iterator[tuple[str, BaseModel]]:
    """Yield the API's answers about the case, the trials' shapes and the refinements, by path."""
    path = f"/studies/{study.id}"
    yield f"{path}/refinements", refinement_list(database, study)
    if study.case_id is None:
        return
    yield f"{path}/verdict", rest_models.Verdict.model_validate(study.verdict)
    yield (
        f"/cases/{study.case_id}",
        rest_models.Case.model_validate(cases.get_case(database, study.case_id)),
    )
    phantom = cases.study_phantom(database, study)
    yield f"/cases/{study.case_id}/anatomy", case_anatomy(phantom)
    shapes = max(MOST_MEASURED, MOST_NODES // len(phantom.nodes))
    ranked = _by_interest(study, trials, named)
    drawn = [(f"{path}/trials/{it.number}", it, rank) for rank, it in enumerate(ranked[:shapes])]
    ranks: dict[int | None, int] = {trial.number: rank for rank, trial in enumerate(ranked)}
    refinements = sorted(
        list_refinements(database, study.id), key=lambda it: ranks.get(it.refines, 0)
    )
    for rank, refinement in enumerate(refinements):
        own = f"{path}/trials/{refinement.refines}/refinement"
        yield own, refinement_details(database, study, refinement)
        if rank < MOST_MEASURED:
            drawn.append((own, refinement, rank))
        shape = find_deformation(database, study, refinement) if rank < MOST_MEASURED else None
        if shape:
            yield f"{own}/uncertainty", uncertainty_view(shape)
    with ThreadPoolExecutor(min(usable_cores(), MOST_THREADS)) as pool:
        for answers in pool.map(lambda it: list(_shape(database, phantom, *it)), drawn):
            yield from answers


def _shape(
    database: Database, phantom: Phantom, path: str, trial: Trial, rank: int
) -> Iterator[tuple[str, BaseModel]]:
    """Yield the anatomy of a trial or refinement, and its metrics if it ranks high enough."""
    try:
        if (nodes := queries.trial_nodes(database, trial)) is None:
            return
    except MeshDroppedError:
        return
    yield f"{path}/anatomy", trial_anatomy(phantom, nodes)
    if rank < MOST_MEASURED:
        scores = organ_scores(deformed_masks(phantom, nodes), phantom.target)
        yield f"{path}/metrics", rest_models.Metrics.model_validate({"organs": scores})


def _by_interest(study: Study, trials: list[Trial], named: set[int | None]) -> list[Trial]:
    """Sort the completed trials into the order in which a reader is likely to want them."""
    front = queries.front_of(trials)
    spread = np.linspace(0, len(front) - 1, min(len(front), MOST_MEASURED - 2)).round().astype(int)
    completed = [trial for trial in trials if trial.objectives is not None]
    ranked = [
        *(trial for trial in completed if trial.number == study.chosen_trial),
        best_balanced(front),
        *(front[index] for index in spread),
        *(trial for trial in completed if trial.number in named),
        *front,
        *sorted(completed, key=lambda trial: sum(trial.objectives or ())),
    ]
    return list({trial.number: trial for trial in ranked if trial}.values())
