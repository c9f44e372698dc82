"""Plans and grids, as planning systems write them."""

import re

import numpy as np
import pydicom
import pytest

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Structure
from phantomfit_common.errors import InputError
from phantomfit_dose.biology import Delivery, StatedDelivery
from phantomfit_dose.distribution import read_dose
from phantomfit_dose.evaluation import point_doses
from tests.anatomy.writers import decimals, item, roi_sequences
from tests.dose.files import channel, read_tables, write_grid, write_plan, write_source

LINE = [(0, 0, 10), (0, 0, 5), (0, 0, 0)]
SECONDS = [20, 0, 10]
BESIDE = np.array([[30.0, 0, 0]])
# By the inverse-square law, which a source of 3.5 mm obeys within 1% from here.
BESIDE_GY = pytest.approx(0.1 * (20 / 10 + 10 / 9), rel=0.012)


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """Of a source that gives half as much dose towards its cable."""
    folder = tmp_path_factory.mktemp("source")
    return read_tables(write_source(folder, anisotropy=lambda _, theta: 0.5 if theta > 150 else 1))


@pytest.fixture
def read(tmp_path, tables):
    def planned(channels=None, tables=tables, **values):
        path = write_plan(tmp_path / "RP.dcm", channels or [channel(LINE, SECONDS)], **values)
        return read_dose(InputFile.at(path), tables)

    return planned


@pytest.mark.parametrize("weights", ["cumulative", "restarting", "percent"])
def test_dwell_times_come_from_weights_of_any_style(read, weights):
    dose = read([channel(LINE, SECONDS, weights=weights)], kerma=300)
    assert dose.plan.seconds == pytest.approx(SECONDS)
    assert dose.at(BESIDE)[0] == BESIDE_GY
    assert dose.file.warnings == []


def test_the_tip_lies_at_the_least_relative_position_in_any_order(read):
    forth, back = channel(LINE, [0, 10, 0]), channel(LINE, [0, 10, 0], weights="restarting")
    points = list(back.BrachyControlPointSequence)
    back.BrachyControlPointSequence = points[4:] + points[2:4] + points[:2]
    for own in (forth, back):
        ahead, behind = read([own]).at(np.array([[0.0, 0, 45], [0, 0, -35]]))
        assert ahead / behind == pytest.approx(2, rel=1e-3)


def test_a_lone_dwell_takes_its_stated_direction_or_says_that_it_has_none(read):
    lone, ends = channel([(0, 0, 0)], 10), np.array([[40.0, 0, 0], [-40, 0, 0]])
    dose = read([lone])
    assert np.ptp(dose.at(ends)) == 0
    assert "no direction" in dose.file.warnings[0]
    lone.BrachyControlPointSequence[0].ControlPointOrientation = [1.0, 0.0, 0.0]
    assert np.divide(*read([lone]).at(ends)) == pytest.approx(2, rel=1e-3)


def test_pulses_multiply_the_dose_and_the_stored_dose(read):
    shares = [0.0312, 0.0156, 0]
    points = [("A", BESIDE[0]), ("A", BESIDE[0]), ("", BESIDE[0])]
    dose = read([channel(LINE, SECONDS, pulses=40, shares=shares)], points=points, kerma=12_000)
    assert dose.delivery == Delivery(1, 40, 1.0, "pdr")
    right, halved, unstated = point_doses(dose)
    assert (right.gy / 40, right.stored_gy, right.agrees) == (BESIDE_GY, pytest.approx(12.48), True)
    assert (halved.name, halved.agrees, unstated.agrees) == ("A 2", False, None)
    (warning,) = dose.file.warnings
    assert "disagree at 1 of 3 points, where the computed dose is 2.0" in warning


def test_a_pellet_is_not_given_a_long_sources_anisotropy(read):
    dose = read([channel(LINE, [0, 10, 0])], source={"ActiveSourceLength": 0.5})
    ahead, behind = dose.at(np.array([[0.0, 0, 45], [0, 0, -35]]))
    assert ahead == pytest.approx(behind)
    assert "isotropic" in dose.file.warnings[0]


UNKNOWN = {"SourceIsotopeName": "isotope", "SourceIsotopeHalfLife": None}
COBALT = {"SourceIsotopeName": "Co-60", "SourceIsotopeHalfLife": 1925}


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"tables": None, "source": {"SourceIsotopeName": "x"}}, "generic Ir-192 .* within 3.5%"),
        ({"source": UNKNOWN}, "isotope is unknown"),
        ({"source": {"ActiveSourceLength": 5}}, "another source's"),
        ({"fractions": 4, "kerma": 1200}, "4 fractions, of which one is counted"),
        ({"kerma": 330}, "kerma of 300 µGy at 1 m, but it states 330"),
        ({"channels": [channel(LINE, SECONDS, FinalCumulativeTimeWeight=60)]}, "add up to 50%"),
    ],
)
def test_a_doubtful_plan_gets_one_warning(read, values, words):
    (warning,) = read(**values).file.warnings
    assert re.search(words, warning)


