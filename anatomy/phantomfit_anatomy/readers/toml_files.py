"""Reads TOML as people type it: keys in any letter case, and Windows paths in double quotes."""

import difflib
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from phantomfit_anatomy.readers.files import InputFile

# Parsing takes time with the square of a line's length.
_MOST_BYTES, _LONGEST_LINE = 2**17, 4000
# A no-break space, a comment, a literal string or a basic string; only the last is captured.
_STRINGS = re.compile(r"""\xa0|\#.*|'[^'\n]*'|("(?:[^"\\\n]|\\.)*"|"[^"\n]*")""")


def read_toml(file: InputFile, kind: str) -> dict[str, Any]:
    """Parse a TOML file, allowing backslashes in paths. `kind` is what messages call the file."""
    text = file.text(_MOST_BYTES)
    if re.search(rf"(?m)^[^#\n]{{{_LONGEST_LINE}}}", text):
        raise file.error(f"is not a {kind}: it has a line of over {_LONGEST_LINE} characters")
    try:
        return tomllib.loads(_STRINGS.sub(_as_meant, text))
    except (ValueError, RecursionError) as error:
        hint = "it is TOML, where names and paths stand in straight quotes"
        raise file.error(f"is not a valid {kind}: {error}; {hint}") from error


def _as_meant(match: re.Match[str]) -> str:
    r"""Escape a string's backslashes, so that "scans\target.nii" is a path and holds no tab.

    A no-break space outside a string becomes a plain one.
    """
    if match[1] is None:
        return " " if match[0] == "\xa0" else match[0]
    inner = re.sub(r'(\\[\\"]|\\u[0-9a-fA-F]{4})|\\', lambda m: m[1] or "\\\\", match[1][1:-1])
    return f'"{inner}"'


def checked_table(
    file: InputFile,
    value: Any,
    where: str,
    known: Sequence[str],
    sections: Mapping[str, Sequence[str]] | None = None,
) -> dict[str, Any]:
    """Return a table with its keys in their standard spelling, refusing any that is not `known`.

    `sections` lists every section's keys, so that the message can say where a misplaced key
    belongs.
    """
    if not isinstance(value, dict):
        raise file.error(f"{where} must be a section, [{where}]")
    prefix = f"{where}." if where else ""
    table = {}
    for written, entry in value.items():
        key = re.sub(r"[- ]", "_", written.strip().lower())
        if key not in known:
            nearest = difflib.get_close_matches(key, known, n=1, cutoff=0.5)
            hint = f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(known)}"
            if len(homes := [name for name, keys in (sections or {}).items() if key in keys]) == 1:
                hint = f"it belongs under [{homes[0]}]"
            raise file.error(f"unknown key {prefix}{written}: {hint}")
        if key in table:
            raise file.error(f"{prefix}{key} is given twice")
        table[key] = entry
    return table
