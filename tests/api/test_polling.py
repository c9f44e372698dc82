import asyncio
import threading
from dataclasses import replace

import numpy as np
import pytest
from sqlalchemy import event

from phantomfit_api.shared_reads import SharedReads
from phantomfit_optimizer.indicators import hypervolume
from phantomfit_reports.study.hypervolume import hypervolume_history
from phantomfit_studies.storage.queries import get_study
from phantomfit_studies.storage.summaries.samples import Evaluations
from tests.api.driving import act, ask, evaluate, ok, own_study, refused
from tests.api.serving import api_client


def test_following_the_cursor_misses_no_change(database):
    with api_client(database) as api:
        study, seen, cursor = own_study(api, points=7), {}, 0

        def read_page():
            nonlocal cursor
            page = ok(api.get(f"{study}/trials", params={"since": cursor, "limit": 3}))
            seen.update({trial["number"]: trial["state"] for trial in page["items"]})
            cursor = page["cursor"]
            return page["more"]

        for step in range(7):
            read_page()
            evaluate(api, study, (step, -step))
        while read_page():
            pass
        assert seen == dict.fromkeys(range(7), "completed")
        assert ok(api.get(f"{study}/trials?since={cursor}"))["state"] == "completed"


@pytest.mark.parametrize("route", ["", "/trials", "/front", "/hypervolume"])
def test_an_etag_holds_until_the_study_changes(api, route):
    study = own_study(api, points=2)
    first = api.get(study + route)
    known = {"If-None-Match": first.headers["etag"]}
    again = api.get(study + route, headers=known)
    assert (again.status_code, again.content) == (304, b"")
    assert api.get(own_study(api, points=2) + route, headers=known).status_code == 200
    evaluate(api, study, (1, 2))
    assert ok(api.get(study + route, headers=known)) != first.json()


def test_a_repeated_poll_sees_a_deletion_and_is_counted_under_its_route(api):
    study = own_study(api, points=2)
    assert ok(api.get(f"{study}/trials")) == ok(api.get(f"{study}/trials"))
    assert (
        'phantomfit_requests_total{route="poll_trials",status="200"} 2.0'
        in api.get("/metrics").text
    )
    ok(api.delete(study), 204)
    refused(api.get(f"{study}/trials"), 404, "there is no study")


def test_one_pages_etag_does_not_hide_the_next_page(api):
    study = own_study(api, points=3)
    first = api.get(f"{study}/trials?limit=2")
    address = f"{study}/trials?limit=2&since={first.json()['cursor']}"
    second = ok(api.get(address, headers={"If-None-Match": first.headers["etag"]}))
    assert [trial["number"] for trial in second["items"]] == [2]


def test_a_poll_makes_as_many_queries_in_a_large_study_as_in_a_small_one(api, embedded):
    statements = []
    event.listen(embedded.engine, "before_cursor_execute", lambda *it: statements.append(it[2]))

    def queries(address):
        statements.clear()
        ok(api.get(address))
        return len(statements)

    counts = []
    for size in (3, 600):
        study = own_study(api, points=size)
        cursor = ok(api.get(f"{study}/front"))["revision"]
        ok(api.get(f"{study}/trials"))  # The first read of each address is audited.
        idle = queries(f"{study}/trials?since={cursor}")
        evaluate(api, study, (1, 2))
        counts.append((idle, queries(f"{study}/trials?since={cursor}"), queries(f"{study}/front")))
    assert counts == [(2, 4, 4), (2, 4, 4)]


def test_a_large_page_is_compressed_and_an_empty_one_is_small(api):
    study = own_study(api, points=50)
    page = api.get(f"{study}/trials")
    assert (page.headers["content-encoding"], len(page.json()["items"])) == ("gzip", 50)
    plain = api.get(f"{study}/trials", headers={"Accept-Encoding": "identity"})
    assert "content-encoding" not in plain.headers
    assert plain.json() == page.json()
    empty = api.get(f"{study}/trials?since={page.json()['cursor']}")
    assert len(empty.content) + sum(len(k) + len(v) + 4 for k, v in empty.headers.raw) < 512


def test_the_front_and_hypervolume_do_not_depend_on_the_order_of_results(api):
    results = [(3, 1), (1, 3), (1, 3), None, (2, 2), (2.5, 2.5)]
    study = own_study(api, points=6)
    for lease in reversed([ask(api, study) for _ in results]):
        objectives = results[lease["trial"]["number"]] or (None, None)
        ok(act(api, study, lease, "tell", objectives=objectives))
        front = ok(api.get(f"{study}/front"))
    assert [trial["number"] for trial in front["items"]] == [1, 4, 0]
    history = ok(api.get(f"{study}/hypervolume?reference=4&reference=4"))
    steps = [(it["evaluations"], it["trial"], it["hypervolume"]) for it in history["items"]]
    assert (steps, history["evaluations"]) == ([(1, 0, 3), (2, 1, 5), (5, 4, 6)], 6)
    assert ok(api.get(f"{study}/hypervolume"))["reference"] == pytest.approx([3.2, 3.2])
    refused(api.get(f"{study}/hypervolume?reference=4"), 422, "give 2 values")


@pytest.mark.parametrize(("count", "tolerance"), [(1, 1e-12), (2, 1e-12), (3, 1e-12), (6, 0.05)])
def test_each_step_is_the_hypervolume_of_the_trials_so_far(api, embedded, count, tolerance):
    own_study(api)
    study = replace(get_study(embedded, 1), objectives=list("abcdef")[:count])
    scale = 10.0 ** np.arange(count)
    f = np.random.default_rng(count).integers(0, 30, (120, count)) * scale  # with many ties
    evaluations = Evaluations(np.arange(len(f)), np.zeros(len(f), bool), f)
    steps = hypervolume_history(study, evaluations, 25 * scale).items
    for step in steps:
        expected = hypervolume(f[: step.evaluations], 25 * scale)
        assert step.hypervolume == pytest.approx(expected, rel=tolerance)
    assert steps[-1].hypervolume == pytest.approx(hypervolume(f, 25 * scale), rel=tolerance)


def test_a_shared_read_is_never_one_that_began_before_the_caller_came():
    begun, finish, calls = threading.Event(), threading.Event(), []

    def read():
        calls.append(None)
        begun.set()
        finish.wait(60)
        return len(calls)

    async def callers():
        reads = SharedReads(threads=2)
        early = asyncio.create_task(reads.read("key", read))
        await asyncio.to_thread(begun.wait)
        late = [asyncio.create_task(reads.read("key", read)) for _ in range(20)]
        await asyncio.sleep(0)
        late.pop().cancel()
        finish.set()
        return await asyncio.gather(early, *late)

    assert asyncio.run(callers()) == [1] + [2] * 19
