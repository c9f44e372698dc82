"""Copies studies between a server's database and the database of an output folder.

An operation thus works on an ordinary output folder, also when it runs as a job.
"""

from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import Any

from sqlalchemy import ColumnElement, insert, null, select
from sqlalchemy.orm import Session

from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.changes import study_row
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.storage.tables import (
    DEFAULT_PROJECT,
    AnalysisRow,
    Base,
    CaseRow,
    ResultRow,
    StudyRow,
    TrialRow,
)

_ROWS_AT_ONCE = 100


def values_of(row: Base) -> dict[str, Any]:
    """Give the values of a row's columns, by the names of its attributes."""
    return {it.key: getattr(row, it.key) for it in row.__mapper__.column_attrs}


def copy_study(
    database: Database, study_id: int, folder: Path, engine: str, meshes: Collection[int]
) -> None:
    """Write a study and its case into a new database in `folder`, under the same ids.

    Only the trials whose numbers are in `meshes`, and all refinements, keep their meshes.
    """
    own = {"project": DEFAULT_PROJECT}
    with (
        closing(open_database(folder_url(folder))) as copy,
        copy.write() as target,
        database.read() as source,
    ):
        study = values_of(study_row(source, study_id)) | own | {"engine": engine}
        if case := study["case_id"] and source.get(CaseRow, study["case_id"]):
            digest = case.digest.rpartition(":")[2]
            target.execute(insert(CaseRow), [values_of(case) | own | {"digest": digest}])
        target.execute(insert(StudyRow), [study])
        for table in (AnalysisRow, TrialRow):
            for rows in source.scalars(select(table).filter_by(study_id=study_id)).partitions(1000):
                target.execute(insert(table), list(map(values_of, rows)))
        is_kept = TrialRow.number.in_(meshes) | (TrialRow.number < 0)
        trials = select(TrialRow.id).filter_by(study_id=study_id)
        had_mesh = ResultRow.dropped | ResultRow.nodes.is_not(None)
        kept, others = (target.scalars(trials.where(it)).all() for it in (is_kept, ~is_kept))
        _copy_results(source, target, kept, ResultRow.nodes, ResultRow.dropped)
        _copy_results(source, target, others, null(), had_mesh)


def _copy_results(
    source: Session, target: Session, trial_ids: Any, nodes: Any, dropped: ColumnElement[bool] | Any
) -> None:
    """Copy these trials' results, filling `nodes` and `dropped` from the given SQL expressions."""
    query = select(
        ResultRow.trial_id, ResultRow.details, nodes.label("nodes"), dropped.label("dropped")
    )
    for at in range(0, len(trial_ids), _ROWS_AT_ONCE):
        some = query.where(ResultRow.trial_id.in_(trial_ids[at : at + _ROWS_AT_ONCE]))
        if rows := [dict(row) for row in source.execute(some).mappings()]:
            target.execute(insert(ResultRow), rows)
