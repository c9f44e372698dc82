"""Hyperelastic laws: stresses and their derivatives at deformation gradients (3, 3, ...).

The energy is μ f(g) + κ/2 (ln J − ln J₀)², where g = |F|² − 3 − 2 ln J measures the distortion.
J₀ is the volume that a fluid's filling asks for, and is 1 in solid tissue.
"""

from collections.abc import Callable

import numpy as np

from phantomfit_anatomy.grid import Array

Law = Callable[[Array], tuple[Array, Array]]
"""A function that gives the first and second derivatives of f at g."""

LAWS: dict[str, Law] = {
    "neo-hookean": lambda g: (0.5 + 0 * g, 0 * g),
    "yeoh": lambda g: (0.5 + 0.4 * g + 0.15 * g**2, 0.4 + 0.3 * g),
    "fung": lambda g: (0.5 * np.exp(0.8 * g), 0.4 * np.exp(0.8 * g)),
}
_IDENTITY = np.einsum("ik,jl->ijkl", np.eye(3), np.eye(3))[..., None, None]


def volume_ratio(gradient: Array) -> Array:
    """Return J, the determinant of each deformation gradient (3, 3, ...)."""
    return np.asarray(np.sum(gradient[0] * np.cross(gradient[1], gradient[2], axis=0), axis=0))


def _inverse_transpose(gradient: Array) -> Array:
    rows = [np.cross(gradient[i - 2], gradient[i - 1], axis=0) for i in range(3)]
    return np.array(rows) / volume_ratio(gradient)


def distortion_stress(law: Law, gradient: Array, shear: Array, solid: Array) -> tuple[Array, Array]:
    """Return the stress (3, 3, ...) of the term μ f(g), and its derivative (3, 3, 3, 3, ...).

    Only the share of a cube that is `solid` stiffens with the law.
    """
    inverse = _inverse_transpose(gradient)
    g = np.sum(gradient**2, axis=(0, 1)) - 3 - 2 * np.log(volume_ratio(gradient))
    first, second = law(solid * g)
    first, second, half_slope = shear * first, shear * solid * second, gradient - inverse
    tangent = np.einsum("ij...,kl...->ijkl...", 4 * second * half_slope, half_slope)
    tangent += 2 * first * (_IDENTITY + np.einsum("il...,kj...->ijkl...", inverse, inverse))
    return 2 * first * half_slope, tangent


def volume_stress(gradient: Array, bulk: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the stress of the term in κ, and its derivative. `wanted` is J₀.

    The derivative leaves out the pressure's own part, which would make it indefinite.
    """
    inverse = _inverse_transpose(gradient)
    tension = bulk * np.log(volume_ratio(gradient) / wanted)
    return tension * inverse, np.einsum("ij...,kl...->ijkl...", bulk * inverse, inverse)
