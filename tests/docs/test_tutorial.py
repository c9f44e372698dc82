"""Follows the tutorial from top to bottom, with a coarse mesh and a small budget."""

import re
import subprocess
import sys
import tomllib

import pytest

from tests.docs.pages import blocks, lines_not_printed, shell_lines
from tests.services import ROOT

TUTORIAL = ROOT / "docs/tutorial.md"
CHEAP_FIT = ["--budget", "2", "--workers", "1"]
CHEAP_MESH = "\n[mesh]\ntets = 600\n"


@pytest.fixture(scope="module")
def followed(tmp_path_factory, cli):
    """The tutorial's folder, what each subcommand printed, and the drafted case file."""
    folder, printed, draft = tmp_path_factory.mktemp("tutorial"), {}, None

    def python(*words):
        words = [re.sub(r"^\.\.", ROOT.as_posix(), it) for it in words]
        return subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, text=True)

    def run(program, *words):
        words = [*words, *CHEAP_FIT] if words[0] == "fit" else words
        done = python(*words) if program == "python" else cli(*words, cwd=folder)
        assert done.returncode == 0, done.stderr
        printed[words[0]] = done.stdout

    for language, text in blocks(TUTORIAL):
        if language == "toml":
            draft = (folder / "case.toml").read_text(encoding="utf-8")
            (folder / "case.toml").write_text(text + CHEAP_MESH)
        elif language == "sh":
            for words in shell_lines(text):
                if words[:2] != ["phantomfit", "serve"]:  # A server waits for a person.
                    run(*words)
    return folder, printed, draft


def row(text, title):
    line = next(it for it in text.splitlines() if it.startswith(title))
    return [float(it) for it in re.findall(r"\d+\.\d+", line)]


def test_the_draft_lacks_only_what_the_reader_adds(followed):
    shown = tomllib.loads(dict(blocks(TUTORIAL))["toml"])
    del shown["source"]["images"], shown["target"]["images"]
    assert tomllib.loads(followed[2]) == shown


def test_the_fit_is_good_and_has_its_pictures(followed):
    folder, printed, _ = followed
    assert "refined: good" in printed["fit"]
    for picture in ("case-check.png", "results/refined/picture.png"):
        assert (folder / picture).read_bytes().startswith(b"\x89PNG")


def test_the_output_that_is_shown_is_printed(followed):
    assert lines_not_printed(blocks(TUTORIAL), "".join(followed[1].values())) == []


def test_the_registration_beats_the_rigid_transform(followed):
    errors = row(followed[1]["compare"], "Mean error ")
    rigid = row(followed[1]["compare"], "Mean error, rigid")
    assert len(errors) == 4
    assert all(0 < error < other for error, other in zip(errors, rigid, strict=True))
