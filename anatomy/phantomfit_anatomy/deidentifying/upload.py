"""Walks an upload twice: to learn who its patients are, and then to copy it without them."""

import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from phantomfit_anatomy.deidentifying.formats import Format, format_of, is_image, write_clean
from phantomfit_anatomy.deidentifying.pseudonyms import Identities, Pseudonyms
from phantomfit_anatomy.deidentifying.renaming import Renaming, new_paths, split_ending, stems_in
from phantomfit_anatomy.readers.archives import ZipLimits, unpack_zip
from phantomfit_anatomy.readers.files import MAX_FILES, InputFile
from phantomfit_anatomy.readers.images.headers import read_header
from phantomfit_common.errors import InputError
from phantomfit_common.writing import new_folder

_MOST_ZIP_DEPTH = 3
_ZIP_LIMITS = ZipLimits(
    MAX_FILES,
    16 * 2**30,
    f"the zips within the upload hold over {MAX_FILES:,} files",
    "the zips within the upload unpack to over 16 GB",
)
# A reader's message may quote a value, or name the file that holds a header's voxels.
_QUOTED = re.compile(
    r"""(?<!\w)'.*'(?!\w)|".*"|"""
    r"^(?!the zip).*(?=: (?:no such file|is truncated|is damaged|needs more|cannot be read)"
    r"| lies outside| is a Windows path)"
)


@dataclass(frozen=True)
class Deidentified:
    """The result of de-identifying an upload. It holds the patients' names, so never store it.

    Attributes:
        paths: The new relative POSIX path of every kept file and folder, by its old one. The
            upload's own folder is ".".
        left_out: How many files were not copied, because phantomfit reads none of their kind.
    """

    paths: dict[str, str] = field(repr=False)
    left_out: int
    _pseudonyms: Pseudonyms = field(repr=False)

    def text(self, text: str) -> str:
        """Replace names and IDs in a free text, just as they were in the structures' names."""
        return self._pseudonyms.text(text)


def deidentify(source: Path, destination: Path, limits: ZipLimits | None = None) -> Deidentified:
    """Copy the folder `source` to `destination`, without what identifies its patients.

    `destination` must be absent or empty, and stays so after a failure. `limits` hold for all the
    zips within the upload together. Raises `InputError`, whose message names no patient, if a file
    of a kind that phantomfit reads is damaged, or an image has burned-in text.
    """
    if not source.is_dir():
        raise InputError("the upload must be a folder")
    with new_folder(destination) as draft, tempfile.TemporaryDirectory(dir=draft.parent) as scratch:
        survey = _Survey(Path(scratch).resolve(), limits or _ZIP_LIMITS)
        upload = survey.examine(source.resolve())
        pseudonyms = Pseudonyms(survey.identities, survey.stems)
        paths = {} if survey.fault else _copy(upload, draft, pseudonyms, survey)
        if survey.fault:
            # It is raised here, so that no error with the original names is chained to it.
            raise InputError(_message(*survey.fault, pseudonyms))
    return Deidentified(paths, survey.left_out, pseudonyms)


def name_remover(source: Path, limits: ZipLimits | None = None) -> Callable[[str], str]:
    """Give a function that removes the names and IDs of a folder's patients from a text."""
    with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
        survey = _Survey(Path(scratch).resolve(), limits or _ZIP_LIMITS)
        survey.examine(source.resolve())
    return Pseudonyms(survey.identities, survey.stems).text


@dataclass
class _Folder:
    """The files to keep from the upload, or from a zip in it, keyed by their relative paths."""

    root: Path
    formats: dict[str, Format] = field(default_factory=dict)
    zips: dict[str, "_Folder"] = field(default_factory=dict)

    def file(self, name: str) -> InputFile:
        return InputFile(self.root / name, self.root)


