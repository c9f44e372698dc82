"""Vector algebra in 3D for compiled kernels. It uses tuples, which stay in CPU registers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from phantomfit_common.compiled import inlined

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]  # by rows
# Kernels are limited by memory bandwidth, so large arrays use the narrowest type that suffices.
Singles = NDArray[np.float32]
Numbers = NDArray[np.integer[Any]]


@inlined
def row(array: NDArray[Any], index: Any) -> Vector:
    """Read one row of an array (n, 3) as a vector."""
    return array[index, 0], array[index, 1], array[index, 2]


@inlined
def put(array: NDArray[Any], index: Any, v: Vector) -> None:
    """Write a vector into one row of an array (n, 3)."""
    array[index, 0], array[index, 1], array[index, 2] = v


@inlined
def block(array: NDArray[Any], index: Any) -> Matrix:
    """Read one row of an array (n, 9) as a 3 × 3 matrix."""
    return (
        (array[index, 0], array[index, 1], array[index, 2]),
        (array[index, 3], array[index, 4], array[index, 5]),
        (array[index, 6], array[index, 7], array[index, 8]),
    )


@inlined
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def scaled(factor: float, v: Vector) -> Vector:
    return factor * v[0], factor * v[1], factor * v[2]


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def times(m: Matrix, v: Vector) -> Vector:
    """Return the product M v."""
    return dot(m[0], v), dot(m[1], v), dot(m[2], v)


@inlined
def mixed(v: Vector, m: Matrix) -> Vector:
    """Return the product Mᵀ v, which is the sum of M's rows weighted by v."""
    return plus(plus(scaled(v[0], m[0]), scaled(v[1], m[1])), scaled(v[2], m[2]))


@inlined
def cofactors(m: Matrix) -> Matrix:
    """Return the cofactor matrix, det(M) M⁻ᵀ."""
    return cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1])


@inlined
def edges_from_first(nodes: NDArray[Any], tets: NDArray[Any], tet: Any) -> Matrix:
    """Return the edges from an element's first corner to the other three."""
    first = row(nodes, tets[tet, 0])
    return (
        minus(row(nodes, tets[tet, 1]), first),
        minus(row(nodes, tets[tet, 2]), first),
        minus(row(nodes, tets[tet, 3]), first),
    )
