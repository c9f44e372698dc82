"""Courses as clinics give them, each against the figures that its known motion gives."""

import json
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from playwright.sync_api import expect
from typer.testing import CliRunner

import phantomfit
from phantomfit import InputError
from phantomfit.cli import build_app
from phantomfit_anatomy.grid import move_points
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.landmarks import COLUMNS
from phantomfit_operations.course import CourseRequest, sum_course
from phantomfit_operations.courses import synthetic
from phantomfit_operations.courses.course_file import read_course_file
from phantomfit_operations.courses.pairing import with_evidence
from phantomfit_operations.courses.scans import ScanReader
from phantomfit_operations.inputs import Inputs
from phantomfit_worker.local import LocalRunner
from tests.api.dashboard.browsing import Tab, chromium, find_chromium
from tests.fixtures import require
from tests.operations.courses.making import (
    EXTERNAL,
    FIRST,
    LAST,
    QUICK,
    SECOND,
    beam,
    edited,
    figures,
    implant,
    linked,
    planned,
    scan,
    second_beam,
    true_figures,
)
from tests.printing import Printout

TOLERANCE_GY = 1.0


@pytest.fixture
def copy(done, tmp_path):
    """The finished course's export and fits, to be changed. `summed` writes no page."""
    export, out, said = linked(done.export, tmp_path / "export"), tmp_path / "out", []
    shutil.copytree(done.out / "fits", out / "fits")

    def summed(**more):
        request = CourseRequest(export, out=out, progress=said.append, **QUICK | more)
        return sum_course(request, LocalRunner())

    def correct(old, new):
        text = (out / "course.toml").read_text(encoding="utf-8")
        assert old in text
        (out / "course.toml").write_text(text.replace(old, new, 1), encoding="utf-8")

    return SimpleNamespace(
        export=export,
        out=out,
        beam=export / EXTERNAL.label,
        plan=export / LAST.label / "RP.dcm",
        implant=implant(done.export, LAST),
        said=said,
        summed=summed,
        correct=correct,
    )


def assert_true(course, *doses, tolerance=TOLERANCE_GY):
    assert figures(course) == pytest.approx(true_figures(*doses), abs=tolerance)


def redraw_beam(copy, done, names):
    """Replace the external beam's scan by one whose structures have other names."""
    shutil.rmtree(copy.beam)
    synthetic.write_external_beam(written := scan(copy.export, EXTERNAL, names))
    synthetic.write_rigid_registration(written, done.last)


def run(*words):
    words = [str(it) for it in words]
    return subprocess.run(words, capture_output=True, text=True, check=True, timeout=300)


def test_the_sum_is_the_true_one_and_a_uniform_beam_misses_the_boost(done):
    assert_true(done.course, beam(), implant(done.export, LAST))
    uniform = figures(done.course, "uniform_external_gy")
    assert figures(done.course)["Sigmoid"] > uniform["Sigmoid"] + 5
    true = true_figures(beam(), implant(done.export, LAST))
    low, high = (figures(done.course, key) for key in ("low_gy", "high_gy"))
    assert all(low[name] < gy < high[name] < low[name] + 8 for name, gy in true.items())
    assert done.course.answer.meets is None, "one fraction is no whole course"
    assert json.loads(json.dumps(done.course.to_dict()))["reference"] == "fraction-1"


def test_a_boost_is_converted_with_its_own_fractions(copy):
    second_beam(copy.beam, 3, 0.2)
    assert_true(copy.summed(), beam(), beam(3, 0.2), copy.implant)


def test_a_replan_stops_until_the_fractions_are_stated(copy):
    second_beam(copy.beam, 20, 0.8)
    with pytest.raises(InputError, match="45 fractions, so one may have replaced"):
        copy.summed()
    copy.correct('fractions = "?"', "fractions = 10")
    copy.correct('fractions = "?"', "fractions = 10")
    assert_true(copy.summed(), beam(20, 0.8), copy.implant)


def test_the_doses_of_single_beams_are_added_before_they_are_converted(copy):
    def two_beams(plan):
        plan.FractionGroupSequence[0].NumberOfBeams = 2
        plan.BeamSequence.append(synthetic.item(BeamNumber=2, RadiationType="PHOTON"))

    edited(copy.beam / "RP.dcm", two_beams)
    for number, share in ((1, 0.7), (2, 0.3)):

        def one_beam(dose, number=number, share=share):
            beams = [synthetic.item(ReferencedBeamNumber=number)]
            group = synthetic.item(ReferencedFractionGroupNumber=1, ReferencedBeamSequence=beams)
            dose.ReferencedRTPlanSequence[0].ReferencedFractionGroupSequence = [group]
            dose.DoseSummationType = "BEAM"
            dose.DoseGridScaling = round(dose.DoseGridScaling * share, 12)

        edited(copy.beam / "RD.dcm", one_beam, copy.beam / f"RD-{number}.dcm")
    (copy.beam / "RD.dcm").unlink()
    assert_true(copy.summed(), beam(), copy.implant)


