"""Carries out a user's actions on a study, such as creating, pausing or extending it.

Repeating a call changes nothing more. To create a study only once, give an idempotency key.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sqlalchemy import delete, insert, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session, aliased

from phantomfit_common.errors import InputError
from phantomfit_optimizer.registry import create_algorithm, resolve_options
from phantomfit_studies.choices import choice_tag
from phantomfit_studies.errors import ConflictError, NotFoundError
from phantomfit_studies.search_space.optimizer_view import search_space
from phantomfit_studies.search_space.spec import (
    MAX_BUDGET,
    StudySpec,
    complete_point,
    resolve_space,
)
from phantomfit_studies.states import PENDING, StudyState, TrialState
from phantomfit_studies.storage.cases import case_row, load_phantom, upgrade_case
from phantomfit_studies.storage.changes import LockedStudy, locked, point_digest, study_row
from phantomfit_studies.storage.database import Database, now
from phantomfit_studies.storage.queries import get_study
from phantomfit_studies.storage.quotas import require_within, scoped
from phantomfit_studies.storage.records import (
    HAND_PICKED,
    INHERITED,
    MODEL,
    PROPOSED,
    REFINEMENT,
    RESIMULATION,
    Study,
    Trial,
    Variable,
)
from phantomfit_studies.storage.storable import plain_json, plain_text
from phantomfit_studies.storage.tables import DEFAULT_PROJECT, MAX_ID, ResultRow, StudyRow, TrialRow

if TYPE_CHECKING:
    from phantomfit_phantom.meshed import Phantom

# What a continuation takes over from the study that it continues.
_SETTINGS = (
    *("name", "project", "case_id", "problem", "delay_seconds", "variables", "objectives"),
    *("constraints", "engine", "algorithm", "options", "seed", "batch_size", "overlap"),
    *("priority", "model", "refine"),
)


def create_study(
    database: Database, spec: StudySpec, *, idempotency_key: str | None = None
) -> Study:
    """Create a running study, whose first batch the coordinator will propose.

    An idempotency key that was used before returns the study that it created, or raises
    `ConflictError` if `spec` differs.
    """
    project = spec.project or DEFAULT_PROJECT
    key = stored_key(project, idempotency_key)
    given = spec.model_dump(exclude_defaults=True, exclude={"project"})
    request = json.dumps(given, sort_keys=True)
    digest = hashlib.sha256(request.encode()).hexdigest()
    if key and (earlier := _made_before(database, key, digest)):
        return earlier

    model = get_study(database, spec.start_from).model if spec.start_from else MODEL
    phantom = None
    if spec.case_id:
        if not spec.start_from or model == MODEL:
            model = upgrade_case(database, spec.case_id).model or model
        phantom = load_phantom(database, spec.case_id, model)
    variables, objectives, options = resolve_spec(spec, phantom)
    points = [complete_point(variables, point) for point in spec.points]
    if len(points) > spec.budget:
        raise InputError(f"{len(points)} points do not fit in a budget of {spec.budget}")

    try:
        with database.write() as session:
            case = case_row(session, spec.case_id, lock=True) if spec.case_id else None
            row = StudyRow(
                name=spec.name or (case.name if case else spec.problem or "study"),
                idempotency_key=key,
                request_digest=digest,
                project=project,
                case_id=spec.case_id,
                problem=spec.problem,
                delay_seconds=sorted(spec.delay_seconds) if spec.delay_seconds else None,
                variables=[variable.stored() for variable in variables],
                objectives=objectives,
                constraints=spec.constraints,
                engine=spec.engine_name,
                algorithm=spec.algorithm,
                options=options,
                seed=spec.seed,
                budget=spec.budget,
                patience=spec.patience,
                batch_size=spec.batch_size,
                overlap=spec.overlap,
                priority=spec.priority,
                start_from=spec.start_from,
                model=model,
                refine=spec.refine and spec.case_id is not None,
                state=StudyState.RUNNING,
                revision=1,
                created_at=now(session),
            )
            earlier_row = study_row(session, spec.start_from) if spec.start_from else None
            for key_name, source in (("case_id", case), ("start_from", earlier_row)):
                if source and source.project != project:
                    raise InputError(
                        f"{key_name}: it is of project {source.project}, not {project}"
                    )
            session.add(row)
            session.flush()
            locked_study = LockedStudy(session, row)
            if earlier_row:
                _inherit(locked_study, Study.of(earlier_row))
            _add_points(locked_study, points, HAND_PICKED, [None] * len(points))
            require_within(session, project, "trials")
            return locked_study.record()
    except IntegrityError:
        if key and (earlier := _made_before(database, key, digest)):
            return earlier
        raise


def continue_study(
    database: Database, study_id: int, budget: int, *, idempotency_key: str | None = None
) -> Study:
    """Start a new study with this one's settings and results, and a `budget` of further trials.

    This is how a cancelled search goes on. An idempotency key that was used before returns the
    study that it created.
    """
    if not 1 <= budget <= MAX_BUDGET:
        raise InputError(f"a budget is from 1 to {MAX_BUDGET}")
    digest = hashlib.sha256(f"continue {study_id} {budget}".encode()).hexdigest()
    key = stored_key(get_study(database, study_id).project, idempotency_key)
    # The earlier study's lock makes a repeated request wait for the first one's study.
    with locked(database, study_id) as earlier:
        if key and (made := _made_with_key(earlier.session, key, digest)):
            return made
        _require(earlier, "continued in a new study", StudyState.CANCELLED, StudyState.COMPLETED)
        row = StudyRow(
            **{name: getattr(earlier.study, name) for name in _SETTINGS},
            idempotency_key=key,
            request_digest=digest,
            budget=budget,
            start_from=study_id,
            state=StudyState.RUNNING,
            revision=1,
            created_at=earlier.now,
        )
        earlier.session.add(row)
        earlier.session.flush()
        locked_study = LockedStudy(earlier.session, row)
        _inherit(locked_study, earlier.record())
        require_within(earlier.session, row.project, "trials")
        return locked_study.record()


def resolve_spec(
    spec: StudySpec, phantom: "Phantom | None" = None
) -> tuple[list[Variable], list[str], dict[str, Any]]:
    """Check `spec`, and return its study's variables, objective names and algorithm options."""
    variables, objectives = resolve_space(spec, phantom)
    options = plain_json(resolve_options(spec.algorithm, spec.options))
    # Create the algorithm now, so that it rejects a space that it cannot search here, and not later
    # in the coordinator.
    space = search_space(variables, len(objectives), len(spec.constraints))
    create_algorithm(spec.algorithm, space, budget=spec.budget, seed=spec.seed, options=options)
    return variables, objectives, options


