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


def worked_example(page):
    """The language and text of each block in a page's worked example."""
    text = (ROOT / page).read_text(encoding="utf-8")
    section = text.partition("## A worked example")[2].partition("\n## ")[0]
    assert section, f"{page} has no worked example"
    return FENCE.findall(section)


def lines_not_printed(example, printed):
    """The lines of output that an example shows, but with which no printed line begins.

    Numbers, their marks and the spacing may differ, since the tests search only briefly.
    """

    def shape(line):
        return (
            " ".join(re.sub(r"([<>] )?[-+]?\d+(\.\d+)?", "#", line.replace("*", "")).split())
            .removesuffix("...")
            .strip()
        )

    shapes = [shape(it) for it in printed.splitlines()]
    shown = [it for language, text in example if language == "text" for it in text.splitlines()]
    return [line for line in shown if not any(it.startswith(shape(line)) for it in shapes)]
