import os
import sys

import anyio
import pytest
from starlette.exceptions import HTTPException

from phantomfit_api.gate.limits import Limits
from phantomfit_api.tasks import pool
from phantomfit_api.tasks.pool import TaskError, TaskPool
from phantomfit_common.errors import InputError
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.storage.queries import get_study
from tests.api import sample_tasks

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]


async def test_a_task_that_breaks_costs_only_its_own_request(database, anyio_backend, capfd):
    runner = TaskPool(database, Limits(max_task_mb=1024), slots=1)
    first = await runner.run(sample_tasks.chatter)
    assert first != os.getpid()
    with pytest.raises(NotFoundError, match="no study 3"):
        await runner.run(get_study, 3)
    if sys.platform == "linux":  # Elsewhere the limit is on the memory that is in use.
        with pytest.raises(InputError, match="PHANTOMFIT_MAX_TASK_MB"):
            await runner.run(sample_tasks.allocate, 2 * 2**30)
    with pytest.raises(TaskError, match="KeyError") as caught:
        await runner.run(sample_tasks.look_up, "Roe")
    assert "Roe" not in str(caught.value)
    assert await runner.run(sample_tasks.chatter) == first
    assert "Roe" not in "".join(capfd.readouterr())
    with pytest.raises(TaskError, match="died"):
        await runner.run(sample_tasks.die)


async def test_slow_tasks_are_ended_and_do_not_pile_up(embedded, anyio_backend, monkeypatch):
    monkeypatch.setattr(pool, "MOST_WAITING", 1)
    runner = TaskPool(embedded, Limits(max_task_seconds=1), slots=1)
    outcomes = []

    async def attempt(function):
        try:
            outcomes.append(type(await runner.run(function)))
        except HTTPException as error:
            outcomes.append(error.status_code)
        except InputError as error:
            outcomes.append(str(error)[-29:])

    async with anyio.create_task_group() as group:
        for function in (sample_tasks.hang, sample_tasks.chatter, sample_tasks.chatter):
            group.start_soon(attempt, function)
    assert outcomes == [503, "(PHANTOMFIT_MAX_TASK_SECONDS)", int]