def pause_study(database: Database, study_id: int) -> Study:
    """Stop the study from starting more trials.

    Running trials finish, and their results are kept.
    """
    with locked(database, study_id) as locked_study:
        _require(locked_study, "paused", StudyState.RUNNING, StudyState.PAUSED)
        if locked_study.study.state is StudyState.RUNNING:
            locked_study.set_state(StudyState.PAUSED)
        return locked_study.record()


def resume_study(database: Database, study_id: int) -> Study:
    """Resume a paused or halted study, and give its failed trials a fresh set of attempts.

    A completed study can be resumed only if it has failed trials.
    """
    with locked(database, study_id) as locked_study:
        study = locked_study.study
        if study.state is StudyState.RUNNING:
            return locked_study.record()
        if not (study.state is StudyState.COMPLETED and study.failed):
            _require(locked_study, "resumed", StudyState.PAUSED, StudyState.HALTED)
        for trial in locked_study.trials(TrialRow.state == TrialState.FAILED):
            locked_study.retry(trial)
        study.failures_in_a_row = 0
        locked_study.set_state(StudyState.RUNNING)
        locked_study.settle()
        return locked_study.record()


def cancel_study(database: Database, study_id: int) -> Study:
    """End the study and its running simulations for good. The results so far are kept.

    If the study has already ended, only its unfinished refinements are cancelled.
    """
    with locked(database, study_id) as locked_study:
        study = locked_study.study
        if not study.refining:
            _require(locked_study, "cancelled", *(set(StudyState) - {StudyState.COMPLETED}))
        for trial in locked_study.trials(TrialRow.state.in_(PENDING)):
            locked_study.move(trial, TrialState.CANCELLED)
        if study.state not in (StudyState.COMPLETED, StudyState.CANCELLED):
            locked_study.set_state(StudyState.CANCELLED)
        return locked_study.record()


def extend_study(
    database: Database, study_id: int, budget: int, *, expected_budget: int | None = None
) -> Study:
    """Raise the budget to a new total. A completed study runs again.

    The study's `patience` is cleared, so that the new budget is used in full. If `expected_budget`
    is given and is no longer the budget, `ConflictError` is raised.
    """
    with locked(database, study_id) as locked_study:
        if expected_budget not in (None, locked_study.study.budget):
            raise ConflictError(
                f"the budget of study {study_id} has meanwhile changed from {expected_budget} to "
                f"{locked_study.study.budget}, so nothing was added"
            )
        _extend(locked_study, budget)
        locked_study.study.patience = locked_study.study.ended_early = None
        return locked_study.record()


