"""Opens a fit that is stored in an output folder, or in the configured database."""

from contextlib import closing
from pathlib import Path

from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_operations.fits.deformations import case_id_of
from phantomfit_operations.fits.fitted import Connect, Fit
from phantomfit_operations.fits.outputs import recorded_inputs
from phantomfit_operations.requests import File
from phantomfit_reports.study.provenance import study_provenance
from phantomfit_studies.analyses.deformations import find_deformation
from phantomfit_studies.analyses.refinements import find_refinement
from phantomfit_studies.analyses.trust import warnings_about
from phantomfit_studies.settings import DATABASE_FILE, folder_url, read_settings
from phantomfit_studies.storage import queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.trial_tables import fit_trial


def open_fit(
    folder: File | None = None,
    *,
    trial: int | None = None,
    study: int | None = None,
    refined: bool | None = None,
) -> Fit:
    """Open a fit that `fit` has made, without running any simulation.

    Raises `InputError` if there is no such study, or if it has no completed trial.

    Args:
        folder: The fit's output folder. Without one, the study is in the configured database.
        trial: A trial's number. The default is the chosen trial, or else the one with the best mean
            Dice.
        study: The study's id, which is needed only if the database holds several studies.
        refined: Whether to use the trial's refinement. By default it is used if there is one.

    Returns:
        The fit of that trial.

    Example:
        `open_fit("results").map_points([[0.0, 10.0, -5.0]])`
    """
    folder = None if folder is None else Path(folder)
    connect = connection_to(folder)
    with connect() as database:
        found = _only_study(database) if study is None else queries.get_study(database, study)
        fit = read_fit(database, connect, found, folder, trial, refined)
    if fit.chosen is None:
        raise InputError(f"study {found.id} has no completed trial")
    return fit


def as_fit(
    given: Fit | File | None, trial: int | None, study: int | None, refined: bool | None
) -> Fit:
    """Turn a `Fit` or its folder into a `Fit`. The other arguments are those of `open_fit`."""
    if not isinstance(given, Fit):
        return open_fit(given, trial=trial, study=study, refined=refined)
    if study not in (None, given.study.id):
        raise InputError(f"the fit is of study {given.study.id}: leave out {argument('study')}")
    if trial in (None, given.trial.number) and refined in (None, given.refined):
        return given
    with given.connect() as database:
        number = given.trial.number if trial is None else trial
        return read_fit(database, given.connect, given.study, given.folder, number, refined)


def connection_to(folder: Path | None) -> Connect:
    """Make a function that opens a folder's database, or without a folder the configured one."""
    settings = read_settings()
    if folder is None and (url := settings.database_url):
        return lambda: closing(open_database(url))
    named = folder or settings.data_dir
    home = named.absolute()

    def connect() -> closing[Database]:
        if not (home / DATABASE_FILE).is_file():  # Opening an embedded database would create it.
            raise InputError(f"{named}: holds no study; name an output folder of `fit`")
        return closing(open_database(folder_url(home)))

    return connect


def read_fit(
    database: Database,
    connect: Connect,
    study: Study,
    folder: Path | None,
    number: int | None,
    refined: bool | None,
) -> Fit:
    """Read one trial of a study as a fit. `connect` opens the same database again later."""
    case_id_of(study)
    if (number := study.chosen_trial if number is None else number) is None:
        trial = fit_trial(study, queries.list_trials(database, study.id))
    else:
        trial = queries.get_trial(database, study.id, number)
    refinement = None
    if trial and refined is not False:
        refinement = find_refinement(database, study.id, trial.number)
        if refined:
            _require_completed(refinement, trial, folder)
        elif refinement and refinement.objectives is None:
            refinement = None
    return Fit(
        connect,
        folder,
        study,
        trial,
        refinement,
        find_deformation(database, study, refinement or trial),
        list(warnings_about(study, trial, refined=bool(refinement))) if trial else [],
        study_provenance(database, study, recorded_inputs(folder)),
    )


def _only_study(database: Database) -> Study:
    if len(studies := queries.list_studies(database, limit=2)) != 1:
        cause = f"several studies: choose one with {argument('study')}" if studies else "no study"
        raise InputError(f"{database}: holds {cause}")
    return studies[0]


def _require_completed(refinement: Trial | None, trial: Trial, folder: Path | None) -> None:
    """Raise `InputError`, with the cause, unless the trial has a completed refinement."""
    if refinement is None:
        command = f"refine {folder}" if folder else f"study refine {trial.study_id}"
        raise InputError(
            f"trial {trial.number} has not been refined: "
            f"run `phantomfit {command} --trial {trial.number}`"
        )
    if refinement.objectives is None:
        cause = f": {refinement.reason}" if refinement.reason else ""
        raise InputError(f"{refinement.label} is {refinement.state}{cause}")
