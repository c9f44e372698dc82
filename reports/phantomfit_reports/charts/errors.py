"""Error maps over the anatomy, and histograms of the error."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from phantomfit_anatomy.grid import Array, Mask, Voxels
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.organs import ORGAN_TABLE, Part
from phantomfit_anatomy.sections import bounds, telling_position
from phantomfit_anatomy.writers.views import View, views
from phantomfit_phantom.validation.truth import Truth
from phantomfit_reports.charts.png import png

# Outside the organs no tolerance applies, so the maps are faint there.
_OUTSIDE_ALPHA = 0.3
_RING: dict[str, Any] = {"marker": "o", "markersize": 30, "fillstyle": "none", "color": "black"}


class Planes(NamedTuple):
    """Three views of the true organs. `mark` is a point (3,) on all three that is to be ringed."""

    views: list[View]
    masks: Mapping[str, Mask]
    mark: Array | None = None

    @classmethod
    def of(cls, truth: Truth) -> "Planes":
        """Choose three planes that show the truth's organs well."""
        masks = {o: it.cropped() for o, it in truth.deformation.masks.items() if it.voxels.any()}
        return cls(views(telling_position(masks.values()), *bounds(masks.values())), masks)

    def through(self, position: Array) -> "Planes":
        """Move the planes to a point (3,), and mark it."""
        moved = [it._replace(cut_mm=float(position[it.plane.normal])) for it in self.views]
        return Planes(moved, self.masks, position)

    def pixels_through(self, position: Array) -> list[Array]:
        """Give the positions (n, 3) that fill each of the planes through a point (3,)."""
        return [view.pixels() for view in self.through(position).views]

    def inside(self, view: View) -> Voxels:
        """Say which of a view's pixels lie in an organ."""
        pixels = view.pixels()
        return np.asarray(np.any([it.contains(pixels) for it in self.masks.values()], axis=0))


class Layer(NamedTuple):
    """One row of maps: a value for each pixel of each view."""

    values: Sequence[Array]
    label: str
    colours: str
    scale: Normalize


def distance_layer(values: Sequence[Array], label: str, most_mm: float) -> Layer:
    """Make a layer of distances, on a colour scale from 0 to `most_mm`."""
    return Layer(values, label, "YlOrRd", Normalize(0, most_mm))


def ratio_layer(values: Sequence[Array]) -> Layer:
    """Make a layer of errors divided by the truth's 95% radius: green up to 1, purple beyond."""
    return Layer(values, "Error / the truth's 95% radius", "PRGn_r", Normalize(0, 2))


def jacobian_layer(values: Sequence[Array]) -> Layer:
    """Make a layer of Jacobians on a logarithmic colour scale, with folds in black."""
    floored = [np.where(it <= 0, 1e-9, np.maximum(it, 0.25)) for it in values]
    return Layer(floored, "Jacobian", "RdBu_r", LogNorm(0.2499, 4))


def maps_picture(*rows: tuple[Planes, Layer]) -> bytes:
    """Draw a PNG with a row of maps for each layer, in that layer's own planes."""
    figure = Figure(figsize=(13, 4.1 * len(rows)), dpi=85, layout="constrained")
    grid = figure.subplots(len(rows), 3, squeeze=False)
    for row, (planes, layer) in zip(grid, rows, strict=True):
        style: dict[str, Any] = {"cmap": layer.colours, "norm": layer.scale}
        for axes, view, values in zip(row, planes.views, layer.values, strict=True):
            faint = view.show(axes, values, alpha=_OUTSIDE_ALPHA, **style)
            image = view.show(axes, np.where(planes.inside(view), values, np.nan), **style)
            for shown in (faint, image):
                shown.set_cmap(shown.get_cmap().with_extremes(under="black"))
            for organ, mask in planes.masks.items():
                view.outline(axes, mask, color=ORGAN_TABLE[organ].colour, linewidth=1.4)
            if planes.mark is not None:
                axes.plot(*planes.mark[[view.plane.across, view.plane.up]], **_RING)
            view.frame(axes)
        is_ratio = isinstance(layer.scale, LogNorm)
        bar = figure.colorbar(
            image, ax=row, label=layer.label, extend="both" if is_ratio else "max"
        )
        if is_ratio:
            bar.set_ticks([0.25, 0.5, 1, 2, 4], labels=["¼", "½", "1", "2", "4"])
            bar.minorticks_off()
    return png(figure)


def histograms_picture(
    misses: Mapping[str, Array], limit_mm: float, most_mm: float, part: Part
) -> bytes:
    """Draw a PNG with a histogram of each organ's errors, and a line at `limit_mm`.

    Errors beyond `most_mm` count in the last bar.
    """
    figure = Figure(figsize=(13, 2.7), dpi=85, layout="constrained")
    row = figure.subplots(1, len(misses), sharey=True, squeeze=False)[0]
    for axes, (organ, mm) in zip(row, misses.items(), strict=True):
        known = np.minimum(mm[np.isfinite(mm)], most_mm)
        counts, edges = np.histogram(known, 30, (0, most_mm))
        axes.stairs(100 * counts / len(known), edges, fill=True, color=ORGAN_TABLE[organ].colour)
        axes.axvline(limit_mm, color="black", linestyle="--", linewidth=1)
        axes.set(title=organ_title(organ, part), xlabel="Error (mm)", xlim=(0, most_mm))
    row[0].set_ylabel("Voxels (%)")
    return png(figure)
