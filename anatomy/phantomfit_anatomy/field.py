"""Dense displacement fields and their Jacobians."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from phantomfit_anatomy.grid import Array, Grid, Indices, Voxels, move_points


@dataclass(frozen=True, eq=False)
class Field:
    """The map x → x + u(x). `vectors` (i, j, k, 3) holds u at each voxel, in LPS millimetres."""

    grid: Grid
    vectors: NDArray[np.float32]

    def covers(self, points: Array) -> Voxels:
        """Say whether each position (n, 3) lies in one of the field's voxels."""
        indices = self.grid.to_index(points) + 0.5
        return np.asarray(((indices >= 0) & (indices <= self.grid.shape)).all(axis=1))

    def map(self, points: Array) -> Array:
        """Map positions (n, 3), interpolating u linearly as ITK does."""
        indices = self.grid.to_index(points).T
        shifts = [
            map_coordinates(self.vectors[..., axis], indices, order=1, mode="nearest")
            for axis in range(3)
        ]
        return np.asarray(points + np.stack(shifts, axis=1))

    def on(self, grid: Grid) -> "Field":
        """Resample the field at the voxels of another grid."""
        vectors = np.empty((*grid.shape, 3), np.float32)
        for i, row in enumerate(vectors):
            points = grid.row(i).reshape(-1, 3)
            row[:] = (self.map(points) - points).reshape(row.shape)
        return Field(grid, vectors)

    def gradient(self, points: Array) -> Array:
        """Return the Jacobian matrices (n, 3, 3) at the voxels nearest to positions (n, 3)."""
        voxels = np.clip(np.rint(self.grid.to_index(points)), 0, np.array(self.grid.shape) - 1)
        edges = self.edges(voxels.astype(np.int64))
        return np.asarray(edges.transpose(0, 2, 1) @ np.linalg.inv(self.grid.axes))

    def follow_with(self, transform: Array) -> None:
        """Change the field in place, so that a (4, 4) transform is applied after it."""
        for row, vectors in enumerate(self.vectors):
            points = self.grid.row(row)
            vectors[:] = move_points(points + vectors, transform) - points

    def edges(self, voxels: Indices) -> Array:
        """Return what a voxel step along i, j and k is mapped to, at `voxels` (n, 3).

        The result (n, 3, 3) has one row for each axis, in mm.

        The differences are central, and one-sided at the grid's faces.
        """
        edges, shape = np.empty((3, len(voxels), 3)), self.grid.shape
        at = np.ravel_multi_index(tuple(voxels.T), shape)
        for axis, stride in enumerate((shape[1] * shape[2], shape[2], 1)):
            ahead, behind = voxels[:, axis] < shape[axis] - 1, voxels[:, axis] > 0
            change = self._at(at + stride * ahead) - self._at(at - stride * behind)
            change *= np.where(ahead & behind, np.float32(0.5), np.float32(1))[:, None]
            np.add(self.grid.axes[:, axis], change, out=edges[axis])
        return edges.transpose(1, 0, 2)

    def _at(self, numbers: Indices) -> NDArray[np.float32]:
        """Return the vectors (n, 3) at these flat voxel indices."""
        if self.vectors.flags.c_contiguous:  # This way is several times as fast.
            return self.vectors.reshape(-1, 3).take(numbers, 0)
        return self.vectors[np.unravel_index(numbers, self.grid.shape)]

    def jacobian_at(self, voxels: Indices) -> Array:
        """Return the Jacobian determinant (n,) at `voxels` (n, 3). Zero or less is a fold."""
        a, b, c = self.edges(voxels).transpose(1, 0, 2)
        return np.asarray(np.einsum("ij,ij->i", a, np.cross(b, c)) / np.linalg.det(self.grid.axes))

    def jacobian(self) -> NDArray[np.float32]:
        """Return the Jacobian determinant (i, j, k) at every voxel."""
        result = np.empty(self.grid.shape, np.float32)
        voxels = np.indices((1, *self.grid.shape[1:])).reshape(3, -1).T
        for row, values in enumerate(result):
            voxels[:, 0] = row
            values[:] = self.jacobian_at(voxels).reshape(values.shape)
        return result
