"""Decides which study each free slot goes to.

Projects share the slots equally. Within a project the highest priority goes first, and studies of
equal priority share equally. Slots that one leaves unused go to the others, and no running trial is
ended to make room.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import ColumnElement, case, func, select
from sqlalchemy.orm import Session

from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.records import EXTERNAL
from phantomfit_studies.storage.tables import MAX_ID, ProjectRow, StudyRow, TrialRow


@dataclass
class Contender:
    """A study that competes for slots.

    `running` counts the slots that it holds, and `waiting` its trials and refinements that could
    start. `served_at` is when it last got a slot, and `max_slots` is its project's quota.
    """

    id: int
    project: str
    engine: str
    priority: int
    served_at: float
    max_slots: int | None
    running: int
    waiting: int


def _refinements(state: TrialState) -> ColumnElement[int]:
    """Build the SQL that counts a study's refinements and resimulations in this state."""
    own = TrialRow.study_id == StudyRow.id, TrialRow.number < 0, TrialRow.state == state
    return case(
        (StudyRow.refining > 0, select(func.count()).where(*own).scalar_subquery()), else_=0
    )


_RUNS = StudyRow.state == StudyState.RUNNING
_CONTENDERS = (
    select(
        *(StudyRow.id, StudyRow.project, StudyRow.engine, StudyRow.priority),
        *(func.coalesce(StudyRow.served_at, 0), ProjectRow.max_slots),
        StudyRow.running + _refinements(TrialState.RUNNING),
        # A refinement outlives the search.
        case((_RUNS, StudyRow.queued), else_=0)
        + case((StudyRow.state != StudyState.PAUSED, _refinements(TrialState.QUEUED)), else_=0),
    )
    .join(ProjectRow, ProjectRow.name == StudyRow.project)
    .where((_RUNS & (StudyRow.queued > 0)) | (StudyRow.running > 0) | (StudyRow.refining > 0))
)
_OF_WORKERS = _CONTENDERS.where(StudyRow.engine != EXTERNAL)


def contenders(
    session: Session, *, study_id: int | None = None, external: bool = False
) -> list[Contender]:
    """List the studies that hold slots or want them.

    The counts come from the studies' counters, so the cost does not grow with the number of queued
    trials. Studies run by ask and tell are included only with `external` or `study_id`.
    """
    query = _CONTENDERS if external else _OF_WORKERS
    if study_id is not None:
        query = _CONTENDERS.where(StudyRow.id == (study_id if 0 < study_id <= MAX_ID else 0))
    found = [Contender(*row) for row in session.execute(query)]
    # An outside program brings its own slots.
    return [replace(it, max_slots=None) if it.engine == EXTERNAL else it for it in found]


def at_quota(studies: Sequence[Contender]) -> set[str]:
    """Return the projects that are using their whole quota of slots."""
    held = _held(studies)
    return {it.project for it in studies if _is_full(it, held)}


def divide(studies: Sequence[Contender], engines: Collection[str], slots: int) -> Counter[int]:
    """Share out `slots` free slots that can run these engines. Return the counts by study id."""
    given: Counter[int] = Counter()
    held = _held(studies)
    rivals = [it for it in studies if it.engine in engines]
    shared = _held(rivals)
    served: dict[str, float] = {}
    for it in rivals:
        served[it.project] = max(served.get(it.project, 0), it.served_at)

    def rank(it: Contender) -> tuple[float, ...]:
        # Ties go to the longest wait, so that studies take turns even on a single slot.
        among_projects = shared[it.project], served[it.project]
        return *among_projects, -it.priority, it.running + given[it.id], it.served_at, it.id

    for _ in range(slots):
        wanting = [it for it in rivals if it.waiting > given[it.id] and not _is_full(it, held)]
        if not wanting:
            break
        # Choose the project first, so that one project's priorities do not affect another.
        project = min(wanting, key=lambda it: (*rank(it)[:2], it.id)).project
        winner = min((it for it in wanting if it.project == project), key=rank)
        given[winner.id] += 1
        held[project] += 1
        shared[project] += 1
    return given


def _held(studies: Sequence[Contender]) -> Counter[str]:
    """Count the workers' slots that each project holds."""
    held: Counter[str] = Counter()
    for it in studies:
        held[it.project] += 0 if it.engine == EXTERNAL else it.running
    return held


def _is_full(study: Contender, held: Counter[str]) -> bool:
    return study.max_slots is not None and held[study.project] >= study.max_slots
