"""Serves the health checks and metrics for orchestrators and Prometheus, outside /v1."""

import logging
from collections.abc import Iterator

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from phantomfit_api.dependencies import Back
from phantomfit_api.gate.problems import RETRY
from phantomfit_api.health_checks import PROBLEMS, HealthMonitor
from phantomfit_common.errors import InputError
from phantomfit_studies import rest_models
from phantomfit_studies.life_cycle.workers import list_workers
from phantomfit_studies.states import StudyState, TrialState, WorkerState
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import list_studies

log = logging.getLogger(__name__)
router = APIRouter(tags=["health"])


@router.get("/healthz")
async def health() -> rest_models.Health:
    """Check that the server is running, whatever the state of the database. No token is needed."""
    return rest_models.Health()


router.head("/healthz", include_in_schema=False)(health)


@router.get("/readyz")
def readiness(backend: Back) -> rest_models.Health:
    """Check that the service is ready for work. No token is needed.

    The status is 200 if the database works and has free space, and the coordinator and any broker
    work. Otherwise it is 503.
    """
    try:
        schema.require_current(backend.database)
        backend.monitor.look()
    except InputError as error:
        raise _not_ready("the database", [str(error)]) from None
    if trouble := backend.monitor.text:
        raise HTTPException(503, trouble, RETRY)
    if problems := backend.problems():
        raise _not_ready("the coordinator or the broker", problems)
    return rest_models.Health()


@router.get("/metrics", response_class=PlainTextResponse)
def prometheus_metrics(backend: Back) -> Response:
    """Get Prometheus metrics of this server's requests, and of all studies, trials and workers."""
    backend.monitor.look()
    counts = _Counts(backend.database, backend.monitor)
    text = generate_latest(backend.registry) + generate_latest(counts)
    return Response(text, media_type=CONTENT_TYPE_LATEST)


def _not_ready(what: str, causes: list[str]) -> HTTPException:
    """Log the causes, and return a 503 error that does not reveal them."""
    # The causes name hosts, and this route needs no token.
    log.warning("not ready: %s", "; ".join(causes))
    return HTTPException(503, f"{what} is not ready; the server's log says why", RETRY)


class _Counts(Collector):
    """Collects the Prometheus gauges of studies, trials, workers and service problems."""

    def __init__(self, database: Database, monitor: HealthMonitor) -> None:
        self._monitor = monitor
        self._database = database

    def collect(self) -> Iterator[GaugeMetricFamily]:
        studies = list(map(self._monitor.explained, list_studies(self._database)))
        workers = list_workers(self._database)
        by_state: dict[str, dict[str, int]] = {
            "studies": {key: sum(it.state is key for it in studies) for key in StudyState},
            "trials": {key: sum(getattr(it, key) for it in studies) for key in TrialState},
            "workers": {key: sum(it.state is key for it in workers) for key in WorkerState},
        }
        for name, counts in by_state.items():
            family = GaugeMetricFamily(
                f"phantomfit_{name}", f"The number of {name}, by state.", labels=["state"]
            )
            for state, count in counts.items():
                family.add_metric([str(state)], count)
            yield family
        yield GaugeMetricFamily(
            "phantomfit_studies_waiting",
            "Running studies that have a reason for not moving.",
            sum(it.state is StudyState.RUNNING and bool(it.reason) for it in studies),
        )
        yield GaugeMetricFamily(
            "phantomfit_workers_set_aside",
            "Workers that get no trials of some engine, being broken or of another release.",
            sum(bool(it.set_aside) for it in workers),
        )
        family = GaugeMetricFamily("phantomfit_trouble", "1 while it lasts.", labels=["kind"])
        for kind in PROBLEMS:
            family.add_metric([kind], kind in self._monitor.kinds)
        yield family
