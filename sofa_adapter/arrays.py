"""What a scene or a command finds in case.npz."""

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

    return {
        "linear_solver": linear_solver,
        **{name: getattr(model, name) for name in ("nodes", "tets", "young", "poisson", "held")},
        "springs": springs,
        "split": model.contact.split,
        "contact_stiffness": model.contact.stiffness,
        **{f"{o}_triangles": t for o, t in zip(ORGANS, model.contact.surfaces, strict=True)},
        "rest": np.array([model.nodes, *(load.rest for load in model.ramp)]),
        "guide": np.array([model.nodes, *(load.guide for load in model.ramp)]),
        "forces": np.array([0 * model.nodes, *(load.forces for load in model.ramp)]),
        "anchors": np.array([model.nodes, *(anchors(load.spring_targets) for load in model.ramp)]),
    }
