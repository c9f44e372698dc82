"""Defines the parameters that routes share, as `Annotated` types.

Before a route under /v1 runs, the gate has checked the token, and its role in the project of the
case, study or job in the path. A route that lists things, or takes an id from outside the path,
must check access with the `Caller` itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Path, Request
from prometheus_client import CollectorRegistry

from phantomfit_api.answers.polling import Polls
from phantomfit_api.answers.results import Results
from phantomfit_api.gate.limits import Limits
from phantomfit_api.health_checks import HealthMonitor
from phantomfit_api.tasks.pool import TaskPool
from phantomfit_studies.access.tokens import Token
from phantomfit_studies.storage.database import Database


@dataclass(frozen=True)
class Backend:
    """The database, settings, caches and process pools that all routes share.

    Uploads have a pool of their own, so that meshing one holds up no export.
    """

    database: Database
    limits: Limits
    lease_seconds: float
    problems: Callable[[], list[str]]
    monitor: HealthMonitor
    polls: Polls
    results: Results
    tasks: TaskPool
    uploads: TaskPool
    registry: CollectorRegistry


# These are coroutines because FastAPI would run a plain function in a thread.
async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


async def _database(request: Request) -> Database:
    return (await _backend(request)).database


async def _caller(request: Request) -> Token:
    token: Token = request.state.token
    return token


Caller = Annotated[Token, Depends(_caller)]
Back = Annotated[Backend, Depends(_backend)]
Db = Annotated[Database, Depends(_database)]

CaseId = Annotated[int, Path(description="A case's id.", examples=[1])]
StudyId = Annotated[int, Path(description="A study's id.", examples=[1])]
JobId = Annotated[int, Path(description="A job's id.", examples=[1])]
TrialNumber = Annotated[int, Path(description="A trial's number in its study.", examples=[0])]
