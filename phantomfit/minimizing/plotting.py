"""Draws the picture of a result."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from phantomfit_common.errors import OptionError
from phantomfit_common.writing import replacing
from phantomfit_optimizer.algorithm import Array

OTHERS, BEST = "0.7", "C0"
MOST_LINES = 2000
LOG_RATIO = 1000  # An axis is logarithmic if its largest value is over this times its least.


def draw(f: Array, front: NDArray[np.intp], path: Path | None) -> Figure:
    """Draw the objectives `f` (n, m) and the search's progress. `front` has the front's rows.

    Without a path the figure is pyplot's, so that a notebook or `pyplot.show` shows it.
    """
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    else:
        figure = Figure()
    figure.set(size_inches=(10, 4.2) if f.shape[1] > 1 else (6, 4.2), layout_engine="constrained")
    feasible = np.isfinite(f).all(axis=1)
    figure.suptitle(f"{len(f)} evaluations, {feasible.sum()} feasible, {len(front)} on the front")
    panels = figure.subplots(1, min(f.shape[1], 2), squeeze=False)[0]
    if len(front):
        _progress(panels[-1], f, front)
        if f.shape[1] > 1:
            (_plane if f.shape[1] == 2 else _parallel)(panels[0], f[feasible], f[front])
    if path is not None:
        if (suffix := path.suffix[1:].lower()) not in figure.canvas.get_supported_filetypes():
            raise OptionError(f"{path}: end a picture's name with .png, .svg or .pdf")
        with replacing(path) as draft:
            figure.savefig(draft, format=suffix, dpi=150)
    return figure


def _plane(axes: Axes, f: Array, front: Array) -> None:
    """Plot two objectives against each other, with the front highlighted."""
    axes.plot(*f.T, ".", color=OTHERS, label="Dominated")
    axes.plot(*front.T, "o", color=BEST, markersize=4, label="Front")
    axes.set(xlabel="f1", ylabel="f2")
    if np.ptp(front, axis=0).all():  # Poor points would squeeze the front into a corner.
        extent = np.ptp(front, axis=0)
        low = front.min(axis=0) - extent / 20
        high = np.minimum(f.max(axis=0), front.max(axis=0) + extent) + extent / 20
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.legend()


def _parallel(axes: Axes, f: Array, front: Array) -> None:
    """Plot a front of three or more objectives in parallel coordinates."""
    low, high = front.min(axis=0), front.max(axis=0)
    extent = np.where(high > low, high - low, 1)
    axes.plot(((front[:MOST_LINES] - low) / extent).T, color=BEST, alpha=0.5, linewidth=1)
    labels = [
        f"f{k + 1}\n{a:.3g} to {b:.3g}" for k, (a, b) in enumerate(zip(low, high, strict=True))
    ]
    axes.set_xticks(range(f.shape[1]), labels)
    axes.set_yticks([0, 1], ["Least", "Most"])
    axes.set(title="The front")


def _progress(axes: Axes, f: Array, front: NDArray[np.intp]) -> None:
    """Plot the best value so far or, for several objectives, the distance to the final front."""
    counts = np.arange(1, len(f) + 1)
    if f.shape[1] == 1:
        axes.plot(counts, f[:, 0], ".", color=OTHERS, label="Evaluations")
        axes.step(counts, np.fmin.accumulate(f[:, 0]), where="post", label="Best so far")
        wide = 0 < LOG_RATIO * np.nanmin(f) < np.nanmax(f)
        axes.set(xlabel="Evaluations", ylabel="f1", yscale="log" if wide else "linear")
        axes.legend()
        return
    # For each point of the front: how far the nearest earlier evaluation falls short of it.
    extent = np.ptp(f[front], axis=0)
    extent = np.where(extent > 0, extent, np.nanmax(f, axis=0) - np.nanmin(f, axis=0))
    scaled = f / np.where(extent > 0, extent, 1)
    sample = scaled[front[:: -(-len(front) // 100)]]
    behind = np.mean([np.fmin.accumulate((scaled - it).max(axis=1)) for it in sample], axis=0)
    axes.step(counts, behind, where="post")
    axes.set_yscale("symlog", linthresh=0.01)
    axes.set(xlabel="Evaluations", ylabel="Relative distance to the final front", ylim=0)
