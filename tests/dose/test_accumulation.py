"""Sums of doses whose right answers are known."""

import numpy as np
import pytest
from scipy.stats import norm

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.roles import Identity
from phantomfit_dose.accumulation import DosedScan, External, Region, accumulate
from phantomfit_dose.biology import Delivery
from phantomfit_dose.distribution import Dose
from phantomfit_dose.embrace import AIMS, Aim
from phantomfit_dose.intervals import CarryErrors

# 40 cc, from z = 0 to 40, so that its hottest 2 cc are 2 mm thick.
GRID = Grid(np.array([1.0, 1, 1]), 2 * np.eye(3), (25, 10, 20))
BOX = Mask(GRID, np.ones(GRID.shape, bool))
RECTUM = Region("Rectum", BOX, 3.0, Identity("organ", "rectum"))
OWN = {"Rectum": BOX}


@pytest.fixture
def rising(tmp_path):
    """One fraction, of a tenth of a Gy for each millimetre of z."""
    return Dose(InputFile.at(tmp_path), lambda p: p[:, 2] / 10, Delivery(), "", np.zeros((1, 3)))


def eqd2(gy):
    return gy * (gy + 3) / 5


def test_two_equal_fractions_through_the_identity_field_double_eqd2(rising):
    identity = Field(GRID, np.zeros((*GRID.shape, 3), np.float32))
    once = accumulate(RECTUM, [DosedScan([rising], OWN)], External())
    twice = accumulate(
        RECTUM, [DosedScan([rising], OWN), DosedScan([rising], OWN, identity.map)], External()
    )
    assert twice.histogram.gy == pytest.approx(2 * once.histogram.gy)
    d2cc = twice.totals[0]
    assert d2cc.accumulated == pytest.approx(2 * eqd2(3.8), rel=0.015)
    assert (d2cc.added, d2cc.interval) == (pytest.approx(d2cc.accumulated), None)


def test_hot_spots_that_part_sum_to_less_than_their_figures(rising):
    turned = DosedScan([rising], OWN, lambda p: [0, 0, 40] + p * [1, 1, -1])
    d2cc = accumulate(RECTUM, [DosedScan([rising], OWN), turned], External(45, 25)).totals[0]
    assert d2cc.accumulated == pytest.approx(43.2 + eqd2(3.9) + eqd2(0.1), abs=0.06)
    assert d2cc.added == pytest.approx(43.2 + 2 * eqd2(3.8), abs=0.15)


def shifted_by(sd_mm, contour_sd_mm=0.0, followed=()):
    """The errors of a carry that may be off along z, as a whole."""

    def draw(points, count, seed):
        mm = sd_mm * np.random.default_rng(seed).permutation(
            norm.ppf((np.arange(count) + 0.5) / count)
        )
        return np.broadcast_to(mm[:, None, None] * [0, 0, 1], (count, len(points), 3))

    return CarryErrors(draw, contour_sd_mm, followed, np.eye(3))


def test_the_interval_and_the_chance_are_those_of_the_carrys_error(rising):
    scan = DosedScan([rising], {}, lambda p: p - [0, 0, 10], shifted_by(2.0))
    d2cc = accumulate(RECTUM, [scan], External()).totals[0]
    # The dose rises by 0.1 Gy a millimetre.
    assert d2cc.interval == pytest.approx([eqd2(2.8 + 0.2 * z) for z in (-1.96, 1.96)], abs=0.03)
    aim = Aim("D2cc", eqd2(2.8 + 0.2), eqd2(2.8 + 0.4), above=False)
    judged = d2cc._replace(aim=aim)
    assert (judged.chance(), judged.chance(of_limit=True)) == pytest.approx((0.84, 0.98), abs=0.03)
    assert d2cc.added is None


def test_the_errors_of_two_fits_add_in_quadrature(rising):
    scan = DosedScan([rising], {}, lambda p: p - [0, 0, 10], shifted_by(1.0))
    one, two = (accumulate(RECTUM, [scan] * n, External()).totals[0].draws.std() for n in (1, 2))
    assert two / one == pytest.approx(np.sqrt(2), rel=0.1)


def test_each_scan_has_its_own_outlines_error_where_a_fit_has_followed_it(rising):
    def spread(followed, scans):
        scan = DosedScan([rising], {}, lambda p: p - [0, 0, 10], shifted_by(0.0, 1.0, followed))
        return accumulate(RECTUM, [scan] * scans, External()).totals[0].draws.std()

    assert spread([], 4) == pytest.approx(4 * spread([], 1))
    assert spread(["rectum"], 4) == pytest.approx(2 * spread([], 1), rel=0.2)


def test_a_target_that_a_grid_misses_in_part_gets_no_figure(rising):
    cut = DosedScan([rising], {}, lambda p: np.where(p[:, 2:] < 30, p, np.nan))
    d90 = accumulate(
        Region("HR-CTV", BOX, 10.0, Identity("target", "hr-ctv")), [cut], External()
    ).totals[0]
    assert (d90.figure, d90.accumulated) == ("D90", None)
    assert "misses 25.0% of HR-CTV" in rising.file.warnings[0]


def test_one_fit_that_does_not_know_its_error_leaves_the_sum_without_an_interval(rising):
    scans = [DosedScan([rising], OWN, np.asarray, it) for it in (shifted_by(1.0), None)]
    total = accumulate(RECTUM, scans, External()).totals[0]
    assert (total.interval, total.chance()) == (None, None)


def test_aims_run_each_way_and_the_worse_figure_counts():
    target, rectum = AIMS["hr-ctv"][0], AIMS["rectum"][0]
    standings = ["beyond the limit", "within the limit", "meets the aim", "above the aim"]
    assert [target.standing(gy) for gy in (84, 86, 91, 96)] == standings
    assert [rectum.standing(gy) for gy in (76, 70, 64)] == standings[:3]
    assert target.worst_standing([90.6, 89.1]) == "within the limit"
    assert rectum.worst_standing([76, 64]) == rectum.worst_standing([None, 76]) == standings[0]
    assert [aim.in_words(standings[0]) for aim in (target, rectum)] == [
        "below the minimum",
        "above the limit",
    ]
