"""A small scene of a lab's own: the bladder swells, and a force pulls the uterus."""

import numpy as np

ORGANS = ("bladder", "vagina_uterus")
PLUGINS = [
    "Constraint.Projective",
    "LinearSolver.Direct",
    "Mass",
    "MechanicalLoad",
    "ODESolver.Backward",
    "SolidMechanics.FEM.Elastic",
    "StateContainer",
    "Topology.Container.Constant",
]


def createScene(root, parameters, case):
    root.addObject("RequiredPlugin", pluginName=[f"Sofa.Component.{name}" for name in PLUGINS])
    root.addObject("DefaultAnimationLoop")
    root.gravity, root.dt = [0, 0, 0], 1.0

    corners = case["bladder_nodes"][case["bladder_tets"]]
    volume_cc = np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6000
    swelling = np.cbrt(max(parameters["bladder_filling"], 10) / volume_cc)
    add_organ(root, "bladder", case, parameters["bladder_elasticity"], swelling)

    uterus = add_organ(root, "vagina_uterus", case, parameters["vagina_elasticity"], 1.0)
    force = [parameters[f"force_{axis}"] for axis in ("lr", "ap", "si")]
    uterus.addObject("ConstantForceField", totalForce=force)


def add_organ(root, name, case, young, scale):
    nodes, tets = case[f"{name}_nodes"], case[f"{name}_tets"]
    # Hold the side that faces the other organ, so that the bladder swells away from the uterus.
    other = case[f"{ORGANS[1 - ORGANS.index(name)]}_nodes"]
    distance = np.linalg.norm(nodes - other.mean(axis=0), axis=1)
    held = np.argsort(distance)[:6]
    body = root.addChild(name)
    body.addObject("EulerImplicitSolver", firstOrder=True, rayleighStiffness=1.0)
    body.addObject("SparseLDLSolver", template="CompressedRowSparseMatrixMat3x3d")
    body.addObject("MeshTopology", name="mesh", position=nodes.tolist(), tetrahedra=tets.tolist())
    rest = (scale * nodes).tolist()
    body.addObject("MechanicalObject", name="state", position=nodes.tolist(), rest_position=rest)
    body.addObject("UniformMass", vertexMass=1e-6)
    body.addObject(
        "TetrahedronFEMForceField", youngModulus=[young], poissonRatio=[0.3], method="svd"
    )
    body.addObject("FixedProjectiveConstraint", indices=held.tolist())
    return body


def organs(root):
    bodies = {name: root.getChild(name) for name in ORGANS}
    return {
        name: (body.state.position.value, body.mesh.tetrahedra.value)
        for name, body in bodies.items()
    }
