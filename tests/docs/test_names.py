"""Every command, flag, setting and file that the manual names exists."""

import re
import shlex

import pytest
from typer.main import get_command

from phantomfit.cli import build_app
from phantomfit_optimizer.registry import algorithm_names
from phantomfit_phantom.model.parameters import ALL_PARAMETERS
from tests.docs.pages import PAGES, blocks, inline_code, name, shell_lines
from tests.services import ROOT

pytestmark = pytest.mark.quick

PROGRAM = get_command(build_app())
every_page = pytest.mark.parametrize("page", PAGES, ids=name)


def flags(command):
    return {"--help"} | {flag for it in command.params for flag in (*it.opts, *it.secondary_opts)}


def all_flags(command):
    return flags(command).union(*map(all_flags, getattr(command, "commands", {}).values()))


def unknown_words(words):
    """Those after `phantomfit` that are neither a subcommand nor one of its flags."""
    command, words = PROGRAM, list(words)
    while words and hasattr(command, "commands") and not words[0].startswith("-"):
        if words[0] not in command.commands:
            return words[:1]
        command = command.commands[words.pop(0)]
    given = [word.partition("=")[0] for word in words if word.startswith("-")]
    return [flag for flag in given if flag not in flags(command)]


def commands(page):
    lines = [shlex.split(it) for it in inline_code(page) if it.startswith("phantomfit ")]
    for language, text in blocks(page):
        if language == "sh":
            lines += shell_lines(text.replace("$(", " "))
    # pg_dump's database is called phantomfit too.
    lines = [words for words in lines if "phantomfit" in words and "pg_dump" not in words]
    return [words[words.index("phantomfit") + 1 :] for words in lines]


@every_page
def test_commands_and_their_flags_exist(page):
    assert [(it, wrong) for it in commands(page) if (wrong := unknown_words(it))] == []


def test_a_wrong_command_or_flag_would_be_noticed():
    assert ["study", "export", "1", "--refined"] in commands(ROOT / "docs/how-to/client.md")
    assert unknown_words(["case", "chek", "case.toml"]) == ["chek"]
    assert unknown_words(["fit", "case.toml", "--budget=3", "--refined"]) == ["--refined"]


@every_page
def test_flags_named_alone_exist(page):
    named = {re.split("[ =]", it)[0] for it in inline_code(page) if it.startswith("--")}
    scripts = "".join(it.read_text(encoding="utf-8") for it in (ROOT / "benchmarks").rglob("*.py"))
    theirs = (
        set(re.findall(r'"(--[\w-]+)"', scripts)) if page.parent.name == "measurements" else set()
    )
    assert named - all_flags(PROGRAM) - theirs == set()


@every_page
def test_files_and_benchmarks_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = re.findall(
        r"(?<![\w/])(?:benchmarks|examples|tests|docs|\w+/phantomfit_\w+)/[\w/.-]*\w", text
    )
    modules = re.findall(r"python -m benchmarks\.([a-z_]+)", text)
    missing = [it for it in paths if not (ROOT / it).exists() and "my_" not in it]
    assert missing + [it for it in modules if not any(ROOT.glob(f"benchmarks/{it}*"))] == []


def test_every_algorithm_and_parameter_is_described():
    assert set(algorithm_names()) <= set(inline_code(ROOT / "docs/reference/algorithms.md"))
    named = set(inline_code(ROOT / "docs/reference/phantom.md"))
    # A row may stand for a family, such as `force_lr`, `_ap`, `_si`.
    families = {re.sub(r"_(lr|ap|si|\d)$", "", it) for it in named}
    assert {re.sub(r"_(lr|ap|si|\d)$", "", it.name) for it in ALL_PARAMETERS} <= families