@dataclass
class _Survey:
    """What the first pass learns about the upload. `limits` shrink with each zip that is unpacked.

    `fault` is the first file that was refused, and why. The survey goes on after it, since the
    message can only be cleaned once all the patients are known.
    """

    scratch: Path
    limits: ZipLimits
    identities: Identities = field(default_factory=Identities)
    stems: set[str] = field(default_factory=set)
    left_out: int = 0
    fault: tuple[str, str] | None = None

    def examine(self, root: Path, depth: int = 0) -> _Folder:
        """Find the format of each file under `root`, and in its zips, and note the patients."""
        folder, names = _Folder(root), list(_files_in(root))
        visible = [it for it in names if _is_visible(root, it)]
        voxels = _detached_voxels([folder.file(it) for it in visible])
        for name in visible:
            file = folder.file(name)
            try:
                form = None if file.path in voxels else format_of(file, self.identities)
                if form is Format.ZIP:
                    folder.zips[name] = self.examine(self._unpacked(file, depth), depth + 1)
            except InputError as error:
                self.refuse(file, error)
                continue
            if form and (form is not Format.ZIP or folder.zips[name].formats):
                folder.formats[name] = form
        self.stems |= stems_in(folder.formats)
        self.left_out += len(names) - len({*folder.formats, *folder.zips}) - len(voxels)
        return folder

    def refuse(self, file: InputFile, error: InputError) -> None:
        """Record why a file is refused, unless another has been refused already."""
        prefix = " ".join(f"{file.name}:".split())
        self.fault = self.fault or (file.name, str(error).removeprefix(prefix).strip())

    def _unpacked(self, file: InputFile, depth: int) -> Path:
        """Unpack a zip into a scratch folder, and deduct its contents from the limits."""
        if depth == _MOST_ZIP_DEPTH:
            raise file.error(f"lies within more than {_MOST_ZIP_DEPTH} zips")
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        # After a refusal the limits no longer count all that has been unpacked.
        files = [] if self.fault else unpack_zip(file.path, folder, self.limits, "it")
        self.limits = self.limits._replace(
            files=self.limits.files - len(files),
            size=self.limits.size - sum(it.stat().st_size for it in files),
        )
        return folder


def _copy(folder: _Folder, to: Path, pseudonyms: Pseudonyms, survey: _Survey) -> dict[str, str]:
    """Write the folder's files under their new names, and stop at the first that is refused."""
    unread = (Format.DICOM, Format.ZIP)
    meaningful = {name for name, form in folder.formats.items() if form not in unread}
    renaming = Renaming(folder.root, new_paths(folder.formats, meaningful, pseudonyms), pseudonyms)
    for name, form in folder.formats.items():
        path = to / renaming.paths[name]
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            if form is Format.ZIP:
                contents = Path(tempfile.mkdtemp(dir=survey.scratch))
                _copy(folder.zips[name], contents, pseudonyms, survey)
                _pack(contents, path)
                shutil.rmtree(contents)
            else:
                write_clean(folder.file(name), form, path, renaming)
        except InputError as error:
            survey.refuse(folder.file(name), error)
        if survey.fault:
            break
    return renaming.paths


def _pack(folder: Path, archive: Path) -> None:
    """Zip a folder's files again. Left unpacked, they would join the export that holds the zip."""
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for name in _files_in(folder):
            packed.write(folder / name, name)


def _files_in(root: Path) -> Iterator[str]:
    """Yield the relative POSIX path of every file under `root`, in a fixed order."""
    for folder, below, names in os.walk(root):
        below.sort()
        yield from (Path(folder, it).relative_to(root).as_posix() for it in sorted(names))


def _is_visible(root: Path, name: str) -> bool:
    """Say whether a path is a regular file that is neither hidden nor a symbolic link."""
    is_hidden = any(it.startswith(".") or it == "__MACOSX" for it in name.split("/"))
    return not is_hidden and (root / name).is_file() and not (root / name).is_symlink()


def _detached_voxels(files: list[InputFile]) -> set[Path]:
    """Find the data files that hold only the voxels for a header in another file."""
    found = set()
    for file in files:
        if file.path.suffix.lower() in (".mhd", ".nhdr", ".mha", ".nrrd"):
            with suppress(InputError):
                if not is_image(data := read_header(file).data):
                    found.add(data.path.resolve())
    return found


def _message(name: str, cause: str, pseudonyms: Pseudonyms) -> str:
    """Say which file is refused and why, without the words that may be a patient's name."""
    stem, ending = split_ending(name)
    cause = _QUOTED.sub(lambda it: pseudonyms.known_words(it[0]), cause)
    return f"{pseudonyms.known_words(stem)}{ending}: {pseudonyms.term(cause)}"
