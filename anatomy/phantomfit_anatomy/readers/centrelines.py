"""Picks a centreline from a file, tracing it through a mask if need be."""

import re

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, Structure

SHORTEST_MM = 20.0
LONGEST_MM = 1000.0

_TANDEM = re.compile(r"(?i)tandem|intra.?uterin|(?<![a-z])iut?(?![a-z])")
_MOST_CELLS = 6000


def likely_centreline(contents: Contents) -> Structure | None:
    """The only line, or the only structure, or the only one that is called a tandem."""
    lines = [structure for structure in contents.structures if structure.line is not None]
    for pool in (lines, contents.structures):
        for found in (pool, [structure for structure in pool if _TANDEM.search(structure.name)]):
            if len(found) == 1:
                return found[0]
    return None


def centreline(file: InputFile, structure: Structure) -> Array:
    """The structure as a line (n, 3) with no repeated points."""
    if (line := structure.line) is None:
        if (mask := structure.region(None)) is None:
            raise file.error(f"{structure.name} is empty")
        line = _traced(file, structure.name, mask)
    line = line[np.r_[True, np.linalg.norm(np.diff(line, axis=0), axis=1) > 1e-6]]
    length = curve.length(line)
    if len(line) < 2:
        raise file.error(f"{structure.name} is a single point, where a line is needed")
    if not SHORTEST_MM <= length <= LONGEST_MM:
        raise file.error(
            f"{structure.name} is {length:.3g} mm long, outside {SHORTEST_MM:g} to {LONGEST_MM:g}:"
            " are its points in millimetres, and in order?"
        )
    steps = np.diff(line, axis=0)
    steps = curve.unit(steps[np.linalg.norm(steps, axis=1) > 2])
    doubles_back = (np.sum(steps[1:] * steps[:-1], axis=1) < -0.7).any()
    if doubles_back or length > 2.5 * np.linalg.norm(line[-1] - line[0]):
        raise file.error(
            f"{structure.name} doubles back: give one channel's points, in order from end to end"
        )
    return line


def _traced(file: InputFile, name: str, mask: Mask) -> Array:
    """The centroids of a tube's cross-sections, which are ordered by distance within it."""
    points = mask.points()
    cell_mm = max(1.5, (1000 * mask.volume_cc / _MOST_CELLS) ** (1 / 3))
    _, owner, weights = np.unique(
        points // cell_mm, axis=0, return_inverse=True, return_counts=True
    )
    cells = np.column_stack([np.bincount(owner.ravel(), x) for x in points.T]) / weights[:, None]
    tree = KDTree(cells)
    # Long enough links to cross a slice in which a thin tube was missed.
    graph = tree.sparse_distance_matrix(tree, 2.2 * max(cell_mm, *mask.grid.spacing)).tocsr()
    piece = connected_components(graph, directed=False)[1]
    kept = piece == np.bincount(piece, weights).argmax()
    if weights[kept].sum() < 0.9 * weights.sum():
        raise file.error(f"{name} falls into pieces: a centreline needs one tube, such as a tandem")
    graph, cells, weights = graph[kept][:, kept], cells[kept], weights[kept]
    from_first = dijkstra(graph, indices=dijkstra(graph, indices=0).argmax())
    along = (from_first - dijkstra(graph, indices=from_first.argmax())) / 2

    length = float(np.ptp(along))
    radius = float(np.sqrt(weights.sum() * mask.grid.voxel_mm3 / (np.pi * max(length, 1))))
    if length < max(SHORTEST_MM, 5 * radius):
        raise file.error(f"{name} is no long tube, so it has no centreline")
    # Near either end the distances run into a corner of the rim, so the ends are extrapolated.
    trim = min(2 * radius, length / 3)
    stations = np.linspace(along.min() + trim, along.max() - trim, round(length / 2))
    blend = weights * np.exp(-0.5 * ((along - stations[:, None]) / 3) ** 2) + 1e-30
    line = blend @ cells / blend.sum(axis=1, keepdims=True)
    reach = np.linspace(-2 * trim - 10, curve.length(line) + 2 * trim + 10, 400)
    longer = curve.points_at(line, reach)
    arcs, gaps = curve.nearest(longer, cells)
    if gaps.max() > 2 * radius + 5:
        file.warn(f"{name} has side parts, such as a ring; check its centreline with `case check`")
    return curve.points_at(longer, np.linspace(arcs.min(), arcs.max(), len(line)))
