"""Penalty contact: each surface node against the nearest point of every other organ's surface."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_common.cores import Task, all_of, side_by_side
from phantomfit_phantom.meshing.vectors import Numbers, dot, minus, mixed, put, row
from phantomfit_phantom.model.arrays import Contact
from phantomfit_phantom.solver.nearest import fit_boxes, leaf_count, nearest, squared_distance

# A search looks this much farther than it must, so that the next few can be skipped.
_MARGIN_MM = 1.5
_SAMPLE = 1000


class ContactStiffness(NamedTuple):
    """The stiffness of c contacts, Σ (w wᵀ) ⊗ (v vᵀ).

    The w are the rows of `weights` (c, n), and the v are those of `directions` (c, 3).
    """

    weights: sparse.csr_array
    directions: Array

    @classmethod
    def none(cls, count: int) -> "ContactStiffness":
        """Return the stiffness of no contacts, for a mesh of `count` nodes."""
        return cls(sparse.csr_array((0, count), dtype=np.float32), np.empty((0, 3)))


class _Body(NamedTuple):
    """One organ's surface, and the other organs' surface nodes, its `visitors`, that may enter it.

    `corners`, `weights` and `gaps` are buffers for the contacts of the visitors that are inside.
    """

    triangles: Numbers
    boxes: Array
    skin: Indices
    visitors: Indices
    clearance: Array  # A lower bound on each visitor's signed distance. Above 0, skip the search.
    inside: Indices  # (1,): the number of visitors that are inside.
    corners: Indices
    weights: Array
    gaps: Array


class Penalty:
    """The contact energy: ½ k d² for every node at a depth d inside another organ.

    A contact has four `corners`: the node and those of the nearest triangle. Their sum with its
    `weights` is the node's gap from the surface. The search is quickest if the surfaces were sorted
    by `in_tree_order`.
    """

    def __init__(self, contact: Contact, nodes: Array) -> None:
        self._stiffness, self._last = contact.stiffness, np.array(nodes, float)
        skins = [np.flatnonzero(np.bincount(it.ravel())) for it in contact.surfaces]
        self._bodies = []
        for own, triangles in enumerate(contact.surfaces):
            visitors = np.concatenate([skins[own][:0], *skins[:own], *skins[own + 1 :]])
            count, boxes = len(visitors), np.empty((2 * leaf_count(triangles), 6))
            room = np.empty((count, 4), np.int64), np.empty((count, 4)), np.empty((count, 3))
            surface = np.ascontiguousarray(triangles, np.uint32), boxes, skins[own]
            clearance, inside = np.full(count, -np.inf), np.zeros(1, np.int64)
            self._bodies.append(_Body(*surface, visitors, clearance, inside, *room))

    def energy(self, nodes: Array, gradient: Array) -> float:
        """Return the energy at `nodes`, and add its gradient to `gradient`. Both are (n, 3)."""
        all_of(*self.searches(nodes))
        return self.found_energy(gradient)

    def deepest_mm(self, nodes: Array) -> float:
        """Estimate the deepest penetration in mm.

        On a fine mesh, only a sample of nodes is tested.
        """

        def deepest(body: _Body) -> float:
            sample = body.visitors[:: 1 + len(body.visitors) // _SAMPLE].copy()
            body = body._replace(visitors=sample, clearance=np.full(len(sample), -np.inf))
            _search(body, nodes, nodes)
            return -float(body.clearance.min(initial=0))

        return max(side_by_side(deepest, self._bodies))

    def searches(self, nodes: Array) -> list[Task]:
        """Return the contact searches at `nodes` as tasks, which may run on any threads.

        This is the first half of `energy`. All tasks must finish before `found_energy` is called.
        """
        last, self._last = self._last, np.array(nodes, float, order="C")
        return [partial(_search, body, self._last, last) for body in self._bodies]

    def found_energy(self, gradient: Array) -> float:
        """Return the energy of the contacts that `searches` found, and add to `gradient` (n, 3)."""
        found = [[it[: body.inside[0]] for it in body[-3:]] for body in self._bodies]
        self._corners, self._weights, self._gaps = map(np.concatenate, zip(*found, strict=True))
        pushes = self._stiffness[self._corners[:, 0], None] * self._gaps
        _spread(self._corners, self._weights, pushes, gradient)
        return float(np.vdot(pushes, self._gaps) / 2)

    def touches(self) -> ContactStiffness:
        """Return the stiffness of the contacts at the last evaluation of the energy."""
        count, normals = len(self._gaps), self._gaps / np.linalg.norm(self._gaps, axis=1)[:, None]
        entries = self._weights.astype(np.float32).ravel(), self._corners.ravel()
        weights = sparse.csr_array((*entries, 4 * np.arange(count + 1)), (count, len(self._last)))
        return ContactStiffness(
            weights, np.sqrt(self._stiffness[self._corners[:, 0], None]) * normals
        )


@compiled_fast
def _search(body: _Body, nodes: Array, last: Array) -> None:
    """Record the visitors that are inside the body.

    `last` holds the nodes at the previous search.
    """
    triangles, boxes, skin, visitors, clearance, inside, corners, weights, gaps = body
    farthest = 0.0
    for node in skin:
        move = minus(row(nodes, node), row(last, node))
        farthest = max(farthest, dot(move, move))
    count, fitted, waiting = 0, False, np.empty(64, np.int64)
    for visitor in range(len(visitors)):
        point = row(nodes, visitors[visitor])
        move = minus(point, row(last, visitors[visitor]))
        clearance[visitor] -= np.sqrt(dot(move, move)) + np.sqrt(farthest)
        if clearance[visitor] > 0:
            continue
        if not fitted:
            fit_boxes(nodes, triangles, boxes)
            fitted = True
        beyond = squared_distance(boxes, 1, point)
        if beyond > 0:
            clearance[visitor] = np.sqrt(beyond)
            continue
        reach = _MARGIN_MM - clearance[visitor] if clearance[visitor] <= 0 else np.inf
        clearance[visitor], face, s, t = nearest(nodes, triangles, boxes, point, reach, waiting)
        if clearance[visitor] < -1e-9:
            a, b, c = triangles[face, 0], triangles[face, 1], triangles[face, 2]
            corners[count, 0], corners[count, 1] = visitors[visitor], a
            corners[count, 2], corners[count, 3] = b, c
            weights[count, 0], weights[count, 1] = 1.0, s + t - 1
            weights[count, 2], weights[count, 3] = -s, -t
            on = mixed((1 - s - t, s, t), (row(nodes, a), row(nodes, b), row(nodes, c)))
            put(gaps, count, minus(point, on))
            count += 1
    inside[0] = count


@compiled_fast
def _spread(corners: Indices, weights: Array, pushes: Array, gradient: Array) -> None:
    """Add each contact's push (c, 3) to `gradient` at its four corners, by their weights."""
    for touch in range(len(corners)):
        for corner in range(4):
            for axis in range(3):
                gradient[corners[touch, corner], axis] += (
                    weights[touch, corner] * pushes[touch, axis]
                )
