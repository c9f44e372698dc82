"""From DICOM to a validated registration, through the real command."""

import gzip
import io
import json
import sqlite3
import zipfile

import pytest

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import Mask
from tests.anatomy import writers


def unpacked(data):
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return b"".join(map(archive.read, archive.namelist()))
    return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data


def test_dicom_in_and_ground_truth_out_with_nothing_of_the_patient(cli, command, case, tmp_path):
    said = []

    def run(*arguments, runner=command):
        done = runner(*arguments)
        assert done.returncode == 0, done.stderr
        said.append(done.stdout + done.stderr)
        return done.stdout

    for side, masks in (("source", case.source), ("target", case.target)):
        bladder, uterus = (writers.contours_of(mask) for mask in masks.values())
        structures = {"BLADDER": bladder, "Uterus": uterus, "Zzyzx's rectum": []}
        structures["Tandem"] = [case.applicator]
        writers.write_rtstruct(tmp_path / side, structures, kinds={"Tandem": "OPEN_NONPLANAR"})
    run("case", "init", "source", "target")
    with (tmp_path / "case.toml").open("a") as stream:
        stream.write("[mesh]\ntets = 1200\n")
    checked = json.loads(run("case", "check", "case.toml", "--json"))
    assert checked["organs"]["bladder"]["source_cc"] == pytest.approx(101, abs=2)
    assert (tmp_path / "case-check.png").is_file()
    fixed = [f"--fix=force_{axis}=0" for axis in ("lr", "ap", "si")]
    named = (tmp_path / "case.toml").rename(tmp_path / "Zzyzx.toml")
    options = ["--budget", 2, "--workers", 1, "--out", "fit", "--json", *fixed]
    fit = json.loads(run("fit", named, *options, runner=cli))
    assert json.loads(run("export", "fit", "--kind", "scene", "--json"))["metrics"] is None
    assert "no trial 5" in command("export", "fit", "--trial", 5).stderr
    export = json.loads(run("export", "fit", "--json"))
    report = json.loads(run("compare", export["files"]["field"], "fit", "--json"))
    assert report["trial"] == export["trial"] == fit["best_trial"]
    assert export["metrics"] == fit["best_trial_metrics"]
    assert "Folded voxels" in run("compare", "fit", export["files"]["field"])
    for organ, errors in report["organs"].items():
        assert errors["max_mm"] < 0.01
        assert errors["folded_share"] == 0
        assert errors["rigid_mean_mm"] > 2
        assert 0 < export["metrics"][organ]["hd95_mm"] < 40

    kept = [unpacked(path.read_bytes()) for path in (tmp_path / "fit").rglob("*.*")]
    with sqlite3.connect(tmp_path / "fit/phantomfit.db") as database:
        kept += map(unpacked, database.execute("SELECT archive, phantom FROM cases").fetchone())
    everything = b"".join(kept) + "".join(said).encode()
    for secret in ("Zzyzx", "Quilla", *writers.PATIENT.values()):
        assert secret.encode() not in everything


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["nowhere"], "holds no study"), ([], "holds no study"), (["--kind", "x"], "unknown export")],
)
def test_export_refuses_in_one_line_and_creates_nothing(command, tmp_path, arguments, cause):
    done = command("export", *arguments)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert cause in done.stderr
    assert not list(tmp_path.iterdir())


def test_init_asks_where_it_is_unsure_and_overwrites_nothing(command, case, case_file, tmp_path):
    files = [case_file.with_name(n) for n in ("source.nii.gz", "target.nii.gz", "applicator.csv")]
    done = command("case", "init", *files)
    assert "Fill in source.bladder, source.vagina_uterus" in done.stdout
    assert "exists already" in command("case", "init", *files).stderr
    done = command("case", "init", *files, "--force", answers="7\n1\n2\n1\n2\n")
    assert "from the list" in done.stdout
    assert read_case(tmp_path).source["bladder"].volume_cc == case.source["bladder"].volume_cc


def test_init_joins_the_parts_in_a_folder_of_masks(command, case, case_file, tmp_path):
    (folder := tmp_path / "masks").mkdir()
    bladder, whole = case.source.values()
    lower = whole.voxels.copy()
    lower[:, :, 30:] = False
    parts = {"Bladder": bladder, "vagina": Mask(whole.grid, lower)}
    parts["UTERUS"] = Mask(whole.grid, whole.voxels & ~lower)
    for name, mask in parts.items():
        image = writers.itk_image(mask.grid, mask.voxels.astype("u1"))
        writers.sitk.WriteImage(image, folder / f"{name}.nii.gz")
    target = writers.write_slicer(tmp_path / 'a"b.seg.nrrd', case.target)
    done = command("case", "init", folder, target, case_file.with_name("applicator.csv"))
    assert "Which is" not in done.stdout
    assert read_case(tmp_path).source["vagina_uterus"].volume_cc == pytest.approx(whole.volume_cc)
