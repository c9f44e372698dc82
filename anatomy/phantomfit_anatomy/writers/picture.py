"""The picture of a case, or of a fit: contours over the target in three planes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path as Outline

from phantomfit_anatomy.case import ORGANS, Case
from phantomfit_anatomy.grid import Mask
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.organs import ORGAN_TABLE, Part
from phantomfit_anatomy.sections import Plane, bounds, outlines, telling_position
from phantomfit_anatomy.writers.views import views
from phantomfit_common.text import printable
from phantomfit_common.writing import replacing

COLOURS = {name: organ.colour for name, organ in ORGAN_TABLE.items()}
_BONE, _BONE_MARGIN_MM = "#B8A66A", 30
_TARGET: dict[str, Any] = {"alpha": 0.28, "linewidth": 0}
_FITTED: dict[str, Any] = {"linewidth": 2.0}
_SOURCE: dict[str, Any] = {"linewidth": 1.1, "linestyle": (0, (2, 2))}
_LEGEND: dict[str, Any] = {"columnspacing": 1.2, "handletextpad": 0.5}
_APPLICATOR: dict[str, Any] = {"color": "black", "linewidth": 1.4}
_CANAL: dict[str, Any] = {"color": "black", "linewidth": 1.1, "linestyle": "-."}


def draw_fit(
    path: Path, case: Case, masks: Mapping[str, Mask] | None, title: str, part: Part | None = None
) -> None:
    """Draw the target, the source and any fitted `masks`. The suffix of `path` picks the format.

    The legend names the vagina-uterus after `part`, or else after the case's own.
    """
    position = telling_position(case.target[organ] for organ in ORGANS)
    box = bounds([*case.source.values(), *case.target.values(), *(masks or {}).values()])
    low = np.minimum(box[0], case.applicator.min(axis=0))
    high = np.maximum(box[1], case.applicator.max(axis=0))
    if case.bones:
        low, high = low - _BONE_MARGIN_MM, high + _BONE_MARGIN_MM

    figure = Figure(figsize=(13, 5.3), dpi=110, layout="constrained")
    figure.suptitle(printable(title).replace("$", r"\$"), wrap=True)  # Wrapping ignores parse_math.
    for axes, view in zip(figure.subplots(1, 3), views(position, low, high), strict=True):
        plane = view.plane
        _draw_organs(axes, plane, view.cut_mm, case, masks)
        axes.plot(*case.applicator.T[[plane.across, plane.up]], **_APPLICATOR)
        if case.canal is not None:
            axes.plot(*case.canal.T[[plane.across, plane.up]], **_CANAL)
        view.frame(axes)
    legend = _legend(case, part or case.part, fitted=masks is not None)
    figure.legend(
        handles=legend, loc="outside lower center", ncols=len(legend), frameon=False, **_LEGEND
    )
    with replacing(path) as draft:
        figure.savefig(draft, metadata=_UNDATED.get(path.suffix.lower()))


_UNDATED: dict[str, dict[str, Any]] = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}


def _draw_organs(
    axes: Axes, plane: Plane, cut: float, case: Case, masks: Mapping[str, Mask] | None
) -> None:
    """Draw the bones and the organs in one plane: the target's organs filled, the rest outlined."""
    for side, mask in case.bones.items():
        for line in outlines(mask, plane, cut):
            axes.plot(*line.T, color=_BONE, **(_SOURCE if side == "source" else {"linewidth": 1.1}))
    for organ in reversed(case.organs):
        if lines := outlines(case.target[organ], plane, cut):
            area = Outline.make_compound_path(*(Outline(line, closed=True) for line in lines))
            axes.add_patch(PathPatch(area, facecolor=COLOURS[organ], **_TARGET))
        for drawn, style in ((case.source, _SOURCE), (masks, _FITTED)):
            for line in outlines(drawn[organ], plane, cut) if drawn and organ in drawn else []:
                axes.plot(*line.T, color=COLOURS[organ], **style)


def _legend(case: Case, part: Part | None, *, fitted: bool) -> list[Artist]:
    entries: list[Artist] = [
        Patch(color=COLOURS[o], label=organ_title(o, part)) for o in case.organs
    ]
    if case.bones:
        entries.append(Line2D([], [], color=_BONE, label="Bones"))
    entries.append(Patch(color="black", label="Target", **_TARGET))
    if fitted:
        entries.append(Line2D([], [], color="dimgray", label="Phantom", **_FITTED))
    entries.append(Line2D([], [], color="dimgray", label="Source", **_SOURCE))
    entries.append(Line2D([], [], label="Applicator (projected)", **_APPLICATOR))
    if case.canal is not None:
        entries.append(Line2D([], [], label="Canal (projected)", **_CANAL))
    return entries
