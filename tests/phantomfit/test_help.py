"""The command line as a newcomer meets it: help, version and completion."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from phantomfit.cli import build_app
from phantomfit_studies.versions import release
from tests.anatomy.readers.test_surfaces import box
from tests.anatomy.writers import write_obj
from tests.conftest import ROOT


def printed(*words):
    result = CliRunner().invoke(build_app(), words, env={"NO_COLOR": "1"})
    assert result.exit_code == 0, result.output
    return result.output


def all_commands(command, words=()):
    yield words
    for name, child in getattr(command, "commands", {}).items():
        yield from all_commands(child, (*words, name))


def test_the_help_follows_the_order_of_the_work():
    text = printed("--help")
    assert re.findall(r"[╭┌]─ (.+?) ─", text)[1:] == [
        "Prepare",
        "Fit",
        "Use the result",
        "Dose",
        "Serve",
    ]
    listed = re.findall(r"^│ ([a-z][a-z-]+) ", text, re.MULTILINE)
    assert sorted(listed) == sorted(get_command(build_app()).commands)
    steps = ["inspect", "case", "simulate", "fit", "refine", "export", "compare", "serve"]
    assert [name for name in listed if name in steps] == steps
    panels = re.findall(r"[╭┌]─ (.+?) ─", printed("study", "--help"))
    assert panels[1:4] == ["Run a course, or any other operation", "Prepare", "Fit"]


def test_no_flag_shows_a_type_for_a_value_that_it_does_not_take():
    commands = list(all_commands(get_command(build_app())))
    assert ("study", "create") in commands
    assert [words for words in commands if "<bool" in printed(*words, "--help")] == []


def test_the_version_is_that_of_the_project():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert printed("--version") == f"phantomfit {release()}\n"
    assert re.fullmatch(rf"{re.escape(project['version'])} \([0-9a-f]{{8}}\)", release())


def test_the_help_loads_no_heavy_library(cli):
    done = cli("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "pydantic", "sqlalchemy", "fastapi", "httpx"}


@pytest.mark.posix
@pytest.mark.parametrize(
    ("line", "offered"),
    [("s", "simulate smooth serve study slurm"), ("study ver", "verdict"), ("fit --nam", "--name")],
)
def test_bash_completes_commands_and_flags(line, offered):
    script = f"""
        eval "$(phantomfit --show-completion)"
        COMP_WORDS=(phantomfit {line}) COMP_CWORD={len(line.split())}
        _phantomfit_completion phantomfit
        echo "${{COMPREPLY[*]}}"
    """
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-c", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.stdout.split() == offered.split(), done.stderr


@pytest.mark.parametrize(
    "locale",
    [
        {"PYTHONIOENCODING": "latin-1"},
        {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": ""},
    ],
)
def test_a_letter_that_the_locale_lacks_is_escaped(cli, tmp_path, locale):
    path = write_obj(tmp_path / "a.obj", {"Мочевой": box(0, 20)})
    done = cli("inspect", path, env=locale)
    assert (done.returncode, r"\u041c\u043e" in done.stdout) == (0, True), done.stderr
