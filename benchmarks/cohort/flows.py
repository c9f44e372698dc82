"""Invertible deformations: each follows a smooth velocity for one unit of time.

None of them models elasticity, contact or the applicator. Points are (n, 3), in LPS mm.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.cohort.images import Sampled
from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array

Velocity = Callable[[Array, float], Array]
"""A function that gives the velocities (n, 3) at points (n, 3) and a time."""

_STEPS = 5
_WAVES = 12
_WAVELENGTHS_MM = (70.0, 140.0)
_DRAG_MM = 22.0  # how far beyond an organ its motion is felt
_SLIP_MM = 25.0  # how far beyond an organ its neighbours slide
_SLIP_SHARE = 0.6


def carry(flows: Sequence[Velocity], points: Array, *, back: bool = False) -> Array:
    """Move points through each flow in turn, by classical Runge-Kutta. `back` undoes that."""
    step = (-1 if back else 1) / _STEPS
    for velocity in flows[::-1] if back else flows:
        for time in back + step * np.arange(_STEPS):
            a = velocity(points, time)
            b = velocity(points + step / 2 * a, time + step / 2)
            c = velocity(points + step / 2 * b, time + step / 2)
            d = velocity(points + step * c, time + step)
            points = points + step / 6 * (a + 2 * b + 2 * c + d)
    return points


def volume_ratios(flows: Sequence[Velocity], points: Array) -> Array:
    """Return the determinant (n,) of the flows' Jacobian at each point."""
    step_mm = 0.01
    moved = carry(flows, (points + step_mm * np.eye(4, 3)[:, None]).reshape(-1, 3))
    moved = moved.reshape(4, -1, 3)
    return np.asarray(np.linalg.det((moved[:3] - moved[3]).swapaxes(0, 1) / step_mm))


class Ellipsoid(NamedTuple):
    """An ellipsoid, whose `axes` holds its semi-axes as columns, the shortest first."""

    centre: Array
    axes: Array

    @classmethod
    def like(cls, points: Array) -> "Ellipsoid":
        """Return the solid ellipsoid with the same first and second moments as the points."""
        variances, directions = np.linalg.eigh(np.cov(points.T))
        return cls(points.mean(axis=0), directions * np.sqrt(5 * variances))

    def reach(self, points: Array) -> Array:
        """Return each point's relative radius (n, 1): 0 at the centre and 1 on the surface."""
        scaled = (points - self.centre) @ np.linalg.inv(self.axes).T
        return np.asarray(np.linalg.norm(scaled, axis=1, keepdims=True))

    def pull(self, points: Array) -> Array:
        """Return weights (n, 1) that are 1 inside and fall as a Gaussian of distance outside."""
        radius = np.linalg.norm(points - self.centre, axis=1, keepdims=True)
        beyond = radius * (1 - 1 / np.maximum(self.reach(points), 1))
        return np.asarray(np.exp(-0.5 * (beyond / _DRAG_MM) ** 2))


def rigid(pivot: Array, turn: Array, shift: Array, body: Ellipsoid | None = None) -> Velocity:
    """Return a flow that rotates by the vector `turn` about `pivot`, and translates by `shift`.

    It moves everything or, if `body` is given, only that and what lies near it.
    """

    def velocity(points: Array, time: float) -> Array:
        arm = points - pivot - time * shift
        motion = np.asarray(shift + np.cross(turn, arm))
        if body is None:
            return motion
        return motion * body.pull(pivot + arm @ Rotation.from_rotvec(time * turn).as_matrix())

    return velocity


def swelling(body: Ellipsoid, rates: Array, anchor: Array) -> Velocity:
    """Return a flow that stretches `body` by about exp(`rates`) along x, y and z from `anchor`.

    Outside the body, the speed falls off as it does round a point source of fluid, so that the
    neighbours are pushed aside and keep most of their volume.
    """

    def velocity(points: Array, time: float) -> Array:
        stretch = np.exp(time * rates)
        now = Ellipsoid(anchor + stretch * (body.centre - anchor), stretch[:, None] * body.axes)
        return np.asarray(rates * (points - anchor) / (1 + now.reach(points) ** 12) ** 0.25)

    return velocity


def waves(rng: np.random.Generator, rms_mm: float) -> Velocity:
    """Return a sum of random shear waves, which preserves all volumes."""
    headings = curve.unit(rng.normal(size=(_WAVES, 3)))
    numbers = 2 * np.pi * headings / rng.uniform(*_WAVELENGTHS_MM, (_WAVES, 1))
    sways = curve.unit(np.cross(headings, rng.normal(size=(_WAVES, 3))))
    sways *= rms_mm * np.sqrt(2 / _WAVES)
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    return lambda points, _: np.sin(points @ numbers.T + phases) @ sways


def slip(depth: Sampled, drag: Velocity) -> Velocity:
    """Return a flow that undoes a share of the part of `drag` that runs along an organ's wall.

    It follows the level sets of the organ's smoothed `depth`, so it carries nothing into the
    organ. Given to the neighbours before `drag`, it lets the organ slide past them.
    """
    slope = depth.blurred(3.0).gradient()

    def velocity(points: Array, _: float) -> Array:
        normal, motion = curve.unit(slope(points)), drag(points, 0.0)
        along = motion - normal * np.sum(motion * normal, axis=1, keepdims=True)
        return np.asarray(
            -_SLIP_SHARE * along * np.exp(-((depth(points)[:, None] / _SLIP_MM) ** 4))
        )

    return velocity
