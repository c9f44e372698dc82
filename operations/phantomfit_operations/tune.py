"""Tunes IPSA's or HIPO's dose limits, as an ordinary study in an output folder or on a server."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phantomfit_common.arguments import argument
from phantomfit_common.errors import EngineError, InputError
from phantomfit_common.writing import replacing
from phantomfit_dose.planning.choice import offer
from phantomfit_dose.planning.penalties.class_solutions import Tuned, class_solutions
from phantomfit_dose.planning.penalties.model import METHODS
from phantomfit_dose.planning.penalties.tuning import OBJECTIVES, Tuning, build_tuning, read_tuning
from phantomfit_dose.planning.problem import build_problem
from phantomfit_operations.fits.folder import elsewhere, one_fit_at_a_time
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.planning.inputs import ImplantRequest, read_request
from phantomfit_operations.planning.result import SCORING, Plans
from phantomfit_operations.progress import Callback, counter
from phantomfit_operations.requests import Pairs, search_settings
from phantomfit_operations.results import provenance_of
from phantomfit_operations.running import Runner, run_study
from phantomfit_optimizer.indicators import front_mask
from phantomfit_studies.life_cycle import control
from phantomfit_studies.search_space.spec import StudySpec, study_spec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import list_studies, list_trials
from phantomfit_studies.storage.records import TUNING_FILE, Study
from phantomfit_studies.storage.schema import open_database

BUDGET = 500
ENGINES_FILE = "engines.toml"

_FRONT = "front.json"
_SEARCH = ("seed", "algorithm")


@dataclass(frozen=True, kw_only=True)
class TuneRequest(ImplantRequest):
    """Tune the dose limits of `hipo` or `ipsa`, by running that method `budget` times.

    The same call again resumes.
    """

    method: str = "hipo"
    budget: int | None = None
    algorithm: str | None = None
    option: Pairs = None

    inputs = ("rtplan", "rtstruct", "protocol")


class Finished(NamedTuple):
    """Holds the outcome of a tuning's study. `front` has each non-dominated trial's parameters."""

    study_id: int
    evaluations: int
    algorithm: str
    seed: int
    front: list[dict[str, float]]


Search = Callable[[Path, StudySpec, Callback | None], Finished]
"""A function that runs a tuning folder's study to its end, here or on a server."""


def run_tune(request: TuneRequest, search: Search) -> Plans:
    """Tune the method with `search`, then make and score a plan for each point of the front."""
    folder = Path(request.out or "phantomfit-tuning")
    options = search_settings(request.option, None, None)["options"]
    given = {key: getattr(request, key) for key in ("budget", *_SEARCH)} | {"options": options}
    given = {key: value for key, value in given.items() if value is not None}
    if (method := next((it for it in METHODS if it == request.method.lower()), None)) is None:
        raise InputError(
            f"{argument('method')} must be {' or '.join(METHODS)}, not {request.method!r}"
        )
    with Inputs() as inputs:
        read = read_request(request, inputs, request.tables(inputs))
    tuning = build_tuning(read.implant, build_problem(read.implant), method)
    spec_for(tuning, given)  # Bad input leaves no files behind.
    tuning = keep_tuning(folder, tuning)
    done = search(folder, spec_for(tuning, given), request.progress)
    count, plans = counter(request.progress, "plans of the front recomputed"), []
    for parameters in done.front:
        plans.append(tuning.plan(parameters))
        count(len(plans), len(done.front))
    on_scored = counter(request.progress, SCORING)
    choice = offer(read.implant, tuning.problem, np.array(plans), on_scored=on_scored)
    note = (
        f"{method.upper()} was run {done.evaluations} times, with parameters from {done.algorithm}."
        " It does not limit hot spots, or the steps between neighbouring dwells."
    )
    return Plans(
        read,
        choice,
        [*read.notes, note],
        request.keep_patient,
        provenance_of(request, inputs, done.seed, {"protocol": read.implant.protocol.title}),
        parameters=[done.front[row] for row in choice.rows],
        more_files={_FRONT: json.dumps(done.front, indent=1).encode()},
        more_figures={"method": method, "study": done.study_id, "evaluations": done.evaluations},
    ).saved(folder, request.progress)


