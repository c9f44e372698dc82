"""Tuning as an ordinary study, in an output folder or on a server."""

import hashlib
import json
import os
import threading
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phantomfit.client import Client
from phantomfit.fitting.folder import one_fit_at_a_time
from phantomfit.fitting.run import interruptible, run_locally
from phantomfit.terminal.printing import plain_console, say
from phantomfit_common.cores import usable_cores
from phantomfit_common.errors import EngineError, InputError
from phantomfit_common.writing import replacing
from phantomfit_dose.planning.penalties.class_solutions import Tuned
from phantomfit_dose.planning.penalties.tuning import OBJECTIVES, Tuning, read_tuning
from phantomfit_optimizer.indicators import front_mask
from phantomfit_sofa_adapter.configuration import ENGINES_VARIABLE
from phantomfit_studies.life_cycle import control
from phantomfit_studies.search_space.spec import StudySpec, study_spec
from phantomfit_studies.settings import folder_url, read_settings
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_studies, list_trials
from phantomfit_studies.storage.records import Study
from phantomfit_studies.storage.schema import open_database

BUDGET = 500

_TUNING, _ENGINES, _FRONT = "tuning.npz", "engines.toml", "front.json"
_SEARCH = ("seed", "algorithm")
_ELSEWHERE = "choose another folder with --out"


class Finished(NamedTuple):
    """`front` has the parameters of each trial that no other dominates."""

    study_id: int
    evaluations: int
    algorithm: str
    front: list[dict[str, float]]


def spec_for(tuning: Tuning, given: Mapping[str, Any]) -> StudySpec:
    """`given` holds the fields that the user set. Raises `InputError` and `OptionError`."""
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
    """Writes what a worker needs. A folder that has it already keeps its own, to the last bit."""
    if (folder / _TUNING).exists():
        if not tuning.is_like(kept := read_tuning(folder / _TUNING)):
            raise InputError(
                f"{folder} holds the tuning of another implant, protocol or method: {_ELSEWHERE}"
            )
        tuning = kept
    else:
        with replacing(folder / _TUNING) as draft:
            draft.write_bytes(tuning.to_bytes())
    with replacing(folder / _ENGINES) as draft:
        draft.write_text(f'[{tuning.engine}]\ntuning = "{_TUNING}"\n', encoding="utf-8")
    return tuning


def tune_here(folder: Path, spec: StudySpec, workers: int | None) -> Finished:
    """Starts the folder's study or carries it on. Ctrl-C raises `KeyboardInterrupt`."""
    notes = plain_console(stderr=True)
    os.environ[ENGINES_VARIABLE], stop = str((folder / _ENGINES).absolute()), threading.Event()
    with (
        interruptible(stop),
        one_fit_at_a_time(folder),
        closing(open_database(folder_url(folder))) as database,
    ):
        if studies := list_studies(database):
            study = _continued(database, studies[-1], spec, folder)
        else:
            study = control.create_study(database, spec)
        if study.has_work:
            run_locally(database, study, read_settings(), workers or usable_cores(), notes, stop)
        return _finished(get_study(database, study.id), list_trials(database, study.id))


def tune_on_server(folder: Path, spec: StudySpec, url: str | None) -> Finished:
    """The same search finds its study again, so the command can be left and repeated."""
    search = spec.model_dump(mode="json", exclude={"budget"})
    key = hashlib.sha256(json.dumps(search, sort_keys=True).encode()).hexdigest()[:16]
    noted = folder / f"study-{key}.txt"
    with Client(url) as client:
        study = None
        if noted.is_file() and (number := noted.read_text().strip()).isdecimal():
            study = next((it for it in client.studies() if it.id == int(number)), None)
        if study is None or study.engine != spec.engine:
            study = client.submit(spec.model_dump(mode="json", exclude_unset=True))
            with replacing(noted) as draft:
                draft.write_text(str(study.id))
        elif spec.budget > study.budget:
            study = client.extend(study.id, spec.budget)
        if study.state is not StudyState.COMPLETED:
            engines = f"{ENGINES_VARIABLE}={(folder / _ENGINES).absolute()}"
            say(
                f"Study {study.id} runs on workers that can read this folder:\n"
                f"  {engines} phantomfit worker --engine {spec.engine}",
                err=True,
            )
        return _finished(client.wait(study.id), client.trials(study.id))


def front_file(finished: Finished) -> dict[str, bytes]:
    """The file that `read_tuned` reads, by its name."""
    return {_FRONT: json.dumps(finished.front, indent=1).encode()}


def read_tuned(folder: Path) -> Tuned:
    """That of a folder in which `tune` has finished."""
    try:
        front = json.loads((folder / _FRONT).read_text(encoding="utf-8"))
        front = [{name: float(value) for name, value in own.items()} for own in front]
    except (OSError, ValueError, TypeError, AttributeError):
        front = []
    if not front:
        raise InputError(f"{folder}: holds no finished tuning; name an output folder of `tune`")
    return Tuned(read_tuning(folder / _TUNING), front)


def _continued(database: Database, study: Study, spec: StudySpec, folder: Path) -> Study:
    if study.engine != spec.engine or study.state is StudyState.CANCELLED:
        raise InputError(f"{folder} holds another study ({study.name}): {_ELSEWHERE}")
    given = spec.model_fields_set
    options = control.resolve_spec(spec)[2]
    if any(key in given and getattr(spec, key) != getattr(study, key) for key in _SEARCH) or any(
        options[key] != study.options.get(key) for key in spec.options
    ):
        raise InputError(f"{folder} holds a study with another seed or algorithm: {_ELSEWHERE}")
    if spec.budget > study.budget:
        study = control.extend_study(database, study.id, spec.budget)
    return control.resume_study(database, study.id) if study.evaluations < study.budget else study


def _finished(study: Any, trials: list[Any]) -> Finished:
    """The study and its trials are the database's, or the server's."""
    if study.state is not StudyState.COMPLETED:
        raise EngineError(f"the study was {study.state}: {study.reason or 'by request'}")
    done = [trial for trial in trials if trial.objectives]
    best = front_mask(np.array([trial.objectives for trial in done]))
    front = [trial.parameters for trial, kept in zip(done, best, strict=True) if kept]
    return Finished(study.id, study.evaluations, study.algorithm, front)