def unpaired():
    own = channel(LINE, SECONDS)
    del own.BrachyControlPointSequence[0], own.BrachyControlPointSequence[-1]
    return own


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"tables": None, "source": UNKNOWN}, "unknown isotope.* `source_tables`"),
        ({"tables": None, "source": COBALT}, "its source is Co-60"),
        ({"source": COBALT}, "of another isotope"),
        ({"source": {"SourceIsotopeName": "Co-60"}}, "half-life of 73.83"),
        ({"source": {"ReferenceAirKermaRate": 0}}, "air-kerma strength"),
        ({"BrachyTreatmentType": "LDR"}, "HDR or PDR"),
        ({"BrachyTreatmentType": "PDR"}, "lacks its number of pulses"),
        ({"ApplicationSetupSequence": []}, "for external beam, give its RTDOSE"),
        ({"FractionGroupSequence": [item(), item()]}, "2 fraction groups"),
        ({"channels": [channel(LINE, 0)]}, "no dwell position with a time"),
        ({"channels": [channel(LINE, [20, -5, 10])]}, "negative"),
        ({"channels": [unpaired()]}, "not in pairs"),
        ({"channels": [channel(LINE, 1, SourceMovementType="OSCILLATING")]}, "oscillating"),
        ({"channels": [channel(LINE, 1, pulses=3), channel(LINE, 1, 2, pulses=4)]}, "differ"),
    ],
)
def test_a_plan_that_cannot_be_computed_says_why(read, values, cause):
    with pytest.raises(InputError, match=cause):
        read(**values)


def test_a_cobalt_plan_takes_only_cobalts_tables(read, tmp_path):
    def tables(name, at_5_cm):
        return read_tables(write_source(tmp_path / name, radial=lambda r: at_5_cm ** ((r - 1) / 4)))

    assert read(source=COBALT, tables=tables("cobalt", 0.92)).at(BESIDE) > 0
    with pytest.raises(InputError, match="of another isotope"):
        read(source=COBALT, tables=tables("ytterbium", 1.17))


def ramp(points):
    return 50 + points @ [0.5, 0.25, 1]


@pytest.mark.parametrize("offsets", [[0, 2, 4, 6], [0, -2, -4, -6], [7, 8, 12, 13]])
def test_a_grids_planes_may_fall_or_be_uneven_or_absolute(tmp_path, offsets):
    path = write_grid(tmp_path / "RD.dcm", ramp, (-5, 3, 7), (6, 5, 4), offsets=offsets)
    dose, up = read_dose(InputFile.at(path)), np.sign(offsets[1])
    inside = np.array([-5, 3, 7]) + np.random.default_rng(0).random((50, 3)) * [10, 8, 6 * up]
    assert dose.at(inside) == pytest.approx(ramp(inside), rel=1e-5)
    assert np.isnan(dose.at(np.array([[0, 5, 7 - 2 * up], [7, 5, 7], [np.nan, 0, 0]]))).all()


@pytest.mark.parametrize("held", [1, 4])
def test_a_grid_learns_its_delivery_from_the_plan_beside_it(read, tmp_path, held):
    planned = read([channel(LINE, SECONDS, pulses=5)], fractions=4)
    own = [item(ReferencedSOPInstanceUID=pydicom.dcmread(tmp_path / "RP.dcm").SOPInstanceUID)]
    write_plan(tmp_path / "another.dcm", [channel(LINE, SECONDS)])
    path = write_grid(
        tmp_path / "RD.dcm",
        lambda p: held * planned.at(p),
        (-21,) * 3,
        (22, 22, 26),
        ReferencedRTPlanSequence=own,
    )
    assert read_dose(InputFile.at(path)).delivery == Delivery(held, 5, 1.0, "pdr")
    told = read_dose(InputFile.at(path), stated=StatedDelivery(None, 2, (9, 0.5)))
    assert told.delivery == Delivery(2, 9, 0.5, "pdr")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"DoseUnits": "RELATIVE"}, "relative units"),
        ({"DoseType": "EFFECTIVE"}, "export the physical dose"),
        ({"DoseGridScaling": None}, "no factor"),
        ({"GridFrameOffsetVector": [0, 2]}, "where each of its planes lies"),
        ({"GridFrameOffsetVector": [5, 7, 9, 11]}, "plane offsets"),
        ({"PixelData": bytes(16)}, "truncated"),
    ],
)
def test_a_grid_that_cannot_be_used_says_why(tmp_path, values, cause):
    path = write_grid(tmp_path / "RD.dcm", ramp, (0, 0, 0), (4, 4, 4), **values)
    with pytest.raises(InputError, match=cause):
        read_dose(InputFile.at(path))


def test_eqd2_spans_full_repair_to_none():
    assert Delivery(25).eqd2(50.0, 3) == pytest.approx(50)
    assert Delivery(25).eqd2(45.0, 10) == pytest.approx(44.25)
    assert Delivery(1, 45, 1.0).unrepaired == pytest.approx(4.20, abs=0.005)
    assert Delivery(1, 10, 100.0).eqd2(20.0, 3) == pytest.approx(Delivery(10).eqd2(20.0, 3))
    assert Delivery(2, 10, 1e-9).eqd2(14.0, 3) == pytest.approx(2 * 14)


