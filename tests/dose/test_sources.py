"""The TG-43 formalism, its compiled sum, and the user's tables."""

import numpy as np
import pytest

from phantomfit_common.errors import InputError
from phantomfit_dose.source_tables import generic
from phantomfit_dose.tg43 import Calculator, Dwells
from tests.dose.files import read_tables, write_source

# A Gy for each cGy/h per U.
ONE = Dwells(np.zeros((1, 3)), np.array([[0.0, 0, 1]]), np.array([360_000.0]))


def compiled_rate(source, along_cm, away_cm):
    points = 10 * np.column_stack([away_cm.ravel(), 0 * away_cm.ravel(), along_cm.ravel()])
    return Calculator(source).dose(ONE, points).reshape(along_cm.shape)


def shaded(r, theta):
    return round(1 - 0.4 * max(0, theta - 90) / 90 - 0.01 * r * (theta < 90), 4)


def test_the_line_source_is_the_sum_of_its_points(tmp_path):
    along, away = np.array([0, 0.3, 0.5, -2, 7.0]), np.array([0.2, 0.1, 0, 1.5, 0])
    line = np.linspace(-0.175, 0.175, 20_001)[:, None]
    summed = (1 / ((along - line) ** 2 + away**2)).mean(axis=0) / (1 / (line**2 + 1)).mean()
    source = read_tables(write_source(tmp_path))
    assert source.dose_rate(along, away) == pytest.approx(summed, rel=1e-4)
    assert compiled_rate(source, along, away) == pytest.approx(summed, rel=2e-3)


def test_g_and_f_are_looked_up_by_radius_and_by_angle_from_the_tip(tmp_path):
    plain = read_tables(write_source(tmp_path / "a"))
    source = read_tables(write_source(tmp_path / "b", 0.35, lambda r: 1.01 - r / 100, shaded))
    along, away = np.array([0, 3, -3, 0.0]), np.array([4, 0, 0, 15.0])
    beyond = 0.91 * (0.91 / 0.96)
    ratios = compiled_rate(source, along, away) / plain.dose_rate(along, away)
    assert ratios == pytest.approx([0.97, 0.98 * 0.97, 0.98 * 0.6, beyond], rel=1e-3)


