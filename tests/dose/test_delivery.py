"""Every dose knows how it was delivered, or has no EQD2. Sums are judged as EMBRACE II says."""

import json

import numpy as np
import pytest

from tests.anatomy.writers import circle, item, save_dicom, write_rtstruct
from tests.dose.files import channel, write_grid, write_plan

PLAN_UID = "1.2.50"
LINE = [(0, 0, 5), (0, 0, 0), (0, 0, -5)]


def eqd2(gy, fractions, alpha_beta=3):
    return gy * (gy / fractions + alpha_beta) / (2 + alpha_beta)


def cylinder(radius, centre=(0, 0)):
    return [circle(radius, z, centre, 24) for z in range(-8, 9, 4)]


@pytest.fixture
def run(command, tmp_path):
    write_rtstruct(tmp_path / "RS.dcm", {"Bladder": cylinder(8, (0, -22)), "HR-CTV": cylinder(10)})

    def parsed(*arguments):
        done = command(*arguments, "--structures", "RS.dcm", "--json")
        if done.returncode:
            assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
            return done.stderr
        found = json.loads(done.stdout)
        return found | {it["name"]: it for it in found["structures"] + found["points"]}

    return parsed


@pytest.fixture
def grid(tmp_path):
    def write(gy, kind="PLAN", name="RD.dcm", *, beams=(), group=1, plans=(PLAN_UID,), **more):
        numbers = [item(ReferencedBeamNumber=number) for number in beams]
        groups = [item(ReferencedFractionGroupNumber=group, ReferencedBeamSequence=numbers)]
        more["ReferencedRTPlanSequence"] = [
            item(ReferencedSOPInstanceUID=uid, ReferencedFractionGroupSequence=groups)
            for uid in plans
        ]
        at = gy if callable(gy) else lambda points: np.full(len(points), float(gy))
        write_grid(tmp_path / name, at, (-45,) * 3, (31,) * 3, 3.0, DoseSummationType=kind, **more)
        return name

    return write


@pytest.fixture
def beam_plan(tmp_path):
    """Two treatment beams and one for setting up, in groups of these numbers of fractions."""

    def write(*fractions):
        beams = [item(BeamNumber=n, TreatmentDeliveryType="TREATMENT") for n in (1, 2)]
        beams.append(item(BeamNumber=3, TreatmentDeliveryType="SETUP"))
        groups = [
            item(FractionGroupNumber=number, NumberOfFractionsPlanned=count)
            for number, count in enumerate(fractions, 1)
        ]
        values = {"BeamSequence": beams, "FractionGroupSequence": groups}
        save_dicom(tmp_path / "RP.dcm", "RTPLAN", SOPInstanceUID=PLAN_UID, **values)

    return write


def point_source(gy_at_1_cm, most=np.inf):
    return lambda points: np.minimum(100 * gy_at_1_cm / np.square(points - 0.7).sum(axis=1), most)


ONE_RECORD = {"ReferencedTreatmentRecordSequence": [item()], "plans": ()}
OVERVIEW = {"PlanOverviewSequence": [item(NumberOfFractionsIncluded=28)], "plans": ()}


@pytest.mark.parametrize(
    ("planned", "gy", "kind", "more", "fractions"),
    [
        ((25,), 45, "PLAN", {}, 25),
        ((25, 5), 45, "PLAN", {}, None),
        ((25, 5), 10, "FRACTION", {"group": 2}, 5),
        ((25,), 1.8, "FRACTION", {}, None),
        ((25,), 1.8, "FRACTION_SESSION", {}, 1),
        ((25,), 45, "FRACTION_SESSION", {}, None),
        ((25,), 45, "BEAM", {"beams": (1, 2)}, 25),
        ((25,), 22, "BEAM", {"beams": (1,)}, None),
        ((25,), 1.8, "BEAM_SESSION", {"beams": (1, 2)}, 1),
        ((25,), 0.1, "CONTROL_POINT", {"beams": (1, 2)}, None),
        ((25,), 55, "MULTI_PLAN", {"plans": (PLAN_UID, "1.2.51")}, None),
        ((25,), 1.8, "RECORD", ONE_RECORD, 1),
        ((25,), 50.4, "PLAN_OVERVIEW", OVERVIEW, 28),
        ((25,), 45, "OURS", {}, None),
        ((None,), 45, "PLAN", {}, None),
        ((25,), 45, "PLAN", {"plans": ("1.2.51",)}, None),
    ],
)
def test_each_summation_type(run, grid, beam_plan, planned, gy, kind, more, fractions):
    beam_plan(*planned)
    found = run("dose", grid(gy, kind, **more))
    assert found["Bladder"]["D50"] == pytest.approx(gy)
    assert found["Bladder"]["eqd2"]["D50"] == (fractions and pytest.approx(eqd2(gy, fractions)))
    assert any("has no EQD2" in warning for warning in found["warnings"]) == (fractions is None)


