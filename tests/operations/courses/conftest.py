from types import SimpleNamespace

import pytest

import phantomfit
from phantomfit_operations.courses import synthetic
from tests.operations.courses.making import EXTERNAL, LAST, QUICK, scan


@pytest.fixture(scope="session")
def done(tmp_path_factory):
    """A course of an external beam and one implant, with a registration, that has been run."""
    home = tmp_path_factory.mktemp("course")
    beam, last = scan(home / "export", EXTERNAL), scan(home / "export", LAST)
    synthetic.write_external_beam(beam)
    synthetic.write_implant(last)
    synthetic.write_rigid_registration(beam, last)
    course = phantomfit.course(
        home / "export", out=home / "out", each_dose=True, registrations=True, **QUICK
    )
    return SimpleNamespace(export=home / "export", out=home / "out", course=course, last=last)
