"""The phantom as a SOFA scene. Units: mm, N and N/mm².

To watch an exported trial, with case.npz beside this file:  runSofa -l SofaPython3 scene.py
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import Sofa.Core

PLUGINS = (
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
    """Load the SOFA plugins that the scene needs. Raises `ImportError` if one is missing."""
    import SofaRuntime

    for name in (f"Sofa.Component.{plugin}" for plugin in PLUGINS):
        if not SofaRuntime.importPlugin(name):
            raise ImportError(f"SOFA lacks the plugin {name}")
        root.addObject("RequiredPlugin", name=name)


def createScene(root: Any, parameters: Any = None, case: Any = None) -> Any:
    """Build the scene under `root`. SOFA calls this function by its name.

    `case` holds the model's arrays, and defaults to case.npz beside this file. `parameters` is
    unused, because the model has them applied already.
    """
    if case is None:
        case = dict(np.load(Path(__file__).with_name("case.npz")))
    require_plugins(root)
    root.gravity, root.dt = [0, 0, 0], 1.0
    root.addObject("DefaultAnimationLoop", computeBoundingBox=False)
    root.addObject("VisualStyle", displayFlags="showCollisionModels")
    root.bbox = [case["guide"].min(axis=(0, 1)).tolist(), case["guide"].max(axis=(0, 1)).tolist()]

    # Contact forces are put in the pipeline's node, so that must be the solver's too.
    pelvis = root.addChild("pelvis")
    pelvis.addObject("CollisionPipeline")
    pelvis.addObject("BruteForceBroadPhase")
    pelvis.addObject("BVHNarrowPhase")
    # With surface normals a node that has entered the other organ is pushed out, not further in.
    pelvis.addObject(
        "MinProximityIntersection",
        alarmDistance=ALARM_MM,
        contactDistance=GAP_MM,
        useSurfaceNormals=True,
        usePointPoint=False,
    )
    pelvis.addObject("CollisionResponse", response="PenalityContactForceField")

    # With next to no mass, and no speed kept, each step is a Newton step towards equilibrium.
    pelvis.addObject("EulerImplicitSolver", name="stepper", vdamping=1000)
    if str(case["linear_solver"]) == "CGLinearSolver":
        pelvis.addObject("CGLinearSolver", iterations=2000, tolerance=1e-4, threshold=1e-30)
    else:
        pelvis.addObject(str(case["linear_solver"]), template="CompressedRowSparseMatrixMat3x3d")
    _add_tissue(root, case)
    for organ, colour in zip(case["organs"].tolist(), case["colours"].tolist(), strict=True):
        _add_skin(pelvis, organ, colour, case)
    root.addObject(Ramp(root, case, name="ramp"))
    return root


def _add_tissue(root: Any, case: Any) -> None:
    """Add the finite elements with their supports, springs and loads.

    All organs form one body, because SOFA v25.06 assembles a wrong stiffness for contact between
    two.
    """
    positions = case["nodes"].tolist()
    # Massless anchors under the solver's node crash SparseLDLSolver.
    anchors = root.addChild("anchors").addObject(
        "MechanicalObject", name="state", position=positions
    )

    pelvis = root.pelvis
    pelvis.addObject("MeshTopology", position=positions, tetrahedra=case["tets"].tolist())
    pelvis.addObject("MechanicalObject", name="state", position=positions)
    pelvis.addObject("UniformMass", vertexMass=1e-6 * float(case["young"].min()))
    pelvis.addObject(
        "TetrahedronFEMForceField",
        name="tissue",
        method="svd",
        youngModulus=case["young"].tolist(),
        poissonRatio=[float(case["poisson"])],
    )
    if len(case["held"]):
        pelvis.addObject("FixedProjectiveConstraint", indices=case["held"].tolist())
    if "directed_springs" in case:
        pelvis.addObject(DirectedSprings(case["directed_springs"], case["guide"][-1]))
    if "tie_entries" in case:
        pelvis.addObject(Ties(case["tie_entries"], case["tie_pull"]))
    pelvis.addObject("ConstantForceField", name="load", forces=case["forces"][0].tolist())
    # v25.06 assembles a spring's stiffness by its node's number, so each node gets one, in order.
    every_node = list(range(len(positions)))
    pelvis.addObject(
        "RestShapeSpringsForceField",
        points=every_node,
        stiffness=case["springs"].tolist(),
        external_rest_shape=anchors.getLinkPath(),
        external_points=every_node,
    )


def _add_skin(pelvis: Any, organ: str, colour: list[float], case: Any) -> None:
    """Add an organ's collision surface, which follows the body's nodes."""
    skin = pelvis.addChild(organ)
    used, triangles = np.unique(case[f"{organ}_triangles"], return_inverse=True)
    positions = case["nodes"][used].tolist()
    skin.addObject("MeshTopology", position=positions, triangles=triangles.reshape(-1, 3).tolist())
    skin.addObject("MechanicalObject", name="state", position=positions)
    skin.addObject("SubsetMapping", indices=used.tolist())
    # SOFA's stiffness is the product of the two sides', over the contact distance.
    stiffness = float(np.sqrt(case["contact_stiffness"][used].mean() * GAP_MM))
    skin.addObject("TriangleCollisionModel", contactStiffness=stiffness, color=colour)
    skin.addObject("PointCollisionModel", contactStiffness=stiffness, color=colour)


class DirectedSprings(Sofa.Core.ForceFieldVec3d):  # type: ignore[misc]
    """Springs that tie each node to its anchor with a 3 × 3 stiffness.

    SOFA's own springs take only a scalar stiffness.
    """

    def __init__(self, stiffness: Any, anchors: Any) -> None:
        Sofa.Core.ForceFieldVec3d.__init__(self, name="directed")
        self.blocks, self.anchors = stiffness, anchors

    def addForce(self, factors: Any, force: Any, position: Any, velocity: Any) -> None:
        with force.writeableArray() as total:
            total -= np.einsum("nij,nj->ni", self.blocks, position.value - self.anchors)

    def addDForce(self, factors: Any, force: Any, step: Any) -> None:
        with force.writeableArray() as total:
            total -= factors["kFactor"] * np.einsum("nij,nj->ni", self.blocks, step.value)

    def addKToMatrix(self, factors: Any, nodes: int, freedoms: int) -> Any:
        node, i, j = np.nonzero(self.blocks)
        values = -factors["kFactor"] * self.blocks[node, i, j]
        return np.column_stack([3 * node + i, 3 * node + j, values])


class Ties(Sofa.Core.ForceFieldVec3d):  # type: ignore[misc]
    """The force `pull` − K x that ties the organs to the tissue.

    Each row of `entries` holds the row, column and value of one entry of K.
    """

    def __init__(self, entries: Any, pull: Any) -> None:
        Sofa.Core.ForceFieldVec3d.__init__(self, name="ties")
        self.entries, self.pull = entries, pull.reshape(-1, 3)
        self.rows, self.columns = entries[:, :2].T.astype(int)

    def addForce(self, factors: Any, force: Any, position: Any, velocity: Any) -> None:
        with force.writeableArray() as total:
            total += self.pull - self._stiffness_times(position.value)

    def addDForce(self, factors: Any, force: Any, step: Any) -> None:
        with force.writeableArray() as total:
            total -= factors["kFactor"] * self._stiffness_times(step.value)

    def addKToMatrix(self, factors: Any, nodes: int, freedoms: int) -> Any:
        return self.entries * [1, 1, -factors["kFactor"]]

    def _stiffness_times(self, vectors: Any) -> Any:
        products = self.entries[:, 2] * np.ravel(vectors)[self.columns]
        return np.bincount(self.rows, products, self.pull.size).reshape(-1, 3)


class Ramp(Sofa.Core.Controller):  # type: ignore[misc]
    """Raises the load step by step (growth, insertion and force), then lets the organs settle."""

    def __init__(self, root: Any, case: Any, name: str) -> None:
        Sofa.Core.Controller.__init__(self, name=name)
        self.scene, self.case = root, case
        self.length = STEPS_A_STAGE * (len(case["rest"]) - 1)
        self.step = 0
        self.trail: list[Any] = []
        self.stride = 1.0

    def onAnimateBeginEvent(self, event: Any) -> None:
        """Raise the load by one step, until it is full."""
        self.step += 1
        if self.step <= self.length:
            self._raise_load()

    def onAnimateEndEvent(self, event: Any) -> None:
        """Damp oscillations once the load is full.

        SOFA's contacts switch on and off at triangles' edges, which can rock a node for ever. When
        a few steps go mostly back and forth, later ones are shortened. Rayleigh damping cannot do
        that, since v25.06 keeps the matrix's factors from the first step.
        """
        if self.step < self.length:
            return
        now = np.array(self.scene.pelvis.state.position.value)
        if self.stride < 1:
            now = self.trail[-1] + self.stride * (now - self.trail[-1])
            self._move(now)
        self.trail.append(now)
        if len(self.trail) > 4:
            walked = np.linalg.norm(np.diff(self.trail, axis=0), axis=(1, 2)).sum()
            if np.linalg.norm(now - self.trail[0]) < 0.3 * walked:
                self.stride /= 3
            self.trail = [now]

    def _move(self, positions: Any) -> None:
        """Set the positions (n, 3) of the body's nodes, and of its collision surfaces too.

        SOFA itself would update the surfaces only after it has looked for contacts.
        """
        self.scene.pelvis.state.position.value = np.ascontiguousarray(positions)
        for organ in self.case["organs"].tolist():
            used = np.unique(self.case[f"{organ}_triangles"])
            self.scene.pelvis.getChild(organ).state.position.value = positions[used]

    def _raise_load(self) -> None:
        """Move the nodes with the guide, and set this step's rest shape, forces and anchors."""
        pelvis, case = self.scene.pelvis, self.case
        shift = _at(case["guide"], self.step) - _at(case["guide"], self.step - 1)
        self._move(pelvis.state.position.value + shift)
        pelvis.state.rest_position.value = _at(case["rest"], self.step)
        pelvis.tissue.reinit()
        pelvis.load.forces.value = _at(case["forces"], self.step)
        self.scene.anchors.state.position.value = _at(case["anchors"], self.step)


def _at(stages: Any, step: int) -> Any:
    """Interpolate between the ramp's stages at this step.

    The result is C-contiguous, because SOFA silently scrambles any other array.
    """
    stage = min(step // STEPS_A_STAGE, len(stages) - 2)
    share = step / STEPS_A_STAGE - stage
    return np.ascontiguousarray((1 - share) * stages[stage] + share * stages[stage + 1])


def loaded(root: Any) -> bool:
    """Say whether the ramp has applied the full load."""
    return bool(root.ramp.step > root.ramp.length)


def organs(root: Any) -> dict[str, tuple[Any, Any]]:
    """Return each organ's current nodes (n, 3), and its elements (m, 4) as indices into them."""
    nodes, case = root.pelvis.state.position.value, root.ramp.case
    # The tissue's nodes come after the organs'. A scene of an earlier release has none.
    tets, bounds = case["tets"], [0, *case["splits"], int(case.get("organ_nodes", len(nodes)))]
    found = {}
    for body, organ in enumerate(case["organs"].tolist()):
        first, last = bounds[body : body + 2]
        found[organ] = nodes[first:last], tets[(tets[:, 0] >= first) & (tets[:, 0] < last)] - first
    return found
