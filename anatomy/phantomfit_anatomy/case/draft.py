"""Drafts a case file from users' files, by the usual names of the organs."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.case.names import (
    Candidates,
    match_bones,
    match_organ,
    match_uterine,
    named_part,
)
from phantomfit_anatomy.case.settings import FROM_CT
from phantomfit_anatomy.case.surroundings import find_in_ct
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.organs import ORGAN_TABLE, PARTS, Part
from phantomfit_anatomy.readers.centrelines import (
    candidates,
    length_inside,
    likely_centreline,
    named_tandem,
)
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents, read_image
from phantomfit_anatomy.readers.scans import read_scan
from phantomfit_anatomy.readers.structures import Contents, Description, Structure, describe
from phantomfit_common.errors import InputError
from phantomfit_common.paths import written_path

_CONTROLS = {letter: f"\\u{ord(c):04x}" for letter, c in zip("bfnrt", "\b\f\n\r\t", strict=True)}


class Question(NamedTuple):
    """A question to the user: which of `options` make up `key`?

    `likely` holds the best guesses, and may be empty.
    """

    key: str
    options: Sequence[Description]
    likely: Sequence[Description]


Ask = Callable[[Question], Sequence[Description]]
_OPEN_TRANSFORM = "# transform = ?  The frames differ: name a rigid registration, or use --align"


class Draft(NamedTuple):
    """The text of a drafted case file. `open_keys` are left as comments for the user to fill in."""

    text: str
    open_keys: list[str]

    def with_transform(self, matrix: Array, remark: str) -> "Draft":
        """Add a (4, 4) transform to a draft that has none, with `remark` as its comment."""
        rows = [f"    {toml_value(row)}," for row in (matrix.round(8) + 0.0).tolist()]
        lines = [line for line in self.text.split("\n") if line != _OPEN_TRANSFORM]
        end = lines.index("")  # The source's table is the first, and ends here.
        lines[end:end] = [f"# {remark}", "transform = [", *rows, "]"]
        return Draft("\n".join(lines), [it for it in self.open_keys if it != "source.transform"])


def draft_case(
    folder: Path,
    source: Path,
    target: Path,
    applicator: Path,
    transform: Path | None,
    ask: Ask,
    images: Mapping[str, Path] | None = None,
    source_applicator: Path | None = None,
) -> Draft:
    """Draft a case file for `folder`. If `ask` returns nothing, that key is left open.

    `images` has the folder of each side's series, where that is known. A source that is an earlier
    fraction has a tandem too, in `source_applicator` or among its own structures.
    """
    scans = {
        side: read_contents(InputFile.at(path))
        for side, path in (("source", source), ("target", target))
    }
    line = read_contents(InputFile.at(applicator))
    transform = transform and InputFile.at(transform).path
    lines, open_keys = [], []

    def entry(contents: Contents, question: Question, chosen: Sequence[Description]) -> None:
        key = question.key.partition(".")[2]
        if chosen:
            lines.append(f"{key} = {_values(contents, chosen)}")
        else:
            values = [structure_value(contents, option) for option in question.options]
            lines.append(f"# {key} = ?  Choose from {toml_value(values)}")
            open_keys.append(question.key)

    regions = {side: _regions(contents) for side, contents in scans.items()}
    matches = {organ: _matches(organ, regions) for organ in ORGAN_TABLE}
    parts, uterus = [], []
    for side, contents in scans.items():
        lines += [f"[{side}]", f"file = {_relative(contents.file.path, folder)}"]
        for organ, by_side in matches.items():
            likely, sure = by_side[side]
            if organ not in ORGANS:
                lines += _optional(contents, organ, likely, list(by_side.values()))
                continue
            question = Question(f"{side}.{organ}", regions[side], likely)
            chosen = likely if sure else ask(question)
            entry(contents, question, chosen)
            if organ == "vagina_uterus":
                parts.append(named_part(chosen))
                uterus = [contents.find(structure_value(contents, own)) for own in chosen]
        own_images = (images or {}).get(side)
        lines += _surroundings(contents, regions[side], own_images)
        if own_images:
            lines.append(f"images = {_relative(own_images, folder)}")
        if side == "source" and source_applicator:
            lines.append(_canal(read_contents(InputFile.at(source_applicator)), uterus, folder))
        elif side == "source" and named_tandem(contents):
            lines.append(_canal(contents, uterus, folder))
        if side == "source" and transform:
            lines.append(f"transform = {_relative(transform, folder)}")
        elif side == "source" and _frames_differ(*(scan.structures for scan in scans.values())):
            lines.append(_OPEN_TRANSFORM)
            open_keys.append("source.transform")
        lines.append("")

    lines += ["[applicator]", f"file = {_relative(applicator, folder)}"]
    tandem, likely = likely_tandem(line, uterus)
    if len(line.structures) != 1 or not tandem:
        options = [d for d in map(describe, candidates(line)) if d.kind in ("line", "region")]
        question = Question("applicator.structure", options, likely)
        entry(line, question, likely if tandem else ask(question)[:1])
    return Draft("\n".join([*lines, *_phantom(*parts)]) + "\n", open_keys)


def _surroundings(
    contents: Contents, regions: Sequence[Description], images: Path | None
) -> list[str]:
    """Draft the lines for the bones and the body, from structures or else from a CT."""
    found = {"bones": match_bones(regions), "body": match_organ("body", regions).likely[:1]}
    lines = [f"{key} = {_values(contents, chosen)}" for key, chosen in found.items() if chosen]
    if images and not all(found.values()):
        shown = _shown_in(images, contents, regions)
        lines += [f'{key} = "{FROM_CT}"' for key in shown if not found[key]]
    return lines


def _shown_in(images: Path, contents: Contents, regions: Sequence[Description]) -> list[str]:
    """List which of "body" and "bones" the images show. Unreadable images show neither."""
    organs = match_organ("bladder", regions).likely
    masks = {it.name: contents.find(structure_value(contents, it)).region(None) for it in organs}
    try:
        place = InputFile.at(images)
        scan = read_scan(place, read_image(place, contents.scan)[0])
    except InputError:
        return []
    drawn = {name: mask for name, mask in masks.items() if mask}
    return sorted(find_in_ct(scan, drawn), reverse=True) if drawn and scan.modality == "CT" else []


def _canal(contents: Contents, uterus: Sequence[Structure], folder: Path) -> str:
    """Draft the line that makes the source's own tandem its canal, as a comment if in doubt."""
    sure, likely = likely_tandem(contents, uterus)
    structure = _values(contents, likely) if likely else "?"
    line = f"canal = {{ file = {_relative(contents.file.path, folder)}, structure = {structure} }}"
    return line if sure else f"# {line}  # Optional. Left out, since the tandem is in doubt."