def test_two_fractions_on_one_implant_count_twice(copy, done):
    edited(copy.plan, planned(2))
    assert_true(copy.summed(), beam(), implant(done.export, LAST, fractions=2))


def test_pdr_repairs_between_its_pulses(copy, done):
    def pulsed(plan):
        plan.BrachyTreatmentType = "PDR"
        for channel in plan.ApplicationSetupSequence[0].ChannelSequence:
            channel.NumberOfPulses, channel.PulseRepetitionInterval = 20, 3600
            channel.ChannelTotalTime = round(channel.ChannelTotalTime / 20, 4)

    edited(copy.plan, pulsed)
    hours = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    protraction = np.mean(0.5 ** (hours / 1.5))
    assert_true(copy.summed(), beam(), implant(done.export, LAST, protraction=protraction))


def test_a_second_plan_of_an_implant_is_never_added_in_silence(copy):
    shutil.copy(copy.plan, copy.export / "the same file")
    edited(copy.plan, lambda it: setattr(it, "RTPlanLabel", "trial"), copy.export / "trial")
    with pytest.raises(InputError, match="of one scan: were they all delivered"):
        copy.summed()
    edited(copy.export / "trial", lambda it: setattr(it, "ApprovalStatus", "REJECTED"))
    course = copy.summed()
    assert_true(course, beam(), copy.implant)
    assert "rejected" in " ".join(course.notes)
    assert "counted once" in " ".join(course.notes)


@pytest.mark.long
def test_an_mr_fraction_is_aligned_and_added_and_the_earlier_fit_is_reused(copy):
    synthetic.write_implant(scan(copy.export, SECOND, {"Bones": None}))
    course = copy.summed()
    assert_true(course, beam(), implant(copy.export, SECOND), copy.implant, tolerance=1.5)
    assert course.fitted[1].placement.method == "images"
    texts = [it.text for it in copy.said if it.text.startswith(("Fitting", "Reusing"))]
    assert [it.split()[0] for it in texts] == ["Reusing", "Fitting"]


@pytest.mark.long
def test_a_scan_without_the_target_and_an_organ_is_fitted_by_the_rest(copy, done):
    redraw_beam(copy, done, {"HR-CTV": "CTV_45", "Rectum": None})
    course = copy.summed()
    assert_true(course, beam(), copy.implant, tolerance=1.5)
    assert "without being squeezed" in " ".join(course.notes)


@pytest.mark.long
def test_a_tumour_that_has_shrunk_is_not_squeezed(copy):
    def enlarge(drawn):
        names = [it.ROIName for it in drawn.StructureSetROISequence]
        for contour in drawn.ROIContourSequence[names.index("HR-CTV")].ContourSequence:
            points = np.array(contour.ContourData, float).reshape(-1, 3)
            points += [0.4, 0.4, 0] * (points - points.mean(axis=0))
            contour.ContourData = points.round(2).ravel().tolist()

    edited(copy.beam / "RS.dcm", enlarge)
    course = copy.summed()
    assert_true(course, beam(), copy.implant, tolerance=1.5)
    assert "without being squeezed" in " ".join(course.notes)
    case = course.fits["external"].deformation.case
    source, target = (it["vagina_uterus"].volume_cc for it in (case.source, case.target))
    assert source == pytest.approx(target, rel=0.1)


def test_a_poor_fit_withholds_the_sum_and_leaves_the_added_figures(copy, done):
    redraw_beam(copy, done, {"Bladder": None})
    course = phantomfit.course(copy.export, out=copy.out, **QUICK)
    assert set(figures(course).values()) == {None}
    assert figures(course, "added_gy")["Rectum"] == pytest.approx(
        figures(done.course, "added_gy")["Rectum"]
    )
    assert not (copy.out / "eqd2.dcm").exists()
    assert "the fit of external is poor" in (copy.out / "course.html").read_text(encoding="utf-8")


