"""Fits the phantom to a case, and refines the best trial."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from phantomfit_anatomy.case import Case
from phantomfit_common.arguments import argument
from phantomfit_common.cores import spare_threads, threads
from phantomfit_common.errors import InputError
from phantomfit_operations.fits.cases import case_from
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.folder import study_in_folder
from phantomfit_operations.fits.opening import connection_to, read_fit
from phantomfit_operations.fits.outputs import write_outputs
from phantomfit_operations.fits.summary import Summary, model_text
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.progress import Progress, report
from phantomfit_operations.requests import File, Pairs, Request, search_settings
from phantomfit_operations.running import Runner, run_study
from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_reports.provenance import InputRecord
from phantomfit_studies.analyses.deformations import keeping_last_refinement
from phantomfit_studies.analyses.refinements import set_refining
from phantomfit_studies.settings import read_settings
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.cases import study_phantom
from phantomfit_studies.storage.queries import get_study

PATIENCE = 20
"""Without a budget, a search ends once this many trials in a row have not improved the fit."""


@dataclass(frozen=True)
class FitRequest(Request):
    """Fit the phantom to a case, and refine the best trial.

    It returns a `Fit`, and writes its files to the output folder. The same call again resumes.

    Args:
        case: A case file, or a mapping of its tables. In a mapping, a SimpleITK image or transform,
            or an array of points (n, 3) in mm, may stand for a file.
        out: The output folder. The default is `phantomfit-CASE` in the working directory, where
            CASE is the case file's name, or its folder's name if the file is `case.toml`.
        name: A label for the study. Do not use the patient's name.
        budget: The number of simulations. Without it, the search ends when more no longer help, and
            after 300 at the latest. A larger budget extends an existing study.
        seed: The random seed. The same seed gives the same trials. The default is 0.
        workers: How many simulations run at a time. The default is one for each core. Without
            `overlap`, at most one batch of ten runs at a time.
        algorithm: The optimizer, `idw-saea` by default.
        option: The algorithm's options, by name.
        engine: The simulator: `builtin` (the default), `sofa`, or the name of a lab's own.
        fix: The value to hold a parameter at, in its own unit, by the parameter's name.
        narrow: A narrower range `(low, high)` for a parameter, by the parameter's name.
        overlap: Propose trials while others still run, which keeps all workers busy. The trials
            then depend on timing.
        refine: Whether to refine the best trial.
        progress: Called with each `Progress`. Returning True cancels the fit.

    Example:
        `fit("case.toml", out="results", budget=100).dice`
    """

    case: File | Mapping[str, Any]
    _: KW_ONLY
    name: str | None = None
    budget: int | None = None
    seed: int | None = None
    workers: int | None = None
    algorithm: str | None = None
    option: Pairs = None
    engine: str | None = None
    fix: Pairs = None
    narrow: Pairs = None
    overlap: bool = False
    refine: bool = True

    @property
    def folder(self) -> Path:
        """The output folder: `out`, or else one that is named after the case file."""
        if self.out is not None:
            return Path(self.out)
        if isinstance(self.case, Mapping):
            return Path("phantomfit-case")
        # The case's name is often the patient's, so it names the folder but is never stored.
        path = Path(self.case)
        stem = (path.resolve().parent.name if path.stem == "case" else "") or path.stem
        return Path(f"phantomfit-{stem}")


def run_fit(request: FitRequest, runner: Runner, defaults: Mapping[str, Any] | None = None) -> Fit:
    """Read the case and fit it. A new study takes `defaults` for what the request leaves open."""
    search_settings(request.option, request.fix, request.narrow)  # Refuse bad ones at once.
    with Inputs() as inputs:
        case, warnings = case_from(request.case, inputs)
    for warning in warnings:
        report(request.progress, Progress(warning, kind="warning"))
    fit = fit_case(case, inputs.records, request, runner, defaults)
    fit.warnings[:0] = warnings
    return fit


def fit_case(
    case: Case,
    files: Mapping[str, InputRecord],
    request: FitRequest,
    runner: Runner,
    defaults: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a case that has been read from these `files`."""
    if request.workers is not None and request.workers < 1:
        raise InputError(f"{argument('workers')} must be at least 1, not {request.workers}")
    given = {
        "name": request.name or None,
        "budget": request.budget,
        "seed": request.seed,
        "algorithm": request.algorithm,
        "engine": request.engine,
        "overlap": request.overlap or None,
        **search_settings(request.option, request.fix, request.narrow),
    }
    if request.budget is None and "budget" not in (defaults := defaults or {}):
        defaults = {"patience": PATIENCE, **defaults}
    given, folder = {key: it for key, it in given.items() if it is not None}, request.folder
    with (
        threads(spare_threads(1, read_settings().threads)),
        keeping_last_refinement(),
        study_in_folder(folder, case, given, defaults or {}, runner, request.progress) as opened,
    ):
        database, study = opened
        study = set_refining(database, study.id, request.refine)
        if study.engine in OWN_ENGINES and study.state is StudyState.RUNNING:
            report(request.progress, model_text(study_phantom(database, study), case))
        if study.has_work:
            study = run_study(database, study, runner, request.workers, request.progress)
        summary = Summary.read(database, study, folder)
        report(request.progress, "Writing the results")
        write_outputs(folder, database, summary, files)
        study = get_study(database, study.id)  # It has its verdict by now.
        fit = read_fit(database, connection_to(folder), study, folder, None, None)
        fit.summary, fit.refined_outputs = summary, summary.refined(database)
    if study.state is not StudyState.COMPLETED:
        fit.warnings.append(f"the study was {study.state}: {study.reason or 'by request'}")
    return fit
