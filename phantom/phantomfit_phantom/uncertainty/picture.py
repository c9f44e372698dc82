"""Draws a fit's uncertainty over the target's organs, in three planes."""

import io

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.organs import ORGAN_TABLE, Part
from phantomfit_anatomy.sections import bounds, telling_position
from phantomfit_anatomy.writers.views import views
from phantomfit_phantom.uncertainty.field import Uncertainty

# One scale serves every fit, so that two pictures can be compared.
_LEVELS_MM = (0, 1, 1.5, 2, 3, 4, 5, 7, 10)


def uncertainty_picture(uncertainty: Uncertainty, part: Part) -> bytes:
    """Draw the 95% radius as a PNG, marking the landmarks and where one more would help most."""
    masks = {organ: mask.cropped() for organ, mask in uncertainty.case.target.items()}
    posterior, pairs = uncertainty.posterior, uncertainty.pelvis.evidence.pairs
    helpful = posterior.places[posterior.best_landmark()]
    marks = {
        "Landmarks (projected)": (pairs.target[pairs.are("landmarks")], ".", 5),
        "Best place for a landmark (projected)": (helpful[None], "x", 9),
    }
    position = telling_position(masks[organ] for organ in ORGANS)
    figure = Figure(figsize=(13, 4.6), dpi=85, layout="constrained")
    row, keys = figure.subplots(1, 3), {}
    scale = BoundaryNorm(_LEVELS_MM, 200, extend="max")
    for axes, view in zip(row, views(position, *bounds(masks.values())), strict=True):
        image = view.show(axes, uncertainty.radius_mm(view.pixels()), cmap="Purples", norm=scale)
        for organ, mask in masks.items():
            colour = ORGAN_TABLE[organ].colour
            view.outline(axes, mask, color=colour, linewidth=1.8)
            keys[organ_title(organ, part)] = Line2D([], [], color=colour)
        for label, (points, marker, size) in marks.items():
            if len(points):
                shown = points.T[[view.plane.across, view.plane.up]]
                keys[label] = axes.plot(*shown, f"k{marker}", markersize=size)[0]
        view.frame(axes)
    figure.colorbar(image, ax=row, label="95% radius (mm)", ticks=np.array(_LEVELS_MM), format="%g")
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
