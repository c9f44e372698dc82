import io
import json
import logging
import os
import re
import stat
import struct
import tempfile
import zipfile

import pytest

from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_api.gate.limits import Limits
from phantomfit_api.tasks.uploads import unpack
from phantomfit_common.errors import InputError
from phantomfit_common.scratch import PREFIX, Scratch, sweep
from phantomfit_operations.courses import synthetic
from tests.anatomy.deidentifying.planting import PATIENT, found_in
from tests.api.driving import ok, refused
from tests.api.serving import zipped
from tests.operations.courses.making import EXTERNAL, LAST, edited, scan

SMALL = Limits(max_unpacked_mb=1, max_upload_files=10)


def upload(api, content, file_name="case.zip", **form):
    return api.post("/v1/cases", files={"file": (file_name, content)}, data=form)


def test_a_case_is_stored_once_and_only_as_geometry(api, tmp_path, monkeypatch, caplog, capfd):
    caplog.set_level(logging.DEBUG, "api")
    case_file = write_synthetic_case(tmp_path / "case", tets=600)
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    files = {
        f"Roe Jane\\{path.name.replace('source', 'Roe_source')}": path.read_bytes()
        for path in case_file.parent.iterdir()
    }
    files["Roe Jane\\case.toml"] = case_file.read_text(encoding="utf-8").replace(
        '"source', '"Roe_source'
    )
    files["__MACOSX/Roe Jane/._case.toml"] = b"\0\5"

    case = ok(upload(api, zipped(files), "Roe Jane.zip"), 201)
    assert re.fullmatch(r"vagina-uterus \d+ cc, bladder", case["name"])
    assert 0 < case["initial_dice"]["bladder"] < 1
    again = ok(upload(api, zipped(case_file.parent), name="other"), 201)
    assert (case["existed"], again) == (False, case | {"existed": True})
    assert [it["id"] for it in ok(api.get("/v1/cases"))["items"]] == [case["id"]]

    (source,) = (name for name in files if "Roe_source" in name)
    cut_short = upload(api, zipped({**files, source: files[source][:900]}), "Roe Jane.zip")
    refused(cut_short, 422, "Roe_source")
    assert str(scratch) not in cut_short.text
    outside = case_file.read_text(encoding="utf-8").replace(
        '"source', f'"{case_file.parent}/source'
    )
    response = upload(api, zipped({**files, "Roe Jane\\case.toml": outside}))
    refused(response, 422, "outside the case's folder")
    refused(upload(api, zipped({"notes.txt": ""})), 422, "no case.toml")
    refused(upload(api, zipped({"a/case.toml": "", "b/case.toml": ""})), 422, "several case files")
    refused(upload(api, b""), 422, "not a zip")
    refused(api.post("/v1/cases", json={"file": str(case_file)}), 422, "file")

    logs = json.dumps([vars(record) for record in caplog.records], default=str)
    assert "/v1/cases" in logs
    assert "Roe" not in logs + "".join(capfd.readouterr())
    for path in (tmp_path / "data").iterdir():
        assert b"Roe Jane" not in path.read_bytes()
        assert b"Roe_source" not in path.read_bytes()
    assert list(scratch.iterdir()) == []

    study = ok(api.post("/v1/studies", json={"case_id": case["id"]}), 201)
    refused(api.delete(f"/v1/cases/{case['id']}"), 409, "is used by study")
    ok(api.delete(f"/v1/studies/{study['id']}"), 204)
    ok(api.delete(f"/v1/cases/{case['id']}"), 204)
    refused(api.get(f"/v1/cases/{case['id']}"), 404)


def test_an_export_is_taken_as_it_is_and_its_warnings_are_kept_without_its_patient(api, tmp_path):
    export = tmp_path / "export"
    beam, last = (scan(export / "Zzyzx", it) for it in (EXTERNAL, LAST))
    synthetic.write_implant(last)
    synthetic.write_rigid_registration(beam, last)

    def leave_gap(structures):
        del structures.ROIContourSequence[0].ContourSequence[8]

    edited(export / "Zzyzx" / LAST.label / "RS.dcm", leave_gap)
    for path in export.rglob("*.dcm"):
        edited(path, lambda it: it.update(PATIENT))
    files = {it.relative_to(export).as_posix(): it.read_bytes() for it in export.rglob("*.dcm")}

    case = ok(upload(api, zipped(files)), 201)
    assert case["organs"][:2] == ["bladder", "vagina_uterus"]
    (at_once,) = (it for it in case["warnings"] if "Zzyzx/fraction-3/RS.dcm" in it)
    kept = ok(api.get(f"/v1/cases/{case['id']}"))["warnings"]
    assert any(it.endswith(at_once.partition("RS.dcm")[2]) for it in kept)
    assert len(kept) == len(case["warnings"])
    assert not found_in(tmp_path / "data")