def small_field(points):
    return 50 * np.exp(-np.square(points).sum(axis=1) / (2 * 9**2))


@pytest.mark.parametrize(
    ("gy", "is_one_fraction"),
    [
        (point_source(7), True),
        (point_source(30, most=60), True),
        (point_source(300), False),
        (small_field, False),
        (lambda points: np.where(np.abs(points).max(axis=1) < 12, 45.0, 1), False),
        (45, False),
    ],
)
def test_a_lone_grid_is_one_fraction_only_if_it_is_plainly_that(run, grid, gy, is_one_fraction):
    found = run("dose", grid(gy))
    assert (found["fractions"], found["technique"]) == (
        (1, "hdr") if is_one_fraction else (None, None)
    )
    assert ("one HDR fraction" if is_one_fraction else "--delivery") in found["warnings"][0]
    summed = run("accumulate", "--target-dose", "RD.dcm")
    assert is_one_fraction or "--delivery RD.dcm=" in summed


def test_the_user_states_a_delivery_a_role_and_the_model(run, grid):
    name = grid(30)
    assert run("dose", name, "--delivery", "EBRT/10")["Bladder"]["eqd2"]["D50"] == pytest.approx(36)
    settings = ("--alpha-beta", "organ=4", "--role", "hr-ctv=organ", "--alpha-beta", "bladder=2")
    found = run("dose", name, "--delivery", "pdr/2x2h", "--repair-half-time", 2, *settings)
    assert found["Bladder"]["eqd2"]["D50"] == pytest.approx(30 * (1.5 * 15 + 2) / 4)
    assert (found["HR-CTV"]["kind"], found["HR-CTV"]["alpha_beta_gy"]) == ("organ", 4)
    session = grid(1.8, "FRACTION_SESSION")
    assert run("dose", session, "--delivery", "external/25")["Bladder"]["D50"] == pytest.approx(45)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--pulses", 10**9), "at most 1000"),
        (("--fractions", 10**9), "at most 200"),
        (("--prescription", "inf"), "finite"),
        (("--pulses", 5, "--pulse-interval", "inf"), "finite"),
        (("--repair-half-time", "nan"), "more than 0"),
        (("--delivery", "external"), "external/25"),
        (("--delivery", "pdr/5000x1h"), "1 to 1000 pulses"),
        (("--delivery", "other.dcm=hdr"), "for one dose"),
        (("--role", "Bladder=liver"), "is no role"),
        (("--role", "Blader=organ"), "no such structure"),
        (("--alpha-beta", "Bladder=0"), "from 0.1 to 100"),
    ],
)
def test_a_setting_that_cannot_hold_is_refused(run, grid, flags, cause):
    assert cause in run("dose", grid(30), *flags)


def test_seeds_have_a_physical_dose_and_cannot_be_added(run, grid, tmp_path):
    seeds = {"BrachyTreatmentType": "MANUAL", "BrachyTreatmentTechnique": "PERMANENT"}
    write_plan(tmp_path / "RP.dcm", [channel(LINE, 10)], SOPInstanceUID=PLAN_UID, **seeds)
    for flags in ((), ("--fractions", 1)):
        target = run("dose", grid(145), *flags)["HR-CTV"]
        assert (target["D90"], target["eqd2"]["D90"]) == (pytest.approx(145), None)
    assert "permanent seeds" in run("accumulate", "--target-dose", "RD.dcm")


def doses(*names):
    return ("accumulate", *(word for name in names for word in ("--target-dose", name)))


@pytest.mark.parametrize(("kind", "share"), [("BEAM", 1), ("BEAM_SESSION", 1 / 25)])
def test_beams_are_added_before_eqd2_and_none_may_be_missing(run, grid, beam_plan, kind, share):
    beam_plan(25)
    first, second = (grid(gy * share, kind, f"{n}.dcm", beams=[n]) for n, gy in ((1, 20), (2, 25)))
    found = run(*doses(first, second))
    assert found["Bladder"]["D2cc"]["accumulated_gy"] == pytest.approx(43.2)
    assert not any("not of a whole plan" in warning for warning in found["warnings"])
    assert "add the dose of beam 2" in run(*doses(first))
    assert "another dose holds too" in run(*doses(first, second, first))
    assert "counted twice" in run(*doses(first, second, grid(45)))


def test_patients_are_kept_apart_without_showing_their_ids(run, tmp_path):
    write_plan(tmp_path / "other.dcm", [channel(LINE, 10)], PatientID="SECRET")
    write_plan(tmp_path / "own.dcm", [channel(LINE, 11)])
    for arguments in (("dose", "other.dcm"), doses("own.dcm", "other.dcm")):
        refusal = run(*arguments)
        assert ("patient IDs differ" in refusal, "SECRET" in refusal) == (True, False)
        assert "Bladder" in run(*arguments, "--same-patient")
    assert b"SECRET" not in (tmp_path / "accumulation.html").read_bytes()
    assert "given twice" in run(*doses("own.dcm", "own.dcm"))["warnings"][-1]


