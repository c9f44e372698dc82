"""What the routes for jobs take, refuse and give. Nothing here runs an operation."""

import io
import json
import zipfile

import pytest

from phantomfit_api.gate.limits import Limits
from phantomfit_studies.access.projects import create_project
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.life_cycle.jobs.advancing import advance_job
from phantomfit_studies.life_cycle.jobs.control import NewJob, submit_job
from phantomfit_studies.states import Role
from phantomfit_studies.storage.job_files import stored_sizes
from tests.anatomy.deidentifying.planting import PATIENT, found_in
from tests.api.driving import ok, own_study, refused
from tests.api.serving import api_client, bearer, zipped
from tests.dose.planning.implants import write_implant
from tests.operations.courses.making import edited
from tests.studies.test_jobs import end_run, take


def post(api, operation, file=None, options=None, headers=None, **form):
    form |= {"operation": operation, "options": json.dumps(options or {})}
    parts = {key: (None, str(it)) for key, it in form.items()}
    files = {} if file is None else {"file": ("Zzyzx.zip", file)}
    return api.post("/v1/jobs", files=parts | files, headers=headers)


def test_a_submission_is_checked_and_stored_without_its_patient(api, embedded, tmp_path):
    files = {"Zzyzx/letter.pdf": b"%PDF Quilla"}
    for path in write_implant(tmp_path / "implant"):
        edited(path, lambda it: it.update(PATIENT))
        files[f"Zzyzx/{path.name}"] = path.read_bytes()
    upload, key = zipped(files), {"Idempotency-Key": "once"}
    job = ok(post(api, "dose", upload, {"path": "RP.dcm"}, key, name="Mrs Quilla"), 201)
    assert (job["state"], job["left_out"], job["result"]) == ("queued", 1, None)
    assert sorted(job["options"].values()) == sorted(stored_sizes(embedded, 1, "upload"))
    assert job["expires_at"] - job["created_at"] == pytest.approx(30 * 86400)
    assert ok(post(api, "dose", upload, {"path": "RP.dcm"}, key), 201)["id"] == job["id"]
    assert post(api, "dose", upload, {"path": "RS.dcm"}, key).status_code == 409
    other_patient = zipped(files | {"Zzyzx/letter.pdf": b"%PDF"})
    assert post(api, "dose", other_patient, {"path": "RP.dcm"}, key).status_code == 409
    assert not found_in(tmp_path / "data")

    study = int(own_study(api).rpartition("/")[2])
    for operation, options, status, cause in [
        ("fly", {}, 422, "choose from draft, course"),
        ("dose", {"out": "/tmp/x"}, 422, "there is no 'out'"),
        ("dose", {"keep_patient": True}, 422, "there is no 'keep_patient'"),
        ("dose", {"path": "/etc/passwd"}, 422, "the upload has no"),
        ("dose", {"path": "../../RP.dcm"}, 422, "the upload has no"),
        ("dose", {"path": 3}, 422, "options.path"),
        ("course", {"budget": "many"}, 422, "options.budget"),
        ("course", {"budget": 0}, 422, "`budget`"),
        ("pair", {}, 422, "`study` is needed"),
        ("pair", {"study": 99}, 404, "no study 99"),
        ("pair", {"study": study}, 422, "not the fit of a case"),
        ("pair", {"study": study, "modality": "PET"}, 422, "`modality` must be CT or MR"),
    ]:
        refused(post(api, operation, options=options, upload_of=job["id"]), status, cause)
    refused(post(api, "course"), 422, "needs an upload")
    refused(post(api, "course", upload, upload_of=1), 422, "not both")
    refused(post(api, "course", zipped({"a.pdf": b"%PDF"})), 422, "no file of a kind")
    for text in ("{", "[]", '{"budget": NaN}'):
        form = {"operation": (None, "course"), "options": (None, text)}
        refused(api.post("/v1/jobs", files=form), 422, "options")
    assert [it["id"] for it in ok(api.get("/v1/jobs"))["items"]] == [job["id"]]

    create_project(embedded, "lab")
    other = bearer(create_token(embedded, "bob", projects={"lab": Role.OWNER}))
    for form in ({}, {"project": "lab"}):
        refused(post(api, "course", headers=other, upload_of=1, **form), 404, "no job 1")
        refused(post(api, "pair", None, {"study": study}, other, **form), 404, "no study")


def test_artifacts_are_downloads_that_are_audited_and_deleted_with_their_job(
    api, embedded, tmp_path
):
    job_id = submit_job(embedded, "default", NewJob("dose", "A job", {}))
    address, page = f"/v1/jobs/{job_id}", tmp_path / "page"
    page.write_bytes(b"<script>1</script>")
    refused(api.get(f"{address}/artifacts/a/page.html"), 409, "has not completed")
    end_run(embedded, take(embedded), {"a/page.html": page}, result={"d90": 1})
    advance_job(embedded, job_id)

    assert ok(api.get(address))["artifacts"] == ["a/page.html"]
    answer = api.get(f"{address}/artifacts/a/page.html")
    assert answer.content == page.read_bytes()
    assert answer.headers["content-disposition"] == 'attachment; filename="page.html"'
    assert "sandbox" in answer.headers["content-security-policy"]
    with zipfile.ZipFile(io.BytesIO(api.get(f"{address}/artifacts").content)) as archive:
        assert archive.read("a/page.html") == page.read_bytes()
    for name in ("b", "a", "%2e%2e/upload/RP.dcm", "%00"):
        refused(api.get(f"{address}/artifacts/{name}"), 404)
    refused(api.get("/v1/studies/1"), 404)  # The study of its runs is no study to its users.
    refused(api.post(f"{address}/cancel"), 409, "has completed")
    ok(api.delete(address), 204)
    refused(api.get(f"{address}/artifacts"), 404)
    entries = ok(api.get("/v1/audit"))["items"]
    done = {it["action"] for it in entries if it["job_id"] == job_id and it["status"] < 400}
    assert done >= {"export", "delete"}


def test_a_zip_past_the_limits_is_refused_under_a_cap_on_memory(embedded):
    """The task's process may have 1 GB, and the zip's one file would unpack to twice that."""
    packed = io.BytesIO()
    with (
        zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("CT.nii", "w", force_zip64=True) as entry,
    ):
        entry.writelines(bytes(2**24) for _ in range(128))
    limits = Limits(max_unpacked_mb=5, max_upload_files=3, max_task_mb=1024)
    with api_client(embedded, limits=limits) as api:
        refused(post(api, "course", packed.getvalue()), 422, "PHANTOMFIT_MAX_UNPACKED_MB")
        many = zipped({f"{it}.dcm": b"" for it in range(4)})
        refused(post(api, "course", many), 422, "PHANTOMFIT_MAX_UPLOAD_FILES")
        assert ok(api.get("/v1/jobs"))["items"] == []
