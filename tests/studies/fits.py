"""Studies of a coarse clinical case, whose results the test supplies."""

import shutil
import tempfile
from functools import cache
from pathlib import Path

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_clinical_case
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.cases import add_case
from phantomfit_studies.storage.schema import open_database
from tests.studies.driving import start

TETS = 600


@cache
def clinical():
    """The case and its phantom."""
    with tempfile.TemporaryDirectory() as folder:
        case = read_case(write_clinical_case(Path(folder), tets=TETS))
    return case, prepare(case)


def start_fit(database, **spec):
    """With its first batch queued."""
    case, phantom = clinical()
    case_id = add_case(database, case, "pelvis", phantom).id
    return start(database, **{"problem": None, "case_id": case_id, "budget": 2} | spec)


def scored(dice):
    """A result with this Dice for every organ, and the phantom unmoved."""
    phantom = clinical()[1]
    details = {"dice": dict.fromkeys(phantom.organs[2:], dice)}
    return Outcome("completed", (1 - dice, 1 - dice), details=details, nodes=phantom.nodes)


def earlier_release(folder):
    """A copy of a database of schema 0001, whose study 1 has completed on a cervix."""
    stored = Path(__file__).parent.parent / "data/b5f70f0/folder"
    return open_database(folder_url(shutil.copytree(stored, folder / "earlier")))