POINTS = [("A left", (20, 0, 0)), ("A right", (-21, 0, 0)), ("ICRU rectum", (0, 25, 0))]


def test_a_whole_course_is_judged_with_its_points_and_a_part_is_not(run, command, tmp_path):
    write_plan(tmp_path / "RP.dcm", [channel(LINE, 24)], points=POINTS, fractions=4)
    each = run("dose", "RP.dcm")
    whole = (*doses("RP.dcm"), "--delivery", "hdr/4")
    found = run(*whole)
    for name, point, alpha_beta in (
        ("Point A", "A right", 10),
        ("Recto-vaginal point", "ICRU rectum", 3),
    ):
        total = eqd2(45, 25, alpha_beta) + 4 * eqd2(each[point]["gy"], 1, alpha_beta)
        assert [found[name][key] for key in ("added_gy", "accumulated_gy")] == pytest.approx(
            [total] * 2
        )
    assert found["Point A"]["standing"] == "misses the aim"
    assert found["Bladder"]["D2cc"]["standing"] == "meets the aim"
    assert found["HR-CTV"]["D90"]["standing"] == "beyond the limit"
    assert {"rectum D2cc", "GTV D98"} < set(found["not_judged"])
    assert "below the minimum" in command(*whole, "--structures", "RS.dcm").stdout
    assert "below the minimum\xa0✗" in (tmp_path / "accumulation.html").read_text(encoding="utf-8")

    for flags in (("--delivery", "hdr/2"), ("--delivery", "hdr/4", "--external", 0), ()):
        part = run(*doses("RP.dcm"), *flags)
        assert not part["whole_course"]
        assert part["Bladder"]["D2cc"]["standing"] is part["HR-CTV"]["D90"]["standing"] is None


def test_one_fraction_is_a_whole_course_only_if_the_user_says_so(run, tmp_path):
    write_plan(tmp_path / "RP.dcm", [channel(LINE, 24)])
    assert not run(*doses("RP.dcm"))["whole_course"]
    assert run(*doses("RP.dcm"), "--planned-fractions", 1)["whole_course"]


def test_what_was_guessed_or_left_out_is_listed(run, tmp_path):
    names = ("CTV-T_HRadapt", "Rectum_BT1", "Bag_Bowel", "Vagina", "Rectum-CTV")
    write_rtstruct(tmp_path / "RS.dcm", dict.fromkeys(names, cylinder(10)) | {"Sigmoid": []})
    write_plan(tmp_path / "RP.dcm", [channel(LINE, 24)])
    found = run(*doses("RP.dcm"))
    assert [it["role"] for it in found["structures"]] == ["hr-ctv", "rectum", "bowel"]
    for words in (
        "Bag_Bowel is taken to be the bowel",
        ": Vagina, Rectum-CTV.",
        "Sigmoid is left out",
    ):
        assert words in " ".join(found["notes"])
    assert "D2cc" in run(*doses("RP.dcm"), "--role", "vagina=organ")["Vagina"]


@pytest.mark.parametrize("side", [11, 16, 23])
def test_a_box_along_the_axes_has_its_volume(run, grid, tmp_path, side):
    square = side / 2 * np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
    write_rtstruct(
        tmp_path / "RS.dcm", {"Box": [square + np.array([0, 0, z]) for z in range(-7, 8, 2)]}
    )
    box = run("dose", grid(lambda points: 50 + points[:, 0]))["Box"]
    assert box["volume_cc"] == pytest.approx(side**2 * 16 / 1000, rel=0.002)
    assert box["D90"] == pytest.approx(50 - 0.4 * side, abs=0.03)


@pytest.mark.posix
def test_escape_codes_in_names_do_not_reach_the_terminal(command, tmp_path):
    odd = "\x1b]0;title\x07\x1b[2J"
    names = (f"Bladder{odd}", f"HR-CTV{odd}", f"Other{odd}")
    write_rtstruct(structures := tmp_path / f"RS{odd}.dcm", dict.fromkeys(names, cylinder(10)))
    write_plan(plan := tmp_path / f"RP{odd}.dcm", [channel(LINE, 24)])
    for arguments in (
        ("inspect", structures),
        ("dose", plan, "--structures", structures, "--out", f"out{odd}"),
        ("dose", plan, "--structures", structures, "--without", "none=such"),
        ("accumulate", "--target-dose", plan, "--structures", structures),
        ("case", "init", structures, structures, plan),
        ("fit", f"case{odd}.toml"),
    ):
        done = command(*arguments)
        assert "title" in done.stdout + done.stderr
        assert not {"\x1b", "\x07"} & set(done.stdout + done.stderr), arguments
