"""`pyproject.toml` names the release, and everything else agrees with it."""

import re
import tomllib

import pytest
import yaml

from phantomfit_studies.versions import source_digest
from tests.services import ROOT

pytestmark = pytest.mark.quick


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_changelog_and_the_citation_name_this_release():
    version = tomllib.loads(text_of("pyproject.toml"))["project"]["version"]
    listed = re.findall(r"^## (.+)$", text_of("CHANGELOG.md"), re.MULTILINE)
    assert listed[0] == yaml.safe_load(text_of("CITATION.cff"))["version"] == version
    assert len(set(listed)) == len(listed)


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
def test_the_digest_of_the_source_is_the_same_on_every_system(tmp_path, ending):
    (package := tmp_path / "package").mkdir()
    (package / "a").mkdir()
    # Windows would put Z last, and with its backslash it would put a0 before the folder a.
    for name in ("Z.py", "_b.py", "a0.py", "a/b.py", "._a0.py", "notes.txt"):
        (package / name).write_bytes(b"# " + name.encode() + ending)
    assert source_digest([package]) == "4674bb0d"
    (package / "a0.py").rename(package / "a1.py")
    assert source_digest([package]) != "4674bb0d"


def test_pre_commit_runs_the_ruff_that_the_project_pins():
    pinned = tomllib.loads(text_of("pyproject.toml"))["project"]["optional-dependencies"]["lint"]
    assert set(re.findall(r"ruff==[\d.]+", text_of(".pre-commit-config.yaml"))) < set(pinned)
