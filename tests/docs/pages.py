"""The manual's pages, and the examples in them."""

import re
import shlex
import textwrap

from tests.services import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)


def name(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """Each fenced block's language and text, in order."""
    return [
        (language, textwrap.dedent(text))
        for language, text in FENCE.findall(page.read_text(encoding="utf-8"))
    ]


def python_blocks(page):
    return [text for language, text in blocks(ROOT / page) if language == "python"]


def shell_lines(text):
    """Each command's words, without its comment."""
    lines = text.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def inline_code(page):
    return [
        " ".join(it.split())
        for it in re.findall("`([^`]+)`", FENCE.sub("", page.read_text(encoding="utf-8")))
    ]
