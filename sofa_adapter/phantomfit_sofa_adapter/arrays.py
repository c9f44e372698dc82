"""Builds the arrays that a scene or a command reads from case.npz."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.arrays import Model, Ties
from phantomfit_phantom.scoring import organ_meshes

# Of SOFA's linear solvers, none is clearly faster at the default size: see benchmarks/engines.py.
LINEAR_SOLVER = "SparseLDLSolver"


def anatomy_arrays(phantom: Phantom) -> dict[str, Any]:
    """Return the canal, the applicator and each organ's undeformed mesh, for a lab's engine."""
    arrays: dict[str, Any] = {"canal": phantom.canal, "applicator": phantom.applicator}
    for organ, (nodes, tets) in organ_meshes(phantom, phantom.nodes).items():
        arrays |= {f"{organ}_nodes": nodes, f"{organ}_tets": tets}
    return arrays


def model_arrays(
    model: Model, linear_solver: str = LINEAR_SOLVER, organs: Sequence[str] = tuple(ORGAN_TABLE)
) -> dict[str, Any]:
    """Convert a model into the arrays that child/scene.py reads.

    The ramp's arrays begin with the unloaded stage. The bodies take their names and colours from
    `organs`, in order.
    """
    if model.contact is None:
        raise ValueError("the scene needs a model of two organs or more")
    count, organs = len(model.nodes), organs[: len(model.contact.surfaces)]
    start_rest = model.nodes if model.start_rest is None else model.start_rest
    colours = [[*bytes.fromhex(ORGAN_TABLE[organ].colour[1:]), 255] for organ in organs]
    # SOFA takes one spring per node, so a node's springs are merged into an equivalent one.
    springs = np.bincount(model.spring_nodes, model.spring_stiffness, count)

    def anchors(targets: Array) -> Array:
        tension = np.zeros((count, 3))
        np.add.at(tension, model.spring_nodes, model.spring_stiffness[:, None] * targets)
        return np.asarray(tension / np.maximum(springs, 1e-300)[:, None])

    return {
        "linear_solver": linear_solver,
        **{name: getattr(model, name) for name in ("nodes", "tets", "young", "poisson", "held")},
        "springs": springs,
        **({} if model.directed_springs is None else {"directed_springs": model.directed_springs}),
        **({} if model.ties is None else _tie_arrays(model.ties)),
        "organ_nodes": count if model.tissue_from is None else model.tissue_from,
        "organs": np.array(organs),
        "colours": np.array(colours) / 255,
        "splits": np.array(model.contact.splits),
        "contact_stiffness": model.contact.stiffness,
        **{f"{o}_triangles": t for o, t in zip(organs, model.contact.surfaces, strict=True)},
        "rest": np.array([start_rest, *(load.rest for load in model.ramp)]),
        "guide": np.array([model.nodes, *(load.guide for load in model.ramp)]),
        "forces": np.array([0 * model.nodes, *(load.forces for load in model.ramp)]),
        "anchors": np.array([model.nodes, *(anchors(load.spring_targets) for load in model.ramp)]),
    }


def _tie_arrays(ties: Ties) -> dict[str, Any]:
    """Express the ties' force as `tie_pull` − K x.

    Each row of `tie_entries` holds the row, column and value of one entry of K.
    """
    weights = ties.weights
    along = weights.data[:, None] * ties.directions.repeat(np.diff(weights.indptr), axis=0)
    shape = weights.shape[0], 3 * weights.shape[1]
    root = sparse.bsr_array((along[:, None], weights.indices, weights.indptr), shape)
    stiffness = (root.T @ root).tocoo()
    return {
        "tie_entries": np.column_stack([stiffness.row, stiffness.col, stiffness.data]),
        "tie_pull": root.T @ np.broadcast_to(ties.lengths, shape[0]),
    }
