"""Defines `Client`, which has a method for each route of the API."""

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
    """Talks to a phantomfit server through its REST API.

    A method raises `ApiError` if the server refuses it or does not answer. Threads may share one
    client. Methods take a study by its `study_id`, and a trial by its `number` in that study.

    Args:
        url: The server's address, or a sign-in link, which includes the token. The default is
            `PHANTOMFIT_URL`, or else `http://127.0.0.1:8000`.
        token: An access token. The default is the link's, or else `PHANTOMFIT_TOKEN`.
        retry_seconds: How long to repeat a request that meets an outage or the token's rate limit.
            Nothing is repeated until the server has answered once.

    Example:
        ```python
        with Client() as client:
            case = client.upload_case("case.toml")
            study = client.wait(client.create_study(case_id=case.id, budget=300).id)
            print(study.verdict.level)
        ```
    """

    def upload_case(
        self, path: str | os.PathLike[str], name: str | None = None, *, project: str | None = None
    ) -> rest_models.UploadedCase:
        """Upload a case, which the server reads and meshes.

        Args:
            path: A case file, its folder, or a zip. A zip is sent as it is. Otherwise the case is
                read here, and only its geometry is sent.
            name: A label for the case. Do not use the patient's name.
            project: The case's project, which is needed if the token has several.

        Returns:
            The stored case. If the project already had this geometry, it is that earlier case.
        """
        upload = {"file": ("case.zip", _zipped_case(Path(path)), "application/zip")}
        form = {key: it for key, it in (("name", name), ("project", project)) if it} or None
        return self._call(rest_models.UploadedCase, "POST", "/cases", files=upload, data=form)

    def cases(self) -> list[rest_models.Case]:
        """List the cases, newest first."""
        return self._call(rest_models.CaseList, "GET", "/cases").items

    def case(self, case_id: int) -> rest_models.Case:
        """Fetch a case, with each organ's Dice before any deformation."""
        return self._call(rest_models.Case, "GET", f"/cases/{case_id}")

    def delete_case(self, case_id: int) -> None:
        """Delete a case. The server refuses while a study uses it."""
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
        """Start a study of a case, of a test problem, or of your own variables.

        Give exactly one of `case_id`, `problem` and `variables`. An argument that is None takes the
        server's default.

        Args:
            case_id: The id of an uploaded case to fit.
            problem: The name of a test problem, such as `zdt1`.
            variables: Your simulator's inputs by name, each a (low, high) pair, `Real`, `Integer`,
                `Categorical` or `Fixed`. Choices must be texts.
            objectives: The names of your simulator's outputs, which are all minimized. The default
                is `f1` and `f2`.
            name: A label for the study. The default is that of the case or the problem.
            budget: The number of trials. The default is 300.
            seed: The random seed. The default is 0.
            engine: `builtin`, `sofa`, a name that a worker registers, or `external` for ask and
                tell. The default is `external` for your own variables, and otherwise `builtin`.
            algorithm: The optimizer, `idw-saea` by default.
            options: The algorithm's options, by name.
            batch_size: How many trials are proposed at a time. The default is 10.
            overlap: Propose trials while others still run. The trials then depend on timing.
            fixed: The value to hold a parameter at, by the parameter's name.
            bounds: A narrower range (low, high) for a parameter, by the parameter's name.
            points: Points of your own to run first, within the budget.
            start_from: The id of an earlier study of the same thing on the same engine. Its trials
                within this study's ranges are taken over, and use no budget.
            dimensions: The test problem's number of variables.
            delay_seconds: The least and the most time that each trial of a test problem sleeps.
            refine: Whether to refine a case's fit when the study completes. By default it is.
            idempotency_key: A text that identifies this request. The same request with the same key
                starts no second study.
            project: The study's project. The default is that of the case or of `start_from`, or
                else the token's own.
            priority: From -100 to 100. Within a project, higher ones get free slots first.
            constraints: The names of your simulator's further outputs. A trial is infeasible where
                one is above 0.

        Returns:
            The new study.

        Example:
            `client.create_study(variables={"x": (0, 1), "layers": Integer(1, 12)}, budget=20)`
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
        """Start a study from a request body that you have built yourself.

        Args:
            spec: The body of `POST /v1/studies`, which is sent as it is.
            idempotency_key: A text that identifies this request, as for `create_study`.

        Returns:
            The new study.
        """
        # Always send a key, so that repeating the request after an outage starts no second study.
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
        """List the studies that match all the given filters.

        Args:
            state: A study's state, such as `running` or `completed`.
            search: Words, each of which must be a study's id, or part of its name or of its case's
                name.
            verdict: `good`, `doubtful` or `poor`.
            project: A project's name.

        Returns:
            The studies, newest first.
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
        """Fetch a study's settings, state and counts of trials."""
        return self._call(rest_models.Study, "GET", f"/studies/{study_id}")

    def pause(self, study_id: int) -> rest_models.Study:
        """Pause a study, and return it. Running trials finish, and no more start."""
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/pause")

    def resume(self, study_id: int) -> rest_models.Study:
        """Continue a paused or halted study, and return it. Its failed trials are tried again."""
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/resume")

    def cancel(self, study_id: int) -> rest_models.Study:
        """End a study and its simulations for good, and return it. Results so far are kept."""
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/cancel")

    def stop_analysis(self, study_id: int) -> rest_models.Study:
        """Stop the smoothing or the search for alternative fits, and return the study.

        The study is then completed again.
        """
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/stop-analysis")

    def continue_study(self, study_id: int, budget: int) -> rest_models.Study:
        """Start a new study with the settings and results of a cancelled or completed one.

        Args:
            study_id: The earlier study's id.
            budget: The number of further trials.

        Returns:
            The new study.
        """
        path, headers = f"/studies/{study_id}/continue", {"Idempotency-Key": secrets.token_hex(16)}
        return self._call(rest_models.Study, "POST", path, json={"budget": budget}, headers=headers)

    def extend(
        self, study_id: int, budget: int, *, expected_budget: int | None = None
    ) -> rest_models.Study:
        """Raise a study's budget. A completed study then runs again.

        Args:
            study_id: The study's id.
            budget: The new total number of trials.
            expected_budget: If given, the server refuses unless this is the present budget.

        Returns:
            The updated study.
        """
        body = {"budget": budget}
        if expected_budget is not None:
            body["expected_budget"] = expected_budget
        return self._call(rest_models.Study, "POST", f"/studies/{study_id}/extend", json=body)

    def set_priority(self, study_id: int, priority: int) -> rest_models.Study:
        """Change a study's priority.

        Args:
            study_id: The study's id.
            priority: From -100 to 100. Within a project, higher ones get free slots first.

        Returns:
            The updated study.
        """
        body = {"priority": priority}
        return self._call(rest_models.Study, "PUT", f"/studies/{study_id}/priority", json=body)

    def delete_study(self, study_id: int) -> None:
        """Delete a study with its trials, and end its simulations. Its case stays."""
        self.request("DELETE", f"/v1/studies/{study_id}")

    def choose(
        self,
        study_id: int,
        number: int | None,
        note: str | None = None,
        *,
        expected_choice: str | None = None,
    ) -> rest_models.Study:
        """Mark a trial as the study's chosen fit, or clear the choice.

        Args:
            study_id: The study's id.
            number: The trial's number, or None to clear the choice.
            note: A note to keep with the choice.
            expected_choice: The study's `choice_tag` as you last saw it. If somebody has changed
                the choice since, the server refuses to replace it.

        Returns:
            The updated study.
        """
        path, params = f"/studies/{study_id}/chosen", {"expected_choice": expected_choice}
        if number is None:
            return self._call(rest_models.Study, "DELETE", path, params=params)
        body = {"trial": number, "note": note}
        return self._call(rest_models.Study, "PUT", path, json=body, params=params)

    def watch(
        self, study_id: int, poll_seconds: float = POLL_SECONDS
    ) -> Iterator[rest_models.Study]:
        """Poll a study until it has ended.

        Args:
            study_id: The study's id.
            poll_seconds: The time between polls.

        Yields:
            The study at each poll. The last is completed, cancelled or halted, with its refinements
                ended and its verdict given.
        """
        while (study := self.study(study_id)).state in ACTIVE or study.finishing:
            yield study
            time.sleep(poll_seconds)
        yield study

    def wait(self, study_id: int, timeout: float = float("inf")) -> rest_models.Study:
        """Wait until a study has ended, with its refinements and its verdict.

        Args:
            study_id: The study's id.
            timeout: The seconds to wait. If the study is then still running or paused,
                `TimeoutError` is raised. If it is only `finishing`, it is returned as it is.

        Returns:
            The study, which is completed, cancelled or halted.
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
        """Fetch the trials that have changed since an earlier poll.

        Args:
            study_id: The study's id.
            since: The `cursor` of the last page, or 0 to start from the beginning.
            limit: The most trials in the page. The server's default is 1,000.

        Returns:
            A page of trials. Its `more` says whether further changes are waiting.
        """
        params = {"since": since, "limit": limit}
        return self._call(
            rest_models.TrialPage, "GET", f"/studies/{study_id}/trials", params=params
        )

    def trials(self, study_id: int) -> list[rest_models.Trial]:
        """List all of a study's trials, in the order of their numbers."""
        latest: dict[int, rest_models.Trial] = {}
        cursor, more = 0, True
        while more:
            page = self.poll(study_id, cursor)
            latest |= {trial.number: trial for trial in page.items}
            cursor, more = page.cursor, page.more
        return [latest[number] for number in sorted(latest)]

    def trial(self, study_id: int, number: int) -> rest_models.TrialDetails:
        """Fetch one trial, with the details that its engine reported."""
        return self._call(rest_models.TrialDetails, "GET", f"/studies/{study_id}/trials/{number}")

    def queue_points(
        self, study_id: int, points: Sequence[Mapping[str, float | str]], *, extend: bool = False
    ) -> list[rest_models.Trial]:
        """Queue points of your own as trials of a study.

        Args:
            study_id: The study's id.
            points: The points, each with its parameters' values by name.
            extend: Raise the budget if it has no room for them.

        Returns:
            The points' trials. A point that the study already has gives its existing trial.
        """
        body = {"points": points, "extend": extend}
        return self._call(
            rest_models.TrialList, "POST", f"/studies/{study_id}/trials", json=body
        ).items

    def front(self, study_id: int) -> rest_models.Front:
        """Fetch the completed trials that no other dominates, by rising first objective."""
        return self._call(rest_models.Front, "GET", f"/studies/{study_id}/front")

    def hypervolume(
        self, study_id: int, reference: Sequence[float] | None = None
    ) -> rest_models.Hypervolume:
        """Fetch the history of a study's hypervolume.

        Args:
            study_id: The study's id.
            reference: The reference point, with a value for each objective. The default is a Dice
                of 0, the test problem's own point, or a tenth of the range beyond the worst
                results.

        Returns:
            The steps at which the hypervolume rose.
        """
        params = {"reference": None if reference is None else list(map(float, reference))}
        path = f"/studies/{study_id}/hypervolume"
        return self._call(rest_models.Hypervolume, "GET", path, params=params)

    def refine(self, study_id: int, number: int, *, wait: bool = False) -> rest_models.Refinement:
        """Queue a completed trial's refinement, unless it already has one.

        Args:
            study_id: The study's id.
            number: The trial's number in the study.
            wait: Whether to wait until the refinement has ended.

        Returns:
            The refinement, with each organ's Dice once it has completed.
        """
        found = self._call(
            rest_models.Refinement, "POST", _trial_path(study_id, number, refined=True)
        )
        while wait and found.state in PENDING:
            time.sleep(POLL_SECONDS)
            found = self.refinement(study_id, number)
        return found

    def refinement(self, study_id: int, number: int) -> rest_models.RefinementDetails:
        """Fetch a trial's refinement, with the details that its engine reported."""
        path = _trial_path(study_id, number, refined=True)
        return self._call(rest_models.RefinementDetails, "GET", path)

    def uncertainty(self, study_id: int, number: int) -> rest_models.Uncertainty:
        """Fetch the 95% radius of a trial's completed refinement: in mm by organ, and as a PNG."""
        path = f"{_trial_path(study_id, number, refined=True)}/uncertainty"
        return self._call(rest_models.Uncertainty, "GET", path)

    def refinements(self, study_id: int) -> list[rest_models.Refinement]:
        """List all of a study's refinements, whatever their state."""
        return self._call(
            rest_models.RefinementList, "GET", f"/studies/{study_id}/refinements"
        ).items

    def drop_meshes(self, study_id: int) -> rest_models.DroppedMeshes:
        """Delete the stored meshes of a study's dominated trials, and return how much was freed.

        Trials that are chosen, refined or shown by an analysis keep theirs.
        """
        return self._call(rest_models.DroppedMeshes, "DELETE", f"/studies/{study_id}/meshes")

    def resimulate(
        self, study_id: int, number: int, *, wait: bool = False
    ) -> rest_models.Resimulation:
        """Have a worker simulate a trial again, to restore its dropped mesh.

        Args:
            study_id: The study's id.
            number: The trial's number in the study.
            wait: Whether to wait until the simulation has ended.

        Returns:
            The state of that simulation.
        """
        path = f"/studies/{study_id}/trials/{number}/resimulation"
        found = self._call(rest_models.Resimulation, "POST", path)
        while wait and found.state in PENDING:
            time.sleep(POLL_SECONDS)
            found = self._call(rest_models.Resimulation, "GET", path)
        return found

    def verdict(self, study_id: int) -> rest_models.Verdict:
        """Fetch the verdict on a study of a case. While it runs, the trials so far are judged."""
        return self._call(rest_models.Verdict, "GET", f"/studies/{study_id}/verdict")

    def metrics(self, study_id: int, number: int, *, refined: bool = False) -> rest_models.Metrics:
        """Fetch the scores of a completed trial of a case.

        Args:
            study_id: The study's id.
            number: The trial's number in the study.
            refined: Score the trial's refinement instead.

        Returns:
            Each organ's Dice, HD95 and mean surface distance in mm, and volumes in cc.
        """
        path = f"{_trial_path(study_id, number, refined)}/metrics"
        return self._call(rest_models.Metrics, "GET", path)

    def export_table(self, study_id: int, *, front: bool = False) -> bytes:
        """Download a study's trials as a table.

        Args:
            study_id: The study's id.
            front: Include only the trials of the front.

        Returns:
            The content of a CSV file, with a row for each trial.
        """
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
        """Download one export of a completed trial of a case.

        Args:
            study_id: The study's id.
            number: The trial's number in the study.
            kind: What to export, such as `field`, `masks` or `mesh`.
            image_format: The format of an image: `nii.gz` (the default), `nrrd` or `mha`.
            refined: Export the trial's refinement instead.

        Returns:
            The file's content.

        Example:
            `Path("field.nii.gz").write_bytes(client.export_trial(1, 12, "field"))`
        """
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
        """Measure registrations against a trial on the server, as `compare` does.

        Args:
            study_id: The study's id.
            number: The number of the trial whose deformation is the truth.
            registrations: The file of each registration.
            refined: Take the trial's refinement as the truth.
            inverses: For each registration, the one that was run the other way round.
            companions: Files that the registrations need beside them, such as an earlier stage.
            dose: An RTPLAN or RTDOSE, to measure the error in dose too, in Gy.
            source: A folder with the TG-43 tables of the plan's radioactive source.
            landmarks: A CSV file of pairs of points.
            tolerances: Limits to change or add, by the figure's name, as in `{"p95_mm": 3}`.
            **options: The route's other fields, such as `forward=True` or `dose_side="source"`.

        Returns:
            Each registration's errors, whether all have `passed`, and the report as `html`.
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
        """Lease the next trial of a study whose engine is `external`.

        Args:
            study_id: The study's id.
            worker: A name that is shown beside the trial.
            lease_seconds: The time within which you must `renew` or `tell`. The default is the
                server's.
            wait_seconds: How long to wait for a trial, at most 30.

        Returns:
            The study's `state`, and a `lease`, which is None if no trial came in time.
        """
        body = {"worker": worker, "lease_seconds": lease_seconds, "wait_seconds": wait_seconds}
        given = {field: value for field, value in body.items() if value is not None}
        return self._call(rest_models.Offer, "POST", f"/studies/{study_id}/ask", json=given)

    def renew(self, study_id: int, number: int, token: str) -> float | None:
        """Renew the lease on a trial.

        Args:
            study_id: The study's id.
            number: The trial's number in the study.
            token: The token of the lease that `ask` gave.

        Returns:
            The lease's new end, in seconds since 1970. None means that the lease is over, and you
                should stop simulating.
        """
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
        """Report the result of a leased trial.

        Args:
            study_id: The study's id.
            number: The trial's number in the study.
            token: The token of the lease that `ask` gave.
            objectives: The objectives' values, in the study's order.
            status: `infeasible` blames the parameters, and is final. `failed` blames the machine,
                and the trial is tried again.
            reason: Why the trial is infeasible or failed.
            seconds: How long the simulation took.
            details: Anything else to store with the trial, as JSON.
            constraints: The constraints' values, in the study's order.

        Returns:
            A receipt. A result that comes too late is not an error, but `accepted` is then False.
        """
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
        """Hand a leased trial back unfinished, which does not count as a failure.

        Args:
            study_id: The study's id.
            number: The trial's number in the study.
            token: The token of the lease that `ask` gave.

        Returns:
            A receipt, whose `accepted` is False if the lease was already over.
        """
        path = f"/studies/{study_id}/trials/{number}/release"
        return self._call(rest_models.Receipt, "POST", path, json={"token": token})

    def workers(self) -> list[rest_models.Worker]:
        """List the workers that were seen in the last week, newest first."""
        return self._call(rest_models.WorkerList, "GET", "/workers").items

    def catalog(self) -> rest_models.Catalog:
        """Fetch the server's algorithms, test problems, phantom parameters and limits."""
        return self._call(rest_models.Catalog, "GET", "/catalog")

    def projects(self) -> list[rest_models.Project]:
        """List the projects that the token sees, with their quotas and what they have used."""
        return self._call(rest_models.ProjectList, "GET", "/projects").items

    def audit(
        self, project: str | None = None, *, study_id: int | None = None
    ) -> Iterator[rest_models.AuditEntry]:
        """Read the audit log of the projects that the token owns.

        Args:
            project: Include only this project's entries.
            study_id: Include only this study's entries.

        Yields:
            The entries, newest first. Further pages are fetched as you read on.
        """
        params: dict[str, Any] = {"project": project, "study": study_id, "limit": 1000}
        while True:
            page = self._call(rest_models.AuditPage, "GET", "/audit", params=params)
            yield from page.items
            if not page.more:
                return
            params["before"] = page.items[-1].id

    def me(self) -> rest_models.Caller:
        """Fetch the name, the roles and the expiry of the client's token."""
        return self._call(rest_models.Caller, "GET", "/me")


def _trial_path(study_id: int, number: int, refined: bool) -> str:
    return f"/studies/{study_id}/trials/{number}" + ("/refinement" if refined else "")


def _zipped_case(path: Path) -> bytes:
    """Read a zip as it is, or else read a case and zip its geometry alone."""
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
