"""Runs an analysis of a study on a server."""

import time
from typing import Any

from phantomfit.client.routes import Client
from phantomfit_operations.analyses import Kind, Report, Spec, earlier_result
from phantomfit_operations.progress import Callback, report

POLL_SECONDS = 1.0


def analyse_on_server(
    kind: Kind[Spec, Report],
    spec: Spec,
    study_id: int,
    url: str | None,
    progress: Callback | None,
    *,
    again: bool,
) -> Report:
    """Start the analysis unless it has run with the same settings, and wait for its end."""
    with Client(url) as client:

        def ask(method: str, body: dict[str, Any] | None = None) -> Report:
            answer = client.request(method, f"/v1/studies/{study_id}/{kind.name}", json=body)
            return kind.report.model_validate(answer.json())

        found, shown = ask("GET"), None
        if kind.is_due(found, spec, again):
            found = ask("POST", spec.model_dump())
        elif found.state == "completed":
            report(progress, earlier_result())
        while found.state == "running":
            if found.simulations != shown:
                report(
                    progress, f"{found.simulations} of at most {found.most_simulations} simulations"
                )
            shown = found.simulations
            time.sleep(POLL_SECONDS)
            found = ask("GET")
        return found
