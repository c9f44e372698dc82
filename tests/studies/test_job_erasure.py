"""A job's files are in none of SQLite's files once the job is deleted or has expired."""

import pytest
from sqlalchemy import update

from phantomfit_studies.life_cycle.jobs.control import NewJob, delete_job, submit_job
from phantomfit_studies.life_cycle.jobs.retention import expire_job
from phantomfit_studies.storage.job_files import store_files
from phantomfit_studies.storage.tables import JobRow
from tests.studies.test_erasure import embedded, stored_bytes  # noqa: F401

TRACES = b"a patient's voxels ", b"a patient's doses ", b"a patient's figures"


@pytest.mark.parametrize("remove", [delete_job, expire_job])
def test_a_removed_job_leaves_no_upload_artifact_or_result(embedded, tmp_path, remove):  # noqa: F811
    (upload := tmp_path / "scan").write_bytes(TRACES[0] * 5000)
    (artifact := tmp_path / "sum").write_bytes(TRACES[1] * 3)
    job_id = submit_job(embedded, "default", NewJob("dose", "a job", {}, {"scan": upload}))
    store_files(embedded, job_id, "run", {"sum": artifact})
    with embedded.write() as session:
        result = {"text": TRACES[2].decode()}
        session.execute(update(JobRow).values(area="run", result=result, uploaded_at=0))
    assert all(it in stored_bytes(embedded) for it in TRACES)
    remove(embedded, job_id)
    assert [it for it in TRACES if it in stored_bytes(embedded)] == []