def set_priority(database: Database, study_id: int, priority: int) -> Study:
    """Set the study's priority. It applies from the next free slot, and ends no simulation."""
    with locked(database, study_id) as locked_study:
        if locked_study.study.priority != priority:
            locked_study.study.priority = priority
            locked_study.touch()
        return locked_study.record()


def shorten_study(database: Database, study_id: int, budget: int) -> Study:
    """Lower the budget, but never below the number of trials that the study already has."""
    with locked(database, study_id) as locked_study:
        study = locked_study.record()
        if not max(study.planned, 1) <= budget <= study.budget:
            raise ConflictError(
                f"study {study_id} has {study.planned} trials and a budget of {study.budget}, "
                f"so it cannot be shortened to {budget}"
            )
        locked_study.study.budget, locked_study.study.patience = budget, None
        locked_study.touch()
        locked_study.settle()
        return locked_study.record()


def delete_study(database: Database, study_id: int) -> None:
    """Delete the study and its trials. Workers end its simulations, and its case stays."""
    with locked(database, study_id) as locked_study:
        locked_study.session.execute(delete(StudyRow).where(StudyRow.id == study_id))


def queue_points(
    database: Database,
    study_id: int,
    points: Sequence[Mapping[str, float | str]],
    *,
    origin: str = HAND_PICKED,
    tags: Sequence[Mapping[str, Any] | None] | None = None,
    extend: bool = False,
) -> list[Trial]:
    """Queue a trial for each point, and return the trials in the order of the points.

    A point that the study already has returns the existing trial, unchanged. New points use up
    budget. If too little is left, `extend` raises the budget just enough; without it,
    `ConflictError` is raised. `origin` and `tags` are stored on the new trials.
    """
    if origin in (PROPOSED, INHERITED, REFINEMENT, RESIMULATION):
        raise InputError(f"the origin {origin!r} is reserved")
    with locked(database, study_id) as locked_study:
        study = locked_study.record()
        whole = [complete_point(study.variables, point) for point in points]
        new = set(map(point_digest, whole)) - locked_study.known(whole).keys()
        needed = study.planned + len(new)
        if study.state is StudyState.CANCELLED:
            raise ConflictError(f"study {study_id} is cancelled, so it takes no more points")
        if needed > study.budget:
            if not extend:
                raise ConflictError(
                    f"study {study_id} has no room in its budget of {study.budget}: "
                    f"extend it to {needed}"
                )
            _extend(locked_study, needed)
        trials = _add_points(locked_study, whole, plain_text(origin), tags or [None] * len(whole))
        return list(map(Trial.of, trials))


def choose_trial(
    database: Database,
    study_id: int,
    number: int | None,
    note: str | None = None,
    *,
    expected_choice: str | None = None,
) -> Study:
    """Mark a completed trial as the fit that the user chose. A `number` of None clears the choice.

    `expected_choice` is the `choice_tag` that the caller last saw. If it is given, replacing any
    other choice raises `ConflictError`. If the trial's mesh was dropped, it is simulated again.
    """
    note = plain_text(note) if note and number is not None else None
    with locked(database, study_id) as locked_study:
        present = choice_tag(locked_study.study.chosen_trial, locked_study.study.chosen_note)
        if expected_choice not in (None, present) and present != choice_tag(number, note):
            raise ConflictError(
                f"the chosen trial of study {study_id} or its note has meanwhile been changed, "
                "so nothing was saved"
            )
        if number is not None:
            found = locked_study.trials(TrialRow.number == number) if 0 <= number <= MAX_ID else []
            if not found:
                raise NotFoundError(f"study {study_id} has no trial {number}")
            if found[0].state is not TrialState.COMPLETED:
                raise ConflictError(f"trial {number} is {found[0].state}, so it cannot be chosen")
            locked_study.resimulate(found[0])
        if number != locked_study.study.chosen_trial:
            locked_study.study.chosen_trial, locked_study.study.verdict = number, None
        locked_study.study.chosen_note = note
        locked_study.touch()
        return locked_study.record()


def _require(locked_study: LockedStudy, done: str, *states: StudyState) -> None:
    """Raise `ConflictError` unless the study is in one of `states`. `done` names the action."""
    study = locked_study.study
    if study.state not in states:
        raise ConflictError(f"study {study.id} is {study.state}, so it cannot be {done}")


