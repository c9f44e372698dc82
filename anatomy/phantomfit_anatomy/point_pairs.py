"""Pairs of points that show the same tissue in two scans, each with its own uncertainty."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

import numpy as np

from phantomfit_anatomy.grid import Array, Indices, Voxels

Kind = Literal["landmarks", "tandem", "images"]
KINDS: tuple[Kind, ...] = get_args(Kind)
"""The sources of pairs. Archives store a kind as its index here, so the order must not change."""

_FREEDOM = 4.0


@dataclass(frozen=True, eq=False)
class PointPairs:
    """Pairs of corresponding points, all in the target's frame and in LPS millimetres.

    Attributes:
        target: The points (n, 3) in the target.
        source: The same tissue (n, 3) in the source, after its rigid alignment.
        precision: The inverse covariance (n, 3, 3) of each pair's error, in 1/mm². It is zero in a
            direction about which the pair says nothing, such as along a tandem.
        kind: Each pair's place (n,) in `KINDS`.
    """

    target: Array
    source: Array
    precision: Array
    kind: Indices

    @classmethod
    def of(cls, kind: Kind, target: Array, source: Array, precision: Array) -> "PointPairs":
        """Make pairs that are all of one kind. A single `precision` (3, 3) applies to all."""
        each = np.broadcast_to(precision, (len(target), 3, 3)).copy()
        return cls(target, source, each, np.full(len(target), KINDS.index(kind)))

    @classmethod
    def joined(cls, parts: Iterable["PointPairs"] = ()) -> "PointPairs":
        """Concatenate sets of pairs. With no parts, the result is empty."""
        none = cls.of("landmarks", np.empty((0, 3)), np.empty((0, 3)), np.eye(3))
        columns = zip(*(vars(it).values() for it in (none, *parts)), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, chosen: Voxels | Indices) -> "PointPairs":
        return PointPairs(*(column[chosen] for column in vars(self).values()))

    @property
    def is_sound(self) -> bool:
        """Whether the arrays have valid shapes and values. An upload may hold anything."""
        shapes = [it.shape for it in vars(self).values()]
        count = self.kind.size
        return bool(
            shapes == [(count, 3), (count, 3), (count, 3, 3), (count,)]
            and all(
                it.dtype.kind in "if" and np.abs(it).max(initial=0) < 1e6
                for it in vars(self).values()
            )
            and np.isin(self.kind, range(len(KINDS))).all()
            and (np.linalg.eigvalsh(self.precision) > -0.01).all()
        )

    def are(self, kind: Kind) -> Voxels:
        """Say whether each pair is of this kind."""
        return np.asarray(self.kind == KINDS.index(kind))

    def squared_scores(self, misses: Array) -> Array:
        """Return the squared Mahalanobis length (n,) of each pair's residual in `misses` (n, 3)."""
        return np.asarray(np.einsum("ni,nij,nj->n", misses, self.precision, misses))

    def trust(self, misses: Array) -> Array:
        """Return the share (n,) of its precision that each pair keeps, given its residual (n, 3).

        Errors are taken to follow Student's distribution, so an outlier counts for little.
        """
        return np.minimum(1, (_FREEDOM + 3) / (_FREEDOM + self.squared_scores(misses)))

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays that an archive stores, which are none if there are no pairs."""
        return {f"pairs.{name}": column for name, column in vars(self).items() if len(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "PointPairs":
        """Rebuild the pairs from an archive's arrays, as `to_arrays` gave them."""
        if "pairs.kind" not in arrays:
            return cls.joined()
        return cls(*(arrays[f"pairs.{field.name}"] for field in fields(cls)))
