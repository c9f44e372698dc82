"""The routes, fields, flags and signatures of every release are still there."""

import json
from collections.abc import Mapping
from pathlib import Path

import pytest

from tests.releases.interfaces import FILE, breaks, python_names, snapshot

pytestmark = pytest.mark.quick

RELEASES = sorted((Path(__file__).parent.parent / "data").glob(f"*/{FILE}"))


def test_no_release_is_broken():
    present = json.loads(json.dumps(snapshot()))
    assert RELEASES
    for path in RELEASES:
        assert list(breaks(json.loads(path.read_text(encoding="utf-8")), present)) == [], (
            path.parent.name
        )


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (lambda a, b=1, c=2: None, None),
        (lambda a=0, b=1: None, None),
        (lambda a: None, "b is gone"),
        (lambda a, b: None, "b is now required"),
        (lambda a, b=2: None, "b changed its default"),
        (lambda a, c=2, b=1: None, "b changed its position"),
        (lambda a, b=1, *, c: None, "c is now required"),
    ],
)
def test_a_break_is_told_from_an_addition(later, cause):
    found = list(breaks(python_names("f", lambda a, b=1: None), python_names("f", later)))
    assert [cause in line for line in found] == ([True] if cause else [])


def test_an_argument_may_become_optional_but_not_change_its_type():
    def released(a: Path): ...
    def optional(a: Path | None = None): ...
    def other(a: int | None = None): ...

    before = python_names("f", released)
    assert list(breaks(before, python_names("f", optional))) == []
    assert "changed its type" in next(breaks(before, python_names("f", other)))


def test_an_input_may_take_more_but_an_answer_may_not_give_more():
    def released(a: Mapping[str, float | None]) -> float: ...
    def wider(a: Mapping[str, float | str | None] | int) -> float: ...
    def narrower(a: Mapping[str, float]) -> float: ...
    def giving_more(a: Mapping[str, float | None]) -> float | str: ...

    before = python_names("f", released)
    assert list(breaks(before, python_names("f", wider))) == []
    for later in (narrower, giving_more):
        assert "changed its type" in next(breaks(before, python_names("f", later)))
