"""The public functions, on a stored fit whose deformation is known."""

import base64
import hashlib
import io
import json
import re
import shutil

import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image
from scipy.ndimage import distance_transform_edt

import phantomfit
from phantomfit import InputError
from phantomfit_anatomy.grid import move_points
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_anatomy.writers.images import itk_image
from tests.dose.planning.implants import write_implant
from tests.phantom.known import TO_SOURCE, known, store_known, tandem_plan
from tests.printing import Printout, opened


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return phantomfit.open_fit(store_known(tmp_path_factory.mktemp("fit")))


@pytest.fixture(scope="module")
def points():
    return known().case.target["bladder"].cropped().points()[::97]


def mask_image(mask):
    return itk_image(mask.grid, mask.voxels.astype(np.uint8))


def true_transform():
    return sitk.AffineTransform(TO_SOURCE[:3, :3].ravel().tolist(), TO_SOURCE[:3, 3].tolist())


def test_points_go_from_the_target_to_the_source_and_none_is_invented(fit, points):
    errors = np.linalg.norm(fit.map_points(points) - move_points(points, TO_SOURCE), axis=1)
    assert np.median(errors) < 0.01
    by_itk = sitk.DisplacementFieldTransform(fit.field).TransformPoint(points[0].tolist())
    assert fit.map_points(points[0]) == pytest.approx(by_itk, abs=1e-3)
    assert np.isnan(fit.map_points([[0, 0, 5000]])).all()
    with pytest.raises(InputError, match="shape"):
        fit.map_points([[1, 2]])


def test_sampled_fields_scatter_as_the_uncertainty_map_says(fit, points, tmp_path):
    sure = phantomfit.open_fit(store_known(tmp_path, sd_mm=1.0))
    centre = points.mean(axis=0).tolist()
    radii, samples = sure.uncertainty, sure.sample_fields(12, seed=3)
    assert radii.GetSize() == sure.field.GetSize()
    assert radii.EvaluateAtPhysicalPoint(centre) == pytest.approx(2.8, abs=0.1)
    found = np.array([it.EvaluateAtPhysicalPoint(centre) for it in samples])
    errors = found - sure.field.EvaluateAtPhysicalPoint(centre)
    assert (len(samples), np.sqrt(np.mean(errors**2))) == (12, pytest.approx(1, abs=0.3))
    assert sure.sample_fields(5, seed=3)[1:][-1].EvaluateAtPhysicalPoint(centre) == tuple(found[4])
    with pytest.raises(InputError, match="above 0"):
        sure.sample_fields(0)
    with pytest.raises(InputError, match="refine the trial"):
        fit.sample_fields(3)


def test_a_warped_label_map_lies_on_the_target_and_keeps_its_labels(fit):
    warped = fit.warp(mask_image(known().source_masks["bladder"]) * 7)
    found = sitk.GetArrayFromImage(warped).T
    wanted = known().case.target["bladder"].on(known().field.grid).voxels
    assert set(np.unique(found)) == {0, 7}
    assert 2 * (wanted & (found > 0)).sum() / (wanted.sum() + (found > 0).sum()) > 0.95


def test_fields_transforms_and_landmarks_may_be_in_memory(fit, points, tmp_path):
    landmarks = np.hstack([points, move_points(points, TO_SOURCE)])
    shifted = true_transform()
    shifted.Translate((0, 0, 3))
    result = phantomfit.compare(fit, [fit.field, shifted], landmarks=landmarks, out=tmp_path)
    bladders = [row for row in result.table() if row["organ"] == "bladder"]
    assert [row["mean_mm"] for row in bladders] == pytest.approx([0, 3], abs=0.05)
    assert [row["passed"] for row in bladders] == [True, False]
    at_landmarks = json.loads(result.to_json())["registrations"][1]["landmarks"]["all"]
    assert at_landmarks["mean_mm"] == pytest.approx(3, abs=1e-3)
    assert not [it for it in result.warnings if "units" in it]
    assert result.files == {"validation.html": tmp_path / "validation.html"}
    assert "registration-2" in result._repr_html_()


