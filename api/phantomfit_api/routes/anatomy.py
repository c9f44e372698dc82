"""Serves organs as triangle surfaces, for drawing."""

import gzip
from functools import lru_cache
from typing import TYPE_CHECKING

from fastapi import APIRouter, Request, Response

from phantomfit_api.dependencies import CaseId, Db, StudyId, TrialNumber
from phantomfit_reports.study.anatomy import CaseAnatomy, TrialAnatomy, case_anatomy, trial_anatomy
from phantomfit_studies.analyses.refinements import get_refinement
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.storage import cases, queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Trial

if TYPE_CHECKING:
    from phantomfit_phantom.meshed import Phantom

router = APIRouter(tags=["anatomy"])

CASES_KEPT = 8


@router.get("/cases/{case_id}/anatomy", response_model=CaseAnatomy)
def get_case_anatomy(request: Request, database: Db, case_id: CaseId) -> Response:
    """Get the source's and the target's organs as closed surfaces, and the applicator."""
    body = _compressed_anatomy(database, case_id, cases.get_case(database, case_id).created_at)
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(body, headers={"Content-Encoding": "gzip"}, media_type="application/json")
    return Response(gzip.decompress(body), media_type="application/json")


@router.get("/studies/{study_id}/trials/{number}/anatomy")
def get_trial_anatomy(database: Db, study_id: StudyId, number: TrialNumber) -> TrialAnatomy:
    """Get the deformed organs of a completed trial.

    They use the same triangles as the source's surfaces in the case's anatomy.
    """
    return _deformed(database, study_id, queries.get_trial(database, study_id, number))


@router.get("/studies/{study_id}/trials/{number}/refinement/anatomy")
def get_refinement_anatomy(database: Db, study_id: StudyId, number: TrialNumber) -> TrialAnatomy:
    """Get the deformed organs of a completed refinement, in the same form as for a trial."""
    return _deformed(database, study_id, get_refinement(database, study_id, number))


def _deformed(database: Database, study_id: int, trial: Trial) -> TrialAnatomy:
    """Build the deformed organs' surfaces, or raise `ConflictError` if there is no mesh."""
    if (case_id := queries.get_study(database, study_id).case_id) is None:
        raise ConflictError(f"study {study_id} has no case, and so no anatomy")
    if trial.objectives is None:
        raise ConflictError(f"{trial.label} is {trial.state}, and has no deformed phantom")
    phantom = _phantom(database, case_id, cases.get_case(database, case_id).created_at)
    nodes = queries.trial_nodes(database, trial)
    if nodes is None or all(nodes.shape != it.nodes.shape for it in (phantom, phantom.finer) if it):
        raise ConflictError("its engine gave scores, but no deformed phantom")
    return trial_anatomy(phantom, nodes)


# A case never changes, so it can be cached. `created_at` tells it apart from a case of the same id
# in a restored backup.
@lru_cache(CASES_KEPT)
def _phantom(database: Database, case_id: int, created_at: float) -> "Phantom":
    return cases.load_phantom(database, case_id)


@lru_cache(CASES_KEPT)
def _compressed_anatomy(database: Database, case_id: int, created_at: float) -> bytes:
    anatomy = case_anatomy(_phantom(database, case_id, created_at))
    return gzip.compress(anatomy.model_dump_json().encode(), compresslevel=1)