def test_absolute_offsets_of_a_grid_that_lies_feet_first_are_the_patients_z(tmp_path):
    feet_first = {"ImageOrientationPatient": [-1, 0, 0, 0, 1, 0], "offsets": [7, 5, 3, 1]}
    path = write_grid(tmp_path / "RD.dcm", lambda p: p[:, 2], (0, 0, 7), (4, 4, 4), **feet_first)
    assert read_dose(InputFile.at(path)).at(np.array([[-2.0, 2, 2]])) == pytest.approx(2)


def moving(stops):
    """A channel along z from control points, each given as its depth and its seconds so far."""
    points = [
        item(
            ControlPointRelativePosition=depth,
            CumulativeTimeWeight=seconds,
            **({"ControlPoint3DPosition": [0, 0, 10 - depth]} if depth < 100 else {}),
        )
        for depth, seconds in stops
    ]
    total = stops[-1][1]
    return channel(LINE, total / 3, BrachyControlPointSequence=points)


def test_the_way_from_the_safe_is_left_out_and_moves_between_dwells_are_shared(read):
    stops = [
        (1200, 0),
        (10, 3),
        (10, 13),
        (5, 14),
        (5, 24),
        (2, 24.5),
        (0, 25),
        (0, 45),
        (1200, 48),
    ]
    dose = read([moving(stops)], kerma=480)
    assert dose.plan.dwells.positions[:, 2].tolist() == [0, 5, 10]
    assert dose.plan.seconds == pytest.approx([10.5, 11, 20.5])
    assert dose.file.warnings == []
    with pytest.raises(InputError, match="too long for the source's moves"):
        read([moving([(10, 0), (10, 10), (5, 20), (0, 30)])])


def test_only_the_setups_that_are_delivered_count(read):
    setups = [
        item(ApplicationSetupNumber=number, ChannelSequence=[channel(LINE, seconds)])
        for number, seconds in ((2, 100), (1, SECONDS))
    ]
    dose = read(ApplicationSetupSequence=setups)
    assert dose.at(BESIDE)[0] == BESIDE_GY
    assert "1 application setup(s) are in no fraction group" in dose.file.warnings[0]


def on_ring(mm):
    return 15 * np.column_stack([np.cos(mm / 15), np.sin(mm / 15), 0 * mm])


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("home", ["plan", "structures", None])
def test_a_lone_dwell_on_a_ring_takes_its_axis_from_the_catheter(tmp_path, tables, home, way):
    depths = np.array([0.0, 2.5, 50])
    ring, path = channel(on_ring(depths), 10), on_ring(np.arange(-5.0, 80))[::way]
    for point, depth in zip(ring.BrachyControlPointSequence, depths.repeat(2), strict=True):
        point.ControlPointRelativePosition = depth
    dataset = pydicom.dcmread(write_plan(tmp_path / "RP.dcm", [ring]))
    if home == "plan":
        catheters = item(**roi_sequences({"Ring": [path]}, kinds={"Ring": "OPEN_NONPLANAR"}))
        dataset.private_block(0x300F, "NUCLETRON", create=True).add_new(0, "SQ", [catheters])
    dataset.save_as(tmp_path / "RP.dcm")
    drawn = [Structure("Ring", line=path, interpreted_type="BRACHY_CHANNEL")] * (
        home == "structures"
    )
    dose = read_dose(InputFile.at(tmp_path / "RP.dcm"), tables, structures=drawn)
    towards_tip = (on_ring(depths - 0.01) - on_ring(depths + 0.01)) / 0.02
    assert dose.plan.dwells.axes[2] == pytest.approx(towards_tip[2] * bool(home), abs=0.02)
    assert ["its path is not known" in it for it in dose.file.warnings] == [True] * (not home)


@pytest.mark.parametrize("stored_fractions", [1, 4])
@pytest.mark.parametrize("maker", ["Nucletron", "Another"])
def test_only_oncentras_point_prescriptions_are_stored_doses(read, maker, stored_fractions):
    points = [
        item(
            DoseReferenceNumber=number,
            DoseReferenceStructureType="COORDINATES",
            DoseReferencePointCoordinates=decimals(BESIDE),
            TargetPrescriptionDose=stored_fractions * gy,
        )
        for number, gy in enumerate((0.312, 0.312, 0.5), 1)
    ]
    dose = read(DoseReferenceSequence=points, Manufacturer=maker, fractions=4)
    expected = [True, True, False] if maker == "Nucletron" else [None] * 3
    assert [point.agrees for point in point_doses(dose)] == expected


def test_a_shield_in_a_channel_or_beside_it_is_named(read):
    shielded = channel(LINE, SECONDS, ChannelShieldSequence=[item(ChannelShieldID="Tungsten")])
    block = item(BrachyAccessoryDeviceType="SHIELD", BrachyAccessoryDeviceID="Rectal block")
    setup = item(
        ApplicationSetupNumber=1, ChannelSequence=[shielded], BrachyAccessoryDeviceSequence=[block]
    )
    (warning,) = read(ApplicationSetupSequence=[setup]).file.warnings
    assert "shield (Tungsten, Rectal block)" in warning