def test_the_pictures_go_through_a_local_error_and_a_fold_and_the_page_prints(fit, tmp_path):
    grid, vectors = known().field.grid, known().field.vectors.copy()
    voxels = grid.to_world(np.indices(grid.shape).reshape(3, -1).T).reshape(vectors.shape)

    def bump(organ, shift_mm, width_mm):
        """Add an error round a voxel that is well inside the organ, and return where it is."""
        mask = known().masks[organ].on(grid).voxels
        centre = voxels[*np.unravel_index(distance_transform_edt(mask).argmax(), mask.shape)]
        squares = np.sum((voxels - centre) ** 2, axis=-1, keepdims=True)
        vectors[:] += np.exp(-squares / (2 * width_mm**2)) * shift_mm
        return centre

    # The larger error is too wide to fold, so no set of planes shows both.
    error_at, fold_at = bump("bladder", [14, 0, 0], 10), bump("rectum", [0, 0, 11], 3)
    result = phantomfit.compare(fit, itk_image(grid, vectors.astype(float)), out=tmp_path)
    maps = result.assessments[0].maps
    assert maps.largest_error.position == pytest.approx(error_at)
    assert np.linalg.norm(maps.fold.position - fold_at) < 6
    assert [np.nanmax(it) for it in maps.errors] == pytest.approx([14] * 3, abs=0.5)
    assert all(np.nanmin(it) < 0 for it in maps.jacobians)

    with opened(result.files["validation.html"]) as page:
        caption = page.locator("figcaption").first.inner_text()
        assert re.search("error, 14.0 mm in the bladder .* a fold in the rectum", caption)
        Printout(page, tmp_path / "validation.pdf").assert_tables_are_whole()
        png = base64.b64decode(page.locator("img").first.get_attribute("src").partition(",")[2])
    picture = np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))
    for pane in np.array_split(picture[: len(picture) // 2, :-120], 3, axis=1):
        assert np.all(pane == (128, 0, 38), axis=-1).sum() > 100, "the top of the colour scale"


def test_a_pair_is_made_of_an_image_in_memory(fit, tmp_path):
    synthetic = phantomfit.pair(fit, modality="MR")
    pair = phantomfit.pair(fit.folder, scan=synthetic.moving, format="mha", out=tmp_path / "pair")
    saved = sitk.ReadImage(pair.files["fixed.mha"])
    assert np.array_equal(sitk.GetArrayFromImage(saved), sitk.GetArrayFromImage(pair.fixed))
    difference = sitk.GetArrayFromImage(pair.fixed - fit.warp(synthetic.moving, fill=0))
    assert np.abs(difference).mean() < 0.01 * sitk.GetArrayFromImage(saved).mean()
    assert fit.record.sha256 in pair.files["README.txt"].read_text(encoding="utf-8")
    assert "data:image/png" in pair._repr_html_()


def test_a_dose_and_its_masks_may_be_images():
    mask = known().case.target["bladder"].cropped(4)
    image = itk_image(mask.grid, np.full(mask.grid.shape, 45, np.float32))
    masks = {"Bladder": mask_image(mask)}
    (row,) = phantomfit.dose(image, masks, delivery="external/25").table()
    assert (row["name"], row["D2cc"]) == ("Bladder", pytest.approx(45))
    assert row["eqd2_D2cc"] == pytest.approx(43.2)
    unstated = phantomfit.dose(image, masks)
    assert unstated.table()[0]["eqd2_D2cc"] is None
    assert "State it with `delivery`" in unstated.warnings[0]
    with pytest.raises(InputError, match="is no dose"):
        phantomfit.dose(masks["Bladder"], masks)


def test_a_page_has_its_provenance_and_its_plans_but_no_path(fit, tmp_path):
    (folder := tmp_path / "Roe Jane").mkdir()
    first = tandem_plan(folder / "1.dcm", "source", RTPlanLabel="F1 <a>", RTPlanDate="20260105")
    second = tandem_plan(folder / "2.dcm", RTPlanLabel="F2")
    result = phantomfit.accumulate(
        fit, source_dose=first, target_dose=[second], alpha_beta={"rectum": 4}, out=tmp_path
    )
    provenance, page = (
        result.to_dict()["provenance"],
        result.files["accumulation.html"].read_text(encoding="utf-8"),
    )
    digest = hashlib.sha256(first.read_bytes()).hexdigest()
    assert provenance["inputs"]["Dose 2"] == {"sha256": digest, "plan": "F1 <a>, of 2026-01-05"}
    assert provenance["settings"]["alpha_beta"] == {"rectum": 4}
    for words in (digest, provenance["version"], "F1 &lt;a&gt;, of 2026-01-05", "F2, undated"):
        assert words in page
    # A picture's base64 text can hold any three letters by chance.
    assert "Roe" not in re.sub(r"base64,[\w+/=]+", "", page) + json.dumps(provenance)
    assert result.table()[0].keys() >= {"structure", "figure", "accumulated_gy", "added_gy"}


def test_planning_reports_its_progress_and_can_be_cancelled(tmp_path):
    files, seen = write_implant(tmp_path), []
    plans = phantomfit.plan(*files, protocol="prostate", iterations=10, progress=seen.append)
    assert {it.kind for it in seen} >= {"warning", "note"}
    ended = [it.text for it in seen if it.kind == "last count"]
    assert ended[-2:] == ["iterations of search", "structures scored on dense points"]
    assert plans.table()[0]["seconds"] == pytest.approx(plans.dwell_times["front-01"].sum())
    assert "front-01" in plans._repr_html_()

    def is_searching(progress):
        return progress.text == "seconds of search"

    with pytest.raises(phantomfit.Cancelled):
        phantomfit.plan(*files, protocol="prostate", seconds=9999, progress=is_searching)


def test_a_cancelled_fit_resumes_and_a_case_may_be_in_memory(tmp_path):
    write_synthetic_case(tmp_path, tets=400)
    organs = {"bladder": 1, "vagina_uterus": 2}
    case = {
        side: {"file": sitk.ReadImage(tmp_path / f"{side}.nii.gz"), **organs}
        for side in ("source", "target")
    }
    case["applicator"] = {
        "file": np.loadtxt(tmp_path / "applicator.csv", delimiter=",", skiprows=1)
    }
    case["mesh"] = {"tets": 400}
    settings = {"out": tmp_path / "fit", "workers": 1, "algorithm": "random"}
    with pytest.raises(phantomfit.Cancelled):
        phantomfit.fit(case, budget=100_000, progress=lambda it: it.done > 0, **settings)
    ended = phantomfit.open_fit(tmp_path / "fit").study.ended
    fit = phantomfit.fit(case, budget=ended + 20, **settings)
    assert (fit.study.ended, fit.refined) == (ended + 20, True)
    assert phantomfit.open_fit(tmp_path / "fit").to_dict() == fit.to_dict()
    unrefined = phantomfit.open_fit(tmp_path / "fit", refined=False)
    assert unrefined.dice["bladder"] < fit.dice["bladder"]
    assert "`refined=True`" in unrefined.warnings[0]
    assert {"field.nii.gz", "report.html"} <= fit.save(tmp_path / "copy").keys()


def test_an_error_in_the_callback_reaches_the_caller(fit, tmp_path):
    def broken(progress):
        if progress.kind == "count":
            raise KeyError("mine")

    case = write_synthetic_case(tmp_path, tets=400)
    with pytest.raises(KeyError, match="mine"):
        phantomfit.fit(case, out=tmp_path / "fit", budget=100_000, workers=1, progress=broken)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: phantomfit.dose("RP.dcm", fractions=0), "`fractions` must be more than 0"),
        (lambda: phantomfit.dose("RP.dcm", fractions="two"), "`fractions` cannot be 'two'"),
        (lambda: phantomfit.dose(np.zeros((3, 3, 3))), "`path` cannot be a ndarray"),
        (lambda: phantomfit.plan(), "or else `demo=True`"),
        (lambda: phantomfit.fit("case.toml", narrow={"room": 1}), "`narrow` room=1: write the"),
        (lambda: phantomfit.accumulate("fit"), "give one `source_dose` for each fit"),
        (lambda: phantomfit.open_fit("nowhere"), "holds no study"),
    ],
)
def test_an_error_names_the_argument_and_no_flag(call, message):
    with pytest.raises(InputError, match=message) as caught:
        call()
    assert "--" not in str(caught.value)


def test_a_fit_keeps_working_from_another_working_directory(fit, tmp_path, monkeypatch):
    shutil.copytree(fit.folder, tmp_path / "fit")
    monkeypatch.chdir(tmp_path)
    opened = phantomfit.open_fit("fit")
    monkeypatch.chdir(tmp_path.parent)
    assert opened.verdict["level"] in ("good", "doubtful", "poor")
    assert "Dice" in opened._repr_html_()
