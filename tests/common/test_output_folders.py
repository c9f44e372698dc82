"""An output folder holds the old results or the new ones, whenever its writer is stopped."""

import os
import subprocess
import sys

import pytest

from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import updating, write_files
from tests.fixtures import may_mount, small_disk  # noqa: F401

OLD = {"page.html": b"old", "plans/1.dcm": b"old 1", "plans/2.dcm": b"old 2", "extra/a": b"old"}
NEW = {"page.html": b"new", "plans/1.dcm": b"new 1", "plans/3.dcm": b"new 3", "more/b": b"new"}
USERS = {"notes.txt": b"mine", "plans/chosen.txt": b"mine"}
OUTDATED = ("plans/*.dcm", "extra/*")

# It dies, as by kill -9, just before its n-th call that touches the file system.
KILLED = f"""
import os, pathlib, sys
from phantomfit_common.output_folders import write_files
left = int(sys.argv[2])
def count(event, arguments):
    global left
    if event == "open" or event.startswith("os."):
        left -= 1
        if left == 0:
            os._exit(9)
sys.addaudithook(count)
write_files(pathlib.Path(sys.argv[1]), {NEW}, {OUTDATED})
"""


def visible(folder):
    names = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {
        it.as_posix(): (folder / it).read_bytes() for it in names if not str(it).startswith(".")
    }


@pytest.mark.posix
def test_a_kill_at_every_step_leaves_one_result_and_the_next_run_tidies_up(tmp_path):
    outcomes = []
    for step in range(1, 1000):
        write_files(folder := tmp_path / str(step), OLD | USERS)
        status = subprocess.run([sys.executable, "-c", KILLED, folder, str(step)]).returncode
        outcomes.append([OLD | USERS, NEW | USERS].index(left := visible(folder)))
        write_files(folder, {})
        assert visible(folder) == left
        assert not any(it.is_symlink() or it.name.startswith(".") for it in folder.rglob("*"))
        if status != 9:
            break
    assert (status, outcomes[0], outcomes[-1]) == (0, 0, 1)
    assert outcomes == sorted(outcomes)


def test_an_interruption_changes_nothing_and_leaves_no_new_folder(tmp_path):
    def interrupted(folder):
        with updating(folder, OUTDATED) as draft:
            (draft / "page.html").write_bytes(b"new")
            raise KeyboardInterrupt

    write_files(tmp_path / "out", OLD)
    for name in ("out", "fresh"):
        with pytest.raises(KeyboardInterrupt):
            interrupted(tmp_path / name)
    assert visible(tmp_path / "out") == OLD
    assert sorted(it.name for it in tmp_path.glob("*/*")) == ["extra", "page.html", "plans"]


def test_a_full_disk_leaves_the_old_results(small_disk):  # noqa: F811
    write_files(folder := small_disk.folder / "out", OLD)
    with pytest.raises(InputError, match="out: cannot be written: No space"):
        write_files(folder, NEW | {"z": bytes(40 * 2**20)}, OUTDATED)
    assert visible(folder) == OLD
    assert not list(folder.glob(".*"))


def test_a_file_system_without_links_gets_the_new_results_too(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    write_files(tmp_path, OLD | USERS)
    monkeypatch.setattr(os, "link", refuse)
    write_files(tmp_path, NEW, OUTDATED)
    assert visible(tmp_path) == NEW | USERS


@pytest.mark.skipif(os.name != "nt", reason="only Windows refuses to replace an open file")
def test_a_result_that_is_open_elsewhere_is_named_and_all_the_old_ones_stay(tmp_path):
    write_files(tmp_path, OLD)
    open_elsewhere = pytest.raises(InputError, match=r"1\.dcm is read-only, or is open in another")
    with (tmp_path / "plans/1.dcm").open("rb"), open_elsewhere:
        write_files(tmp_path, NEW, OUTDATED)
    assert visible(tmp_path) == OLD
    assert not list(tmp_path.glob(".*"))
