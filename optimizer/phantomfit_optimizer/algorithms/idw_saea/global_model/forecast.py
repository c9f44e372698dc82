"""Fits the global models of the objectives, of the constraints and of the risk of a crash."""

from collections.abc import Collection

import numpy as np

from phantomfit_optimizer.algorithm import Array, History, Indices, Mask, Space
from phantomfit_optimizer.algorithms.idw_saea import screening
from phantomfit_optimizer.algorithms.idw_saea.global_model.encoding import Encoding
from phantomfit_optimizer.algorithms.idw_saea.global_model.improvement import Limit
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.surrogates.objective_models import neighbourhood
from phantomfit_optimizer.surrogates.output_model import OutputModel, fit_labels, fit_output

MOST_SAMPLES = 100  # With more results, the models are fitted around one point of the front.
LEAST_SAMPLES = 3
MOST_FRONT = 150
FARTHEST = 100  # In median distances between samples. A point beyond it would overflow a fit.
LARGEST = 1e30  # Outputs are clipped to this many times their typical size.
LEAST_RISK_NOISE = 0.03
RISK_EVIDENCE = 2.0  # The log odds by which crashes must depend on the point, rather than on luck.
TIE = 1e-9  # Values within this share of an objective's range count as equal.


class NothingToModel(Exception):
    """There are too few results, or they are all the same."""


class Forecast:
    """The Gaussian processes that are fitted to a history, and the front that they imply.

    The models work in the coordinates of `encoding`, in which `z` holds every point of the history.
    `values` (k, m) are the objectives of the trusted samples, with their noise removed and each in
    a unit of its own. `front` (j, m) is the same for the best feasible points, and is empty if
    there are none. `parents` are the samples to search around. `floor` (m,) is −∞, or a least value
    that several points share, and which can therefore hardly be beaten. `doubted` (n,) marks the
    outliers. `luck` is the share of crashes, if no model explains them.
    """

    def __init__(
        self, space: Space, history: History, rng: np.random.Generator, without: Collection[str]
    ) -> None:
        encoding, m = Encoding(space), space.objectives
        unit, f, g = encoding.encode(history.x), *np.hsplit(history.returned, [m])
        returned = np.asarray(np.isfinite(history.returned).all(axis=1))
        crashed = ~(returned | history.pending) | screening.penalized(f)
        valued = returned & ~crashed
        many = returned.sum() > MOST_SAMPLES
        if many and "outliers" not in without:
            valued &= ~screening.too_good(unit, f)
        g = _in_own_unit(g, returned, centred=False)
        excess = np.maximum(g, 0).sum(axis=1)

        varying = _varying(f, valued)
        if not varying.size:  # Then what is left to do is to meet the constraints.
            varying, valued = _varying(g, returned), returned
        if not varying.size:
            raise NothingToModel
        f = _in_own_unit(varying, valued, centred=True)

        distance = np.linalg.norm(unit - unit[rng.choice(_best(f, excess, valued))], axis=1)
        within = distance <= FARTHEST * max(np.median(distance[valued]), 1)
        rows, all_rows, tried = (
            neighbourhood(np.flatnonzero(it & within), distance, size, rng)
            for it, size in (
                (valued, MOST_SAMPLES),
                (returned, MOST_SAMPLES),
                (~history.pending, 2 * MOST_SAMPLES),
            )
        )
        self.encoding = encoding.around(unit[rows], may_shrink=bool(many))
        self.z = z = self.encoding.encode(history.x)
        self.pending = z[history.pending & within]

        if not np.ptp(f[rows], axis=0).any():
            raise NothingToModel
        f = f[:, np.ptp(f[rows], axis=0) > 0]
        models = [_fit(z[rows], unit[rows], y, without) for y in f[rows].T]
        self.objectives = [(it.process, it.scale) for it in models]
        self.limits = [
            _limit(fit_output(z[all_rows], y, without), y) for y in g[all_rows].T if np.ptp(y)
        ]
        self.risk = [] if "crash-penalty" in without else _risk(z[tried], crashed[tried])
        self.luck = 0.0 if self.risk else float(max(crashed[tried].sum() - 1, 0) / len(tried))

        kept = np.all([it.kept for it in models], axis=0)
        valued[rows[~kept]] = False
        self.doubted: Mask = returned & ~crashed & ~valued
        rows = rows[kept]
        least = f[valued].min(axis=0)
        at_least = valued[:, None] & (f <= least + TIE * np.ptp(f[rows], axis=0))
        self.floor: Array = np.where(at_least.sum(axis=0) > 1, least, -np.inf)
        f[rows] = self.expected(z[rows])
        f = np.where(at_least & np.isfinite(self.floor), least, f)
        self.values = f[rows]

        best = _best(f, excess, valued & within)
        near = np.intersect1d(best, rows)
        self.parents = z[near if len(near) else rows[:1]]
        self.front = f[neighbourhood(best[excess[best] == 0], distance, MOST_FRONT, rng)]

    def expected(self, z: Array) -> Array:
        """Predict the objectives (p, m) at the encoded points `z` (p, e)."""
        return np.column_stack([scale.back(it.predict(z).mean) for it, scale in self.objectives])

    def believe(self, z: Array) -> Array:
        """Treat the predictions at `z` (k, e) as results. Return the points predicted feasible."""
        feasible = np.ones(len(z), dtype=np.bool_)
        for limit in self.limits:
            feasible &= limit.process.predict(z).mean <= limit.most
        self.objectives = [(process.believing(z), scale) for process, scale in self.objectives]
        self.limits = [Limit(it.process.believing(z), it.most) for it in self.limits]
        return z[feasible]


