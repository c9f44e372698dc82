"""Picks a centreline from a file, tracing it through a mask if need be."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, Structure

SHORTEST_MM = 20.0
LONGEST_MM = 1000.0

# Names without their accents, in the languages of the organ table.
_TANDEM = re.compile(r"tandem|intra.?uterin|(?<![a-z])iut?(?![a-z])|stift|sond[ae].?uterin")
_URINARY = re.compile(
    r"foley|bladder|blase|blaas|vesi[ck]|vescic|vessie|vejiga|bexiga|(?<![a-z])urin|uret[hr]|harn"
    r"|ball?o+n|(?<![a-z])(?:idc|dk|cad)(?![a-z])"
)
_RING = re.compile(r"(?<![a-z])ring|anneau|anill?o|ovoi|colpostat|lunar")
_OTHER_PART = re.compile(rf"{_RING.pattern}|needle|nadel|naald|aiguille|aguja|agulha|re[ck]t[aou]")
# The channel of a ring or an ovoid lies between these distances from the tandem.
_RING_MM, _RING_STEP_MM = (6.0, 28.0), 2.0
_MOST_CELLS = 6000


def named_tandem(contents: Contents) -> list[Structure]:
    """Return the lines that are named as a tandem, or else the regions. Points do not count."""
    named = [s for s in contents.structures if _called(s, _TANDEM) and not _called(s, _URINARY)]
    named = [s for s in named if not _called(s, _OTHER_PART)] or named
    # A set of separate points counts as a line only if it has more than the tandem's two ends.
    lines = [
        s for s in named if _length(s) and not (s.loose and s.line is not None and len(s.line) < 3)
    ]
    return lines or [s for s in named if s.line is None and s.region(None)]


def likely_centreline(contents: Contents) -> Structure | None:
    """Guess which structure is the centreline, or return None if that is unclear.

    The guess is the one that is named as a tandem, or else the only line or structure that is not
    named as something else.
    """
    if len(contents.structures) == 1:
        return None if _called(contents.structures[0], _URINARY) else contents.structures[0]
    lines = [s for s in contents.structures if _length(s) and not s.loose]
    # A lone line beside a ring or a needle may be just another of them.
    lines = [s for s in lines if not _called(s, _URINARY)]
    lone = lines[0] if len(lines) == 1 and not _called(lines[0], _OTHER_PART) else None
    if not (named := named_tandem(contents)):
        return lone
    if len(named) > 1:
        return None
    tube = named[0].region(None)
    if tube and lone and lone.line is not None and length_inside(lone.line, [tube]) > SHORTEST_MM:
        return lone
    return named[0]


def candidates(contents: Contents) -> list[Structure]:
    """List the structures that may be the centreline: the lines and any tandem, or else all."""
    tandems = named_tandem(contents)
    found = [s for s in contents.structures if s in tandems or (_length(s) and not s.loose)]
    return found if any(not _called(s, _URINARY) for s in found) else list(contents.structures)


def length_inside(line: Array, masks: Sequence[Mask]) -> float:
    """Return the length in mm of the part of a line (n, 3) that lies in any of the masks."""
    points = curve.resampled(line, 200)
    return curve.length(line) * float(np.any([m.contains(points) for m in masks], axis=0).mean())


def _called(structure: Structure, pattern: re.Pattern[str]) -> bool:
    """Say whether a structure's name or an alias matches, ignoring case and accents."""
    names = unicodedata.normalize("NFKD", " | ".join([structure.name, *structure.aliases]))
    return bool(pattern.search(re.sub("[\u0300-\u036f]", "", names).lower()))


def _length(structure: Structure) -> float:
    """Return the length of a structure's line in mm, or 0 if it has none."""
    return 0.0 if structure.line is None else curve.length(structure.line)


def centreline(file: InputFile, structure: Structure) -> Array:
    """Return a structure's centreline (n, 3) without repeated points, tracing it if it is a mask.

    Raises `InputError` if the line has an implausible length, or doubles back.
    """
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
    """Trace the centreline (n, 3) of a tubular mask, through the centroids of its cross-sections.

    The cross-sections are ordered by distance measured within the tube.
    """
    points = mask.points()
    cell_mm = max(1.5, (1000 * mask.volume_cc / _MOST_CELLS) ** (1 / 3))
    _, owner, weights = np.unique(
        points // cell_mm, axis=0, return_inverse=True, return_counts=True
    )
    cells = np.column_stack([np.bincount(owner.ravel(), x) for x in points.T]) / weights[:, None]
    tree = KDTree(cells)
    # The links are long enough to cross a slice in which a thin tube was missed.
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
        raise file.error(f"{name} is too short or too wide to have a centreline")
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


def ring_points(contents: Contents, tandem: Array) -> Array | None:
    """Return points (n, 3), 2 mm apart, along the ring or ovoids among a file's lines, or None.

    They are the parts of the applicator's channels that run across the tandem and close to it.
    Needles, and the stems of the ring and the ovoids, run along it.
    """
    found, longer = [], curve.points_at(tandem, np.arange(-40, curve.length(tandem) + 40))
    for structure in contents.structures:
        if structure.line is None or structure.loose or _length(structure) < 2 * _RING_STEP_MM:
            continue
        if not (structure.is_channel or _called(structure, _RING)):
            continue
        points = curve.resampled(structure.line, round(_length(structure) / _RING_STEP_MM) + 1)
        arcs, gaps = curve.nearest(longer, points)
        across = np.abs(np.gradient(arcs)) < 0.75 * _RING_STEP_MM
        beside = (gaps > _RING_MM[0]) & (gaps < _RING_MM[1])
        if np.count_nonzero(own := across & beside) >= 3:
            found.append(points[own])
    return np.vstack(found) if found else None
