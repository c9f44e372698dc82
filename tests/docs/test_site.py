"""The manual builds in strict mode, holds its generated pages, and loads nothing from elsewhere."""

import re
import subprocess
import sys

import pytest

import phantomfit
import phantomfit.client
from tests.services import ROOT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def test_every_public_name_is_in_the_reference(site):
    page = (site / "reference/python.html").read_text(encoding="utf-8")
    ids = set(re.findall(r' id="(phantomfit[\w.]+)"', page))
    assert {f"phantomfit.{it}" for it in phantomfit.__all__} <= ids
    own = set(phantomfit.client.__all__) - {"ApiError", "Client", "evaluate_study"}
    assert {f"phantomfit.client.{it}" for it in own} <= ids


def test_commands_and_routes_are_generated(site):
    assert "--idle-seconds" in (site / "reference/commands.html").read_text(encoding="utf-8")
    routes = (site / "reference/routes.html").read_text(encoding="utf-8")
    for route in ("POST /v1/studies/{study_id}/ask", "/smooth-front", "GET /v1/workers"):
        assert route in routes


def test_the_changelog_is_in_the_manual(site):
    assert "Figures that change" in (site / "changelog.html").read_text(encoding="utf-8")


def test_no_page_loads_from_another_host(site):
    pages = "".join(it.read_text(encoding="utf-8") for it in site.rglob("*.html"))
    loaded = re.findall(r'<(?:link|script|img)\b[^>]*(?:href|src)="([^"]*)"', pages)
    assert any(it.endswith(".css") for it in loaded)
    assert [it for it in loaded if "//" in it] == []


def test_the_citation_is_valid():
    schema = ["--builtin-schema", "vendor.citation-file-format"]
    command = [sys.executable, "-m", "check_jsonschema", *schema, ROOT / "CITATION.cff"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
