"""Records what a release stores, exports and simulates, as data for the tests of later ones.

Run it in a checkout of that release, whose code then does all the work:

    PYTHONPATH=. python /path/to/tests/releases/record.py /path/to/tests/data/COMMIT

That Python must have the release installed, or its packages' folders in `PYTHONPATH`.
"""

import gzip
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

import phantomfit
from phantomfit import Client
from phantomfit_anatomy.synthetic import write_synthetic_case
from tests.anatomy.writers import write_rtstruct
from tests.dose.files import channel, write_plan
from tests.dose.planning.implants import ORGANS
from tests.services import Background, Postgres, Redis, free_port, wait_for

TETS = 200
# The initial design. The batch that follows it is the optimizer's own.
BUDGET, MORE = 20, 10
BLOCKS = 4
_LARGE = ("*.png", "*.html", ".*", "field.*", "jacobian.*", "*.vtu")


def field_summary(path):
    """A field in a few hundred numbers, to which every voxel adds: means over blocks, and more."""
    image = sitk.ReadImage(path)
    vectors = sitk.GetArrayFromImage(image)
    blocks = [vectors]
    for axis in range(3):
        blocks = [part for block in blocks for part in np.array_split(block, BLOCKS, axis)]
    return {
        "grid": [*image.GetSize(), *image.GetOrigin(), *image.GetSpacing(), *image.GetDirection()],
        "means": _rounded([block.mean(axis=(0, 1, 2)) for block in blocks]),
        "deviations": _rounded([np.linalg.norm(block.std(axis=(0, 1, 2))) for block in blocks]),
        "voxels": _rounded(vectors.reshape(-1, 3)[:: vectors.size // 3 // 100]),
    }


def _rounded(values):
    return np.round(values, 5).ravel().tolist()


def _phantomfit(*arguments, env=None):
    command = [sys.executable, "-m", "phantomfit", *map(str, arguments)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | (env or {}))
    return done.stdout.decode()


def _write_cases(out):
    """The synthetic pelvis, and the same with only its cervix drawn and a shorter applicator."""
    write_synthetic_case(out / "whole", tets=TETS)
    shutil.copytree(out / "whole", out / "cervix")
    rows = (out / "whole/applicator.csv").read_text(encoding="utf-8").splitlines()
    (out / "cervix/applicator.csv").write_text("\n".join(rows[:22]) + "\n")
    for side, centre in (("source", (0, 25, 72)), ("target", (0, 26, 74))):
        image = sitk.ReadImage(path := out / "cervix" / f"{side}.nii.gz")
        where = sitk.PhysicalPointSource(
            sitk.sitkVectorFloat64,
            *(image.GetSize(), image.GetOrigin(), image.GetSpacing(), image.GetDirection()),
        )
        far = np.linalg.norm(sitk.GetArrayFromImage(where) - centre, axis=-1) > 21
        labels = sitk.GetArrayFromImage(image)
        cut = sitk.GetImageFromArray(np.where(far & (labels == 2), 0, labels).astype(np.uint8))
        cut.CopyInformation(image)
        sitk.WriteImage(cut, path, useCompression=True)


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _dump(model):
    return model.model_dump(mode="json")


def _outcomes(trials):
    keys = {"number", "state", "parameters", "objectives"}
    return [trial.model_dump(mode="json", include=keys) for trial in trials]


def _record_study(client, study_id, scratch):
    study, trials = client.study(study_id), client.trials(study_id)
    number = client.front(study_id).best_trial if study.chosen_trial is None else study.chosen_trial
    (scratch / "field.nii.gz").write_bytes(client.export_trial(study_id, number, "field"))
    return {
        "study": _dump(study),
        "case": _dump(client.case(study.case_id)),
        "trials": [_dump(trial) for trial in trials],
        "exported": number,
        "field": field_summary(scratch / "field.nii.gz"),
        "metrics": _dump(client.metrics(study_id, number)),
    }


def _extension(client, study_id):
    before = len(client.trials(study_id))
    client.extend(study_id, client.study(study_id).budget + MORE)
    client.wait(study_id)
    return _outcomes(client.trials(study_id)[before:])


def _record_folder(out, scratch):
    folder = scratch / "fit"
    _phantomfit(
        "fit", out / "cervix/case.toml", "--budget", BUDGET, "--workers", 1, "--out", folder
    )
    # The pictures, the report and the field are large, and `fit` writes them anew.
    shutil.copytree(folder, out / "folder", ignore=shutil.ignore_patterns(*_LARGE))
    token = _phantomfit("token", "create", "x", env={"PHANTOMFIT_DATA_DIR": str(folder)}).strip()
    port = free_port()
    server = Background(
        ("serve", folder, "--port", port, "--workers", 1), dict(os.environ), scratch / "a.log"
    )
    try:
        server.wait_for_log("#token=")
        with Client(f"http://127.0.0.1:{port}", token) as client:
            return _record_study(client, 1, scratch) | {"extension": _extension(client, 1)}
    finally:
        server.end(signal.SIGTERM)


def _record_database(out, scratch, postgres, redis):
    url, port = postgres.new_database(), free_port()
    env = {"PHANTOMFIT_DATABASE_URL": url, "PHANTOMFIT_BROKER_URL": redis.url}
    _phantomfit("db", "upgrade", env=env)
    token = _phantomfit("token", "create", "physicist", env=env).strip()
    commands = ("serve", "--port", port), ("worker", "--slots", 1)
    env["PYTHONPATH"] = os.environ["PYTHONPATH"]
    running = [Background(it, env, scratch / f"{it[0]}.log") for it in commands]
    try:
        with Client(f"http://127.0.0.1:{port}", token) as client:
            wait_for(lambda: _listens(port), "the server")
            whole, cervix = (client.upload_case(out / it, it).id for it in ("whole", "cervix"))
            client.create_study(case_id=whole, name="whole organ", budget=BUDGET, seed=1)
            ranges = {"fixed": {"force_lr": 0}, "bounds": {"bladder_filling": (120, 300)}}
            client.create_study(case_id=cervix, name="cervix", budget=BUDGET, seed=2, **ranges)
            client.wait(1), client.wait(2)
            client.request("POST", "/v1/studies/1/smooth-front", json={"simulations": 6})
            client.wait(1)
            client.choose(1, client.front(1).items[0].number, "best at the bladder")
            record = {
                "token": token,
                "studies": [_record_study(client, it, scratch) for it in (1, 2)],
                "smooth_front": client.request("GET", "/v1/studies/1/smooth-front").json(),
            }
            dump = [postgres.bin / "pg_dump", "--no-owner", "--no-privileges", url]
            sql = subprocess.run(dump, check=True, stdout=subprocess.PIPE).stdout
            (out / "postgresql.sql.gz").write_bytes(gzip.compress(sql, mtime=0))
            for own in record["studies"]:
                own["extension"] = _extension(client, own["study"]["id"])
            return record
    finally:
        for command in running:
            command.end(signal.SIGTERM)


def tune_arguments(data, folder, budget):
    files = (data / "implant/RP.dcm", data / "implant/RS.dcm", "--protocol", "prostate")
    return "tune", *files, "--workers", 1, "--budget", budget, "--out", folder


def _record_tuning(out, scratch):
    """A tuning folder. Its size grows with the dwells, so the implant has only four."""
    (out / "implant").mkdir()
    write_rtstruct(out / "implant/RS.dcm", ORGANS, "1.2.3")
    needles = [channel([(x, 0, 5), (x, 0, -5)], 20, n) for n, x in enumerate((7, -7), 1)]
    write_plan(out / "implant/RP.dcm", needles)
    _phantomfit(*tune_arguments(out, scratch / "tune", BUDGET))
    # The page and the plans are large, and `tune` writes them anew.
    left_out = shutil.ignore_patterns("plans", "*.html", ".*")
    shutil.copytree(scratch / "tune", out / "tuning", ignore=left_out)
    _phantomfit(*tune_arguments(out, scratch / "tune", BUDGET + MORE))
    return {"extended_front": json.loads((scratch / "tune/front.json").read_text(encoding="utf-8"))}


def bowls(point):
    """The function of the saved result."""
    shift = {"left": 0.0, "right": 0.5}[point["side"]] + point["count"] / 10
    return (point["x"] - shift) ** 2, (point["x"] - 1) ** 2


def _record_result(out):
    variables = {
        "x": phantomfit.Real(0.01, 2, log=True),
        "count": phantomfit.Integer(0, 5),
        "side": phantomfit.Categorical(["left", "right"]),
    }
    result = phantomfit.minimize(bowls, variables, objectives=2, budget=BUDGET, seed=3)
    result.save(out / "result.json")
    return {"table": result.table()}


def main(out):
    with tempfile.TemporaryDirectory() as name, Postgres() as postgres, Redis() as redis:
        scratch = Path(name)
        # Workers store their host's name, which is none of the tests' business.
        (scratch / "sitecustomize.py").write_text(
            "import socket\nsocket.gethostname = 'node'.lower"
        )
        os.environ["PYTHONPATH"] = os.pathsep.join(
            [name, str(Path.cwd()), os.environ["PYTHONPATH"]]
        )
        _write_cases(out)
        record = {
            "folder": _record_folder(out, scratch),
            "database": _record_database(out, scratch, postgres, redis),
        }
        if hasattr(phantomfit.Result, "save"):  # Since f2051f5.
            record |= {"tuning": _record_tuning(out, scratch), "result": _record_result(out)}
    (out / "record.json.gz").write_bytes(gzip.compress(json.dumps(record).encode(), mtime=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
