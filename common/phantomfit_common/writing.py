"""Writing a user's files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from phantomfit_common.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's refusal into a message that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that then takes the place of `path`, so that a kill leaves the earlier file whole."""
    draft = path.with_name(f".partial-{path.name}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
