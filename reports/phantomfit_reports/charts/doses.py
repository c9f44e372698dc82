"""Isodose lines over structures, and cumulative dose-volume histograms."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.roles import identify
from phantomfit_anatomy.sections import bounds
from phantomfit_anatomy.writers.views import views
from phantomfit_common.text import printable
from phantomfit_dose.histograms import Histogram
from phantomfit_reports.charts.png import png

_SHOWN_MM = 2.5
# A body outline would shrink the implant to a dot.
_MOST_DRAWN_CC = 1500.0
_ROLE_COLOURS = {name: organ.colour for name, organ in ORGAN_TABLE.items()}
_ROLE_COLOURS |= dict.fromkeys(("hr-ctv", "uterus", "cervix"), ORGAN_TABLE["vagina_uterus"].colour)
_COLOURS = (*dict.fromkeys(_ROLE_COLOURS.values()), "#56B4E9", "#E69F00", "#666666", "#7030B0")


class Shape(NamedTuple):
    """A structure to draw, with its name and colour."""

    name: str
    colour: str
    mask: Mask


def coloured_shapes(masks: Mapping[str, Mask]) -> list[Shape]:
    """Give each structure a colour. A phantom's organ keeps the one it has in other pictures."""
    usual = [_ROLE_COLOURS.get(it.role or "") for it in identify([(name, "") for name in masks])]
    spare = cycle(colour for colour in _COLOURS if colour not in usual)
    return [
        Shape(name, colour if colour and colour not in usual[:at] else next(spare), mask)
        for at, ((name, mask), colour) in enumerate(zip(masks.items(), usual, strict=True))
    ]


def isodose_picture(
    dose_at: Callable[[Array], Array],
    levels: Sequence[float],
    shapes: Sequence[Shape],
    position: Array,
    dwells: Array | None = None,
) -> bytes:
    """Draw a PNG of isodose lines over the structures, in three planes through `position` (3,).

    `dose_at` returns the dose in Gy at points (n, 3). The `dwells` (n, 3) near each plane are
    marked.
    """
    # If structures share a mask, such as a prostate with and without its urethra, only the first is
    # drawn.
    drawn = {it.mask: it for it in reversed(shapes) if it.mask.volume_cc < _MOST_DRAWN_CC}
    shapes = [it for it in shapes if drawn.get(it.mask) is it]
    corners = [position + np.array([[-25.0], [25.0]]), *([] if dwells is None else [dwells])]
    corners += [bounds([shape.mask]) for shape in shapes]
    low, high = np.vstack(corners).min(axis=0), np.vstack(corners).max(axis=0)
    colours = colormaps["inferno"](np.linspace(0.05, 0.72, len(levels)))
    figure = Figure(figsize=(13, 5.0), dpi=100, layout="constrained")
    for axes, view in zip(figure.subplots(1, 3), views(position, low, high), strict=True):
        for shape in shapes:
            view.outline(axes, shape.mask, filled=True, color=shape.colour, linewidth=1.6)
        gy = dose_at(view.pixels())
        for level, colour in zip(levels, colours, strict=True):
            view.contour(axes, gy, level, colors=[colour], linewidths=1.0, linestyles="--")
        if dwells is not None:
            near = dwells[np.abs(dwells[:, view.plane.normal] - view.cut_mm) < _SHOWN_MM]
            axes.plot(*near.T[[view.plane.across, view.plane.up]], "k.", markersize=4)
        view.frame(axes)
    handles = [
        *(Patch(color=shape.colour, alpha=0.6, label=_plain(shape.name)) for shape in shapes),
        *(
            Line2D([], [], color=c, ls="--", label=f"{gy:.3g} Gy")
            for gy, c in zip(levels, colours, strict=True)
        ),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=10, frameon=False)
    return png(figure)


def histogram_picture(
    curves: Mapping[str, tuple[str, Histogram]], most_gy: float, unit: str, least_gy: float = 0.0
) -> bytes:
    """Draw a PNG of cumulative dose-volume histograms.

    `curves` holds each structure's colour and histogram, by its name. `unit` labels the dose axis.
    """
    figure = Figure(figsize=(9, 4.4), dpi=100, layout="constrained")
    axes: Axes = figure.subplots()
    gy = np.linspace(least_gy, most_gy, 400)
    for name, (colour, histogram) in curves.items():
        label = _plain(name) + ("" if histogram.whole else " (in part)")
        axes.plot(gy, histogram.percent_above(gy), color=colour, label=label)
    axes.set(xlim=(least_gy, most_gy), ylim=(0, 102), xlabel=unit, ylabel="Volume (%)")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return png(figure)


def _plain(name: str) -> str:
    """Make a name safe to use as a Matplotlib label.

    Matplotlib reads dollar signs as mathematics, and hides a label that starts with an underscore.
    """
    return printable(name)[:40].replace("$", r"\$").lstrip("_")
