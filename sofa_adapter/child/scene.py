"""The phantom as a SOFA scene. Units: mm, N and N/mm².

To watch an exported trial, with case.npz beside this file:  runSofa -l SofaPython3 scene.py
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import Sofa.Core

ORGANS = ("bladder", "vagina_uterus")
COLOURS = {"bladder": [0.0, 0.45, 0.7, 1.0], "vagina_uterus": [0.84, 0.37, 0.0, 1.0]}
PLUGINS = (
    "AnimationLoop",
    "Collision.Detection.Algorithm",
    "Collision.Detection.Intersection",
    "Collision.Geometry",
    "Collision.Response.Contact",
    "Constraint.Projective",
    "LinearSolver.Direct",
    "LinearSolver.Iterative",
    "Mapping.Linear",
    "Mass",
    "MechanicalLoad",
    "ODESolver.Backward",
    "SolidMechanics.FEM.Elastic",
    "SolidMechanics.Spring",
    "StateContainer",
    "Topology.Container.Constant",
    "Visual",
)
# Contacts are found once a step, within this distance, so the ramp moves in smaller steps.
ALARM_MM = 3.0
GAP_MM = 0.05
STEPS_A_STAGE = 3


def require_plugins(root: Any) -> None:
    import SofaRuntime

    for name in (f"Sofa.Component.{plugin}" for plugin in PLUGINS):
        if not SofaRuntime.importPlugin(name):
            raise ImportError(f"SOFA lacks the plugin {name}")
        root.addObject("RequiredPlugin", name=name)


def createScene(root: Any, parameters: Any = None, case: Any = None) -> Any:
    """`case` holds the model, in which the parameters are already applied."""
    if case is None:
        case = dict(np.load(Path(__file__).with_name("case.npz")))
    require_plugins(root)
    root.gravity, root.dt = [0, 0, 0], 1.0
    root.addObject("DefaultAnimationLoop", computeBoundingBox=False)
    root.addObject("VisualStyle", displayFlags="showCollisionModels")
    low, high = case["bounds"]
    root.bbox = np.array([low, high]).tolist()
    root.addObject("CollisionPipeline")
    root.addObject("BruteForceBroadPhase")
    root.addObject("BVHNarrowPhase")
    # With surface normals a node that has entered the other organ is pushed out, not further in.
    root.addObject(
        "MinProximityIntersection",
        alarmDistance=ALARM_MM,
        contactDistance=GAP_MM,
        useSurfaceNormals=True,
        usePointPoint=False,
    )
    root.addObject("CollisionResponse", response="PenalityContactForceField")

    pelvis = root.addChild("pelvis")
    # First order with next to no mass: each step is one damped Newton step towards equilibrium.
    pelvis.addObject("EulerImplicitSolver", name="stepper", firstOrder=True)
    if str(case["linear_solver"]) == "CGLinearSolver":
        pelvis.addObject("CGLinearSolver", iterations=2000, tolerance=1e-4, threshold=1e-30)
    else:
        pelvis.addObject(str(case["linear_solver"]), template="CompressedRowSparseMatrixMat3x3d")
    for organ in ORGANS:
        _add_organ(root, organ, _own(case, organ))
    root.addObject(Ramp(root, case, name="ramp"))
    return root


def _own(case: Any, organ: str) -> dict[str, Any]:
    return {name[len(organ) + 1 :]: case[name] for name in case if name.startswith(organ)}


def _add_organ(root: Any, organ: str, own: dict[str, Any]) -> None:
    # Massless anchors under the solver's node crash SparseLDLSolver.
    anchors = root.addChild(f"{organ}_anchors")
    anchors.addObject("MechanicalObject", name="state", position=own["anchors"][0].tolist())

    body = root.pelvis.addChild(organ)
    positions = own["nodes"].tolist()
    body.addObject("MeshTopology", name="mesh", position=positions, tetrahedra=own["tets"].tolist())
    body.addObject("MechanicalObject", name="state", position=positions)
    body.addObject("UniformMass", vertexMass=1e-6 * float(own["young"]))
    body.addObject(
        "TetrahedronFEMForceField",
        name="tissue",
        method="svd",
        youngModulus=[float(own["young"])],
        poissonRatio=[float(own["poisson"])],
    )
    body.addObject("FixedProjectiveConstraint", indices=own["held"].tolist())
    body.addObject("ConstantForceField", name="load", forces=np.zeros_like(own["nodes"]).tolist())
    body.addObject(
        "RestShapeSpringsForceField",
        points=own["spring_nodes"].tolist(),
        stiffness=own["spring_stiffness"].tolist(),
        external_rest_shape=anchors.state.getLinkPath(),
        external_points=list(range(len(own["spring_nodes"]))),
    )

    skin = body.addChild("skin")
    used, triangles = np.unique(own["triangles"], return_inverse=True)
    positions = own["nodes"][used].tolist()
    skin.addObject("MeshTopology", position=positions, triangles=triangles.reshape(-1, 3).tolist())
    skin.addObject("MechanicalObject", position=positions)
    skin.addObject("SubsetMapping", indices=used.tolist())
    # SOFA's stiffness is the product of the two sides', over the contact distance.
    stiffness = float(np.sqrt(own["contact_stiffness"] * GAP_MM))
    skin.addObject("TriangleCollisionModel", contactStiffness=stiffness, color=COLOURS[organ])
    skin.addObject("PointCollisionModel", contactStiffness=stiffness, color=COLOURS[organ])


class Ramp(Sofa.Core.Controller):  # type: ignore[misc]
    """Raises the load step by step: growth, insertion and force."""

    def __init__(self, root: Any, case: Any, name: str) -> None:
        Sofa.Core.Controller.__init__(self, name=name)
        self.scene = root
        self.own = {organ: _own(case, organ) for organ in ORGANS}
        self.length = STEPS_A_STAGE * (len(self.own[ORGANS[0]]["rest"]) - 1)
        self.step = 0

    def onAnimateBeginEvent(self, event: Any) -> None:
        self.step += 1
        if self.step > self.length:
            return
        for organ, own in self.own.items():
            body = self.scene.pelvis.getChild(organ)
            shift = _at(own["guide"], self.step) - _at(own["guide"], self.step - 1)
            body.state.position.value = np.ascontiguousarray(body.state.position.value + shift)
            body.state.rest_position.value = _at(own["rest"], self.step)
            body.tissue.reinit()
            body.load.forces.value = _at(own["forces"], self.step)
            anchors = self.scene.getChild(f"{organ}_anchors")
            anchors.state.position.value = _at(own["anchors"], self.step)


def _at(stages: Any, step: int) -> Any:
    """Between the stages. SOFA silently scrambles an array that is not C-contiguous."""
    stage = min(step // STEPS_A_STAGE, len(stages) - 2)
    share = step / STEPS_A_STAGE - stage
    return np.ascontiguousarray((1 - share) * stages[stage] + share * stages[stage + 1])


def loaded(root: Any) -> bool:
    return bool(root.ramp.step > root.ramp.length)


def organs(root: Any) -> dict[str, tuple[Any, Any]]:
    bodies = {organ: root.pelvis.getChild(organ) for organ in ORGANS}
    return {
        organ: (body.state.position.value, body.mesh.tetrahedra.value)
        for organ, body in bodies.items()
    }
