"""Protocols as users write them, and the structures that they are matched to."""

import numpy as np
import pytest

from phantomfit_anatomy.roles import identify
from phantomfit_common.errors import InputError
from phantomfit_dose.embrace import AIMS, POINT_AIMS, points_named
from phantomfit_dose.plan import DosePoint
from phantomfit_dose.planning.protocols.names import match_names
from phantomfit_dose.planning.protocols.reading import read_protocol
from phantomfit_dose.planning.scoring import score
from tests.dose.planning.implants import (
    CERVIX,
    HEIGHTS,
    ORGANS,
    cylinder,
    implant_of,
    write_implant,
)

RULES = {it.key: it for name in ("prostate", "EMBRACE II") for it in read_protocol(name).rules}
OWN = '[structures.prostate]\naims = ["D90 > 100%"]\n[structures.rectum]\naims = ["D2cc < 9 Gy"]\n'


@pytest.fixture
def protocol(tmp_path):
    def written(text):
        (tmp_path / "own.toml").write_text(text, encoding="utf-8")
        return str(tmp_path / "own.toml")

    return written


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("V100 > 95%", (True, (100, False), 95, False, True)),
        ("v 100% ≥ 95,5 %", (True, (100, False), 95.5, False, True)),
        ("V12Gy <= 1 cm³", (False, (12, True), 1, True, True)),
        ("D0.1cc < 110%", (False, (110, False), 0.1, True, False)),
        ("D90% > 85 GY", (True, (85, True), 90, False, False)),
    ],
)
def test_an_aim_is_a_point_of_the_histogram(protocol, text, expected):
    rules = read_protocol(protocol(f"{OWN}[structures.other]\nAims = '{text}'")).rules
    assert rules[2].aims[0][1:6] == expected


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("[structures.a]\naims = ['D2cc < 75']", "'D2cc < 75' is no aim"),
        ("[structures.a]\naims = ['V100 > 95 Gy']", "is no aim"),
        ("[structures.a]\naims = ['D120 > 5 Gy']", "at most 100%"),
        ("[structures.a]\naim = ['D1cc < 5 Gy']", "did you mean aims"),
        ("[structures.a]\nnames = ['b']", "has no aims"),
        ("[structures.Rectum]\naims = 'D1cc < 5 Gy'", "rectum is given twice"),
        ("[structures.a]\naims = ['V80 > 95%', 'D2cc > 5 Gy']", "cannot be compared"),
        ("[points.a]\naims = ['D90 > 5 Gy']", 'as "D < 65 Gy"'),
        ("[structures.a]\naims = 'D1cc < 5 Gy'\nstart = ['9%', '8%']", "two rising doses"),
        ("dose = 'EQD2'", "must be in Gy"),
        ("dose = 'BED'", "physical"),
        ("external = '45/25'", "only with dose"),
        ("[search]\nleast_lsi = '20%'", '"-20%"'),
        ("[dwells]\nmargin_mm = nan", "from 0 to 100"),
    ],
)
def test_a_mistake_in_a_protocol_is_named(protocol, more, cause):
    with pytest.raises(InputError, match=cause):
        read_protocol(protocol(f"{more}\n{OWN}"))


@pytest.mark.parametrize(
    ("key", "names", "expected"),
    [
        ("prostate", ["PTV", "PROSTAAT", "Prostate wall"], ([1], True)),
        ("prostate", ["Prostate_US", "Prostate margin", "PTV ring"], ([0], True)),
        ("prostate", ["Prostate_US", "Prostate_MR"], ([0, 1], False)),
        ("vesicles", ["SeminalVes_L", "SVC", "SeminalVes_R"], ([0, 2], True)),
        ("vesicles", ["SV left", "SV", "SV right"], ([1], True)),
        ("urethra", ["Urètre", "Urethra PRV"], ([0], True)),
        ("bladder", ["Gall bladder", "Blase", "Bladder neck"], ([1], True)),
        ("bladder", ["Bladder", "bladder"], ([0, 1], False)),
        ("hr-ctv", ["CTV-T_IR", "CTV-T_HR", "GTV"], ([1], True)),
        ("rectum", ["Rectum-PTV", "Rectum_BT2", "CTV_Rectum"], ([1], True)),
        ("bladder", ["Bladder-CTV"], ([], True)),
        ("prostate", ["Prostate urethra"], ([], True)),
    ],
)
def test_structures_go_by_their_usual_names(key, names, expected):
    assert match_names(RULES[key], names, identify([(name, "") for name in names])) == expected


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["A1", "A2", "B1", "Applicator"], ["A1", "A2"]),
        (["Point B left", "PtA_left", "PtA_right"], ["PtA_left", "PtA_right"]),
        (["AL", "AR", "Apex"], ["AL", "AR"]),
    ],
)
def test_points_go_by_their_usual_names(names, expected):
    points = [DosePoint(name, np.zeros(3), None, "TARGET") for name in names]
    assert [it.name for it in points_named(RULES["point-a"].names, points)] == expected


