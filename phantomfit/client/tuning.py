"""Runs a tuning's study on a server, whose workers can read the tuning's folder."""

import hashlib
import json
from pathlib import Path

from phantomfit.client.routes import Client
from phantomfit_common.writing import replacing
from phantomfit_operations.progress import Callback, report
from phantomfit_operations.tune import ENGINES_FILE, Finished, finished
from phantomfit_sofa_adapter.configuration import ENGINES_VARIABLE
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.states import StudyState


def tune_on_server(
    folder: Path, spec: StudySpec, progress: Callback | None, url: str | None
) -> Finished:
    """Submit the study and wait for it. The same search finds its study again."""
    search = spec.model_dump(mode="json", exclude={"budget"})
    key = hashlib.sha256(json.dumps(search, sort_keys=True).encode()).hexdigest()[:16]
    noted = folder / f"study-{key}.txt"
    with Client(url) as client:
        study = None
        if noted.is_file() and (number := noted.read_text().strip()).isdecimal():
            study = next((it for it in client.studies() if it.id == int(number)), None)
        if study is None or study.engine != spec.engine:
            study = client.submit(spec.model_dump(mode="json", exclude_unset=True))
            with replacing(noted) as draft:
                draft.write_text(str(study.id))
        elif spec.budget > study.budget:
            study = client.extend(study.id, spec.budget)
        if study.state is not StudyState.COMPLETED:
            engines = f"{ENGINES_VARIABLE}={(folder / ENGINES_FILE).absolute()}"
            report(
                progress,
                f"Study {study.id} runs on workers that can read this folder:\n"
                f"  {engines} phantomfit worker --engine {spec.engine}",
            )
        return finished(client.wait(study.id), client.trials(study.id))
