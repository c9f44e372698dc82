"""Fits the phantom to a synthetic pelvis, which needs no files."""

import shutil
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from phantomfit_anatomy.case.archive import case_digest
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_clinical_case, write_synthetic_case
from phantomfit_common.output_folders import updating
from phantomfit_operations.fit import FitRequest, run_fit
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.folder import one_fit_at_a_time
from phantomfit_operations.running import Runner
from phantomfit_studies.settings import DATABASE_FILE, folder_url
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.cases import find_case
from phantomfit_studies.storage.schema import open_database

CASE_FOLDER = "synthetic-case"

_DEFAULTS = {"name": "synthetic pelvis"}


def run_demo(request: FitRequest, runner: Runner) -> Fit:
    """Fit the synthetic case in place of the request's, and leave its files in `CASE_FOLDER`."""
    out = request.folder
    with tempfile.TemporaryDirectory() as scratch:
        case = _write_case(Path(scratch), out)
        fit = run_fit(replace(request, case=case, out=out), runner, _DEFAULTS)
        if fit.study.state is StudyState.COMPLETED:
            with updating(out / CASE_FOLDER) as draft:
                shutil.copytree(scratch, draft, copy_function=shutil.copyfile, dirs_exist_ok=True)
    return fit


def _write_case(scratch: Path, out: Path) -> Path:
    """Write the clinical synthetic case into `scratch`, and return its case file.

    If `out` holds a study of the synthetic case with the whole vagina-uterus, that case is returned
    instead, so that the study resumes.
    """
    if (out / DATABASE_FILE).is_file():
        whole_organ = write_synthetic_case(scratch)
        with one_fit_at_a_time(out), closing(open_database(folder_url(out))) as database:
            if find_case(database, case_digest(read_case(whole_organ))):
                return whole_organ
    return write_clinical_case(scratch)
