"""Measures how long Chromium takes to draw a study of many trials, and an idle poll's traffic.

python -m benchmarks.dashboard [--trials 10000]

The trials' scores are made up and written straight into the database. The case is the synthetic
pelvis at full size, and its best trial has a simulated shape.
"""

import argparse
import signal
import statistics
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
from sqlalchemy import insert, update

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_phantom.model.parameters import ALL_PARAMETERS
from phantomfit_phantom.simulation import simulate
from phantomfit_studies.life_cycle import control
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage import cases, queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.storage.storable import pack_nodes
from phantomfit_studies.storage.summaries.samples import shown_trials
from phantomfit_studies.storage.tables import ResultRow, StudyRow, TrialRow
from tests.api.dashboard.browsing import Tab, chromium
from tests.api.serving import signed_in
from tests.services import Background

SLOTS = 40
LOADS = 4

# Resolves to the milliseconds since navigation began, once the whole page has been painted.
WHEN_DRAWN = """
window.drawn = new Promise((resolve) => {
  const check = () => {
    const charts = document.querySelectorAll(".plot[data-drawn=true]").length === 4;
    const rest = [".viewer .key.fitted", ".trials td"].every((it) => document.querySelector(it));
    if (charts && rest) requestAnimationFrame(() => setTimeout(() => resolve(performance.now())));
    else requestAnimationFrame(check);
  };
  check();
});
"""


def made_up_trials(study_id: int, count: int) -> list[dict[str, object]]:
    """Make up the database rows of `count` ended trials, as if they had run on `SLOTS` slots."""
    random = np.random.default_rng(0)
    clocks = np.full(SLOTS, time.time() - 1800 * count / SLOTS)
    rows = []
    for number in range(count):
        unit = random.uniform(size=len(ALL_PARAMETERS))
        state = random.choice(["completed", "infeasible", "failed"], p=[0.92, 0.078, 0.002])
        misfit = (0.3 * (unit[9] - 0.35) ** 2 + 0.1 * unit[5] ** 2) + random.exponential(0.01, 2)
        slot, seconds = int(clocks.argmin()), random.uniform(900, 2100)
        clocks[slot] += seconds
        rows.append(
            {
                "study_id": study_id,
                "number": number,
                "revision": number + 2,
                "batch": number // 10,
                "origin": "algorithm",
                "parameters": {
                    it.name: it.low + share * (it.high - it.low)
                    for it, share in zip(ALL_PARAMETERS, unit.tolist(), strict=True)
                },
                "point_digest": str(number),
                "state": str(state),
                "objectives": (
                    misfit + 0.06 + 0.15 * np.array([unit[4], 1 - unit[4]]) ** 2
                ).tolist()
                if state == "completed"
                else None,
                "reason": None if state == "completed" else "made up for the benchmark",
                "seconds": seconds,
                "worker": f"node-{slot // 4 + 1}",
                "slot": slot % 4,
                "attempts": 1,
                "queued_at": clocks[slot] - seconds,
                "started_at": clocks[slot] - seconds,
                "ended_at": clocks[slot],
            }
        )
    return rows


def fill(database: Database, folder: Path, count: int) -> int:
    """Store a completed study of the synthetic case with `count` made-up trials. Return its id."""
    case_id = cases.add_case(database, read_case(write_synthetic_case(folder)), "benchmark").id
    study = control.create_study(database, StudySpec(case_id=case_id, budget=count))
    rows = made_up_trials(study.id, count)
    ended = {"state": "completed", "revision": count + 2, **Counter(it["state"] for it in rows)}
    with database.write() as session:
        session.execute(insert(TrialRow), rows)
        session.execute(update(StudyRow).values(ended))
    # Only the trials that a page or a report may draw get a mesh, and all get the same one.
    done = [it for it in queries.list_trials(database, study.id) if it.objectives]
    shown = {it.id for it in shown_trials(database, queries.get_study(database, study.id))}
    best = sorted((it for it in done if it.id in shown), key=lambda it: sum(it.objectives))[:300]
    drawn = {it.id for it in (*best, *queries.front_of(done))}
    nodes = pack_nodes(simulate(cases.load_phantom(database, case_id), {}).nodes)
    with database.write() as session:
        session.add_all(ResultRow(trial_id=it, details={}, nodes=nodes) for it in drawn)
    return study.id


def cpu_seconds() -> float:
    """Return the CPU time so far of this process's descendants: the browser and the server."""
    return sum(sum(it.cpu_times()[:2]) for it in psutil.Process().children(recursive=True))


def measure(database: Database, url: str, token: str, study_id: int) -> None:
    """Load the study page several times, and print the drawing times and an idle poll's size."""
    times = []
    with chromium() as browser:
        for load in range(LOADS):
            # Use a new revision and a new profile, so that no cache holds the trials or the files.
            with database.write() as session:
                session.execute(update(StudyRow).values(revision=StudyRow.revision + 1))
            tab = Tab(browser, 120_000)
            page = tab.page
            page.add_init_script(
                f"sessionStorage.setItem('phantomfit-token', '{token}');{WHEN_DRAWN}"
            )
            before = cpu_seconds()
            tab.open(f"{url}/#/studies/{study_id}")
            times.append(page.evaluate("window.drawn") / 1000)
            used = cpu_seconds() - before
            page.wait_for_selector(".importance table")
            complete = page.evaluate("performance.now()") / 1000
            page.get_by_text("cc, target").first.wait_for()
            print(
                f"load {load + 1}: charts, table and anatomy in {times[-1]:.2f} s "
                f"({used:.2f} CPU s of browser and server); importance by {complete:.2f} s"
            )
            if load == LOADS - 1:
                sizes = page.wait_for_event("request").sizes()
            assert not tab.errors, tab.errors
            page.context.close()
    usual = statistics.median(times[1:])
    print(f"first load after the server started {times[0]:.2f} s, then {usual:.2f} s")
    sent = sizes["requestHeadersSize"] + sizes["requestBodySize"]
    print(f"idle poll: {sent} bytes sent, {sum(sizes.values()) - sent} received")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10_000)
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        closing(open_database(folder_url(folder := Path(scratch)))) as database,
    ):
        study_id = fill(database, folder, arguments.trials)
        server = Background(("serve", folder, "--port", 0, "--workers", 0), {}, folder / "log")
        try:
            measure(database, *signed_in(server), study_id)
        finally:
            server.end(signal.SIGTERM)


if __name__ == "__main__":
    main()
