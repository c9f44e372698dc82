"""Draws a scan under its contours, so that a user can check which structure is which organ."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from phantomfit_anatomy.alignment import Anatomy
from phantomfit_anatomy.sections import bounds
from phantomfit_anatomy.writers.views import views
from phantomfit_reports.charts.alignment import brightness
from phantomfit_reports.charts.colours import colour_on_dark
from phantomfit_reports.charts.png import png

_ROOM_MM = 20.0
_TANDEM = "#ffffff"


def organs_picture(anatomy: Anatomy, titles: Mapping[str, str]) -> bytes:
    """Draw a PNG of three planes through the organs. `titles` holds their labels, by role."""
    low, high = bounds(anatomy.organs.values())
    centres = anatomy.centres
    position = centres["hr-ctv"] if "hr-ctv" in centres else np.mean([*centres.values()], axis=0)
    figure = Figure(figsize=(12, 4.6), dpi=80, layout="constrained")
    planes = views(position, low - _ROOM_MM, high + _ROOM_MM)
    for axes, view in zip(figure.subplots(1, 3), planes, strict=True):
        axes.set_facecolor("black")
        if anatomy.pelvis:
            view.show(axes, brightness(anatomy.pelvis, view.pixels()), cmap="gray", vmin=0, vmax=1)
        for role, mask in anatomy.organs.items():
            view.outline(axes, mask, color=colour_on_dark(role), linewidth=1.5)
        if anatomy.tandem is not None:
            line = anatomy.tandem.T[[view.plane.across, view.plane.up]]
            axes.plot(*line, color=_TANDEM, linewidth=1.5, linestyle=":")
        view.frame(axes, "yellow")
    handles = [Line2D([], [], color=colour_on_dark(it), label=titles[it]) for it in anatomy.organs]
    if anatomy.tandem is not None:
        handles.append(Line2D([], [], color=_TANDEM, linestyle=":", label="Tandem"))
    style = {"facecolor": "black", "labelcolor": "white", "framealpha": 1}
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), **style)
    return png(figure)
