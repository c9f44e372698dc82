"""Checks the text of a case file and turns it into settings. No other file is opened here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from phantomfit_anatomy.case import DEFAULT_TETS, MAX_TETS, MIN_TETS, MODELS, ORGANS
from phantomfit_anatomy.organs import ORGAN_TABLE, PARTS, Part
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.toml_files import checked_table, read_toml
from phantomfit_common.errors import check_format

SURROUNDINGS = ("bones", "body")
FROM_CT = "from-ct"
"""The value that asks for the bones or the body to be found in the scan's images."""

SD_RANGE_MM = 0.1, 20.0
"""The least and the greatest standard deviation that a user may state."""

_FORMAT = 1
_LANDMARK_SD_MM = 1.0
_SECTIONS = {
    "source": ("file", *ORGAN_TABLE, *SURROUNDINGS, "images", "canal", "transform"),
    "target": ("file", *ORGAN_TABLE, *SURROUNDINGS, "images"),
    "applicator": ("file", "structure", "channel"),
    "mesh": ("tets", "refine_tets"),
    "phantom": ("part", "model", "use_images", "contour_sd_mm"),
    "landmarks": ("file", "sd_mm"),
}
# The accepted spellings of `phantom.part`, in lower case and without punctuation.
_PART_SPELLINGS: dict[str, Part | None] = {
    **{part.replace("-", ""): part for part in PARTS},
    "ctvhr": "hr-ctv",
    "vaginauterus": "whole",
    "auto": None,
}


@dataclass(frozen=True)
class Choice:
    """One structure of a file; without `structure`, all that the file holds."""

    file: str
    structure: int | str | None = None


@dataclass(frozen=True)
class Landmarks:
    """A file of landmarks. `sd_mm` is the standard deviation of each pair's error."""

    file: str
    sd_mm: float


@dataclass(frozen=True)
class ScanSettings:
    """The settings of one scan: which structures make up each organ, and its image.

    Each organ is the union of its choices. `images` names the image that the contours belong to.
    `surroundings` has the choices for the bones and the body; an empty list means that they are to
    be found in the images.
    """

    organs: dict[str, list[Choice]]
    images: str | None
    surroundings: dict[str, list[Choice]] = field(default_factory=dict)


@dataclass(frozen=True)
class Settings:
    """The settings in a case file. Both scans have the same organs.

    `transform` is a file's name or the rows of a matrix.
    """

    source: ScanSettings
    target: ScanSettings
    applicator: Choice
    canal: Choice | None
    transform: str | list[Any] | None
    invert_transform: bool
    tets: int
    part: Part | None = None
    ras_transform: bool = False
    refine_tets: int | None = None
    model: int | None = None
    landmarks: Landmarks | None = None
    use_images: bool = False
    contour_sd_mm: float | None = None


def read_settings(file: InputFile) -> Settings:
    """Read and check a case file's settings. Raises `InputError`."""
    document = read_toml(file, "case file")
    if isinstance(document.get("format"), int):
        check_format("the case file", document.pop("format"), _FORMAT)
    top = _table(file, document, "", tuple(_SECTIONS))
    for name in ("source", "target", "applicator"):
        if name not in top:
            raise file.error(f"the section [{name}] is missing")
    source, target, mesh, phantom = (
        _table(file, top.get(name, {}), name, _SECTIONS[name])
        for name in ("source", "target", "mesh", "phantom")
    )
    tets = _tets(file, mesh, "tets", DEFAULT_TETS, MIN_TETS)
    refine_tets = _tets(file, mesh, "refine_tets", tets, tets)
    transform, invert, ras = _transform(file, source.get("transform"))
    before, after = _scan(file, source, "source"), _scan(file, target, "target")
    settings = Settings(
        source=_shared_with(file, before, after, "source"),
        target=_shared_with(file, after, before, "target"),
        applicator=_line(file, top["applicator"], "applicator"),
        canal=_line(file, source["canal"], "source.canal") if "canal" in source else None,
        transform=transform,
        invert_transform=invert,
        tets=tets,
        part=_part(file, phantom.get("part", "auto")),
        ras_transform=ras,
        refine_tets=refine_tets if refine_tets > tets else None,
        model=_model(file, phantom.get("model")),
        landmarks=landmarks_in(file, top.get("landmarks"), "landmarks"),
        use_images=switch_in(file, phantom.get("use_images", False), "phantom.use_images"),
        contour_sd_mm=sd_in(file, phantom.get("contour_sd_mm"), "phantom.contour_sd_mm"),
    )
    if settings.use_images and not (before.images and after.images):
        raise file.error("phantom.use_images needs source.images and target.images")
    has_more = settings.landmarks or settings.use_images or settings.contour_sd_mm
    if has_more and settings.model not in (None, MODELS[-1]):
        raise file.error(
            f"model {settings.model} takes no landmarks, images or contour_sd_mm: leave out"
            " phantom.model"
        )
    return settings


