"""`phantomfit demo`: the main job, on a synthetic pelvis that needs no files."""

import shutil
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.terminal.flags import AsJson, Budget, NoRefine, Seed, Workers, flag
from phantomfit.terminal.printing import say
from phantomfit_common.output_folders import updating

BUDGET = 200
CASE_FOLDER = "synthetic-case"


def demo(
    budget: Budget = None,
    seed: Seed = None,
    workers: Workers = None,
    out: Annotated[Path, flag("DIR", "Output folder.")] = Path("phantomfit-demo"),
    as_json: AsJson = False,
    no_refine: NoRefine = False,
) -> None:
    """Fit the phantom to a synthetic pelvis (200 simulations by default) and refine it."""
    from phantomfit.fitting.run import run_fit
    from phantomfit_anatomy.case.file import read_case

    with tempfile.TemporaryDirectory() as scratch:
        status = run_fit(
            read_case(_write_case(Path(scratch), out)),
            out,
            {"budget": budget, "seed": seed},
            workers=workers,
            as_json=as_json,
            defaults={"name": "synthetic pelvis", "budget": BUDGET},
            refine=not no_refine,
        )
        if status == 0:
            with updating(out / CASE_FOLDER) as draft:
                shutil.copytree(scratch, draft, dirs_exist_ok=True)
            note = f"No patient is in this. {out / CASE_FOLDER} is an example for your own case."
            say(note, err=as_json)
    raise typer.Exit(status)


def _write_case(scratch: Path, out: Path) -> Path:
    """The clinical pelvis, unless `out` holds an earlier release's demo, of the whole organ."""
    from phantomfit.fitting.folder import one_fit_at_a_time
    from phantomfit_anatomy.case.archive import case_digest
    from phantomfit_anatomy.case.file import read_case
    from phantomfit_anatomy.synthetic import write_clinical_case, write_synthetic_case
    from phantomfit_studies.settings import DATABASE_FILE, folder_url
    from phantomfit_studies.storage.cases import find_case
    from phantomfit_studies.storage.schema import open_database

    if (out / DATABASE_FILE).is_file():
        whole_organ = write_synthetic_case(scratch)
        with one_fit_at_a_time(out), closing(open_database(folder_url(out))) as database:
            if find_case(database, case_digest(read_case(whole_organ))):
                return whole_organ
    return write_clinical_case(scratch)
