"""What is stored, sampled, streamed or dropped gives the answers that reading every trial gives."""

import csv
import io

import numpy as np
import pytest

from phantomfit_optimizer.indicators import hypervolume
from phantomfit_reports.study import hypervolume as history
from phantomfit_studies import trial_tables
from phantomfit_studies.analyses.refinements import list_refinements, start_refinement
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.life_cycle import control
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.queries import front_of, get_study, list_trials
from phantomfit_studies.storage.summaries import fronts, samples
from phantomfit_studies.storage.tables import FrontRow
from phantomfit_studies.trial_tables import stream_trials_csv, trials_csv
from tests.api.driving import ok, own_study, refused
from tests.api.serving import api_client
from tests.studies.driving import claim, report, sound, start
from tests.studies.fits import scored, start_fit


def add_results(database, count, seed):
    """To study 1. They are coarse, so that some are equal, and one in ten is infeasible."""
    random = np.random.default_rng(seed)
    with locked(database, 1) as locked_study:
        for x, y in random.random((count, 2)).tolist():
            trial = locked_study.add({"x": x, "y": y}, "user")
            trial.objectives = None if y > 0.9 else [round(x, 1), round(1 - x + y, 1)]
            locked_study.move(
                trial, TrialState.COMPLETED if trial.objectives else TrialState.INFEASIBLE
            )


def numbers(items):
    return [it["number"] if isinstance(it, dict) else it.number for it in items]


def test_the_front_sample_curve_and_table_agree_with_all_trials(database, monkeypatch):
    for module, name, value in [
        *((it, "PAGE_REVISIONS", 170) for it in (fronts, samples)),
        *((samples, name, 20) for name in ("WHOLE_UP_TO", "EVENLY", "LATEST")),
        (trial_tables, "STREAMED_ROWS", 64),
        (history, "BLOCK", 50),
    ]:
        monkeypatch.setattr(module, name, value)
    with api_client(database) as api:
        study = own_study(api, budget=2000)
        ok(api.post(f"{study}/pause"))
        for seed, count in enumerate((350, 30, 350)):
            add_results(database, count, seed)
            trials = list_trials(database, 1)
            front = numbers(front_of(trials))
            assert numbers(ok(api.get(f"{study}/front"))["items"]) == front
            Coordinator(database, 60).step()
            assert numbers(fronts.front_trials(database, get_study(database, 1))) == front
            f = np.array([it.objectives for it in trials if it.objectives])
            curve = ok(api.get(f"{study}/hypervolume?reference=2&reference=2"))
            assert curve["evaluations"] == len(trials)
            assert curve["items"][-1]["hypervolume"] == pytest.approx(hypervolume(f, [2, 2]))
        with database.read() as session:
            assert session.get(FrontRow, 1).revision == get_study(database, 1).revision

        chosen = next(it.number for it in trials if it.objectives and it.number not in front)
        ok(api.put(f"{study}/chosen", json={"trial": chosen}))
        shown = numbers(ok(api.get(f"{study}/sample"))["items"])
        assert {*front, chosen, len(trials) - 1} <= set(shown)
        assert len(shown) <= len(front) + 41
        assert max(np.diff(shown)) < len(trials) / 10
        assert ok(api.get(f"{study}/importance"))["trials"] == len(f)
        table = api.get(f"{study}/exports/trials.csv")
        assert table.text == trials_csv(get_study(database, 1), trials)
        assert "content-length" not in table.headers


def test_a_table_is_of_one_moment_and_is_never_cut_short_in_silence(embedded, monkeypatch):
    monkeypatch.setattr(trial_tables, "STREAMED_ROWS", 2)
    study = start(embedded, algorithm="random")
    report(embedded, claim(embedded), Outcome("completed", [5, 5]))
    first, second = (stream_trials_csv(embedded, sound(embedded, study)) for _ in range(2))
    header, _ = next(first), next(second)
    report(embedded, claim(embedded), Outcome("completed", [1, 1]))
    rows = list(csv.DictReader(io.StringIO(header + "".join(first))))
    assert [(it["state"], it["on_front"], it["f1"]) for it in rows[:2]] == [
        ("completed", "1", "5.0"),
        ("running", "0", ""),
    ]
    control.delete_study(embedded, study.id)
    with pytest.raises(NotFoundError, match="deleted"):
        next(second)


def test_dropped_meshes_are_simulated_again_and_kept_only_with_the_same_scores(database):
    study = start_fit(database, budget=5, algorithm="random", refine=False)
    for dice in (0.9, 0.8, 0.7, 0.6, 0.5):
        report(database, claim(database), scored(dice))
    control.choose_trial(database, study.id, 1)
    start_refinement(database, study.id, 2)
    report(database, claim(database), scored(0.95))
    with api_client(database) as api:
        path = f"/v1/studies/{study.id}"
        table, shape = (
            api.get(f"{path}/exports/trials.csv").text,
            ok(api.get(f"{path}/trials/3/anatomy")),
        )
        assert table == trials_csv(study, list_trials(database, study.id))
        assert [ok(api.delete(f"{path}/meshes"))["meshes"] for _ in range(2)] == [2, 0]
        for number in (0, 1, 2):
            ok(api.get(f"{path}/trials/{number}/anatomy"))
        for route in ("anatomy", "exports/mesh"):
            refused(api.get(f"{path}/trials/3/{route}"), 409, "study resimulate 1 3")
        refused(api.post(f"{path}/trials/3/refinement"), 409, "was dropped")
        refused(api.post(f"{path}/trials/0/resimulation"), 409, "nothing to restore")

        again = f"{path}/trials/3/resimulation"
        for dice, state in ((0.61, "infeasible"), (0.6, "completed")):
            assert ok(api.post(again), 202)["state"] == "queued"
            refused(api.get(f"{path}/trials/3/anatomy"), 409)
            report(database, claim(database), scored(dice))
            assert ok(api.get(again))["state"] == state
        assert ok(api.get(f"{path}/trials/3/anatomy")) == shape
        ok(api.put(f"{path}/chosen", json={"trial": 4}))
        assert claim(database).trial.parameters == list_trials(database, study.id)[4].parameters
        assert api.get(f"{path}/exports/trials.csv").text == table
    assert [it.refines for it in list_refinements(database, study.id)] == [2]
    assert sound(database, study).completed == 5
