"""Closed triangle surfaces from STL and OBJ files."""

import itertools
import re
from functools import partial

import numpy as np

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.raster import fill_edges
from phantomfit_anatomy.readers.structures import (
    RAS_TO_LPS,
    Contents,
    Structure,
    check_points,
    check_size,
)

MAX_BYTES = 64 * 2**20

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("extra", "<u2")])


def read_surfaces(file: InputFile) -> Contents:
    data = file.whole(MAX_BYTES)
    try:
        parts = _obj(file) if file.path.suffix.lower() == ".obj" else {"": _stl(data)}
    except (ValueError, IndexError, OverflowError) as error:
        raise file.error("is truncated or damaged") from error
    # Neither format has a place for the coordinate system; 3D Slicer notes it in a comment.
    signs = RAS_TO_LPS if b"SPACE=RAS" in data[:1000] else 1.0
    structures = []
    for number, (name, corners) in enumerate(parts.items(), 1):
        surface = partial(_mask, file, signs * check_points(file, corners))
        structures.append(
            Structure(
                name or file.path.stem, number, surface, volume_cc=partial(_volume_cc, surface)
            )
        )
    return Contents(file, structures)


def _stl(data: bytes) -> Array:
    """Corners (n, 3, 3). A binary file, too, may begin with `solid`, so its length decides."""
    count = int.from_bytes(data[80:84], "little")
    if len(data) >= 84 + count * _FACET.itemsize and count:
        return np.frombuffer(data, _FACET, count, 84)["corners"].astype(float)
    if b"endsolid" not in data[-1000:].lower():
        raise ValueError("no end")
    rows = re.findall(rb"vertex[ \t]+([^\n]*)", data.lower())
    return np.array(b" ".join(rows).split(), dtype=float).reshape(-1, 3, 3)


def _obj(file: InputFile) -> dict[str, Array]:
    """Corners (n, 3, 3) of each named object."""
    vertices: list[list[str]] = []
    faces: dict[str, list[tuple[int, int, int]]] = {}
    name = ""
    for line in file.text(MAX_BYTES).replace("\\\n", " ").split("\n"):
        key, *words = line.partition("#")[0].split() or [""]
        if key == "v":
            vertices.append(words[:3])
        elif key == "o":
            name = " ".join(words)
        elif key == "f":
            written = (int(word.partition("/")[0]) for word in words)
            first, *ring = (n - 1 if n > 0 else len(vertices) + n for n in written)
            faces.setdefault(name, []).extend((first, *pair) for pair in itertools.pairwise(ring))
    points = np.array(vertices, dtype=float).reshape(-1, 3)
    return {name: points[np.array(own, int).reshape(-1, 3)] for name, own in faces.items()}


def _welded(file: InputFile, corners: Array) -> Array:
    """The corners with near-equal ones made equal, if every edge has a triangle on both sides."""
    for digits in (5, 3, 2):
        points, index = np.unique(corners.reshape(-1, 3).round(digits), axis=0, return_inverse=True)
        triangles = index.reshape(-1, 3)
        a, b = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
        edges = (np.minimum(a, b) * len(points) + np.maximum(a, b))[a != b]
        if not (loose := np.count_nonzero(np.unique(edges, return_counts=True)[1] % 2)):
            return np.asarray(points[triangles])
    raise file.error(f"is truncated, or not a closed surface: {loose} edges border a hole")


def _mask(file: InputFile, corners: Array, lattice: Grid | None, least: int = 48) -> Mask | None:
    """Without a lattice, voxels are 1 mm, or less to fit `least` of them along the surface."""
    if not len(corners) or not (extent := np.ptp(corners, axis=(0, 1)).max()):
        return None
    corners = _welded(file, corners)
    if lattice is None:
        pitch = min(1.0, extent / least)
        lattice = Grid(corners.min(axis=(0, 1)) + pitch / 2, pitch * np.eye(3), (1, 1, 1))
    grid = lattice.around(corners.reshape(-1, 3))
    check_size(file, grid.shape)
    corners = grid.to_index(corners)
    corners = np.take_along_axis(corners, corners[..., 2].argsort(axis=1)[..., None], axis=1)
    voxels = np.zeros(grid.shape, bool, order="F")
    for k in range(grid.shape[2]):
        low, middle, high = corners[(corners[:, 0, 2] <= k) & (corners[:, 2, 2] > k)].swapaxes(0, 1)
        upper = middle[:, 2:] <= k
        short = _cut(np.where(upper, middle, low), np.where(upper, high, middle), k)
        voxels[:, :, k] = fill_edges(_cut(low, high, k), short, grid.shape[:2])
    return Mask(grid, voxels).cropped() if voxels.any() else None


def _cut(low: Array, high: Array, k: int) -> Array:
    """Where rising edges (n, 3) cross slice k, as (n, 2)."""
    share = (k - low[:, 2:]) / (high[:, 2:] - low[:, 2:])
    return np.asarray(low[:, :2] + share * (high[:, :2] - low[:, :2]))


def _volume_cc(surface: partial[Mask | None]) -> float:
    return mask.volume_cc if (mask := surface(None, 200)) else 0.0