def _fit(z: Array, unit: Array, y: Array, without: Collection[str]) -> OutputModel:
    """Fit one output, and fit it again if nearby results confirm some of its outliers."""
    model = fit_output(z, y, without)
    true = screening.confirmed(unit, ~model.kept)
    return fit_output(z, y, without, true) if true.any() else model


def _varying(y: Array, rows: Mask) -> Array:
    """Keep the columns of `y` that vary within `rows`, or none if there are too few rows."""
    return y[:, (y[rows] != y[rows][:1]).any(axis=0) & (rows.sum() >= LEAST_SAMPLES)]


def _in_own_unit(y: Array, rows: Mask, *, centred: bool) -> Array:
    """Divide `y` (n, k) by its typical size in `rows`, so that no sum of squares overflows."""
    y = y / 4
    if centred:
        y = y - _centre(y[rows])
    sizes = [np.median(it[it > 0]) if it.any() else 1.0 for it in np.abs(y[rows]).T]
    with np.errstate(over="ignore"):
        return np.asarray(np.clip(y / sizes, -LARGEST, LARGEST))


def _centre(y: Array) -> Array:
    """Choose a low quantile of each column as its centre.

    Subtracting a higher value would round away the differences among the best of skewed values.
    """
    return np.asarray(np.quantile(y, 0.1, axis=0, method="lower"))


def _best(f: Array, excess: Array, valued: Mask) -> Indices:
    """Find the rows of the feasible front, or else the few that break the constraints least."""
    rows = np.flatnonzero(valued & (excess == 0))
    if len(rows):
        return rows[front_mask(f[rows])]
    rows = np.flatnonzero(valued)
    return rows[np.argsort(excess[rows])[:LEAST_SAMPLES]]


def _limit(model: OutputModel, y: Array) -> Limit:
    """Convert a constraint's limit of 0 to its model's scale.

    If feasible points give exactly 0, as with a count or a flag, the limit is put halfway to the
    least positive value.
    """
    most = float(model.scale.forward(0.0))
    if (y == 0).any() and (y > 0).any():
        most = (most + float(model.scale.forward(y[y > 0].min()))) / 2
    return Limit(model.process, most)


def _risk(z: Array, crashed: Mask) -> list[Limit]:
    """Fit a model of where crashes happen, or return none if chance explains them as well."""
    if crashed.all() or not crashed.any():
        return []
    model = fit_labels(z, crashed, LEAST_RISK_NOISE)
    by_luck = len(z) / 2 * (1 + np.log(2 * np.pi))  # The loss of standardized white noise.
    if model.process.loss()[0] > by_luck - RISK_EVIDENCE:
        return []
    noise = float(np.median(model.process.noise))
    return [Limit(model.process, float(model.scale.forward(0.0)), noise)]
