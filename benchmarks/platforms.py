"""Runs every part of phantomfit on one system, and compares the figures with another system's.

    python benchmarks/platforms.py run FOLDER          on each system, with a folder of its own
    python benchmarks/platforms.py open FOLDER         on each system, with the other's folder
    python benchmarks/platforms.py compare ONE OTHER   on either

It needs nothing but an installed phantomfit. `open` and `compare` fail if a figure is outside its
tolerance.
"""

import csv
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import phantomfit

COMMAND = [sys.executable, "-m", "phantomfit"]
CASE = "demo/synthetic-case/case.toml"
IMPLANT = "course/synthetic-export/fraction-3"
POINTS = np.mgrid[-20:21:10, -40:21:10, 0:41:10].reshape(3, -1).T.astype(float)
# Systems round differently, so two searches diverge and may end on different trials.
TOLERANCES = {
    "The demo's Dice": 0.005,
    "The demo's field, mm": 1.0,
    "The course's D90 and D2cc, Gy": 0.5,
    "A plan's D90 and D2cc, Gy": 0.001,
    "The best LCI and LSI of planning": 0.5,
    "The mean errors of a registration, mm": 0.2,
    "The least sum of objectives of minimize": 0.05,
    "The Dice of a server's study": 0.005,
    "The D90 and D2cc of a server's job, Gy": 0.001,
}


def cli(*words: object) -> dict[str, Any]:
    """Run a phantomfit command with `--json`, and return its parsed output."""
    print("phantomfit", *words, flush=True)
    command = [*COMMAND, *map(str, words), "--json"]
    return dict(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


def two_bowls(x: np.ndarray) -> tuple[float, float]:
    """Return two test objectives: the squared distances from the origin and from (1, ..., 1)."""
    return x @ x, (x - 1) @ (x - 1)


def wait_until(condition: Callable[[], Any]) -> Any:
    """Poll `condition` until it gives a true value, and return that. Time out after 10 minutes."""
    deadline = time.monotonic() + 600
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.2)
    return found


def kill(process: "subprocess.Popen[bytes]") -> None:
    """Kill only the process itself, and fail unless it had children and they end too."""
    children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.wait()
    left = psutil.wait_procs(children, timeout=20)[1]
    print(f"Of {len(children)} children, {len(left)} are left.", flush=True)
    if left or not children:
        sys.exit(1)


def doses(result: dict[str, Any]) -> list[float]:
    """List each structure's D90 and D2cc from the result of `dose`."""
    return [it[key] for it in result["structures"] for key in ("D90", "D2cc")]


def course_gy(result: Any) -> list[float]:
    """List a course's accumulated D90 and D2cc figures, in Gy."""
    return [it["accumulated_gy"] for it in result.table() if it["figure"] in ("D90", "D2cc")]


def served() -> dict[str, list[float]]:
    """Run a study and a dose job on a new server, kill the server, and return their figures."""
    with (log := Path("serve.log")).open("wb") as file:
        server = subprocess.Popen([*COMMAND, "serve", "--port", "0"], stdout=file, stderr=file)
    try:
        link = wait_until(lambda: re.search(r"(http://[\d.:]+)\S*(pf_[\w-]+)", log.read_text()))
        with phantomfit.Client(*link.groups()) as client:
            case = client.upload_case(CASE)
            study = client.wait(client.create_study(case_id=case.id, budget=1).id)
            dice = client.trials(study.id)[0].dice or {}
            job = client.wait_for_job(client.submit_job("dose", IMPLANT).id)
    finally:
        kill(server)
    return {
        "The Dice of a server's study": list(dice.values()),
        "The D90 and D2cc of a server's job, Gy": doses(job.result or {}),
    }


def check_killed_fit() -> None:
    """Kill a fit in mid-search, resume it, and fail unless it has an unbroken run's trials."""

    def trials(folder: str) -> list[dict[str, str]]:
        with Path(folder, "trials.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        return [{key: it for key, it in row.items() if "dice" in key} for row in rows]

    words = ["fit", CASE, "--budget", "30", "--no-refine", "--out"]
    with (log := Path("killed.log")).open("wb") as file:
        fit = subprocess.Popen([*COMMAND, *words, "killed"], stdout=file, stderr=file)
    wait_until(lambda: "/30 trials" in log.read_text())
    kill(fit)
    cli(*words, "killed")
    cli(*words, "unbroken")
    if len(trials("killed")) != 30 or trials("killed") != trials("unbroken"):
        sys.exit("The resumed fit has other trials than an unbroken one.")


def run() -> None:
    """Run every part of phantomfit in the current folder, and write the figures to figures.json."""
    cli("demo", "--out", "demo")
    cli("course", "--demo", "--budget", 10, "--out", "course")
    dose = cli("dose", f"{IMPLANT}/RP.dcm", "--structures", f"{IMPLANT}/RS.dcm", "--out", "dose")
    front = cli("plan", "--demo", "--iterations", 500, "--out", "plans")["front"]
    np.savetxt("identity.txt", np.eye(4))
    errors = cli("compare", "identity.txt", "demo", "--refined", "--backward")["organs"]
    least = phantomfit.minimize(two_bowls, [(-2, 2)] * 4, objectives=2, budget=60, workers=2)
    figures = stored_figures() | served()
    figures["A plan's D90 and D2cc, Gy"] = doses(dose)
    figures["The best LCI and LSI of planning"] = [max(min(it["lci"], it["lsi"]) for it in front)]
    figures["The mean errors of a registration, mm"] = [it["mean_mm"] for it in errors.values()]
    figures["The least sum of objectives of minimize"] = [least.front.f.sum(axis=1).min()]
    Path("figures.json").write_text(json.dumps(figures))
    check_killed_fit()


def stored_figures() -> dict[str, list[float]]:
    """Read the demo's folder and the course's. Fail if the course has to fit a scan again."""
    fit, said = phantomfit.open_fit("demo"), list[phantomfit.Progress]()
    course = phantomfit.course("course/course.toml", out="course", progress=said.append)
    if any(it.text.startswith("Fitting") for it in said):
        sys.exit("The course's fits were not reused.")
    return {
        "The demo's Dice": list(fit.dice.values()),
        "The demo's field, mm": fit.map_points(POINTS).ravel().tolist(),
        "The course's D90 and D2cc, Gy": course_gy(course),
    }


def compare(one: dict[str, list[float]], other: dict[str, list[float]]) -> None:
    """Print the gaps between two sets of figures, and exit with 1 if any exceeds its tolerance."""
    gaps = {name: np.abs(np.subtract(own, other[name])).max() for name, own in one.items()}
    for name, gap in gaps.items():
        print(f"{name}: {gap:.2g} apart, with a tolerance of {TOLERANCES[name]}")
    sys.exit(not all(gap <= TOLERANCES[name] for name, gap in gaps.items()))


def main(task: str, *folders: str) -> None:
    """Carry out `run`, `open` or `compare`, as the module's usage lines describe."""

    def figures(folder: str) -> dict[str, list[float]]:
        return dict(json.loads(Path(folder, "figures.json").read_text()))

    if task == "compare":
        return compare(*map(figures, folders))
    Path(*folders).mkdir(exist_ok=True)
    os.chdir(*folders)
    if task == "run":
        return run()
    cli("fit", CASE, "--budget", 32, "--no-refine", "--out", "killed")
    return compare(stored_figures(), figures("."))


if __name__ == "__main__":
    main(*sys.argv[1:])