def landmarks_in(file: InputFile, value: Any, where: str) -> Landmarks | None:
    """Read a key that names landmarks: by their file alone, or as a table."""
    if value is None:
        return None
    written = {"file": value} if isinstance(value, str) else value
    table = _table(file, written, where, _SECTIONS["landmarks"])
    sd_mm = sd_in(file, table.get("sd_mm"), f"{where}.sd_mm") or _LANDMARK_SD_MM
    return Landmarks(_path(file, table.get("file"), f"{where}.file"), sd_mm)


def switch_in(file: InputFile, value: Any, where: str) -> bool:
    """Read a value that must be true or false. `where` is its key, for messages."""
    if (word := str(value).strip().lower()) not in ("true", "false"):
        raise file.error(f"{where} must be true or false, not {value!r}")
    return word == "true"


def sd_in(file: InputFile, value: Any, where: str) -> float | None:
    """Read a standard deviation in mm, if one is given."""
    if value is None:
        return None
    text, (least, most) = str(value).strip().replace(",", "."), SD_RANGE_MM
    if not (re.fullmatch(r"[0-9]*\.?[0-9]+", text) and least <= float(text) <= most):
        raise file.error(f"{where} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(text)


def _model(file: InputFile, value: Any) -> int | None:
    """Read the number of the mechanical model, if one is given."""
    if value is not None and str(value).strip() not in map(str, MODELS):
        choices = ", ".join(map(str, MODELS))
        raise file.error(f"phantom.model must be one of {choices}, not {value!r}")
    return None if value is None else int(value)


def _tets(file: InputFile, mesh: dict[str, Any], key: str, default: int, least: int) -> int:
    """Read a number of tetrahedra from `[mesh]`, which must be from `least` to `MAX_TETS`."""
    count = mesh.get(key, default)
    if isinstance(count, str) and re.fullmatch(r"\s*[0-9]{1,9}\s*", count):
        count = int(count)
    if type(count) is not int or not least <= count <= MAX_TETS:
        raise file.error(f"mesh.{key} must be a whole number from {least} to {MAX_TETS}")
    return count


def _table(file: InputFile, value: Any, where: str, known: Sequence[str]) -> dict[str, Any]:
    return checked_table(file, value, where, known, _SECTIONS)


def _path(file: InputFile, value: Any, where: str) -> str:
    """Check that a value is a file's name, and return it."""
    if value is None:
        raise file.error(f"{where} is missing")
    if not isinstance(value, str) or not value.strip():
        raise file.error(f"{where} must be a file's name, in quotes")
    return value


def _structure(file: InputFile, value: Any, where: str) -> int | str:
    """Check that a value is a label number or a structure's name, and return it."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if type(value) is int or (isinstance(value, str) and value.strip()):
        return value
    raise file.error(f"{where} must be a label number or a structure's name, not {value!r}")


def _scan(file: InputFile, table: dict[str, Any], side: str) -> ScanSettings:
    """Read the `[source]` or `[target]` section."""
    common = _path(file, table["file"], f"{side}.file") if "file" in table else None
    organs = {}
    for organ in ORGAN_TABLE:
        if table.get(organ, []) == []:
            if organ in ORGANS:
                raise file.error(f"{side}.{organ} is missing")
            continue
        organs[organ] = [
            choice
            for part in _listed(table[organ])
            for choice in _organ_part(file, part, common, side, organ)
        ]
    images = _path(file, table["images"], f"{side}.images") if "images" in table else None
    surroundings: dict[str, list[Choice]] = {}
    for key in SURROUNDINGS:
        if re.sub(r"[\W_]", "-", str(table.get(key)).strip().lower()) == FROM_CT:
            if images is None:
                raise file.error(f'{side}.{key} = "{FROM_CT}" needs {side}.images to name a CT')
            surroundings[key] = []
        elif parts := _listed(table.get(key, [])):
            surroundings[key] = [
                choice for part in parts for choice in _organ_part(file, part, common, side, key)
            ]
    return ScanSettings(organs, images, surroundings)


def _shared_with(
    file: InputFile, scan: ScanSettings, other: ScanSettings, side: str
) -> ScanSettings:
    """Drop the organs that the other scan lacks, with a warning for each."""
    for organ in scan.organs:
        if organ not in other.organs:
            file.warn(f"the {organ} is left out, since only [{side}] names it")
    return replace(scan, organs={o: own for o, own in scan.organs.items() if o in other.organs})


def _part(file: InputFile, value: Any) -> Part | None:
    """Read `phantom.part`, giving None for `auto`."""
    spelling = re.sub(r"[\W_]", "", value.lower()) if isinstance(value, str) else ""
    if spelling not in _PART_SPELLINGS:
        raise file.error(f"phantom.part must be {', '.join(PARTS)} or auto, not {value!r}")
    return _PART_SPELLINGS[spelling]


def _organ_part(
    file: InputFile, value: Any, common: str | None, side: str, organ: str
) -> list[Choice]:
    """Read one entry of an organ's list: a label, a name, a file or a table of these.

    `common` is the section's own `file`, if it has one.
    """
    where = f"{side}.{organ}"
    if isinstance(value, dict):
        table = _table(file, value, where, ("file", "structure"))
        path = _path(file, table.get("file", common), f"{where}.file")
        wanted = [_structure(file, v, where) for v in _listed(table.get("structure", []))]
        return [Choice(path, structure) for structure in wanted] or [Choice(path)]
    structure = _structure(file, value, where)
    if common is not None:
        return [Choice(common, structure)]
    if isinstance(structure, int) or "." not in structure:
        raise file.error(f"{side}.file is missing")
    return [Choice(structure)]


def _line(file: InputFile, value: Any, where: str) -> Choice:
    """Read the choice of a centreline: a file, perhaps with a structure or a channel in it."""
    if isinstance(value, str):
        return Choice(_path(file, value, where))
    table = _table(file, value, where, _SECTIONS["applicator"])
    wanted = [_structure(file, table[k], f"{where}.{k}") for k in table if k != "file"]
    if len(wanted) > 1:
        raise file.error(f"{where} takes a structure or a channel, not both")
    return Choice(_path(file, table.get("file"), f"{where}.file"), *wanted)


def _transform(file: InputFile, value: Any) -> tuple[str | list[Any] | None, bool, bool]:
    """Read `source.transform`: the transform, whether to invert it, and whether it is in RAS."""
    where = "source.transform"
    if value is None or isinstance(value, list):
        return value, False, False
    if not isinstance(value, dict):
        return _path(file, value, where), False, False
    table = _table(file, value, where, ("file", "invert", "ras"))
    for key in ("invert", "ras"):
        if not isinstance(table.setdefault(key, False), bool):
            raise file.error(f"{where}.{key} must be true or false")
    return _path(file, table.get("file"), f"{where}.file"), table["invert"], table["ras"]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