def with_entry(name, content=b"x", **attributes):
    entry = zipfile.ZipInfo(name)
    for key, value in attributes.items():
        setattr(entry, key, value)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(entry, content)
    return buffer.getvalue()


def patched(content, offset, layout, value):
    """With a field of the zip's first directory entry replaced."""
    data = bytearray(content)
    struct.pack_into(layout, data, data.index(b"PK\1\2") + offset, value)
    return bytes(data)


ZEROS = zipped({"zeros": bytes(3 * 2**20)})
BAD_ZIPS = {
    "parent": (zipped({"a/../../escaped": "x"}), "outside"),
    "parent with backslashes": (zipped({"..\\escaped": "x"}), "outside"),
    "absolute": (with_entry("/escaped"), "outside"),
    "drive": (with_entry("C:\\escaped"), "outside"),
    "link": (with_entry("link", b"..", external_attr=(stat.S_IFLNK | 0o777) << 16), "is a link"),
    "large": (ZEROS, "limit of 1 MB"),
    "larger than it says": (patched(ZEROS, 24, "<I", 100), "damaged"),
    "bzip2": (with_entry("a", compress_type=zipfile.ZIP_BZIP2), "Deflate"),
    "many": (zipped(dict.fromkeys("abcdefghijk", "")), "limit of 10 files"),
    "very many": (zipped(dict.fromkeys(map(str, range(400)), "")), "limit of 10 files"),
    "deep": (zipped({"a/" * 2000 + "b": ""}), "deep"),
    "long name": (zipped({"a" * 300: ""}), "cannot be unpacked"),
    "twice": (zipped({"a": "", "./a": ""}), "twice"),
    "file and folder": (zipped({"a": "", "a/b": ""}), "twice"),
    "encrypted": (patched(zipped({"a": ""}), 8, "<H", 1), "encrypted"),
    "cut short": (ZEROS[:-30], "cut short"),
}


@pytest.mark.parametrize("kind", BAD_ZIPS)
def test_a_zip_neither_escapes_nor_unpacks_without_bound(tmp_path, kind):
    content, cause = BAD_ZIPS[kind]
    archive, folder = tmp_path / "upload.zip", tmp_path / "inner" / "case"
    archive.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        unpack(archive, folder, SMALL)
    written = [path for path in tmp_path.rglob("*") if not path.is_dir() and path != archive]
    assert all(path.is_relative_to(folder) and path.stat().st_size <= 100 for path in written)


def test_a_long_directory_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    (tmp_path / "upload.zip").write_bytes(zipped(dict.fromkeys(map(str, range(4000)), "")))
    monkeypatch.setattr(zipfile, "ZipInfo", pytest.fail)
    with pytest.raises(InputError, match="limit of 10 files"):
        unpack(tmp_path / "upload.zip", tmp_path / "case", SMALL)


def test_bytes_are_counted_as_they_unpack(tmp_path, monkeypatch):
    """Even from a reader that, unlike today's zipfile, went on past an entry's stated size."""
    (tmp_path / "upload.zip").write_bytes(zipped({"a": "x", "b": "x"}))
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda *_: io.BytesIO(bytes(700_000)))
    with pytest.raises(InputError, match="limit of 1 MB"):
        unpack(tmp_path / "upload.zip", tmp_path / "case", SMALL)
    assert sum(path.stat().st_size for path in (tmp_path / "case").iterdir()) == 700_000


def test_names_in_unmarked_utf8_are_understood(tmp_path):
    archive = tmp_path / "upload.zip"
    archive.write_bytes(zipped({"bl__sa.csv": "x"}).replace(b"bl__sa", "blåsa".encode()))
    assert [path.name for path in unpack(archive, tmp_path / "case", SMALL)] == ["blåsa.csv"]


def test_a_killed_servers_files_are_swept_but_not_a_living_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    living, left, other = Scratch(), tmp_path / f"{PREFIX}left", tmp_path / "other"
    for folder in (living.folder, left, other):
        folder.mkdir(exist_ok=True)
        (folder / "scan.dcm").touch()
    if os.name != "nt":  # Few users of Windows may make links.
        (tmp_path / f"{PREFIX}link").symlink_to(other)
    sweep()
    assert not left.exists()
    assert (living.folder / "scan.dcm").exists()
    assert (other / "scan.dcm").exists()
    living.remove()
    assert not living.folder.exists()
