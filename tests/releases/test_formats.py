"""What a later release stored is refused, and left as it is."""

import io

import numpy as np
import pytest

from phantomfit_anatomy.case.archive import case_from_bytes
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_common.errors import InputError
from phantomfit_phantom.meshed import Phantom
from phantomfit_studies.analyses.findings import SmoothFrontSpec
from phantomfit_studies.analyses.smooth_front import get_smooth_front, start_smooth_front
from phantomfit_studies.life_cycle import control
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.queries import get_study
from phantomfit_studies.storage.storable import unpack
from phantomfit_studies.storage.tables import AnalysisRow
from tests.studies.driving import propose
from tests.studies.test_smoothing_and_alternatives import arch, finish, finished_study

NEWER = "has format 99: upgrade phantomfit"


@pytest.mark.parametrize("read", [case_from_bytes, Phantom.from_bytes, unpack])
def test_an_archive(read):
    newer = io.BytesIO()
    np.savez(newer, version=99, format=99, nodes=np.zeros((1, 3)))
    with pytest.raises(InputError, match=NEWER):
        read(newer.getvalue())


def test_a_case_file(tmp_path):
    path = write_synthetic_case(tmp_path)
    text = path.read_text(encoding="utf-8")
    path.write_text(f"format = 1\n{text}")
    assert read_case(path).organs == ("bladder", "vagina_uterus")
    path.write_text(f"format = 99\nnew_key = 1\n{text}")
    with pytest.raises(InputError, match=NEWER):
        read_case(path)


def test_the_plan_of_an_analysis(database):
    study = finished_study(database, arch, budget=30)
    start_smooth_front(database, study.id, SmoothFrontSpec())

    def set_format(number):
        with locked(database, study.id) as locked_study:
            row = locked_study.session.get(AnalysisRow, (study.id, "smooth-front"))
            row.plan = row.plan | {"format": number}

    set_format(99)
    with pytest.raises(InputError, match=NEWER):
        get_smooth_front(database, study.id)
    assert not propose(database, study)
    halted = get_study(database, study.id)
    assert (halted.state, halted.planned) == ("halted", 30)
    assert NEWER in halted.reason

    set_format(1)
    control.resume_study(database, study.id)
    finish(database, study, arch)
    assert get_smooth_front(database, study.id).state == "completed"
