"""Operations as a worker runs them for a job, confined to that job's folder."""

import shutil
import tempfile

import pytest

import phantomfit
from phantomfit_common.errors import InputError
from phantomfit_operations.courses import synthetic
from phantomfit_operations.jobs.running import run_job
from tests.operations.courses.making import EXTERNAL, LAST


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    beam = synthetic.write_scan(folder / "beam", EXTERNAL, pixel_mm=5)
    last = synthetic.write_scan(folder / "implant", LAST, {"Rectum": "Organ 7"}, pixel_mm=5)
    synthetic.write_external_beam(beam)
    synthetic.write_implant(last)
    synthetic.write_rigid_registration(beam, last)
    return folder


@pytest.fixture
def run(export, tmp_path, monkeypatch):
    shutil.copytree(export, tmp_path / "home/upload")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "home"))

    def run(operation, **options):
        shutil.rmtree(tmp_path / "home/out", ignore_errors=True)
        return run_job(operation, options, tmp_path / "home", lambda _: None)

    return run


def test_a_dose_has_the_commands_figures_and_names_no_path_of_the_worker(run, export, tmp_path):
    found = run("dose", path="implant/RP.dcm", structures="implant/RS.dcm")["result"]
    here = phantomfit.dose(export / "implant/RP.dcm", export / "implant/RS.dcm").to_dict()
    assert found["structures"] == here["structures"]
    assert found["warnings"][0].startswith("implant/RP.dcm: no tables were given (`source_tables`)")
    assert str(tmp_path) not in str(found)


def test_a_draft_is_corrected_and_its_course_asks_for_a_fit(run, tmp_path):
    draft = run("draft", export=".")["result"]
    tables, (_, implant) = draft["course_file"], draft["scans"]
    assert (tmp_path / "home/out" / implant["picture"]).read_bytes().startswith(b"\x89PNG")
    assert "Organ 7" in [it["name"] for it in implant["structures"]]
    assert "rectum" not in tables["scan"][1]

    tables["scan"][1]["rectum"] = "Organ 7"
    assert run("course", export=".", course_file=tables, budget=2) == {"studies": ["fits/external"]}
    assert 'rectum = "Organ 7"' in (tmp_path / "home/out/course.toml").read_text(encoding="utf-8")


def test_a_course_file_leads_to_no_file_outside_the_job(run, export):
    tables = run("draft", export=".")["result"]["course_file"]
    first, second = tables["scan"]
    outside = export / first["structures"]
    for changed in (
        tables | {"scan": [first | {"structures": str(outside)}, second]},
        tables | {"scan": [first | {"structures": "../" * 20 + str(outside)}, second]},
        tables | {"folder": "../" * 20 + str(export)},
        tables | {"source_tables": "../../.."},
    ):
        with pytest.raises(InputError, match="outside"):
            run("course", export=".", course_file=changed, budget=2)
