"""From DICOM to a validated registration, through the real command."""

import gzip
import io
import json
import sqlite3
import zipfile

import pytest

from tests.anatomy import writers

pytestmark = pytest.mark.long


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
    assert report["convention"].endswith("LPS millimetres, from target points to source points")
    (tmp_path / "still.txt").write_text("1 0 0 0\n0 1 0 0\n0 0 1 0")
    assert "--backward" in command("compare", "still.txt", "fit").stderr
    still = json.loads(run("compare", "still.txt", "fit", "--backward", "--ras", "--json"))
    assert still["convention"].startswith("a matrix in RAS millimetres, from target")
    bladder = still["organs"]["bladder"]
    assert bladder["mean_mm"] == pytest.approx(bladder["rigid_mean_mm"])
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
