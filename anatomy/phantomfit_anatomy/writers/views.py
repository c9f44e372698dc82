"""The three anatomical planes through a point, as every picture draws them."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.sections import PLANES, Plane, outlines

_MARGIN_MM = 10.0
_PIXELS = 200


class View(NamedTuple):
    """One anatomical plane through a point. `limits` (3, 2) bound the cube that all views share."""

    name: str
    plane: Plane
    cut_mm: float
    limits: Array

    def pixels(self) -> Array:
        """Return the centres (n, 3) of the pixels. `show` and `contour` take a value for each."""
        points = np.full((_PIXELS, _PIXELS, 3), self.cut_mm)
        points[..., self.plane.across], points[..., self.plane.up] = np.meshgrid(*self._ticks())
        return points.reshape(-1, 3)

    def show(self, axes: Axes, values: NDArray[Any], **style: Any) -> AxesImage:
        """Draw one value for each of `pixels` as an image."""
        left, right, bottom, top = self.limits[[self.plane.across, self.plane.up]].ravel()
        image = values.reshape(_PIXELS, _PIXELS)
        return axes.imshow(image, origin="lower", extent=(left, right, bottom, top), **style)

    def contour(self, axes: Axes, values: Array, level: float, **style: Any) -> None:
        """Draw the isoline at `level`, if the values at `pixels` cross it."""
        known = values[np.isfinite(values)]
        if len(known) and known.min() < level < known.max():
            axes.contour(*self._ticks(), values.reshape(_PIXELS, _PIXELS), [level], **style)

    def outline(self, axes: Axes, mask: Mask, *, filled: bool = False, **style: Any) -> None:
        """Draw a mask's outline in this plane, lightly shaded if `filled`."""
        for line in outlines(mask, self.plane, self.cut_mm):
            axes.plot(*line.T, **style)
            if filled:
                axes.fill(*line.T, color=style["color"], alpha=0.12, linewidth=0)

    def frame(self, axes: Axes, letters: str = "black") -> None:
        """Set the limits and title, and label the sides in the colour `letters`. Call this last."""
        plane = self.plane
        title = f"{self.name.capitalize()}, {'xyz'[plane.normal]} = {round(self.cut_mm)} mm"
        axes.set_title(title, size=11)
        axes.set(
            aspect="equal",
            xlim=self.limits[plane.across],
            ylim=self.limits[plane.up][:: -1 if plane.flipped else 1],
            xlabel=f"{'xyz'[plane.across]} (mm)",
            ylabel=f"{'xyz'[plane.up]} (mm)",
        )
        places = ((0.03, 0.5), (0.97, 0.5), (0.5, 0.03), (0.5, 0.97))
        centred: dict[str, Any] = {"transform": axes.transAxes, "ha": "center", "va": "center"}
        for letter, (x, y) in zip(plane.edges, places, strict=True):
            axes.text(x, y, letter, weight="bold", color=letters, **centred)

    def _ticks(self) -> list[Array]:
        shares = (np.arange(_PIXELS) + 0.5) / _PIXELS
        shown = self.limits[[self.plane.across, self.plane.up]]
        return [low + shares * (high - low) for low, high in shown]


def views(position: Array, low: Array, high: Array) -> list[View]:
    """Make the three views through `position` (3,), to show the box `low` to `high` (3,)."""
    half = (high - low).max() / 2 + _MARGIN_MM
    limits = (low + high)[:, None] / 2 + [-half, half]
    return [View(name, it, float(position[it.normal]), limits) for name, it in PLANES.items()]
