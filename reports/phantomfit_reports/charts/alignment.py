"""Draws two scans over each other, so that their rigid alignment can be checked."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from phantomfit_anatomy.alignment import Anatomy
from phantomfit_anatomy.grid import Array, move_points
from phantomfit_anatomy.scan import Scan
from phantomfit_anatomy.sections import bounds
from phantomfit_anatomy.writers.views import views
from phantomfit_reports.charts.png import png

# Equal amounts of these two make grey.
_SOURCE, _TARGET = "#d020d0", "#109010"
_ROOM_MM = 45.0


def alignment_picture(
    source: Anatomy, target: Anatomy, transform: Array, names: tuple[str, str]
) -> bytes:
    """Draw a PNG of the source in magenta over the target in green, in three planes.

    `transform` (4, 4) aligns the source with the target. `names` label the source and the target.
    """
    back = np.asarray(np.linalg.inv(transform), float)
    low, high = bounds(target.organs.values())
    position = np.mean(list(target.centres.values()), axis=0)
    figure = Figure(figsize=(12, 4.5), dpi=75, layout="constrained")
    for axes, view in zip(
        figure.subplots(1, 3), views(position, low - _ROOM_MM, high + _ROOM_MM), strict=True
    ):
        if source.pelvis and target.pelvis:
            pixels = view.pixels()
            magenta = brightness(source.pelvis, move_points(pixels, back))
            green = brightness(target.pelvis, pixels)
            side = round(np.sqrt(len(pixels)))
            colours = np.stack([magenta, green, magenta], axis=-1).reshape(side, side, 3)
            left, right, bottom, top = view.limits[[view.plane.across, view.plane.up]].ravel()
            axes.imshow(colours, origin="lower", extent=(left, right, bottom, top))
        for anatomy, matrix, colour in ((target, np.eye(4), _TARGET), (source, transform, _SOURCE)):
            for mask in anatomy.organs.values():
                view.outline(axes, mask.moved(matrix), color=colour, linewidth=0.8, linestyle="--")
            if anatomy.bones:
                view.outline(axes, anatomy.bones.moved(matrix), color=colour, linewidth=1.2)
            if anatomy.tandem is not None:
                line = move_points(anatomy.tandem, matrix)
                axes.plot(*line.T[[view.plane.across, view.plane.up]], color=colour, linewidth=2)
        view.frame(axes, "yellow" if source.pelvis and target.pelvis else "black")
    handles = [
        Line2D([], [], color=c, label=name)
        for c, name in zip((_SOURCE, _TARGET), names, strict=True)
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return png(figure)


def brightness(scan: Scan, points: Array) -> Array:
    """Sample a scan at points (n, 3) as grey levels from 0 to 1, in a window for its modality."""
    window = (-400.0, 600.0)
    if scan.modality != "CT":
        window = (0, max(float(np.percentile(scan.values, 99.5)), 1e-6))
    # Few levels keep the picture's file small.
    return np.asarray(np.round(24 * np.interp(scan.at(points), window, (0, 1))) / 24)
