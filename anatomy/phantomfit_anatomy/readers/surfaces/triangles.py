"""The triangles in STL and OBJ files. A fault raises `ValueError` or `IndexError`."""

import itertools
import re

import numpy as np

from phantomfit_anatomy.grid import Array

Groups = dict[str, Array]
"""The corners (n, 3, 3) of each group's triangles, by its name, which may be empty."""

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("extra", "<u2")])


def read_stl(data: bytes) -> Groups:
    """Read the triangles of a binary or text STL file.

    A binary file may also begin with `solid`, so the file's length decides which it is.
    """
    count = int.from_bytes(data[80:84], "little")
    if len(data) >= 84 + count * _FACET.itemsize and count:
        with np.errstate(invalid="ignore"):
            return {"": np.frombuffer(data, _FACET, count, 84)["corners"].astype(float)}
    if b"endsolid" not in data[-1000:].lower():
        raise ValueError("no end")
    start, *pieces = re.split(rb"(?im)^[ \t]*solid\b([^\n]*)", data.replace(b"\r", b"\n"))
    rows: dict[str, list[bytes]] = {}
    for name, body in [(b"", start), *zip(pieces[::2], pieces[1::2], strict=True)]:
        if found := re.findall(rb"vertex[ \t]+([^\n]*)", body.lower()):
            rows.setdefault(name.decode(errors="replace").strip(), []).extend(found)
    return {
        name: np.array(b" ".join(own).replace(b",", b".").split(), dtype=float).reshape(-1, 3, 3)
        for name, own in (rows or {"": []}).items()
    }


def read_obj(text: str) -> dict[str, Groups]:
    """Read an OBJ file's triangles, by object and then by group. Either name may be empty.

    Some programs write only objects, and others only groups.
    """
    vertices: list[list[str]] = []
    faces: dict[str, dict[str, list[tuple[int, int, int]]]] = {}
    name = group = ""
    for line in text.replace("\\\n", " ").split("\n"):
        key, *words = line.partition("#")[0].split() or [""]
        if key == "v":
            vertices.append([word.replace(",", ".") for word in words[:3]])
        elif key == "o":
            name, group = " ".join(words), ""
        elif key == "g":
            group = " ".join(words)
        elif key == "f":
            written = (int(word.partition("/")[0]) for word in words)
            first, *ring = (n - 1 if n > 0 else len(vertices) + n for n in written)
            own = faces.setdefault(name, {}).setdefault(group, [])
            own.extend((first, *pair) for pair in itertools.pairwise(ring))
    points = np.array(vertices, dtype=float).reshape(-1, 3)
    return {
        name: {group: points[np.array(own, int).reshape(-1, 3)] for group, own in groups.items()}
        for name, groups in faces.items()
    }
