"""Joins the page's ES modules into one script, for the report, which can load no other file."""

import re
from pathlib import Path

_IMPORT = re.compile(r'^import (\{[\w\s,]*\}) from "(\.[^"]+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async )?function|class|const) (\w+)", re.MULTILINE)
_UNSUPPORTED = re.compile(r"^(?:import|export)\b.*|</script|<!--", re.MULTILINE | re.IGNORECASE)


def bundle(entry: Path) -> str:
    """Join an ES module and all that it imports into one script.

    Only named imports and exported declarations are supported. Any other form raises `ValueError`.
    """
    parts: dict[Path, str] = {}

    def add(path: Path) -> str:
        """Add a module once, and return the name of the constant that holds its exports."""
        if path not in parts:
            source = _IMPORT.sub(
                lambda it: f"const {it[1]} = {add((path.parent / it[2]).resolve())};",
                path.read_text(encoding="utf-8"),
            )
            exported = ", ".join(name for _, name in _EXPORT.findall(source))
            source = _EXPORT.sub(r"\1 \2", source)
            if left := _UNSUPPORTED.search(source):
                raise ValueError(f"{path.name}: cannot be put into the report: {left[0]}")
            parts[path] = (
                f"const module{len(parts)} = await (async () => {{\n"
                f"{source}return {{ {exported} }};\n}})();\n"
            )
        return f"module{list(parts).index(path)}"

    add(entry.resolve())
    return "".join(parts.values())
