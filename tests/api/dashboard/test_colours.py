"""The style sheet's and the organs' colours, as seen with each kind of colour blindness."""

import re
from itertools import combinations

import numpy as np
import pytest
from skimage.color import deltaE_ciede2000, rgb2lab

from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_reports import STATIC

# Machado, Oliveira and Fernandes (2009), at full severity. They act on linear RGB.
VISIONS = {
    "normal": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
SEEN_TOGETHER = [
    " ".join(ORGAN_TABLE),
    "front dominated smoothed chosen",
    "front dominated infeasible ink",
    "completed running infeasible failed cancelled",
    " ".join(f"{it}-on-dark" for it in (*ORGAN_TABLE, "compared")) + " applicator dark",
]
LEAST_DIFFERENCE = 12
COLOURS = dict(
    re.findall(r"--([\w-]+): #(\w{6});", (STATIC / "styles/base.css").read_text(encoding="utf-8"))
)
for organ in ORGAN_TABLE.values():
    COLOURS |= {organ.name: organ.colour[1:], f"{organ.name}-on-dark": organ.colour_on_dark[1:]}


def linear(code):
    rgb = np.array(list(bytes.fromhex(code))) / 255
    return np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)


def difference(first, second, vision):
    seen = np.clip([np.dot(VISIONS[vision], linear(code)) for code in (first, second)], 0, 1)
    rgb = np.where(seen <= 0.0031308, 12.92 * seen, 1.055 * seen ** (1 / 2.4) - 0.055)
    return deltaE_ciede2000(*rgb2lab(rgb))


@pytest.mark.parametrize("vision", VISIONS)
def test_colours_that_stand_together_can_be_told_apart(vision):
    pairs = (pair for group in SEEN_TOGETHER for pair in combinations(group.split(), 2))
    differences = {(a, b): difference(COLOURS[a], COLOURS[b], vision) for a, b in pairs}
    assert {pair: it for pair, it in differences.items() if it < LEAST_DIFFERENCE} == {}


def test_the_measure_catches_red_beside_green():
    assert difference("d62728", "2ca02c", "deuteranopia") < LEAST_DIFFERENCE


@pytest.mark.parametrize(
    ("text", "ground"),
    [
        ("muted", "faint"),
        ("accent", "accent-faint"),
        ("paper", "danger"),
        ("muted-on-dark", "dark"),
    ],
)
def test_the_faintest_text_has_the_contrast_of_wcag_aa(text, ground):
    dark, light = sorted(linear(COLOURS[it]) @ [0.2126, 0.7152, 0.0722] for it in (text, ground))
    assert (light + 0.05) / (dark + 0.05) >= 4.5
