"""The provenance of a study's trials."""

from collections.abc import Mapping

from phantomfit_reports.provenance import InputRecord, Provenance
from phantomfit_studies.storage import cases
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study
from phantomfit_studies.versions import release


def study_provenance(
    database: Database, study: Study, files: Mapping[str, InputRecord] | None = None
) -> Provenance:
    """Describe what decides a study's trials. `files` are those that its case was read from."""
    keys = ("engine", "algorithm", "options", "budget", "batch_size", "overlap", "model")
    settings = {key: getattr(study, key) for key in keys}
    settings["ranges"] = {it.name: [it.low, it.high] for it in study.variables}
    inputs = dict(files or {})
    if study.case_id is not None:
        inputs["The case's geometry"] = InputRecord(cases.get_case(database, study.case_id).digest)
    return Provenance(release(), settings, study.seed, inputs)
