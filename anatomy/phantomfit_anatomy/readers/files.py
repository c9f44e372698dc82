"""The one way to reach a user's file: finds it, keeps it inside its folder, decodes its text."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path

from phantomfit_common.errors import InputError

MAX_TEXT_BYTES = 16 * 2**20
MAX_FILES = 100_000

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "latin_1"]
# An 8-bit file is UTF-8, Windows' Western encoding, or both where a line was pasted into it.
codecs.register_error(
    "as cp1252",
    lambda bad: (bad.object[bad.start : bad.end].decode("cp1252", "replace"), bad.end),  # type: ignore[union-attr]
)
_CONFINED_TO: ContextVar[Path | None] = ContextVar("confined to", default=None)


@contextmanager
def confined_to(root: Path) -> Iterator[None]:
    """Within the block, a user's files can lead to nothing outside this folder.

    Messages then name a file by its path from the working directory, where it lies below that.
    """
    token = _CONFINED_TO.set(root)
    try:
        yield
    finally:
        _CONFINED_TO.reset(token)


@dataclass(frozen=True)
class InputFile:
    """A file or folder that exists. With `root`, nothing outside it is reached or named.

    `warnings`, and the `notes` that say what was chosen and how it was read, are shared with every
    file reached from this one.
    """

    path: Path
    root: Path | None = None
    warnings: list[str] = field(default_factory=list, compare=False)
    notes: list[str] = field(default_factory=list, compare=False)

    @classmethod
    def at(cls, path: Path, root: Path | None = None) -> "InputFile":
        """Make an `InputFile`, checking that the path exists and lies within any `root`."""
        if (root := root or _CONFINED_TO.get()) is None:
            return cls(path)._checked()
        whole = path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name
        return cls(whole, root.resolve())._checked()

    @property
    def name(self) -> str:
        """What messages call the file."""
        if self.root is None:
            return str(self.path)
        if _CONFINED_TO.get() and Path.cwd() in self.path.parents:
            return self.path.relative_to(Path.cwd()).as_posix()
        inside = self.path.is_relative_to(self.root)
        return self.path.relative_to(self.root).as_posix() if inside else self.path.name

    def error(self, cause: str) -> InputError:
        """Return a one-line `InputError` that names this file, for the caller to raise."""
        return InputError(" ".join(f"{self.name}: {cause}".split()))

    def warn(self, cause: str) -> None:
        """Record a warning that names this file, unless it has been recorded already."""
        if (message := f"{self.name}: {cause}") not in self.warnings:
            self.warnings.append(message)

    def withdraw(self, cause: str) -> None:
        """Take back a warning that no longer holds."""
        self.warnings[:] = [it for it in self.warnings if it != f"{self.name}: {cause}"]

    def beside(self, written: str) -> "InputFile":
        """Find a file that this one refers to, allowing backslashes and another letter case."""
        text = written.strip().replace("\\", "/")
        if not text or any(character < " " for character in text):
            raise self.error(f"{written!r} is no file name")
        if re.match(r"[A-Za-z]:/|//", text) and os.name != "nt":
            raise self.error(f"{written} is a Windows path: give it relative to this file")
        outside = self.error(f"{written} lies outside the case's folder")
        if self.root and Path(text).anchor:
            raise outside
        path = self.path.parent
        for part in Path(text if self.root else os.path.expanduser(text)).parts:  # noqa: PTH111
            path = _entry(path, part)
            if self.root and not Path(os.path.realpath(path)).is_relative_to(self.root):
                raise outside
        return replace(self, path=path)._checked()

    def inside(self, name: str) -> "InputFile":
        """Find the file of this name in this folder, allowing another letter case."""
        return replace(self, path=_entry(self.path, name))._checked()

    def children(self) -> list["InputFile"]:
        """List the visible files in this folder, sorted by name."""
        try:
            files = (it for it in self.path.iterdir() if it.is_file() and it.name[0] != ".")
            paths = sorted(files, key=str)  # Windows would sort the paths without regard to case.
        except OSError as error:
            raise self.error(f"cannot be read: {error.strerror}") from error
        return [replace(self, path=path)._checked() for path in paths]

    def descendants(self) -> list["InputFile"]:
        """List the visible files in and below this folder, without following links to folders."""
        found = []
        for folder, below, _ in os.walk(self.path):
            below[:] = sorted(name for name in below if name[0] != "." and name != "__MACOSX")
            found += replace(self, path=Path(folder)).children()
            if len(found) > MAX_FILES:
                raise self.error(f"holds over {MAX_FILES:,} files: name a folder within it")
        return found

    def head(self, count: int) -> bytes:
        """Read the first `count` bytes, or all if there are fewer."""
        try:
            with self.path.open("rb") as stream:
                return stream.read(count)
        except OSError as error:
            raise self.error(f"cannot be read: {error.strerror}") from error

    def whole(self, limit: int) -> bytes:
        """Read the whole file. Raises `InputError` if it has more than `limit` bytes."""
        # Reading reserves as much memory as is asked for.
        if len(data := self.head(min(self.path.stat().st_size, limit) + 1)) > limit:
            size = f"{limit >> 20} MB" if limit >> 20 else f"{limit >> 10} kB"
            raise self.error(f"is larger than the limit of {size} for this kind of file")
        return data

    def text(self, limit: int = MAX_TEXT_BYTES) -> str:
        """Read the file as text with plain newlines, from any Unicode encoding or Windows-1252."""
        text = _decoded(self.whole(limit))
        if "\0" in text:
            raise self.error("is not a text file")
        return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a")

    def opening(self) -> str:
        """Decode the first 64 kB as text, which is enough to recognize a format."""
        return _decoded(self.head(2**16)).replace("\r", "\n")

    def _checked(self) -> "InputFile":
        if self.root and not Path(os.path.realpath(self.path)).is_relative_to(self.root):
            raise self.error("lies outside the case's folder")
        if not (os.path.isfile(self.path) or os.path.isdir(self.path)):  # noqa: PTH112, PTH113
            raise self.error("no such file")
        return self


def _entry(folder: Path, name: str) -> Path:
    """Return `folder / name` or, if that is absent, the only entry that differs just in case."""
    try:
        if not (folder / name).exists():
            alike = [path for path in folder.iterdir() if path.name.casefold() == name.casefold()]
            if len(alike) == 1:
                return alike[0]
    except OSError:
        pass
    return folder / name


def _decoded(data: bytes) -> str:
    """Decode text as UTF-8, UTF-16 or UTF-32, reading bytes that fit none as Windows-1252."""
    from charset_normalizer import from_bytes

    found = from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False
    ).best()
    return (
        str(found) if found and found.encoding != "latin_1" else data.decode("utf-8", "as cp1252")
    )
