"""Prints a page with real Chromium, and reads the PDF back with poppler."""

import io
import re
import shutil
import subprocess
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from PIL import Image

from tests.api.dashboard.browsing import Tab, chromium, find_chromium
from tests.fixtures import require

PIXELS_PER_POINT = 2
RIGHT_MARGIN = 595.3 - 12 / 25.4 * 72
"""Where the text of an A4 page must end, in points."""
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


class Word(NamedTuple):
    """A printed word, with its box in points from the top left corner of its sheet."""

    text: str
    sheet: int
    left: float
    top: float
    right: float
    bottom: float

    @property
    def x(self):
        return (self.left + self.right) / 2

    @property
    def y(self):
        return (self.top + self.bottom) / 2


class Printout:
    """A page on A4 paper, with the browser's default of leaving out backgrounds."""

    def __init__(self, page, path):
        require(shutil.which("pdftotext"), "poppler-utils")
        page.pdf(path=path, format="A4")
        self._page, self._path, self._sheets = page, path, {}
        boxes = ElementTree.fromstring(_output("pdftotext", "-bbox", path, "-"))
        self.words = [
            Word(it.text, number, *(float(it.get(key)) for key in ("xMin", "yMin", "xMax", "yMax")))
            for number, sheet in enumerate(boxes.iterfind(".//{*}page"), 1)
            for it in sheet
        ]

    def pixels(self, sheet, left, top, right, bottom):
        """Give the colours (n, 3) within a box that is measured in points."""
        if sheet not in self._sheets:
            flags = "-r", 72 * PIXELS_PER_POINT, "-f", sheet, "-l", sheet
            self._sheets[sheet] = Image.open(io.BytesIO(_output("pdftoppm", *flags, self._path)))
        box = [round(it * PIXELS_PER_POINT) for it in (left, top, right, bottom)]
        return np.asarray(self._sheets[sheet].crop(box), int).reshape(-1, 3)

    def assert_tables_are_whole(self):
        """Every number of every table is printed in one piece, legibly and within the margins."""
        cells = self._page.locator("td:visible").all_inner_texts()
        wanted = Counter(_NUMBER.findall(" ".join(cells)))
        legible = [it.text for it in self.words if it.bottom - it.top > 5]
        assert wanted
        assert not wanted - Counter(_NUMBER.findall(" ".join(legible)))
        assert [it for it in self.words if it.right > RIGHT_MARGIN + 1] == []

    def assert_legends_have_their_colours(self):
        keys = self._page.locator(".legend i").evaluate_all(
            "all => all.map(it => [it.parentNode.textContent, getComputedStyle(it).color])"
        )
        assert keys
        for text, colour in keys:
            wanted = [int(it) for it in re.findall(r"\d+", colour)]
            swatches = (
                self.pixels(it.sheet, it.left - 12, it.top, it.left - 4, it.bottom)
                for it in self.words
                if it.text == text.split()[0]
            )
            assert any((np.abs(it - wanted).max(axis=1) < 8).any() for it in swatches), text


@contextmanager
def opened(path):
    """Open a file in a browser of its own, for a test that has none."""
    require(find_chromium(), "chromium-headless-shell")
    with chromium() as browser:
        tab = Tab(browser, 60_000)
        yield tab.open(path.as_uri())
    assert (tab.errors, tab.foreign_requests) == ([], [])


def _output(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, check=True).stdout