def spec_for(tuning: Tuning, given: Mapping[str, Any]) -> StudySpec:
    """Make the spec of the study that tunes the method's parameters.

    `given` holds the fields that the user set. Raises `InputError` and `OptionError`.
    """
    variables = [
        {
            "name": it.name,
            "low": 0,
            "high": it.high,
            "initial": (it.first, it.last),
            "unit": it.unit,
        }
        for it in tuning.parameters
    ]
    usual = {"name": f"Tuning {tuning.method.upper()}", "budget": BUDGET}
    spec = study_spec(
        variables=variables,
        objectives=list(OBJECTIVES),
        engine=tuning.engine,
        **usual | dict(given),
    )
    control.resolve_spec(spec)
    return spec


def keep_tuning(folder: Path, tuning: Tuning) -> Tuning:
    """Write the files that a worker needs for the tuning, and return the tuning to use.

    If the folder already holds an equivalent tuning, that one is returned, so that a resumed study
    sees exactly the same numbers. A different one raises `InputError`.
    """
    if (folder / TUNING_FILE).exists():
        if not tuning.is_like(kept := read_tuning(folder / TUNING_FILE)):
            raise InputError(
                f"{folder} holds the tuning of another implant, protocol or method: {elsewhere()}"
            )
        tuning = kept
    else:
        with replacing(folder / TUNING_FILE) as draft:
            draft.write_bytes(tuning.to_bytes())
    with replacing(folder / ENGINES_FILE) as draft:
        draft.write_text(f'[{tuning.engine}]\ntuning = "{TUNING_FILE}"\n', encoding="utf-8")
    return tuning


def tune_here(
    folder: Path, spec: StudySpec, progress: Callback | None, runner: Runner, workers: int | None
) -> Finished:
    """Start the folder's study on this machine, or continue it."""
    runner.use_engines(folder / ENGINES_FILE)
    with one_fit_at_a_time(folder), closing(open_database(folder_url(folder))) as database:
        if studies := list_studies(database):
            study = _continued(database, studies[-1], spec, folder)
        else:
            study = control.create_study(database, spec)
        if study.has_work:
            study = run_study(database, study, runner, workers, progress)
        return finished(study, list_trials(database, study.id))


def find_class_solutions(folders: Sequence[Path]) -> dict[str, Any]:
    """Average the tuned parameters of several implants, and test them by leave-one-out."""
    cases = [read_tuned(folder) for folder in folders]
    if len({case.tuning.engine for case in cases}) < len(cases):
        raise InputError("an implant is given twice, so it could not be left out")
    solutions = []
    for solution in class_solutions(cases):
        tried = zip(folders, solution.left_out, strict=True)
        left_out = [{"folder": str(folder), **it._asdict()} for folder, it in tried]
        solutions.append(solution._asdict() | {"left_out": left_out})
    return {"method": cases[0].tuning.method, "solutions": solutions}


def read_tuned(folder: Path) -> Tuned:
    """Read the front of a folder in which `tune` has finished."""
    try:
        front = json.loads((folder / _FRONT).read_text(encoding="utf-8"))
        front = [{name: float(value) for name, value in own.items()} for own in front]
    except (OSError, ValueError, TypeError, AttributeError):
        front = []
    if not front:
        raise InputError(f"{folder}: holds no finished tuning; name an output folder of `tune`")
    return Tuned(read_tuning(folder / TUNING_FILE), front)


def _continued(database: Database, study: Study, spec: StudySpec, folder: Path) -> Study:
    """Resume or extend the folder's study. Raises `InputError` if its settings differ."""
    if study.engine != spec.engine or study.state is StudyState.CANCELLED:
        raise InputError(f"{folder} holds another study ({study.name}): {elsewhere()}")
    given = spec.model_fields_set
    options = control.resolve_spec(spec)[2]
    if any(key in given and getattr(spec, key) != getattr(study, key) for key in _SEARCH) or any(
        options[key] != study.options.get(key) for key in spec.options
    ):
        raise InputError(f"{folder} holds a study with another seed or algorithm: {elsewhere()}")
    if spec.budget > study.budget:
        study = control.extend_study(database, study.id, spec.budget)
    return control.resume_study(database, study.id) if study.evaluations < study.budget else study


def finished(study: Any, trials: list[Any]) -> Finished:
    """Take the front of a completed study, from a database's records or a server's.

    Raises `EngineError` if the study did not complete.
    """
    if study.state is not StudyState.COMPLETED:
        raise EngineError(f"the study was {study.state}: {study.reason or 'by request'}")
    done = [trial for trial in trials if trial.objectives]
    best = front_mask(np.array([trial.objectives for trial in done]))
    front = [trial.parameters for trial, kept in zip(done, best, strict=True) if kept]
    return Finished(study.id, study.evaluations, study.algorithm, study.seed, front)