def test_a_course_files_landmarks_and_settings_reach_the_case(copy, done, tmp_path):
    def pairing(to):
        shutil.copy(done.out / "course.toml", copy.out)
        copy.correct("reference =", "use_images = true\ncontour_sd_mm = 2\nreference =")
        entry = f"landmarks = {{ file = '{tmp_path / 'pairs.csv'}', to = '{to}', sd_mm = 0.5 }}"
        copy.correct('label = "external"', f'label = "external"\n{entry}')
        file = read_course_file(InputFile.at(copy.out / "course.toml"))
        with Inputs() as inputs:
            external = ScanReader(inputs, None, 1.5).read(file.scans[0])
        fitted, images = done.course.fitted[0], file.use_images and to == "fraction-1"
        reference = done.course.reference
        return with_evidence(
            fitted.pairing, external, reference, file.contour_sd_mm, use_images=images
        )

    points = np.array([[0.0, 0, 20], [10, -40, 0]])
    rows = np.hstack([LAST.from_common(points), EXTERNAL.from_common(points)])
    np.savetxt(tmp_path / "pairs.csv", rows, delimiter=",", header=",".join(COLUMNS), comments="")
    found = pairing("fraction-1")
    still = move_points(rows[:, 3:], np.linalg.inv(EXTERNAL.frame))
    assert found.case.pairs.source == pytest.approx(still, abs=0.01)
    assert (found.case.pairs.precision[0, 0, 0], found.case.contour_sd_mm) == (4, 2)
    assert "the images are not used" in found.warnings[-1], "these scans have no texture"
    assert len((other := pairing("external")).case.pairs) == 0
    assert "so they are left out" in other.warnings[-1]
    with pytest.raises(InputError, match="no scan is called 'third'"):
        pairing("third")


def test_two_patients_in_one_export_are_refused(copy):
    for file, patient in ((copy.beam / "RP.dcm", "4711"), (copy.plan, "0815")):
        identity = synthetic.item(PatientID=patient, PatientName="Doe^Jane")
        edited(file, lambda it, identity=identity: it.update(identity))
    with pytest.raises(InputError, match="more than one patient"):
        copy.summed()


def test_a_dose_without_structures_is_refused(copy):
    (copy.beam / "RS.dcm").unlink()
    with pytest.raises(InputError, match=r"RP\.dcm.*structure"):
        copy.summed()


def test_a_missing_number_of_fractions_is_asked_for(copy):
    edited(copy.beam / "RP.dcm", planned(None))
    with pytest.raises(InputError, match="does not state its number of fractions"):
        copy.summed()
    copy.correct('fractions = "?"', "fractions = 20")
    assert_true(copy.summed(), beam(20), copy.implant)