def likely_tandem(
    contents: Contents, uterus: Sequence[Structure]
) -> tuple[bool, list[Description]]:
    """Guess which structure is the tandem. Returns whether that is certain, and the guess.

    Unless the names decide, the guess is the line with the most length inside the uterus. Being the
    only line is not enough, since it may be a urinary catheter under any name.
    """
    likely = likely_centreline(contents)
    if likely and (len(contents.structures) == 1 or named_tandem(contents)):
        return True, [describe(likely)]
    masks = [mask for structure in uterus if (mask := structure.region(None))]
    inside = {
        own: length_inside(own.line, masks)
        for own in candidates(contents)
        if masks and own.line is not None and not own.loose and len(np.unique(own.line, axis=0)) > 1
    }
    if likely and (not masks or inside.get(likely)):
        return bool(masks) or likely.is_channel, [describe(likely)]
    best = max(inside, key=inside.__getitem__, default=None)
    return False, [describe(best)] if best and inside[best] else []


def _regions(contents: Contents) -> list[Description]:
    """Describe a file's regions. Raises `InputError` if there are too few for a case."""
    regions = [d for d in map(describe, contents.structures) if d.kind == "region"]
    if len(regions) < len(ORGANS):
        raise contents.file.error(
            f"needs a region for each organ, but {contents.listing()}; for one mask file an"
            " organ, name their folder"
        )
    return regions


def _matches(organ: str, regions: dict[str, list[Description]]) -> dict[str, Candidates]:
    """Find the structures that seem to be this organ, in the source and in the target."""
    if organ == "vagina_uterus":
        return dict(zip(regions, match_uterine(list(regions.values())), strict=True))
    return {side: match_organ(organ, own) for side, own in regions.items()}


def _optional(
    contents: Contents, organ: str, likely: Sequence[Description], both: Sequence[Candidates]
) -> list[str]:
    """Draft the line for an optional organ, as a comment if in doubt. The user is never asked."""
    if not likely:
        return []
    line = f"{organ} = {_values(contents, likely)}"
    if all(match.sure for match in both):
        return [line]
    if all(match.likely for match in both):
        return [f"# {line}  # Optional. Left out, since the names leave doubt."]
    return [f"# {line}  # Optional. Left out, since the other scan seems to lack it."]


def _phantom(source: Part | None, target: Part | None) -> list[str]:
    """Draft the `[phantom]` section, or a warning if the scans show different uterine parts."""
    if source is None or target is None:
        return []
    if source == target:
        return ["", "[phantom]", f"part = {toml_value(source)}"]
    differ = f"the source seems to have {PARTS[source]}, and the target {PARTS[target]}"
    return ["", f"# Check vagina_uterus, which must be one part in both scans: {differ}."]


def _frames_differ(source: Sequence[Structure], target: Sequence[Structure]) -> bool:
    """Say whether both scans name frames of reference, and have none in common."""
    first, second = ({s.frame for s in structures if s.frame} for structures in (source, target))
    return bool(first and second) and first.isdisjoint(second)


def _values(contents: Contents, chosen: Sequence[Description]) -> str:
    """Write the chosen structures as a TOML value, which is a list if there are several."""
    values = [structure_value(contents, option) for option in chosen]
    return toml_value(values[0] if len(values) == 1 else values)


def structure_value(contents: Contents, option: Description) -> int | str:
    """Return how a case file names a structure: by name, or by number if the name will not do."""
    unique = [structure.name for structure in contents.structures].count(option.name) == 1
    # If a plan numbers its channels internally, keep the name: in quotes, it cannot be mistaken for
    # one of those numbers.
    counted = any(own.stored_number is not None for own in contents.structures)
    if option.number is not None and (
        not unique or (option.name == str(option.number) and not counted)
    ):
        return option.number
    return option.name


def _relative(path: Path, folder: Path) -> str:
    """Write a path as a case file in `folder` names it. A link keeps its own name."""
    return toml_value(written_path(path.parent.resolve() / path.name, folder.resolve()))


def toml_value(value: object) -> str:
    """Write a string, a number or a list of them as TOML."""
    # JSON's strings and lists are TOML's too. Control characters are spelt out as \u escapes,
    # the only kind that a case file does not read as part of a Windows path.
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return re.sub(r"\\(.)", lambda m: _CONTROLS.get(m[1], m[0]), text)
