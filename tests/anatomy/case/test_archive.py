import csv
import dataclasses
import io

import numpy as np
import pytest

from phantomfit_anatomy.case import ORGANS, Case
from phantomfit_anatomy.case.archive import case_digest, case_from_bytes, case_to_bytes
from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_anatomy.writers.csv_text import csv_text
from phantomfit_common.errors import InputError


@pytest.fixture
def case():
    rng = np.random.default_rng(0)
    grid = Grid(np.array([1.0, 2, 3]), np.diag([1.0, 0.9, 2]), (5, 6, 7))
    source, target = ({o: Mask(grid, rng.random(grid.shape) < 0.5) for o in ORGANS} for _ in "st")
    return Case(source, target, rng.random((4, 3)), rng.random((3, 3)), target_image=grid)


def test_a_case_survives_storage(case):
    stored = case_from_bytes(case_to_bytes(case))
    assert case_digest(stored) == case_digest(case)
    assert np.array_equal(stored.target["bladder"].voxels, case.target["bladder"].voxels)
    assert np.array_equal(stored.canal, case.canal)
    assert stored.source_image is None
    assert stored.target_image.shape == (5, 6, 7)


def version_of(data):
    return int(np.load(io.BytesIO(data))["version"])


def test_only_a_case_with_optional_organs_or_a_part_needs_version_2(case):
    assert version_of(case_to_bytes(case)) == 1
    assert case_digest(case) == "bdb850807c31910d7aba6f936fc78f561e11ff0e5b3ec36cf36d12a634329cc6"
    source, target = (
        {**masks, "sigmoid": masks["bladder"]} for masks in (case.source, case.target)
    )
    for changes in ({"part": "hr-ctv"}, {"source": source, "target": target}):
        changed = dataclasses.replace(case, **changes)
        stored = case_from_bytes(data := case_to_bytes(changed))
        assert version_of(data) == 2
        assert (stored.organs, stored.part) == (changed.organs, changed.part)
        assert case_digest(stored) == case_digest(changed) != case_digest(case)


def test_only_a_finer_mesh_needs_version_3(case):
    data = case_to_bytes(dataclasses.replace(case, refine_tets=50_000))
    assert (version_of(data), case_from_bytes(data).refine_tets) == (3, 50_000)


def test_every_part_of_a_case_counts_in_its_digest(case):
    changes = {
        "source": case.target,
        "target": case.source,
        "applicator": case.applicator + 0.01,
        "canal": None,
        "transform": -case.transform,
        "tets": 999,
        "source_image": case.target_image,
        "target_image": None,
        "part": "cervix",
        "refine_tets": 50_000,
        "bones": {"source": case.source["bladder"]},
        "body": {"target": case.source["bladder"]},
        "model": 2,
        "pairs": PointPairs.of("landmarks", case.applicator, case.applicator, np.eye(3)),
        "contour_sd_mm": 2.0,
    }
    assert {*changes, "ring"} == {field.name for field in dataclasses.fields(Case)}
    for name, value in changes.items():
        assert case_digest(dataclasses.replace(case, **{name: value})) != case_digest(case)


def test_damaged_and_newer_archives_are_refused(case):
    with pytest.raises(InputError, match="damaged"):
        case_from_bytes(case_to_bytes(case)[:-40])
    newer = io.BytesIO()
    np.savez(newer, version=6)
    with pytest.raises(InputError, match="upgrade"):
        case_from_bytes(newer.getvalue())


@pytest.mark.parametrize("name", ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1", " =1", "a;=1", "a\n=1"])
@pytest.mark.parametrize("separator", ",;\t")
def test_names_stay_text_in_a_spreadsheet(name, separator):
    text = csv_text([name], [[name]])
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
    assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)


def test_numbers_stay_numbers_in_a_spreadsheet():
    text = csv_text("abcd", [[np.float64(-0.5), -3, None, float("nan")]])
    assert text == "a,b,c,d\r\n-0.5,-3,,\r\n"