def test_corrections_are_not_replaced_when_the_export_grows(copy):
    edited(copy.beam / "RP.dcm", planned(None))
    with pytest.raises(InputError):
        copy.summed()
    copy.correct('fractions = "?"', "fractions = 20")
    second_beam(copy.beam, 3, 0.2)
    with pytest.raises(InputError, match="has your corrections"):
        copy.summed()
    assert "fractions = 20" in (copy.out / "course.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["eqd2", "registrations/external-to-fraction-1"])
def test_the_dicom_files_are_valid(done, name):
    require(shutil.which("dciodvfy"), "dicom3tools")
    found = subprocess.run(["dciodvfy", done.out / f"{name}.dcm"], capture_output=True, text=True)
    assert "Error" not in found.stderr
    assert found.returncode == 0


def test_the_dose_lies_on_the_reference_and_is_marked_as_eqd2(done):
    dose = pydicom.dcmread(done.out / "eqd2.dcm")
    assert dose.FrameOfReferenceUID == done.last.series.frame
    assert dose.DoseType == "EFFECTIVE"
    assert dose.DoseComment == "EQD2, a/b (Gy): 10 in HR-CTV, else 3"
    parts = [pydicom.dcmread(it) for it in (done.out / "doses").glob("*.dcm")]
    added = sum(it.pixel_array * float(it.DoseGridScaling) for it in parts)
    total = dose.pixel_array * float(dose.DoseGridScaling)
    stored = (total > 0) & (total < 900)  # An unknown dose is 0, and a huge one is cut off.
    assert stored.mean() > 0.8
    np.testing.assert_allclose(added[stored], total[stored], atol=0.03)


def test_plastimatch_finds_the_same_figures_in_the_dose(done, tmp_path):
    require(shutil.which("plastimatch"), "plastimatch")
    dose, masks = tmp_path / "dose.nrrd", tmp_path / "masks"
    run("plastimatch", "convert", "--input", done.out / "eqd2.dcm", "--output-dose-img", dose)
    drawn = done.export / LAST.label / "RS.dcm"
    scan = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(drawn.parent)))
    size = [3 * n for n in scan.GetSize()[:2]] + [scan.GetSize()[2]]
    spacing = [it / 3 for it in scan.GetSpacing()[:2]] + [scan.GetSpacing()[2]]
    lattice = {"--origin": scan.GetOrigin(), "--dim": size, "--spacing": spacing}
    flags = [it for flag, own in lattice.items() for it in (flag, " ".join(map(str, own)))]
    run("plastimatch", "convert", "--input", drawn, "--output-prefix", masks, *flags)
    for name, ours in figures(done.course).items():
        mask = sitk.ReadImage(next(masks.glob(f"{name}.*")))
        on_mask = sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(dose), mask))
        gy = np.sort(on_mask[sitk.GetArrayFromImage(mask) > 0])
        theirs = gy[len(gy) // 10] if name == "HR-CTV" else gy[-round(2000 / np.prod(spacing))]
        assert theirs == pytest.approx(ours, rel=0.02), name


def test_a_fit_is_exported_as_a_registration_between_the_patient_s_series(done, tmp_path):
    def export(source, target):
        words = ["export", done.out / "fits" / "external", "--kind", "masks", "--out", tmp_path]
        words += ["--source-series", done.export / source, "--target-series", done.export / target]
        CliRunner().invoke(build_app(), list(map(str, words)), catch_exceptions=False)

    with pytest.raises(InputError, match="is not the series"):
        export(LAST.label, EXTERNAL.label)
    export(EXTERNAL.label, LAST.label)
    written = pydicom.dcmread(tmp_path / "registration.dcm")
    assert written.FrameOfReferenceUID == done.last.series.frame
    frames = {it.SourceFrameOfReferenceUID for it in written.DeformableRegistrationSequence}
    assert pydicom.dcmread(done.export / EXTERNAL.label / "RD.dcm").FrameOfReferenceUID in frames


@pytest.mark.long
def test_the_viewer_opens_at_a_hot_spot_scrolls_and_prints(done, tmp_path):
    require(find_chromium(), "chromium-headless-shell")
    with chromium() as browser:
        page = (tab := Tab(browser, 60_000)).open((done.out / "course.html").as_uri())
        title, canvas = (page.locator(f".pane {it}").first for it in ("span", "canvas"))
        spots = {it.result.region.name: it.hot_spots for it in done.course.sums}
        expect(title).to_have_text(f"Axial, z = {spots['Sigmoid']['the sum'].position[2]:.1f} mm")
        text, picture = title.text_content(), canvas.screenshot()
        canvas.hover()
        page.mouse.wheel(0, 120)
        expect(title).not_to_have_text(text)
        assert canvas.screenshot() != picture
        page.get_by_role("button", name="Show").first.click()
        expect(title).to_have_text(f"Axial, z = {spots['Bladder']['the sum'].position[2]:.1f} mm")
        printout = Printout(page, tmp_path / "course.pdf")
        printout.assert_tables_are_whole()
        printout.assert_legends_have_their_colours()
    assert (tab.errors, tab.foreign_requests) == ([], [])


@pytest.mark.long
def test_plan_counts_the_course_and_leaves_out_the_plan_that_it_makes(copy, done):
    shutil.copy(done.out / "course.toml", copy.out)
    drawn = copy.plan.with_name("RS.dcm")
    settings = {"protocol": "embrace-ii", "fractions": 3, "iterations": 1}
    plans = phantomfit.plan(copy.plan, drawn, course=copy.out, **settings)
    assert any("plan that is being made" in it for it in plans.warnings)
    assert any("no uniform external beam" in it for it in plans.notes)
    assert not (copy.out / "fits" / "others").exists(), "the course's own fit serves"
    read = plans.read.implant
    sigmoid = next(it for it in read.parts if it.name == "Sigmoid")
    points = sigmoid.mask.points()[::200]
    before = read.course.background(sigmoid.rule, points)
    assert np.abs(before - beam()(points, 3)).mean() < 1


@pytest.mark.long
def test_plan_fits_the_course_to_a_new_implant(copy, done, tmp_path):
    shutil.copy(done.out / "course.toml", copy.out)
    copy.correct("delivered = true", "delivered = false")
    synthetic.write_implant(new := scan(tmp_path / "new", FIRST))
    files = new.folder / "RP.dcm", new.folder / "RS.dcm"
    settings = {"protocol": "embrace-ii", "fractions": 2, "iterations": 1, "external": 0}
    read = phantomfit.plan(*files, course=copy.out, **settings).read.implant
    rectum = next(it for it in read.parts if it.name == "Rectum")
    points = rectum.mask.points()[::200]
    before = read.course.background(rectum.rule, points)
    assert before == pytest.approx(copy.implant(FIRST.to_common(points), 3), rel=0.15, abs=0.1)
