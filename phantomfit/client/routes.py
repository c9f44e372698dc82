"""One method for each route of the API."""

import io
import os
import secrets
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

from phantomfit.client.declaring import variable_specs
from phantomfit.client.jobs import JobRoutes
from phantomfit.client.validating import PathLike, Paths, opened_uploads, source_tables
from phantomfit.minimizing.variables import Declared
from phantomfit_common.errors import InputError
from phantomfit_studies import rest_models
from phantomfit_studies.rest_validation import Validation
from phantomfit_studies.states import PENDING, StudyState

ACTIVE = (StudyState.RUNNING, StudyState.PAUSED)
POLL_SECONDS = 0.5


class Client(JobRoutes):
    """A phantomfit server: `with Client(url, token) as client: ...`. Methods raise `ApiError`."""

    def upload_case(
        self, path: str | os.PathLike[str], name: str | None = None, *, project: str | None = None
    ) -> rest_models.UploadedCase:
        """A zip is sent as it is. Of a case file or its folder, only the geometry is sent."""
        upload = {"file": ("case.zip", _zipped_case(Path(path)), "application/zip")}
        form = {key: it for key, it in (("name", name), ("project", project)) if it} or None
        return self._call(rest_models.UploadedCase, "POST", "/cases", files=upload, data=form)

    def cases(self) -> list[rest_models.Case]:
        return self._call(rest_models.CaseList, "GET", "/cases").items

    def case(self, case_id: int) -> rest_models.Case:
        return self._call(rest_models.Case, "GET", f"/cases/{case_id}")

    def delete_case(self, case_id: int) -> None:
        self.request("DELETE", f"/v1/cases/{case_id}")

    def create_study(
        self,
        *,
        case_id: int | None = None,
        problem: str | None = None,
        variables: Mapping[str, Declared] | None = None,
        objectives: Sequence[str] | None = None,
        name: str | None = None,
        budget: int | None = None,
        seed: int | None = None,
        engine: str | None = None,
        algorithm: str | None = None,
        options: Mapping[str, Any] | None = None,
        batch_size: int | None = None,
        overlap: bool | None = None,
        fixed: Mapping[str, float | str] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        points: Sequence[Mapping[str, float | str]] | None = None,
        start_from: int | None = None,
        dimensions: int | None = None,
        delay_seconds: tuple[float, float] | None = None,
        refine: bool | None = None,
        idempotency_key: str | None = None,
        project: str | None = None,
        priority: int | None = None,
        constraints: Sequence[str] | None = None,
    ) -> rest_models.Study:
        """Give one of `case_id`, `problem` and `variables`; None leaves a choice to the server.

        The arguments are the fields of `POST /v1/studies`, but `variables` maps each name to a
        (low, high) pair, `Real`, `Integer`, `Categorical` or `Fixed`.
        """
        spec = {
            "case_id": case_id,
            "problem": problem,
            "variables": variables and variable_specs(variables),
            "objectives": objectives,
            "constraints": constraints,
            "name": name,
            "budget": budget,
            "seed": seed,
            "engine": engine,
            "algorithm": algorithm,
            "options": options,
            "batch_size": batch_size,
            "overlap": overlap,
            "fixed": fixed,
            "bounds": bounds,
            "points": points,
            "start_from": start_from,
            "dimensions": dimensions,
            "delay_seconds": delay_seconds,
            "refine": refine,
            "project": project,
            "priority": priority,
        }
        given = {field: value for field, value in spec.items() if value is not None}
        return self.submit(given, idempotency_key)

    def submit(
        self, spec: Mapping[str, Any], idempotency_key: str | None = None
    ) -> rest_models.Study:
        """Starts a study from the body of `POST /v1/studies`, as it is."""
        # Always with a key, so that repeating the request after an outage starts no second study.
        key = idempotency_key or secrets.token_hex(16)
        if not (key.isascii() and key.isprintable() and key == key.strip()):
            raise InputError("an idempotency key is printable ASCII, with no space at either end")
        headers = {"Idempotency-Key": key}
        return self._call(rest_models.Study, "POST", "/studies", json=dict(spec), headers=headers)

    def studies(
        self,
        state: str | None = None,
        *,
        search: str | None = None,
        verdict: str | None = None,
        project: str | None = None,
    ) -> list[rest_models.Study]:
        """All that match, newest first.

        Each word of `search` must be a study's id, or part of its name or of its case's name.
        """
        found: list[rest_models.Study] = []
        filters = {"state": state, "search": search, "verdict": verdict, "project": project}
        while True:
            params = {**filters, "before": found[-1].id if found else None}
            page = self._call(rest_models.StudyList, "GET", "/studies", params=params)
            found += page.items
            if not page.more:
                return found

    def study(self, study_id: int) -> rest_models.Study:
        return self._call(rest_models.Study, "GET", f"/studies/{study_id}")

    def pause(self, study_id: int) -> rest_models.Study:
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/pause")

    def resume(self, study_id: int) -> rest_models.Study:
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/resume")

    def cancel(self, study_id: int) -> rest_models.Study:
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/cancel")

    def stop_analysis(self, study_id: int) -> rest_models.Study:
        """Stops the smoothing or the search for alternative fits. The study is completed again."""
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/stop-analysis")

    def continue_study(self, study_id: int, budget: int) -> rest_models.Study:
        """Starts a new study with the settings and results of a cancelled or completed one.

        `budget` is the number of further trials.
        """
        path, headers = f"/studies/{study_id}/continue", {"Idempotency-Key": secrets.token_hex(16)}
        return self._call(rest_models.Study, "POST", path, json={"budget": budget}, headers=headers)

    def extend(
        self, study_id: int, budget: int, *, expected_budget: int | None = None
    ) -> rest_models.Study:
        """`budget` is the new total. It is refused if the present one is not `expected_budget`."""
        body = {"budget": budget}
        if expected_budget is not None:
            body["expected_budget"] = expected_budget
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/extend", json=body)

    def set_priority(self, study_id: int, priority: int) -> rest_models.Study:
        """From -100 to 100. Within its project, a higher one gets free slots first."""
        body = {"priority": priority}
        return self._call(rest_models.Study, "PUT", f"/studies/{study_id}/priority", json=body)

    def delete_study(self, study_id: int) -> None:
        self.request("DELETE", f"/v1/studies/{study_id}")

    def choose(
        self,
        study_id: int,
        number: int | None,
        note: str | None = None,
        *,
        expected_choice: str | None = None,
    ) -> rest_models.Study:
        """Marks a trial as the chosen fit. None clears the choice.

        Pass the study's `choice_tag` as `expected_choice`, and a choice that somebody has made
        since is not replaced.
        """
        path, params = f"/studies/{study_id}/chosen", {"expected_choice": expected_choice}
        if number is None:
            return self._call(rest_models.Study, "DELETE", path, params=params)
        body = {"trial": number, "note": note}
        return self._call(rest_models.Study, "PUT", path, json=body, params=params)

    def watch(
        self, study_id: int, poll_seconds: float = POLL_SECONDS
    ) -> Iterator[rest_models.Study]:
        """The study at each poll, up to the one that finds it completed, cancelled or halted, with
        its refinements ended and its verdict given.
        """
        while (study := self.study(study_id)).state in ACTIVE or study.finishing:
            yield study
            time.sleep(poll_seconds)
        yield study

    def wait(self, study_id: int, timeout: float = float("inf")) -> rest_models.Study:
        """The study as `watch` leaves it. If it is still running or paused after `timeout`, this
        raises `TimeoutError`; if it is only `finishing`, it is returned as it is.
        """
        deadline = time.monotonic() + timeout
        for study in self.watch(study_id):
            if time.monotonic() > deadline:
                if study.state not in ACTIVE:
                    break
                cause = f": {study.reason}" if study.reason else ""
                raise TimeoutError(f"study {study_id} is still {study.state}{cause}")
        return study

    def poll(
        self, study_id: int, since: int = 0, limit: int | None = None
    ) -> rest_models.TrialPage:
        """The trials that changed after revision `since`. Pass its `cursor` the next time."""
        params = {"since": since, "limit": limit}
        return self._call(
            rest_models.TrialPage, "GET", f"/studies/{study_id}/trials", params=params
        )

    def trials(self, study_id: int) -> list[rest_models.Trial]:
        """All of them, by number."""
        latest: dict[int, rest_models.Trial] = {}
        cursor, more = 0, True
        while more:
            page = self.poll(study_id, cursor)
            latest |= {trial.number: trial for trial in page.items}
            cursor, more = page.cursor, page.more
        return [latest[number] for number in sorted(latest)]

    def trial(self, study_id: int, number: int) -> rest_models.TrialDetails:
        return self._call(rest_models.TrialDetails, "GET", f"/studies/{study_id}/trials/{number}")

    def queue_points(
        self, study_id: int, points: Sequence[Mapping[str, float | str]], *, extend: bool = False
    ) -> list[rest_models.Trial]:
        """With `extend`, the budget is raised if it has no room for them."""
        body = {"points": points, "extend": extend}
        return self._call(
            rest_models.TrialList, "POST", f"/studies/{study_id}/trials", json=body
        ).items

    def front(self, study_id: int) -> rest_models.Front:
        return self._call(rest_models.Front, "GET", f"/studies/{study_id}/front")

    def hypervolume(
        self, study_id: int, reference: Sequence[float] | None = None
    ) -> rest_models.Hypervolume:
        params = {"reference": None if reference is None else list(map(float, reference))}
        path = f"/studies/{study_id}/hypervolume"
        return self._call(rest_models.Hypervolume, "GET", path, params=params)

    def refine(self, study_id: int, number: int, *, wait: bool = False) -> rest_models.Refinement:
        """Queues a trial's refinement, or gives the one that it has. `wait` awaits its end."""
        found = self._call(
            rest_models.Refinement, "POST", _trial_path(study_id, number, refined=True)
        )
        while wait and found.state in PENDING:
            time.sleep(POLL_SECONDS)
            found = self.refinement(study_id, number)
        return found

    def refinement(self, study_id: int, number: int) -> rest_models.RefinementDetails:
        path = _trial_path(study_id, number, refined=True)
        return self._call(rest_models.RefinementDetails, "GET", path)

    def uncertainty(self, study_id: int, number: int) -> rest_models.Uncertainty:
        """How sure a trial's completed refinement is, by organ and as a picture."""
        path = f"{_trial_path(study_id, number, refined=True)}/uncertainty"
        return self._call(rest_models.Uncertainty, "GET", path)

    def refinements(self, study_id: int) -> list[rest_models.Refinement]:
        return self._call(
            rest_models.RefinementList, "GET", f"/studies/{study_id}/refinements"
        ).items

    def drop_meshes(self, study_id: int) -> rest_models.DroppedMeshes:
        """Of the dominated trials that are not chosen, refined or shown by an analysis."""
        return self._call(rest_models.DroppedMeshes, "DELETE", f"/studies/{study_id}/meshes")

    def resimulate(
        self, study_id: int, number: int, *, wait: bool = False
    ) -> rest_models.Resimulation:
        """Has a worker bring back a dropped mesh. `wait` awaits its end."""
        path = f"/studies/{study_id}/trials/{number}/resimulation"
        found = self._call(rest_models.Resimulation, "POST", path)
        while wait and found.state in PENDING:
            time.sleep(POLL_SECONDS)
            found = self._call(rest_models.Resimulation, "GET", path)
        return found

    def verdict(self, study_id: int) -> rest_models.Verdict:
        """For a study of a case. While that runs, it is of the trials so far."""
        return self._call(rest_models.Verdict, "GET", f"/studies/{study_id}/verdict")

    def metrics(self, study_id: int, number: int, *, refined: bool = False) -> rest_models.Metrics:
        path = f"{_trial_path(study_id, number, refined)}/metrics"
        return self._call(rest_models.Metrics, "GET", path)

    def export_table(self, study_id: int, *, front: bool = False) -> bytes:
        """A CSV file of all trials, or of the front."""
        table = "front" if front else "trials"
        return self.request("GET", f"/v1/studies/{study_id}/exports/{table}.csv").content

    def export_trial(
        self,
        study_id: int,
        number: int,
        kind: str,
        image_format: str | None = None,
        *,
        refined: bool = False,
    ) -> bytes:
        """One file, such as the `field`, `masks` or `mesh`. Images are nii.gz by default."""
        path = f"/v1{_trial_path(study_id, number, refined)}/exports/{quote(kind, safe='')}"
        return self.request("GET", path, params={"format": image_format}).content

    def validate(
        self,
        study_id: int,
        number: int,
        registrations: Paths,
        *,
        refined: bool = False,
        inverses: Paths = (),
        companions: Paths = (),
        dose: PathLike | None = None,
        source: PathLike | None = None,
        landmarks: PathLike | None = None,
        tolerances: Mapping[str, float] | None = None,
        **options: bool | str,
    ) -> Validation:
        """Measures registrations against a trial, as `compare` does. `html` is the report.

        `companions` are files that they need beside them, and `source` is a folder of tables.
        `options` are the route's other fields, such as `forward=True` or `dose_side="source"`.
        """
        files = {"registrations": registrations, "inverses": inverses, "companions": companions}
        others = {"dose": dose, "landmarks": landmarks, "source_tables": source_tables(source)}
        form = {**options, "tolerances": [f"{k}={it}" for k, it in (tolerances or {}).items()]}
        path = f"{_trial_path(study_id, number, refined)}/validation"
        with ExitStack() as stack:
            uploads = opened_uploads(stack, {**files, **others})
            return self._call(Validation, "POST", path, files=uploads, data=form)

    def ask(
        self,
        study_id: int,
        *,
        worker: str | None = None,
        lease_seconds: float | None = None,
        wait_seconds: float = 10,
    ) -> rest_models.Offer:
        """Leases a trial of a study whose engine is `external`, if one comes in `wait_seconds`."""
        body = {"worker": worker, "lease_seconds": lease_seconds, "wait_seconds": wait_seconds}
        given = {field: value for field, value in body.items() if value is not None}
        return self._call(rest_models.Offer, "POST", f"/studies/{study_id}/ask", json=given)

    def renew(self, study_id: int, number: int, token: str) -> float | None:
        """The lease's new end. None means that it is over: stop simulating."""
        path = f"/studies/{study_id}/trials/{number}/renew"
        return self._call(rest_models.Renewal, "POST", path, json={"token": token}).ends_at

    def tell(
        self,
        study_id: int,
        number: int,
        token: str,
        objectives: Sequence[float] = (),
        *,
        status: Literal["completed", "infeasible", "failed"] = "completed",
        reason: str | None = None,
        seconds: float | None = None,
        details: Mapping[str, Any] | None = None,
        constraints: Sequence[float] = (),
    ) -> rest_models.Receipt:
        """Reports a result. One that comes too late is not an error: `accepted` is then false."""
        body = {
            "token": token,
            "status": status,
            "objectives": objectives,
            "reason": reason,
            "seconds": seconds,
            "details": details or {},
            **({"constraints": constraints} if len(constraints) else {}),
        }
        path = f"/studies/{study_id}/trials/{number}/tell"
        return self._call(rest_models.Receipt, "POST", path, json=body)

    def release(self, study_id: int, number: int, token: str) -> rest_models.Receipt:
        """Hands a trial back unfinished."""
        path = f"/studies/{study_id}/trials/{number}/release"
        return self._call(rest_models.Receipt, "POST", path, json={"token": token})

    def workers(self) -> list[rest_models.Worker]:
        return self._call(rest_models.WorkerList, "GET", "/workers").items

    def catalog(self) -> rest_models.Catalog:
        return self._call(rest_models.Catalog, "GET", "/catalog")

    def projects(self) -> list[rest_models.Project]:
        return self._call(rest_models.ProjectList, "GET", "/projects").items

    def audit(
        self, project: str | None = None, *, study_id: int | None = None
    ) -> Iterator[rest_models.AuditEntry]:
        """Newest first, of the projects that the token owns. Pages are fetched as you read on."""
        params: dict[str, Any] = {"project": project, "study": study_id, "limit": 1000}
        while True:
            page = self._call(rest_models.AuditPage, "GET", "/audit", params=params)
            yield from page.items
            if not page.more:
                return
            params["before"] = page.items[-1].id

    def me(self) -> rest_models.Caller:
        return self._call(rest_models.Caller, "GET", "/me")


def _trial_path(study_id: int, number: int, refined: bool) -> str:
    return f"/studies/{study_id}/trials/{number}" + ("/refinement" if refined else "")


def _zipped_case(path: Path) -> bytes:
    if path.suffix.lower() == ".zip" and not path.is_dir():
        try:
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None

    from phantomfit_anatomy.case.archive import case_to_bytes
    from phantomfit_anatomy.case.file import read_case

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(rest_models.GEOMETRY_FILE, case_to_bytes(read_case(path)))
    return buffer.getvalue()
