"""What a scene or a command finds in case.npz. Each organ's nodes are numbered from zero."""

from typing import Any

import numpy as np

from phantom.case import ORGANS
from phantom.grid import Array
from phantom.model import Model
from phantom.prepare import Phantom
from phantom.scoring import organ_meshes

# The fastest of SOFA's linear solvers on the phantom: see benchmarks/engines.py.
LINEAR_SOLVER = "SparseLDLSolver"


def anatomy_arrays(phantom: Phantom) -> dict[str, Any]:
    arrays: dict[str, Any] = {"canal": phantom.canal, "applicator": phantom.applicator}
    for organ, (nodes, tets) in organ_meshes(phantom, phantom.nodes).items():
        arrays |= {f"{organ}_nodes": nodes, f"{organ}_tets": tets}
    return arrays


def model_arrays(model: Model, linear_solver: str = LINEAR_SOLVER) -> dict[str, Any]:
    """A phantom's model, for child/scene.py. The ramp's arrays begin with the unloaded stage."""
    if model.contact is None:
        raise ValueError("the scene needs a model of two organs")
    count = len(model.nodes)
    # SOFA takes one spring a node, so a node's springs merge into their equivalent.
    springs = np.bincount(model.spring_nodes, model.spring_stiffness, count)

    def anchors(targets: Array) -> Array:
        tension = np.zeros((count, 3))
        np.add.at(tension, model.spring_nodes, model.spring_stiffness[:, None] * targets)
        return np.asarray(tension / np.maximum(springs, 1e-300)[:, None])

    stages = {
        "rest": np.array([model.nodes, *(load.rest for load in model.ramp)]),
        "guide": np.array([model.nodes, *(load.guide for load in model.ramp)]),
        "forces": np.array([0 * model.nodes, *(load.forces for load in model.ramp)]),
    }
    pulls = np.array([model.nodes, *(anchors(load.spring_targets) for load in model.ramp)])
    arrays: dict[str, Any] = {
        "linear_solver": linear_solver,
        "bounds": [stages["guide"].min(axis=(0, 1)), stages["guide"].max(axis=(0, 1))],
    }
    split = model.contact.split
    parts = zip(ORGANS, (0, split), (split, count), model.contact.surfaces, strict=True)
    for organ, first, last, triangles in parts:
        elements = (first <= model.tets[:, 0]) & (model.tets[:, 0] < last)
        sprung = np.flatnonzero(springs[first:last])
        own = {
            "nodes": model.nodes[first:last],
            "tets": model.tets[elements] - first,
            "triangles": triangles - first,
            "young": model.young[elements].mean(),
            "poisson": model.poisson,
            "held": model.held[(first <= model.held) & (model.held < last)] - first,
            "spring_nodes": sprung,
            "spring_stiffness": springs[first + sprung],
            "anchors": pulls[:, first + sprung],
            "contact_stiffness": model.contact.stiffness[np.unique(triangles)].mean(),
            **{name: values[:, first:last] for name, values in stages.items()},
        }
        arrays |= {f"{organ}_{name}": values for name, values in own.items()}
    return arrays
