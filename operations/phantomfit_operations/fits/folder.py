"""Starts the study in an output folder on the first `fit`, and continues it on later ones."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from phantomfit_anatomy.case import Case
from phantomfit_anatomy.case.archive import case_digest
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_common.locks import claim
from phantomfit_common.writing import explained
from phantomfit_operations.progress import Callback, report
from phantomfit_operations.running import Runner
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_studies.life_cycle import control
from phantomfit_studies.search_space.spec import StudySpec, study_spec
from phantomfit_studies.settings import DATABASE_FILE, folder_url
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.cases import add_case, get_case, study_phantom
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import list_studies, list_trials
from phantomfit_studies.storage.records import PROPOSED, Study, Variable
from phantomfit_studies.storage.schema import open_database


def elsewhere() -> str:
    """Give the advice to use another output folder, for the end of an error's message."""
    return f"choose another folder with {argument('out')}"


@contextmanager
def study_in_folder(
    folder: Path,
    case: Case,
    given: Mapping[str, Any],
    defaults: Mapping[str, Any],
    runner: Runner,
    progress: Callback | None = None,
) -> Iterator[tuple[Database, Study]]:
    """Start the folder's study, or continue it.

    `given` holds the fields of a `StudySpec` that the user set. A new study takes `defaults` for
    the rest. An existing one keeps its own, and refuses a change to anything but its budget, which
    would make its trials those of no single run.
    """
    phantom, settings = None, {**defaults, **given}
    if not folder.is_file() and not (folder / DATABASE_FILE).is_file():
        # Bad input leaves no folder behind.
        spec = _checked_spec(1, settings, runner)
        report(progress, "Building the phantom")
        control.resolve_spec(spec, phantom := prepare(case))
    with one_fit_at_a_time(folder), closing(open_database(folder_url(folder))) as database:
        if studies := list_studies(database):
            study = _continue(database, studies[-1], folder, case, given, runner)
        else:
            case_id = add_case(database, case, settings.get("name"), phantom).id
            study = control.create_study(database, _checked_spec(case_id, settings, runner))
        yield database, study


def _checked_spec(case_id: int, given: Mapping[str, Any], runner: Runner) -> StudySpec:
    spec = study_spec(case_id=case_id, **given)
    control.resolve_spec(spec)
    runner.check_engine(spec.engine_name)
    return spec


def _continue(
    database: Database,
    study: Study,
    folder: Path,
    case: Case,
    given: Mapping[str, Any],
    runner: Runner,
) -> Study:
    """Resume the folder's study, with a new budget if one is given.

    Raises `InputError` if the case or any other setting differs from the study's.
    """
    if study.case_id is None or get_case(database, study.case_id).digest != case_digest(case):
        raise InputError(
            f"{folder} holds a study of a different case ({study.name}): {elsewhere()}"
        )
    own = {"algorithm": study.algorithm, "engine": study.engine}
    spec = study_spec(case_id=study.case_id, **{**own, **given})
    for key in ("name", "seed", "algorithm", "engine", "overlap"):
        if key in given and getattr(spec, key) != (stored := getattr(study, key)):
            raise InputError(
                f"{folder} holds a study with {key} {stored}, not {given[key]}: "
                f"keep that, or {elsewhere()}"
            )
    variables, _, options = control.resolve_spec(spec, study_phantom(database, study))
    if any(options[key] != study.options.get(key) for key in spec.options):
        raise InputError(f"{folder} holds a study with other options: keep them, or {elsewhere()}")
    if (spec.fixed or spec.bounds) and _ranges(variables) != _ranges(study.variables):
        raise InputError(f"{folder} holds a study with other ranges: keep them, or {elsewhere()}")

    budget = given.get("budget", study.budget)
    if budget < study.planned:
        if budget < sum(trial.origin == PROPOSED for trial in list_trials(database, study.id)):
            raise InputError(
                f"{folder} already holds {study.planned} trials, more than a budget of {budget}: "
                f"leave out {argument('budget')}, or {elsewhere()}"
            )
        budget = study.budget  # trials that were added by other commands have raised it
    if study.state is StudyState.CANCELLED:
        raise InputError(f"{folder} holds a cancelled study: {elsewhere()}")
    if study.evaluations < budget:
        runner.check_engine(study.engine)
    if budget != study.budget or ("budget" in given and study.patience):
        change = control.extend_study if budget > study.budget else control.shorten_study
        study = change(database, study.id, budget)
    return control.resume_study(database, study.id) if study.evaluations < budget else study


def _ranges(variables: Iterable[Variable]) -> list[tuple[str, float, float]]:
    return [(it.name, it.low, it.high) for it in variables]


@contextmanager
def only_study(folder: Path) -> Iterator[tuple[Database, Study]]:
    """Open the study of an existing output folder, which nothing else may run meanwhile."""
    if not (folder / DATABASE_FILE).is_file():
        raise InputError(f"{folder}: holds no study; name an output folder of `fit`")
    with one_fit_at_a_time(folder), closing(open_database(folder_url(folder))) as database:
        if len(studies := list_studies(database)) != 1:
            raise InputError(
                f"{folder} holds {len(studies)} studies: serve it, and give a study's id instead"
            )
        yield database, studies[0]


@contextmanager
def one_fit_at_a_time(folder: Path) -> Iterator[None]:
    """Create and lock the folder. Raises `InputError` if another run holds it.

    On a file system without locks, the trials' leases still keep two runs correct.
    """
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            is_free = claim(folder / ".fit.lock", held)
        except OSError as error:
            cause = "it is a file" if folder.is_file() else explained(error)
            raise InputError(f"{folder}: cannot write in this folder: {cause}") from None
        if not is_free:
            raise InputError(f"{folder} is in use by another fit: wait for it, or {elsewhere()}")
        yield
