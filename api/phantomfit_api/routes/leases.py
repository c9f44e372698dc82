"""Ask and tell: an outside program runs a study's trials, under the same leases as a worker."""

import math
import time
from typing import Annotated, Any, Literal

import anyio
from fastapi import APIRouter, Request
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from phantomfit_api.dependencies import Back, Db, StudyId, TrialNumber
from phantomfit_common.errors import InputError
from phantomfit_reports.study.views import trial_view
from phantomfit_studies import rest_models
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.life_cycle import leases
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.spec import Label
from phantomfit_studies.settings import MAX_LEASE_SECONDS
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage import queries
from phantomfit_studies.storage.records import EXTERNAL

router = APIRouter(prefix="/studies/{study_id}", tags=["ask and tell"])

LOOK_SECONDS = 0.05


class Ask(BaseModel, extra="forbid"):
    """A request to lease the next trial of a study."""

    worker: Label = Field(
        default=EXTERNAL, description="A name for your worker, shown beside the trial."
    )
    lease_seconds: float | None = Field(
        default=None,
        ge=1,
        le=MAX_LEASE_SECONDS,
        description="How long the lease lasts, in seconds. Renew it or report the result within "
        "this time. By default, the server's PHANTOMFIT_LEASE_SECONDS.",
    )
    wait_seconds: float = Field(
        default=0, ge=0, le=30, description="How long to wait for a trial, in seconds."
    )


class Held(BaseModel, extra="forbid"):
    """Proof that you hold a trial's lease."""

    token: str = Field(max_length=200, description="The lease's token, as `ask` returned it.")


class Tell(Held):
    """The result of a trial whose lease you hold."""

    status: Literal["completed", "infeasible", "failed"] = Field(
        "completed",
        description="How the trial ended. `infeasible` means that its parameters give no valid "
        "result, which is final. `failed` means that the machine was at fault, so the trial is "
        "tried again.",
    )
    objectives: list[float | None] = Field(
        [],
        max_length=100,
        description="The objectives' values, in the order of the study's `objectives`. Null, NaN "
        "or infinity makes the trial infeasible.",
    )
    constraints: list[float | None] = Field(
        [],
        max_length=100,
        description="The constraints' values, in the order of the study's `constraints`. You may "
        "append them to `objectives` instead. A value above 0 makes the trial infeasible.",
    )
    reason: str | None = Field(None, max_length=10_000)
    seconds: Annotated[float, Field(ge=0, le=1e9)] | None = None
    details: dict[str, Any] = Field({}, description="Any further data to store with the trial.")


@router.post("/ask")
async def ask(
    request: Request, backend: Back, study_id: StudyId, body: Ask | None = None
) -> rest_models.Offer:
    """Lease the next trial of a study whose engine is `external`."""
    body = body or Ask()
    seconds = body.lease_seconds or backend.lease_seconds
    deadline = time.monotonic() + body.wait_seconds
    while True:
        study = await backend.polls.study(study_id)
        if study.engine != EXTERNAL:
            raise ConflictError(
                f"study {study_id} is run by workers, on engine {study.engine}: "
                f"ask and tell needs engine {EXTERNAL}"
            )
        if study.state is StudyState.RUNNING and study.queued:
            lease = await run_in_threadpool(
                leases.claim, backend.database, body.worker, [EXTERNAL], seconds, study_id=study_id
            )
            if lease:
                trial = trial_view(study, lease.trial)
                given = rest_models.Lease(trial=trial, token=lease.token, ends_at=lease.ends_at)
                return rest_models.Offer(lease=given, state=lease.study.state)
        if study.state in (StudyState.RUNNING, StudyState.PAUSED) and time.monotonic() < deadline:
            await anyio.sleep(LOOK_SECONDS)
            # A trial leased to a caller who has left would wait out the whole lease.
            if not await request.is_disconnected():
                continue
        return rest_models.Offer(lease=None, state=study.state)


@router.post("/trials/{number}/renew")
def renew_lease(
    database: Db, study_id: StudyId, number: TrialNumber, body: Held
) -> rest_models.Renewal:
    """Renew a trial's lease for its full time.

    While you simulate, call this well before it ends.
    """
    trial = queries.get_trial(database, study_id, number)
    return rest_models.Renewal(ends_at=leases.renew(database, trial.id, body.token))


@router.post("/trials/{number}/tell")
def tell(database: Db, study_id: StudyId, number: TrialNumber, body: Tell) -> rest_models.Receipt:
    """Report a trial's result.

    If sent twice, it is stored once; if sent too late, it is ignored.
    """
    trial = queries.get_trial(database, study_id, number)
    if given := len(body.constraints):
        wanted = len(queries.get_study(database, study_id).constraints)
        if given != wanted:
            raise InputError(f"the study has {wanted} constraints, but the result has {given}")
    outputs = [math.nan if it is None else it for it in body.objectives + body.constraints]
    outcome = Outcome(body.status, outputs, body.reason, body.seconds, body.details)
    accepted = leases.report(database, trial.id, body.token, outcome)
    return _receipt(database, study_id, number, accepted)


@router.post("/trials/{number}/release")
def release_lease(
    database: Db, study_id: StudyId, number: TrialNumber, body: Held
) -> rest_models.Receipt:
    """Hand a trial back unfinished. This does not count as a failure of the trial."""
    trial = queries.get_trial(database, study_id, number)
    return _receipt(database, study_id, number, leases.release(database, trial.id, body.token))


def _receipt(database: Db, study_id: int, number: int, accepted: bool) -> rest_models.Receipt:
    study, trial = (
        queries.get_study(database, study_id),
        queries.get_trial(database, study_id, number),
    )
    return rest_models.Receipt(accepted=accepted, trial=trial_view(study, trial))
