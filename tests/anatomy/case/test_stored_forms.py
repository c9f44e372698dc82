import numpy as np
import pytest

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.case.file import read_case
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.scoring import initial_dice
from phantomfit_phantom.simulation import simulate
from tests.anatomy.stored_forms import EXACT, FORMS, store


@pytest.mark.parametrize("form", EXACT)
def test_voxel_formats_give_the_same_voxels(case, tmp_path, form):
    found = read_case(store(tmp_path, case, form))
    for organ in ORGANS:
        assert np.allclose(found.source[organ].points(), case.source[organ].points(), atol=1e-3)
        assert np.allclose(found.target[organ].points(), case.target[organ].points(), atol=1e-3)
    # A tight crop would hide whatever part of a deformed organ leaves it.
    grid = found.target["bladder"].grid
    assert (np.array(grid.shape) >= case.target_image.shape).all()


@pytest.mark.parametrize("form", sorted(set(FORMS) - set(EXACT)))
def test_contours_and_surfaces_give_the_same_organs(case, tmp_path, form):
    found = read_case(store(tmp_path, case, form))
    for masks, originals in ((found.source, case.source), (found.target, case.target)):
        for mask, original in zip(masks.values(), originals.values(), strict=True):
            assert mask.volume_cc == pytest.approx(original.volume_cc, rel=0.015)
            centres = (m.cropped().points().mean(axis=0) for m in (mask, original))
            assert np.linalg.norm(np.subtract(*centres)) < 0.3


def test_contours_give_the_same_dice_as_voxels(case, tmp_path):
    def dice(case):
        phantom = prepare(case)
        fitted = simulate(phantom, {"bladder_filling": 166}).dice
        return [*initial_dice(phantom).values(), *(fitted[organ] for organ in ORGANS)]

    assert dice(read_case(store(tmp_path, case, "rtstruct"))) == pytest.approx(dice(case), abs=0.01)
