"""Runs the manual's Python examples. Its commands are run by test_tutorial.py and test_jobs.py."""

import gzip
import re
import signal
import tomllib

from phantomfit import Client
from phantomfit_anatomy.case.settings import read_settings
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_dose.planning.protocols.reading import read_protocol
from phantomfit_operations.courses.course_file import read_course_file
from tests.api.serving import signed_in
from tests.docs.pages import PAGES, blocks, lines_not_printed, name, python_blocks, worked_example
from tests.dose.planning.implants import CERVIX, write_implant
from tests.services import Background

RUN = {
    "README.md": 1,
    "docs/how-to/python.md": 1,
    "docs/how-to/client.md": 2,
    "docs/how-to/jobs.md": 1,
    "docs/how-to/optimize.md": 3,
    "docs/reference/algorithms.md": 1,
    "CONTRIBUTING.md": 6,
}


def run(text):
    exec(text, names := {})
    return names


def test_no_example_is_left_out():
    assert {name(page): len(found) for page in PAGES if (found := python_blocks(page))} == RUN


def test_the_beam_grows_in_height_before_it_grows_in_width(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = "docs/how-to/optimize.md"
    width, height = run(python_blocks(page)[0])["front"].x.T
    assert len(width) > 20
    assert ((width < 12) | (height > 95)).mean() > 0.9
    assert lines_not_printed(worked_example(page), capsys.readouterr().out) == []
    assert (tmp_path / "beam.png").is_file()


def test_a_fit_is_made_and_used(tmp_path, monkeypatch):
    monkeypatch.chdir(write_synthetic_case(tmp_path, tets=400).parent)
    (manual,) = python_blocks("docs/how-to/python.md")
    assert run(manual.replace("budget=300", "budget=1"))["report"].passed
    assert run(python_blocks("README.md")[0])["source_points"].shape == (1, 3)


def test_mixed_variables_and_ask_and_tell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mixed, asked = (run(it)["result"] for it in python_blocks("docs/how-to/optimize.md")[1:])
    assert mixed.front.f[:, 1].tolist() == list(range(20, 0, -2))
    assert {it.name for it in tmp_path.iterdir()} == {"run.json", "run.png"}
    assert len(asked.front) > 10


def test_the_set_based_method_gives_nine_points():
    (example,) = python_blocks("docs/reference/algorithms.md")
    assert run(example.replace("30_000", "3000"))["result"].solutions.f.shape == (9, 2)


def test_case_files_are_toml_and_the_protocol_is_read(tmp_path):
    texts = [text for page in PAGES for language, text in blocks(page) if language == "toml"]
    (protocol,) = [text for text in texts if "[structures." in text]
    (tmp_path / "own.toml").write_text(protocol)
    assert read_protocol(str(tmp_path / "own.toml")).title == "Our prostate boost"
    (course,) = [text for text in texts if "[[scan]]" in text]
    for file in re.findall(r'"(\S+\.dcm)"', course):
        (tmp_path / "export" / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "export" / file).touch()
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "course.toml").write_text(course)
    assert len(read_course_file(InputFile.at(tmp_path / "out" / "course.toml")).scans) == 2
    additions = [text for text in texts if text.startswith(("[phantom]", "[landmarks]"))]
    texts = [text for text in texts if text not in (protocol, course, *additions)]
    scans = 'file = "a.nrrd"\nimages = "ct.nrrd"\nbladder = 1\nvagina_uterus = 2\n'
    plain = f'[source]\n{scans}[target]\n{scans}[applicator]\nfile = "line.csv"\n'
    settings = []
    for text in additions:
        (tmp_path / "case.toml").write_text(plain + text)
        settings.append(read_settings(InputFile.at(tmp_path / "case.toml")))
    rough, marked, matched = settings
    assert (rough.contour_sd_mm, marked.landmarks.file, matched.use_images) == (
        2,
        "pairs.csv",
        True,
    )
    assert [{"source", "target", "applicator"} <= set(tomllib.loads(it)) for it in texts] == [
        True
    ] * 2


def test_the_client_fits_a_case_and_runs_its_own_simulator_and_a_job(tmp_path, monkeypatch):
    fit, own_simulator = python_blocks("docs/how-to/client.md")
    write_synthetic_case(tmp_path, tets=400)
    server = Background(("serve", "--port", 0, "--workers", 1), {}, tmp_path / "log")
    try:
        url, token = signed_in(server)
        monkeypatch.setenv("PHANTOMFIT_URL", url)
        monkeypatch.setenv("PHANTOMFIT_TOKEN", token)
        monkeypatch.chdir(tmp_path)
        field = run(fit.replace("budget=300", "budget=1"))["field"]
        assert gzip.decompress(field)[344:347] == b"n+1"  # NIfTI's magic
        run(own_simulator)
        with Client() as client:
            assert client.studies()[0].completed == 20
        write_implant(tmp_path / "implant", CERVIX)
        assert run(*python_blocks("docs/how-to/jobs.md"))["files"]["dose.html"].is_file()
    finally:
        server.end(signal.SIGTERM)
