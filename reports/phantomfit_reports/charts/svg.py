"""Small charts as inline SVG, which a page can hold dozens of and still respond at once."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from phantomfit_anatomy.grid import Array

_LEFT, _BELOW, _EDGE = 50, 42, 10


def shape(name: str, /, *children: str, **attributes: str | float) -> Markup:
    """Make an SVG element. Numbers are rounded, and an underscore in a name becomes a hyphen."""
    pairs = Markup().join(
        Markup(' {}="{}"').format(
            key.rstrip("_").replace("_", "-"), it if isinstance(it, str) else f"{it:.1f}"
        )
        for key, it in attributes.items()
    )
    return Markup("<{0}{1}>{2}</{0}>").format(name, pairs, Markup().join(children))


def path(lines: Iterable[Array], **attributes: str | float) -> Markup:
    """Draw `lines`, each (n, 2) in the drawing's own units."""
    pieces = ("M" + " ".join(f"{x:.1f} {y:.1f}" for x, y in line.tolist()) for line in lines)
    return shape("path", d="".join(pieces), **attributes)


def drawing(width: float, height: float, label: str, *children: str, role: str = "img") -> Markup:
    """Make an `<svg>` element of this size, with a label for screen readers."""
    return shape("svg", *children, viewBox=f"0 0 {width} {height}", role=role, aria_label=label)


class Chart(NamedTuple):
    """A plot of the values from `low` (2,) to `high` (2,), with margins for its axes."""

    low: Array
    high: Array
    width: int
    height: int

    def at(self, points: Array) -> Array:
        """Convert values (..., 2) to positions in the drawing."""
        size = np.array([self.width - _LEFT - _EDGE, _EDGE + _BELOW - self.height])
        origin = np.array([_LEFT, self.height - _BELOW])
        return np.asarray(origin + size * (points - self.low) / (self.high - self.low))

    def axes(self, across: str, up: str, *, numbered: bool = True) -> list[Markup]:
        """Draw the axes with these titles. The horizontal one has ticks if it is `numbered`."""
        (left, bottom), (right, top) = self.at(np.array([self.low, self.high]))
        parts = []
        for axis in (0, 1) if numbered else (1,):
            for value in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(
                *np.array(self[:2])[:, axis]
            ):
                if not self.low[axis] <= value <= self.high[axis]:
                    continue
                x, y = self.at(np.full(2, value))
                ends = [(left, y), (right, y)] if axis else [(x, bottom), (x, top)]
                place = {"x": left - 6, "y": y + 4} if axis else {"x": x, "y": bottom + 16}
                anchor = "end" if axis else "middle"
                parts.append(path([np.array(ends)], class_="grid"))
                parts.append(shape("text", f"{value + 0:.6g}", text_anchor=anchor, **place))
        turned = f"translate(13 {(top + bottom) / 2:.0f}) rotate(-90)"
        return [
            *parts,
            shape("text", across, x=(left + right) / 2, y=self.height - 5, text_anchor="middle"),
            shape("text", up, transform=turned, text_anchor="middle"),
        ]
