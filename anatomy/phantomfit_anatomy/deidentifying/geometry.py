"""Copies surfaces and 3D Slicer's markups with only their points and their structures' names."""

import json
import re
from pathlib import Path

from phantomfit_anatomy.deidentifying.pseudonyms import Pseudonyms
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.markups import read_markups
from phantomfit_anatomy.readers.surfaces import MAX_BYTES, read_surfaces

_STL_HEADER_BYTES, _STL_FACET_BYTES = 80, 50
_STL_LINE = re.compile(r"(?i)(facet( +normal)?|outer +loop|vertex|endloop|endfacet)[-+.,\de\s]*")


def write_stl(file: InputFile, path: Path, pseudonyms: Pseudonyms) -> None:
    """Copy an STL file with only its triangles, its axes and its solids' cleaned names."""
    read_surfaces(file)  # This refuses a damaged file.
    data = file.whole(MAX_BYTES)
    axes = _axes_note(data[:1000].decode("latin-1"))
    count = int.from_bytes(data[_STL_HEADER_BYTES : _STL_HEADER_BYTES + 4], "little")
    if count and len(data) >= (end := _STL_HEADER_BYTES + 4 + count * _STL_FACET_BYTES):
        path.write_bytes(axes.encode().ljust(_STL_HEADER_BYTES) + data[_STL_HEADER_BYTES:end])
        return
    old = [it.strip() for it in re.split("[\r\n]", data.decode(errors="replace"))]
    solids = [it for it in old if re.match(r"(?i)solid\b", it)]
    # The name of a file's only solid is not read.
    lines = [f"solid {axes}"]
    for line in old:
        if len(solids) > 1 and re.match(r"(?i)solid\b", line):
            lines += ["endsolid", f"solid {pseudonyms.text(line[5:].strip())}"]
        elif found := _STL_LINE.fullmatch(line) or re.search(r"(?i)vertex[ \t].*", line):
            lines.append(found[0])
    path.write_text("\n".join([*lines, "endsolid\n"]), "utf-8")


def write_obj(file: InputFile, path: Path, pseudonyms: Pseudonyms) -> None:
    """Copy an OBJ file with only its vertices, faces and axes, and its parts' cleaned names."""
    read_surfaces(file)  # This refuses a damaged file.
    lines = [f"# {_axes_note(file.opening()[:1000])}"]
    for line in file.text(MAX_BYTES).replace("\\\n", " ").split("\n"):
        key, *words = line.partition("#")[0].split() or [""]
        if key == "v":
            lines.append(" ".join([key, *words[:3]]))
        elif key == "f":
            lines.append(" ".join([key, *(word.partition("/")[0] for word in words)]))
        elif key in ("o", "g"):
            lines.append(f"{key} {pseudonyms.text(' '.join(words))}")
    path.write_text("\n".join([*lines, ""]), "utf-8")


def write_markups(file: InputFile, path: Path, pseudonyms: Pseudonyms) -> None:
    """Copy a markups file with only its points, in LPS, and its cleaned names."""
    markups = [
        {
            "name": pseudonyms.text(it.name),
            "coordinateSystem": "LPS",
            "controlPoints": [
                {"position": point} for point in ([] if it.line is None else it.line.tolist())
            ],
        }
        for it in read_markups(file).structures
    ]
    path.write_text(json.dumps({"markups": markups}), "utf-8")


def _axes_note(heading: str) -> str:
    """Rebuild 3D Slicer's note of the axes and the scale from a surface file's header."""
    note = "SPACE=RAS" if re.search(r"(?i)SPACE *= *RAS", heading) else "SPACE=LPS"
    scale = re.search(r"(?i)SPACE *= *\w+ *; *SCALE *= *([-+.,\w]{1,40})", heading, re.ASCII)
    return f"{note};SCALE={scale[1]}" if scale else note
