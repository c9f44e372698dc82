"""Gives files and folders names that identify nobody, and keeps references between them right."""

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from phantomfit_anatomy.deidentifying.pseudonyms import Pseudonyms
from phantomfit_anatomy.readers.files import InputFile

# ANTs says in a name's ending which stage of a registration the file holds.
_ANTS = (
    r"[0-9]?(?:(?:GenericAffine|Affine|Rigid|Similarity|(?:DerivedInitialMoving)?Translation)\.mat"
    r"|(?:Affine|BSpline)\.txt|(?:Inverse)?Warp\.nii(?:\.gz)?)|(?:Inverse)?Composite\.h5"
)
_SUFFIXES = "dcm|ima|nii|gz|seg|nrrd|nhdr|mha|mhd|stl|obj|mrk|json|csv|tsv|txt|fcsv|xyz|dat|toml"
_ENDING = re.compile(rf"(?:{_ANTS}|(?i:(?:\.(?:{_SUFFIXES}|tfm|mat|h5|hdf5|zip))*))$")
# Replacing may lengthen a name, and file systems allow 255 bytes.
_LONGEST_STEM_BYTES = 180


@dataclass(frozen=True)
class Renaming:
    """The new names in one folder tree.

    `paths` maps each kept file and folder to its new path. Both are relative to `root`.
    """

    root: Path
    paths: dict[str, str]
    pseudonyms: Pseudonyms

    def new_path(self, path: Path) -> str | None:
        """Return the new relative path of a file or folder, or None if it is not kept."""
        resolved = path.resolve()
        if not resolved.is_relative_to(self.root):
            return None
        return self.paths.get(resolved.relative_to(self.root).as_posix())

    def reference(self, folder: Path, found: InputFile | None, written: str) -> str:
        """Return the path that leads from `folder` to the file `found`, once both are renamed.

        A reference that led nowhere, or to a file that is left out, still leads nowhere.
        """
        start, new = self.new_path(folder), found and self.new_path(found.path)
        if start and new:
            return posixpath.relpath(f"/{new}", f"/{start}")
        stem, ending = split_ending(re.split(r"[/\\]", written)[-1])
        return f"not-uploaded-{self.pseudonyms.known_words(stem)}{ending}"


def split_ending(name: str) -> tuple[str, str]:
    """Split a name into the stem that a person chose and the ending that tells its format."""
    ending = _ENDING.search(name)
    assert ending is not None
    return name[: ending.start()], ending[0]


def stems_in(paths: Iterable[str]) -> set[str]:
    """Return the stems of all the file and folder names in these relative paths."""
    return {split_ending(name)[0] for path in paths for name in path.split("/")}


def new_paths(
    files: Iterable[str], meaningful: Collection[str], pseudonyms: Pseudonyms
) -> dict[str, str]:
    """Map the files and their folders to new paths.

    The readers interpret the names of the `meaningful` files, so the words that they need are kept
    there.
    """
    children: dict[PurePosixPath, set[PurePosixPath]] = defaultdict(set)
    for file in map(PurePosixPath, files):
        for path in (file, *file.parents[:-1]):
            children[path.parent].add(path)
    paths = {".": "."}
    for folder in sorted(children, key=lambda it: len(it.parts)):
        names = {
            path: _new_name(path.name, str(path) in meaningful, pseudonyms)
            for path in sorted(children[folder])
        }
        # The order must survive renaming. A cohort's patients get their codes in the order of their
        # folders and zips, and a course takes otherwise indistinguishable plans in the order of
        # their files.
        exports = [it for it in names if it in children or it.suffix.lower() == ".zip"]
        others = {path for path in names if str(path) not in meaningful} - set(exports)
        for ordered in (exports, sorted(others)):
            if [names[it] for it in ordered] != sorted(names[it] for it in ordered):
                _number(names, ordered)
        while alike := _alike(names):
            _number(names, alike)
        for path, name in names.items():
            paths[str(path)] = str(PurePosixPath(paths[str(folder)], name))
    return paths


def _new_name(name: str, is_meaningful: bool, pseudonyms: Pseudonyms) -> str:
    """Clean the stem of one file's or folder's name, and keep its ending."""
    stem, ending = split_ending(name)
    new = pseudonyms.text(stem) if is_meaningful else pseudonyms.title(stem)
    new = new.encode(errors="replace")[:_LONGEST_STEM_BYTES].decode(errors="ignore")
    # A digit just before ANTs' ending would be taken for the number of a stage.
    gap = "_" if new != stem and new[-1:].isdecimal() and ending[:1] not in ("", ".") else ""
    return new + gap + ending


def _alike(names: dict[PurePosixPath, str]) -> list[PurePosixPath]:
    """Return the paths whose new names collide."""
    counts = Counter(names.values())
    return [path for path, name in names.items() if counts[name] > 1]


def _number(names: dict[PurePosixPath, str], paths: list[PurePosixPath]) -> None:
    """Prefix the new names of these paths with their positions in the list, in place."""
    for number, path in enumerate(paths, 1):
        names[path] = f"{number:0{len(str(len(paths)))}}_{names[path]}"
