from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Mask
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.mechanics import build_model
from phantomfit_phantom.model.parameters import PARAMETERS, PLACEMENT
from phantomfit_phantom.model.placement import IDLE
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.preparation.search_ranges import search_ranges
from phantomfit_phantom.scoring import initial_dice
from phantomfit_phantom.simulation import simulate
from tests.phantom.pairs import clinical, fitted, onto_itself, two_organs, whole
from tests.studies import fits


@cache
def second_model(case):
    return prepare(replace(case, tets=600, model=2))


def between(case, low, high):
    """The case with the vagina-uterus drawn only between these shares of its height."""

    def cut(side):
        mask = side["vagina_uterus"]
        z = mask.grid.to_world(np.moveaxis(np.indices(mask.grid.shape), 0, -1))[..., 2]
        share = (z - z[mask.voxels].min()) / np.ptp(z[mask.voxels])
        kept = mask.voxels & (low <= share) & (share <= high)
        return {**side, "vagina_uterus": Mask(mask.grid, kept)}

    return replace(case, source=cut(case.source), target=cut(case.target))


@pytest.mark.parametrize(
    ("part", "case"),
    [
        ("hr-ctv", clinical),
        ("whole", whole),
        ("uterus", lambda: between(whole(), 0.45, 1)),
        ("cervix", lambda: between(whole(), 0.45, 0.65)),
    ],
)
def test_the_drawn_part_is_recognised_and_placed(part, case):
    phantom, trial, _ = fitted(case())
    assert phantom.part == part
    before = initial_dice(phantom)
    for organ in ORGANS:
        assert 1 - trial.dice[organ] < (1 - before[organ]) / 2
    # Only the rectum's volume is taken from the optional organs' targets: the rest is predicted.
    assert (
        sum(trial.dice.values()) - sum(trial.dice[it] for it in ORGANS)
        >= sum(before[it] for it in phantom.organs[2:]) - 1e-9
    )


def test_the_second_model_places_the_optional_organs_too():
    phantom = fitted(replace(clinical(), model=2))[0]
    trial = simulate(phantom, phantom.start)
    for organ, before in initial_dice(phantom).items():
        assert 1 - trial.dice[organ] < (1 - before) / 2


def test_the_case_overrules_the_part():
    assert prepare(replace(two_organs(clinical()), part="uterus")).part == "uterus"


@pytest.mark.parametrize("case", [clinical, whole])
def test_a_scan_fits_itself(case):
    phantom = prepare(onto_itself(case()))
    trial = simulate(phantom, phantom.layout.start)
    assert min(trial.dice[organ] for organ in ORGANS) > 0.96
    assert np.linalg.norm(trial.nodes - phantom.nodes, axis=1).mean() < 0.5


@pytest.mark.parametrize("case", [clinical, whole])
def test_a_parameter_of_the_second_model_has_an_effect_unless_it_is_called_idle(case):
    phantom = second_model(case())

    def loads(parameters):
        model = build_model(phantom, parameters)
        last = model.ramp[-1]
        arrays = model.young, last.rest, last.guide, last.forces, last.spring_targets
        return np.concatenate([np.ravel(it) for it in arrays])

    start = phantom.layout.start
    for it in (*PARAMETERS, *PLACEMENT):
        nudged = start[it.name] + 0.01 * (it.high - it.low)
        changed = not np.array_equal(loads(start), loads({**start, it.name: nudged}))
        assert changed == (it.name not in IDLE[phantom.part]), it.name


def test_on_a_whole_organ_the_thesiss_ten_give_the_first_models_simulation():
    phantom, ten = second_model(whole()), {"bladder_filling": 220, "padding_3": 25, "force_ap": 0.2}
    assert np.array_equal(simulate(phantom, ten).nodes, simulate(phantom.first_model(), ten).nodes)


def test_the_search_starts_from_the_masks_with_stiffness_on_a_log_scale():
    phantom = fitted(clinical())[0]
    ranges = {it.name: it for it in search_ranges(phantom)}
    target_cc = phantom.target["bladder"].volume_cc
    assert ranges["bladder_filling"].start == pytest.approx(target_cc, rel=0.1)
    assert {name for name, it in ranges.items() if it.log} >= {
        "vagina_elasticity",
        "bladder_elasticity",
    }
    for it in ranges.values():
        assert it.low <= it.initial_low <= it.start <= it.initial_high <= it.high


def test_a_bladder_fills_to_a_litre():
    phantom = fitted(clinical())[0]
    rest = build_model(phantom, {"bladder_filling": 1000}).ramp[-1].rest
    volume = tetrahedra.volumes(rest, phantom.organ_tets("bladder")).sum()
    assert volume / 1000 == pytest.approx(1000, abs=1)


def test_a_neighbour_is_pushed_aside():
    phantom, trial, _ = fitted(clinical())
    start = phantom.layout.start
    pushed = simulate(phantom, {**start, "offset_ap": start["offset_ap"] + 15})
    assert pushed.status == "completed", pushed.reason
    assert (pushed.nodes - trial.nodes)[phantom.organ_nodes("rectum"), 1].max() > 3


def test_the_layout_is_stored():
    phantom, trial, _ = fitted(clinical())
    again = Phantom.from_bytes(phantom.to_bytes())
    assert np.array_equal(simulate(again, again.layout.start).nodes, trial.nodes)


def test_an_earlier_fractions_tandem_may_run_far_beyond_the_cervix():
    case, phantom = fits.clinical()
    tandem = curve.points_at(phantom.layout.canal, np.arange(-110, 70, 5.0))
    canal = prepare(replace(case, canal=tandem)).layout.canal
    assert curve.nearest(tandem, canal)[1].max() < 1
    assert case.source["vagina_uterus"].contains(canal).mean() > 0.9