def test_the_compiled_sum_follows_the_formula_for_any_axes_far_from_the_origin():
    random, source = np.random.default_rng(0), generic.generic_tables()
    axes = random.normal(size=(7, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    dwells = Dwells(random.normal(-900, 10, (7, 3)), axes, random.uniform(0, 1e5, 7))
    points = random.normal(-900, 40, (70_001, 3))
    offsets = (points[:, None] - dwells.positions) / 10
    along = np.sum(offsets * axes, axis=-1)
    away = np.linalg.norm(np.cross(offsets, axes), axis=-1)
    expected = source.dose_rate(along, away) @ dwells.exposures / 360_000
    calculator, clear = Calculator(source), np.hypot(along, away).min(axis=1) > 0.3
    assert np.abs(calculator.dose(dwells, points) / expected - 1)[clear].max() < 2e-3
    on_dwell, undefined = calculator.dose(dwells, np.array([dwells.positions[0], [np.nan, 0, 0]]))
    assert expected[clear].max() < on_dwell < np.inf
    assert np.isnan(undefined)


@pytest.mark.parametrize("name", ["gammamed-plus-hdr", "mhdr-v2"])
def test_the_published_along_away_table_holds(shared, name):
    folder = shared / "dose/sources" / name
    table = np.genfromtxt(folder / "along-away.csv", delimiter=",")
    along, away = np.meshgrid(table[1:, 0], table[0, 1:], indexing="ij")
    errors = np.abs(compiled_rate(read_tables(folder), along, away) / table[1:, 1:] - 1)
    assert np.isnan(errors).sum() == 1
    assert np.nanmax(errors) < 0.01


@pytest.mark.parametrize("name", ["gammamed-plus-hdr", "mhdr-v2", "flexisource"])
def test_the_generic_source_is_as_near_as_it_says(shared, name):
    degrees = np.arange(generic.CONE_DEG, 181 - generic.CONE_DEG)
    r, theta = np.meshgrid(np.geomspace(0.5, 10, 60), np.radians(degrees))
    place = r * np.cos(theta), r * np.sin(theta)
    real = read_tables(shared / "dose/sources" / name).dose_rate(*place)
    assert np.abs(compiled_rate(generic.generic_tables(), *place) / real - 1).max() < generic.ERROR


def rewritten(folder, change, names=("constants", "radial", "anisotropy"), encoding="utf-8"):
    write_source(folder, 0.35, lambda r: 1.01 - r / 100, shaded)
    for name in names:
        path = folder / f"{name}.csv"
        path.write_bytes(change(path.read_text(encoding="utf-8")).encode(encoding))
    return folder


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        lambda text: "Our source\n\n" + text.replace(",", "\t").upper() + "\t\t\n",
        lambda text: "\n".join(text.split("\n")[:1] + text.split("\n")[:0:-1]),
        lambda text: text.replace("_cm\nmade up,1.0,0.35", " (mm)\nmade up,1.0,3.5"),
        lambda text: text.replace("\n180,0.6,0.6,", "\n180,,-,"),
    ],
)
def test_tables_are_read_however_they_were_saved(tmp_path, change):
    clean = read_tables(rewritten(tmp_path / "clean", str))
    saved = read_tables(rewritten(tmp_path / "saved", change, encoding="utf-16"))
    for field in vars(clean).keys() - {"description"}:
        assert np.array_equal(getattr(saved, field), getattr(clean, field)), field


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("constants", "1.0,0.35", "1.0,3.5", "not in cm"),
        ("constants", "1.0,0.35", "11100,0.35", "not in cGy/h per U"),
        ("constants", "1.0,0.35", "1,0,0,35", "more values than columns"),
        ("constants", "0.35\n", "0.35\nother,1.1,0.36\n", "several rows"),
        ("constants", "active_length", "size", "needs the columns"),
        ("radial", "\n1,1.0", "\n1,1.2", "1 at 1 cm"),
        ("radial", "\n2,", "\n1,", "none twice"),
        ("radial", "\n2,", "\ntwo,", "line 5, column 1: 'two' is not a number"),
        ("radial", "\n0.25,", "\nn/a,", "line 2, column 1: 'n/a' is not a number"),
        ("anisotropy", "\n90,1.0", "\n90,0.9", "be 1 at 90°"),
        ("anisotropy", "\n180,", "\n360,", "each angle from 0° to 180°"),
        ("anisotropy", "theta_deg,0.25,0.5,1,2,5,10\n", "", "first row of radii"),
    ],
)
def test_a_faulty_table_is_named_with_its_fault(tmp_path, name, old, new, cause):
    with pytest.raises(InputError, match=f"{name}.csv: .*{cause}"):
        read_tables(rewritten(tmp_path, lambda text: text.replace(old, new), [name]))


def test_radial_columns_are_found_by_their_names(tmp_path):
    (write_source(tmp_path) / "radial.csv").write_text("g(r),note,r (cm)\n1,x,1\n0.9,,5\n")
    source = read_tables(tmp_path)
    assert (source.radii_cm.tolist(), source.radial.tolist()) == ([1, 5], [1, 0.9])


def test_a_missing_table_is_named(tmp_path):
    (write_source(tmp_path) / "radial.csv").unlink()
    with pytest.raises(InputError, match=r"has no radial\.csv"):
        read_tables(tmp_path)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("radial.csv", "\n2,1.0", "\n#DIV/0!,1.0"),
        ("radial.csv", "\n0.25,1.0", "\n#REF!,#REF!"),
        ("anisotropy.csv", "\n0,", "\n#VALUE!,"),
        ("anisotropy.csv", "\n40,", "\n#N/A,"),
    ],
)
def test_a_row_with_a_spreadsheets_error_does_not_vanish(tmp_path, name, old, new):
    path = write_source(tmp_path) / name
    path.write_text(path.read_text(encoding="utf-8").replace(old, new))
    with pytest.raises(InputError, match=r"'#.*' is not a number"):
        read_tables(tmp_path)


def test_a_unit_after_a_number_counts(tmp_path):
    path = write_source(tmp_path, length_cm="3.5 mm") / "radial.csv"
    path.write_text(path.read_text(encoding="utf-8").replace("\n0.5,", "\n5 mm,"))
    source = read_tables(tmp_path)
    assert (source.length_cm, source.radii_cm[1]) == pytest.approx((0.35, 0.5))
