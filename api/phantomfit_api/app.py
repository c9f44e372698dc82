"""Puts the application together."""

import importlib
import pkgutil
from collections.abc import Callable

from fastapi import FastAPI
from prometheus_client import CollectorRegistry

from phantomfit_api import dashboard, description, health, routes
from phantomfit_api.answers.polling import Polls, RepeatedPollMiddleware
from phantomfit_api.answers.results import Results
from phantomfit_api.dependencies import Backend
from phantomfit_api.gate.admission import Gate
from phantomfit_api.gate.limits import Limits, read_limits
from phantomfit_api.gate.observer import Observer
from phantomfit_api.gate.problems import answer_with_problems
from phantomfit_api.health_checks import HealthMonitor
from phantomfit_api.tasks.pool import TaskPool
from phantomfit_studies.settings import Settings, read_settings
from phantomfit_studies.storage.database import Database
from phantomfit_studies.versions import installed_version


def create_app(
    database: Database,
    settings: Settings | None = None,
    *,
    limits: Limits | None = None,
    problems: Callable[[], list[str]] = list,
    monitor: HealthMonitor | None = None,
) -> FastAPI:
    """Build the application that serves the API and the dashboard.

    It advances no study, so a coordinator must run beside it. `problems` says what, apart from the
    database, keeps the service from being ready. Unless the `monitor` is run in a thread, it checks
    the service's health only when /readyz or /metrics is requested.
    """
    limits, monitor = limits or read_limits(), monitor or HealthMonitor(database)
    backend = Backend(
        database=database,
        limits=limits,
        lease_seconds=(settings or read_settings()).lease_seconds,
        problems=problems,
        monitor=monitor,
        polls=Polls(database, monitor),
        results=Results(database),
        tasks=TaskPool(database, limits, slots=2),
        uploads=TaskPool(database, limits, slots=1),
        registry=CollectorRegistry(),
    )
    app = FastAPI(
        title="phantomfit",
        version=installed_version(),
        description=description.INTRODUCTION,
        openapi_tags=description.TAGS,
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.backend = backend
    # A request passes through these middlewares from the last to the first.
    app.add_middleware(RepeatedPollMiddleware, polls=backend.polls)
    app.add_middleware(Gate, database=database, limits=limits, monitor=monitor)
    app.add_middleware(Observer, registry=backend.registry)
    answer_with_problems(app)
    for module in pkgutil.iter_modules(routes.__path__):
        if not module.name.startswith("_"):
            router = importlib.import_module(f"{routes.__name__}.{module.name}").router
            app.include_router(router, prefix="/v1")
    app.include_router(health.router)
    description.mount(app)
    dashboard.mount(app)
    return app
