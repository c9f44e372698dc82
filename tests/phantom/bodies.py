"""Simple bodies and models whose behaviour is known."""

import itertools

import numpy as np

from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Load, Model


def block(size, cells):
    """A box from the origin, with six elements a cell."""
    shape = np.array(cells) + 1
    nodes = np.argwhere(np.ones(shape)) * np.array(size) / cells
    corners = np.argwhere(np.ones(cells))
    tets = []
    for axes in itertools.permutations(np.eye(3, dtype=int)):
        path = np.cumsum([np.zeros(3, int), *axes], axis=0)
        tets.append(np.ravel_multi_index(tuple((corners[:, None] + path).T), shape).T)
    tets = np.concatenate(tets)
    flipped = tetrahedra.volumes(nodes, tets) < 0
    tets[flipped] = tets[flipped][:, [1, 0, 2, 3]]
    return nodes, tets


def model(nodes, tets, held, *, guide=None, forces=None, stages=1, young=1.0, poisson=0.3, **more):
    guide = nodes if guide is None else guide
    forces = np.zeros_like(nodes) if forces is None else forces
    ramp = tuple(
        Load(nodes, nodes + share * (guide - nodes), share * forces, np.empty((0, 3)))
        for share in np.arange(1, stages + 1) / stages
    )
    young = np.broadcast_to(young, len(tets))
    return Model(nodes, tets, young, poisson, held, np.empty(0, int), np.empty(0), ramp, **more)


def reference_model(stored, stages=6):
    """The model of one of the equilibria that SOFA computed."""
    nodes, springs = stored["nodes"], stored["spring_nodes"].astype(int)
    targets = stored["spring_targets"].reshape(-1, 3)
    ramp = tuple(
        Load(
            nodes + share * (stored["rest_nodes"] - nodes),
            nodes,
            share * stored["forces"],
            nodes[springs] + share * (targets - nodes[springs]),
        )
        for share in np.arange(1, stages + 1) / stages
    )
    tets = stored["tets"].astype(int)
    young, held = np.full(len(tets), stored["young"]), stored["fixed"].astype(int)
    stiffness = stored["spring_stiffness"]
    return Model(nodes, tets, young, float(stored["poisson"]), held, springs, stiffness, ramp)