def test_dwells_are_active_near_the_target_and_clear_of_the_urethra(tmp_path):
    implant, warnings = implant_of(write_implant(tmp_path))
    # The target's slabs end at 14 mm, and so does the urethra round the last needle.
    assert sorted(set(implant.positions[:, 2])) == list(range(-15, 16, 5))
    assert np.count_nonzero(implant.plan.channels[implant.active] < 6) == 6 * 7
    assert (
        np.abs(implant.positions[implant.plan.channels[implant.active] == 6, 2]).min(initial=15)
        == 15
    )
    assert implant.reference_gy == 13
    assert any("has no vesicles, bladder: their aims are left out" in it for it in warnings)
    assert any("protocol's 13 Gy" in it for it in warnings)


def test_the_indices_are_the_least_margins_in_the_protocols_units(tmp_path, protocol):
    paths = write_implant(tmp_path)
    implant, _ = implant_of(paths, prescription_gy=20)
    (plan,) = score(implant, implant.clinical[None])
    v100, _, _, d90, rectum_1cc, rectum_2cc, urethra = plan.figures
    assert plan.lci == pytest.approx(v100 - 95)
    assert plan.lsi == pytest.approx(min(15.6 - rectum_1cc, 14.8 - rectum_2cc, 22 - urethra))
    (own,) = score(implant_of(paths, protocol(OWN), prescription_gy=20)[0], implant.clinical[None])
    assert (own.lci, own.lsi) == pytest.approx((d90 - 20, 9 - rectum_2cc))


@pytest.mark.parametrize(("pulses", "unrepaired"), [(None, 1), (2, 1 + 2 ** (-1 / 1.5))])
def test_embrace_counts_every_fraction_and_external_beam(tmp_path, pulses, unrepaired):
    paths = write_implant(tmp_path, CERVIX, 1.5, pulses, points=[("A left", (20, 0, 0))])
    implant, _ = implant_of(paths, "embrace-ii", fractions=4)
    (plan,) = score(implant, implant.clinical[None])
    (gy,) = implant.dose(implant.clinical, np.array([[20.0, 0, 0]]))

    def total(gy):
        return 44.25 + 4 * gy * (unrepaired * gy / (pulses or 1) + 10) / 12

    assert plan.figures[-1] == pytest.approx(total(gy))
    assert total(implant.reference_gy) == pytest.approx(90)


FAR = {"Prostate": cylinder(5, (40, 0)), "Rectum": ORGANS["Rectum"]}


@pytest.mark.parametrize(
    ("values", "choices", "cause"),
    [
        ({"organs": {"Rectum": ORGANS["Rectum"]}}, {}, r"has no target \(prostate\).*Rectum"),
        ({"organs": ORGANS | {"Prostate": []}}, {}, "has no target"),
        ({"frame": "9.9"}, {}, "another frame of reference"),
        ({"organs": FAR}, {}, "no dwell position within 5 mm of Prostate"),
        ({"organs": ORGANS | {"rectum": cylinder(3, (0, 30))}}, {}, "structure='rectum=NAME'"),
        ({"ApplicationSetupSequence": []}, {}, "no brachytherapy plan"),
        ({}, {"names": {"liver": ["Rectum"]}}, "the protocol has only prostate"),
        ({}, {"earlier": [None]}, "need one in EQD2"),
        ({"organs": {"HR-CTV": cylinder(13)}}, {"protocol": "embrace-ii"}, "with a sparing aim"),
    ],
)
def test_what_cannot_be_planned_says_why(tmp_path, values, choices, cause):
    with pytest.raises(InputError, match=cause):
        implant_of(write_implant(tmp_path, **values), **choices)


def test_the_user_may_name_a_structure_and_a_small_one_loses_only_its_large_aim(tmp_path):
    organs = {"Boost": cylinder(13), "Rectum": cylinder(4, (0, 25))}
    implant, warnings = implant_of(write_implant(tmp_path, organs), names={"prostate": ["boost"]})
    assert [(part.name, len(part.aims)) for part in implant.parts] == [("Boost", 4), ("Rectum", 1)]
    assert any("D2cc < 74% is left out" in it for it in warnings)
    assert len(implant.plan.seconds) == 7 * len(HEIGHTS)


def test_the_embrace_protocol_has_the_aims_and_limits_that_sums_are_judged_by():
    rules = {rule.key: rule for rule in read_protocol("embrace-ii").rules}
    aims = AIMS | {key: [it.aim] for key, it in POINT_AIMS.items()}
    assert rules.keys() == aims.keys()
    for key, rule in rules.items():
        assert [it.level.value for it in rule.aims if it.counted] == [it.aim_gy for it in aims[key]]
        assert [it.level.value for it in rule.limits] == [
            it.limit_gy for it in aims[key] if it.limit_gy
        ]
