"""Three planes through the target: the structures once, and the isodoses of each plan."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from skimage.measure import find_contours

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.sections import bounds, outlines
from phantomfit_anatomy.writers.views import View, views
from phantomfit_dose.planning.implant import Implant
from phantomfit_reports.charts.doses import Shape
from phantomfit_reports.charts.svg import drawing, path, shape

ISODOSES = {50: "#1f3a93", 75: "#6a3d9a", 100: "#000000", 150: "#c51b7d", 200: "#e31a1c"}
"""The colour of each isodose line, by its percentage of the reference dose."""

_SIZE, _TITLE = 360, 22
_ROOM_MM, _SHOWN_MM = 8.0, 2.5
# Outlines are simplified to within about this, in the drawing's units.
_TOLERANCE = 0.15
_CORNER = 0.3  # radians


class Plane:
    """One plane through an implant, with the dose of each of the `plans` (k, dwells) on it.

    A page that shows any `picture` of the plane must also contain its `background` once.
    """

    def __init__(self, implant: Implant, view: View, plans: Array) -> None:
        self._implant, self._view = implant, view
        pixels = view.pixels()
        self._side = round(np.sqrt(len(pixels)))
        self._percent = (
            100 / implant.reference_gy * plans.astype(np.float32) @ implant.rates(pixels)
        )
        self._shown = [view.plane.across, view.plane.up]
        self._first, self._last = pixels[[0, -1]][:, self._shown]

    def background(self, shapes: Sequence[Shape]) -> Markup:
        """Draw the structures' outlines and the orientation letters, which all pictures share."""
        view, parts = self._view, []
        for own in shapes:
            lines = self._drawn(outlines(own.mask, view.plane, view.cut_mm))
            parts.append(path(lines, class_="organ", color=own.colour))
        places = ((10, _SIZE / 2), (_SIZE - 10, _SIZE / 2), (_SIZE / 2, _SIZE - 6), (_SIZE / 2, 16))
        for letter, (x, y) in zip(view.plane.edges, places, strict=True):
            parts.append(shape("text", letter, x=x, y=y, text_anchor="middle", font_weight="bold"))
        return shape("g", *parts, id=view.name)

    def picture(self, number: int, seconds: Array) -> Markup:
        """Draw the isodoses and active dwells of one plan as SVG.

        `number` is the plan's row in `plans`, and `seconds` holds its dwell times.
        """
        view, percent = self._view, self._percent[number].reshape(self._side, self._side).T
        parts = [shape("use", href=f"#{view.name}")]
        step = (self._last - self._first) / (self._side - 1)
        for level, colour in ISODOSES.items():
            lines = [self._first + step * line for line in find_contours(percent, level)]
            parts.append(path(self._drawn(lines), class_=f"isodose at-{level}", stroke=colour))
        dwells = self._implant.plan.dwells.positions[seconds > 0]
        near = dwells[np.abs(dwells[:, view.plane.normal] - view.cut_mm) < _SHOWN_MM]
        dots = self._at(near[:, self._shown]).tolist()
        # A large implant has thousands of these, for which `shape` is too slow.
        circles = (f'<circle cx="{x:.1f}" cy="{y:.1f}" r="1.8"></circle>' for x, y in dots)
        parts.append(Markup("".join(circles)))
        parts.append(shape("rect", width=_SIZE, height=_SIZE, class_="frame"))
        width_mm = (self._last - self._first)[0]
        title = f"{view.name.capitalize()}, {'xyz'[view.plane.normal]} = {round(view.cut_mm)} mm"
        return drawing(
            *(_SIZE, _SIZE + _TITLE, f"Isodoses, {view.name}"),
            shape("text", f"{title}; {width_mm:.0f} mm across", x=0, y=14),
            shape("svg", *parts, y=_TITLE, width=_SIZE, height=_SIZE),
        )

    def _at(self, points: Array) -> Array:
        """Convert points (n, 2) from millimetres in the plane to the drawing's units."""
        shares = (points - self._first) / (self._last - self._first)
        if not self._view.plane.flipped:
            shares[:, 1] = 1 - shares[:, 1]
        return np.asarray(_SIZE * shares)

    def _drawn(self, lines: Sequence[Array]) -> list[Array]:
        """Convert lines to the drawing's units, and simplify them."""
        return [_thinned(self._at(line)) for line in lines]


def _thinned(line: Array) -> Array:
    """Simplify a line (n, 2), dropping points where it is nearly straight.

    A chord deviates from its arc by an eighth of its length times the angle that the arc turns.
    """
    steps = np.diff(line, axis=0) @ np.array([1, 1j])
    turns, lengths = np.abs(np.angle(steps[1:] * steps[:-1].conj())), np.abs(steps)
    strays = np.sqrt(turns * (lengths[1:] + lengths[:-1]) / 2 / (8 * _TOLERANCE))
    # A sharp corner stays, however short its sides.
    kept = (np.diff(np.floor(np.cumsum(strays)), prepend=0) > 0) | (turns > _CORNER)
    return np.vstack([line[:1], line[1:-1][kept], line[-1:]])


def planes(implant: Implant, plans: Array) -> list[Plane]:
    """Make three planes that show the `plans` (k, dwells), given as dwell times.

    They cross at the dwell nearest to the centre of the main target.
    """
    middle, dwells = implant.targets[0].cropped().points().mean(axis=0), implant.positions
    position = dwells[np.linalg.norm(dwells - middle, axis=1).argmin()]
    corners = np.vstack([bounds(implant.targets), dwells])
    low, high = corners.min(axis=0) - _ROOM_MM, corners.max(axis=0) + _ROOM_MM
    return [Plane(implant, view, plans) for view in views(position, low, high)]