def _extend(locked_study: LockedStudy, budget: int) -> None:
    """Check and set a new budget, which may not shrink. If it grows, a completed study restarts."""
    study = locked_study.study
    _require(locked_study, "extended", *(set(StudyState) - {StudyState.CANCELLED}))
    if budget > MAX_BUDGET:
        raise InputError(f"a budget can be at most {MAX_BUDGET}")
    if budget < study.budget:
        raise ConflictError(f"study {study.id} has a budget of {study.budget}, which cannot shrink")
    if budget > study.budget:
        study.budget = budget
        require_within(locked_study.session, study.project, "trials")
        locked_study.touch()
        if study.state is StudyState.COMPLETED:
            locked_study.set_state(StudyState.RUNNING)


def _add_points(
    locked_study: LockedStudy,
    points: Sequence[dict[str, float]],
    origin: str,
    tags: Sequence[Mapping[str, Any] | None],
) -> list[TrialRow]:
    """Add a trial for each new point, and return the trial of every point, new or not."""
    known = locked_study.known(points)
    for point, tag in zip(points, tags, strict=True):
        if point_digest(point) not in known:
            known[point_digest(point)] = locked_study.add(point, origin, tag=plain_json(tag))
    locked_study.session.flush()
    return [known[point_digest(point)] for point in points]


def stored_key(project: str, idempotency_key: str | None) -> str | None:
    """Hash an idempotency key into its stored form, which is specific to the project."""
    if not idempotency_key:
        return None
    return scoped(project, hashlib.sha256(idempotency_key.encode(errors="replace")).hexdigest())


def _made_before(database: Database, key: str, digest: str) -> Study | None:
    with database.read() as session:
        return _made_with_key(session, key, digest)


def _made_with_key(session: Session, key: str, digest: str) -> Study | None:
    """Find the study created with this key. Raise `ConflictError` if its request differed."""
    row = session.scalar(select(StudyRow).where(StudyRow.idempotency_key == key))
    if row and row.request_digest != digest:
        raise ConflictError(f"this idempotency key was used for another request: study {row.id}")
    return Study.of(row) if row else None


def _inherit(locked_study: LockedStudy, earlier: Study) -> None:
    """Copy the earlier study's evaluated trials that lie in this study's ranges, with results.

    Raise `InputError` if the two studies differ in case, problem, variables, outputs or engine.
    """
    study, session = locked_study.record(), locked_study.session

    def subject(of: Study) -> object:
        variables = [(it.name, it.choices) for it in of.variables]
        return of.case_id, of.problem, variables, of.objectives, of.constraints

    # Different engines have different variables. So if the case is the same, the error should name
    # the engine as the cause.
    same_case = study.case_id is not None and earlier.case_id == study.case_id
    if subject(earlier) != subject(study) and not (same_case and earlier.engine != study.engine):
        raise InputError(f"start_from: study {earlier.id} is of another case, problem or variables")
    if earlier.engine != study.engine:
        raise InputError(
            f"start_from: study {earlier.id} ran on engine {earlier.engine}, whose results are "
            f"not those of {study.engine}; give its best parameters as points instead"
        )
    evaluated = select(TrialRow).where(
        TrialRow.study_id == earlier.id,
        TrialRow.refines.is_(None),
        TrialRow.state.in_((TrialState.COMPLETED, TrialState.INFEASIBLE)),
    )
    for old in session.scalars(evaluated.order_by(TrialRow.number)).all():
        if all(it.idle or it.takes(old.parameters[it.name]) for it in study.variables):
            tag = {"study": earlier.id, "trial": old.number}
            new = locked_study.add(old.parameters, INHERITED, tag=tag)
            new.state, new.objectives, new.reason = old.state, old.objectives, old.reason
            new.seconds, new.ended_at, new.other_dice = (
                old.seconds,
                locked_study.now,
                old.other_dice,
            )
            new.outputs = old.outputs
    session.flush()
    copy, original = aliased(TrialRow), aliased(TrialRow)
    results = (
        select(copy.id, ResultRow.details, ResultRow.nodes, ResultRow.dropped)
        .join(original, original.point_digest == copy.point_digest)
        .join(ResultRow, ResultRow.trial_id == original.id)
        .where(copy.study_id == study.id, original.study_id == earlier.id)
    )
    columns = ["trial_id", "details", "nodes", "dropped"]
    session.execute(insert(ResultRow).from_select(columns, results))
