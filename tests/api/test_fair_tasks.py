"""Projects take turns at the server's heavy tasks, and none can use up another's waiting places."""

import anyio
import httpx
import pytest

from phantomfit_api.app import create_app
from phantomfit_api.tasks.fair_slots import FairSlots
from phantomfit_api.tasks.pool import MOST_WAITING
from phantomfit_studies.states import Role
from tests.api.test_projects import token

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]


async def until(condition):
    with anyio.fail_after(120):
        while not condition():
            await anyio.sleep(0.01)


async def test_one_projects_uploads_neither_shut_out_nor_hold_up_anothers(embedded, anyio_backend):
    # The busy project has two tokens: the places belong to the project.
    busy = [token(embedded, name, lab=Role.MEMBER) for name in ("ann", "bob")]
    other = token(embedded, "cem", ward=Role.MEMBER)
    app = create_app(embedded)
    pool = app.state.backend.uploads
    slots, started, answers = pool._slots, [], []
    call = pool._call

    def note_start(caller, task):
        started.append("ward" if "'ward'" in repr(task) else "lab")
        return call(caller, task)

    pool._call = note_start

    async def upload(headers):
        answer = await client.post("/v1/cases", files={"file": b"tiny"}, headers=headers)
        answers.append(answer.status_code)

    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://testserver")
    async with client, anyio.create_task_group() as group, slots.slot(("lab",)):
        # The slot that is held here stands for the busy project's one real upload.
        for number in range(MOST_WAITING + 1):
            group.start_soon(upload, busy[number % 2])
        await until(lambda: answers)
        group.start_soon(upload, other)
        await until(lambda: slots.waiting(("ward",)) or len(answers) > 1)
        assert answers == [503]
    assert answers == [503] + [422] * (MOST_WAITING + 1)
    assert started == ["ward"] + ["lab"] * MOST_WAITING


async def test_parties_take_turns_and_each_keeps_its_own_order(anyio_backend):
    slots, served = FairSlots(1), []

    async def work(name):
        async with slots.slot(name[0]):
            served.append(name)
            await anyio.sleep(0)

    async with anyio.create_task_group() as group, slots.slot("a"):
        for name in ("a1", "a2", "a3", "b1", "b2", "c1"):
            group.start_soon(work, name)
        await anyio.wait_all_tasks_blocked()
    assert served == ["b1", "c1", "a1", "b2", "a2", "a3"]


async def test_a_request_that_is_given_up_frees_its_place_and_its_slot(anyio_backend):
    slots = FairSlots(1)

    async def hang():
        async with slots.slot("a"):
            await anyio.sleep_forever()

    async with anyio.create_task_group() as group:
        for _ in range(3):
            group.start_soon(hang)
        await anyio.wait_all_tasks_blocked()
        assert slots.waiting("a") == 2
        group.cancel_scope.cancel()
    assert slots.waiting("a") == 0
    with anyio.fail_after(60):
        async with slots.slot("b"):
            pass
