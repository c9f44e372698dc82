"""Drafts a case file from users' files, by the usual names of the organs."""

import json
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from phantom.case import ORGANS
from phantom.readers.centrelines import likely_centreline
from phantom.readers.files import InputFile
from phantom.readers.formats import read_contents
from phantom.readers.structures import Contents, Description, Structure, describe

# In English, Dutch, German, French, Spanish, Italian and Portuguese.
_WORDS = {
    "bladder": "bladder urinarybladder blaas blase harnblase vessie vejiga vescica bexiga",
    "uterus": "uterus utero uterine baarmoeder gebarmutter gebaermutter corpus uteri",
    "cervix": "cervix cervice zervix uterocervix",
    "vagina": "vagina vaginal vagin scheide",
}
_PARTS = {word: part for part, words in _WORDS.items() for word in words.split()}
_PARTS_OF = {"bladder": {"bladder"}, "vagina_uterus": {"uterus", "cervix", "vagina"}}
# Words that leave the meaning of a name as it is.
_HARMLESS = {"and", "urinary", "o", "oar", "ct", "mr", "mri", "mask", "seg", "label", "structure"}
_CONTROLS = {letter: f"\\u{ord(c):04x}" for letter, c in zip("bfnrt", "\b\f\n\r\t", strict=True)}


class Question(NamedTuple):
    """Which of `options` make up `key`? `likely` are the best guesses, and may be none."""

    key: str
    options: Sequence[Description]
    likely: Sequence[Description]


Ask = Callable[[Question], Sequence[Description]]


class Draft(NamedTuple):
    """`open_keys` are left as comments in `text`, for the user to fill in."""

    text: str
    open_keys: list[str]


def draft_case(
    folder: Path, source: Path, target: Path, applicator: Path, transform: Path | None, ask: Ask
) -> Draft:
    """The text of a case file in `folder`. `ask` may return nothing, which leaves the key open."""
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
            values = [_value(contents, option) for option in chosen]
            lines.append(f"{key} = {_toml(values[0] if len(values) == 1 else values)}")
        else:
            values = [_value(contents, option) for option in question.options]
            lines.append(f"# {key} = ?  Choose from {_toml(values)}")
            open_keys.append(question.key)

    for side, contents in scans.items():
        lines += [f"[{side}]", f"file = {_relative(contents.file.path, folder)}"]
        regions = [d for d in map(describe, contents.structures) if d.kind == "region"]
        if len(regions) < len(ORGANS):
            raise contents.file.error(
                f"needs a region for each organ, but {contents.listing()}; for one mask file an"
                " organ, name their folder"
            )
        for organ in ORGANS:
            likely, sure = match_organ(organ, regions)
            question = Question(f"{side}.{organ}", regions, likely)
            entry(contents, question, likely if sure else ask(question))
        if side == "source" and transform:
            lines.append(f"transform = {_relative(transform, folder)}")
        elif side == "source" and _frames_differ(*(scan.structures for scan in scans.values())):
            lines.append("# transform = ?  The scans' frames differ: name a rigid registration")
            open_keys.append("source.transform")
        lines.append("")

    lines += ["[applicator]", f"file = {_relative(applicator, folder)}"]
    if len(line.structures) != 1:
        options = [d for d in map(describe, line.structures) if d.kind in ("line", "region")]
        question = Question("applicator.structure", options, [])
        tandem = likely_centreline(line)
        entry(line, question, [describe(tandem)] if tandem else ask(question)[:1])
    return Draft("\n".join(lines) + "\n", open_keys)


def match_organ(organ: str, regions: Sequence[Description]) -> tuple[list[Description], bool]:
    """The structures that seem to make up the organ, and whether that is beyond doubt."""
    plain, qualified = [], []
    for region in regions:
        words = _words(region.name)
        if parts := {_PARTS[word] for word in words if word in _PARTS} & _PARTS_OF[organ]:
            if all(word in _HARMLESS or _PARTS.get(word) in parts for word in words):
                plain.append((region, parts))
            elif not {"gall", "wall", "neck", "prv", "point"} & set(words):
                qualified.append(region)
    named = [part for _, parts in plain for part in parts]
    sure = len(named) == len(set(named)) and bool({"bladder", "uterus"} & set(named))
    return [region for region, _ in plain] or qualified, sure


def _words(name: str) -> list[str]:
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    words = re.findall(r"[a-z]+", unaccented.lower())
    known = "|".join(sorted(_PARTS, key=len, reverse=True))
    # Words that run together, as in VaginaUterus or BladderWall.
    return [part for word in words for part in re.split(f"({known})", word) if part]


def _frames_differ(source: Sequence[Structure], target: Sequence[Structure]) -> bool:
    first, second = ({s.frame for s in structures if s.frame} for structures in (source, target))
    return bool(first and second) and first.isdisjoint(second)


def _value(contents: Contents, option: Description) -> int | str:
    """The name, unless only the number tells the structure from others."""
    unique = [structure.name for structure in contents.structures].count(option.name) == 1
    if option.number is not None and (not unique or option.name == str(option.number)):
        return option.number
    return option.name


def _relative(path: Path, folder: Path) -> str:
    """Relative, so that the case can move with its files, unless they lie far apart."""
    whole = path.parent.resolve() / path.name
    relative = Path(os.path.relpath(whole, folder.resolve()))
    return _toml((whole if relative.parts.count("..") > 2 else relative).as_posix())


def _toml(value: object) -> str:
    # JSON's strings and lists are TOML's too. Control characters are spelt out as \u escapes,
    # the only kind that a case file does not read as part of a Windows path.
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return re.sub(r"\\(.)", lambda m: _CONTROLS.get(m[1], m[0]), text)
