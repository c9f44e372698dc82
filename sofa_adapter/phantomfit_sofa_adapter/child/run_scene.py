"""Runs one scene file in SOFA until it has finished, in the trial's folder.

Reads input.json and case.npz, and writes result.json and organs.npz. SOFA logs to standard output,
so nothing travels that way. docs/how-to/engines.md has the scene's side of the contract.
"""

from __future__ import annotations

import importlib.util
import json
import os
import re
import sys
import time
import traceback
from pathlib import Path
from typing import Any

import numpy as np


def _report(result: dict[str, Any]) -> None:
    """Write result.json."""
    Path("result.json").write_text(json.dumps(result), encoding="utf-8")


def _load(path: str) -> Any:
    """Import a scene file as a module."""
    sys.path[0] = str(Path(path).parent)  # as runSofa does, so a scene finds its own modules
    spec = importlib.util.spec_from_file_location("phantomfit_scene", path)
    if spec is None or spec.loader is None:
        raise ImportError(f"{path} is not a Python file")
    scene = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(scene)
    return scene


def _meshes(scene: Any, root: Any) -> dict[str, Any]:
    """Copy each organ's current nodes and elements out of the scene, as named arrays."""
    arrays = {}
    for organ, (nodes, tets) in scene.organs(root).items():
        arrays[f"{organ}_nodes"] = np.array(nodes, float)
        arrays[f"{organ}_tets"] = np.array(tets, np.int64)
    return arrays


def _version(sofa: Any) -> str:
    """Find SOFA's version. In v25.06, only the name of the loaded library gives it."""
    maps = Path("/proc/self/maps")
    loaded = maps.read_text(errors="replace") if maps.exists() else ""
    if found := re.search(r"libSofa\.Core\.so\.([\d.]+)", loaded):
        return f"v{found[1]}"
    return str(sofa.GetVersion()) if hasattr(sofa, "GetVersion") else "unknown"


def _check_components(node: Any) -> None:
    """Raise `RuntimeError` if any component at or under this node is invalid.

    SOFA only logs a missing plugin or a bad setting, and would run on without the component.
    """
    for component in node.objects:
        if component.findData("componentState").getValueString() == "Invalid":
            said = " ".join(component.getLoggedMessagesAsString().split())
            raise RuntimeError(
                f"{component.getClassName()} {component.getName()} is invalid: {said}"
            )
    for child in node.children:
        _check_components(child)


def _run(request: dict[str, Any], result: dict[str, Any]) -> None:
    """Step the scene until its organs rest, write organs.npz, and record the run in `result`.

    A probe only checks the plugins. Raises `ArithmeticError` if the organs diverge or never rest.
    """
    import Sofa
    import Sofa.Core
    import Sofa.Simulation

    result["sofa_version"] = _version(Sofa)
    _report(result)  # so that a crash still leaves the version
    scene = _load(request["scene"])
    if request.get("probe"):
        scene.require_plugins(Sofa.Core.Node("root"))
        return

    root = Sofa.Core.Node("root")
    with np.load("case.npz") as case:
        scene.createScene(root, request["parameters"], dict(case))
    started = time.process_time()
    Sofa.Simulation.init(root)
    _check_components(root)
    first = now = _meshes(scene, root)
    moving = [name for name in first if name.endswith("_nodes")]
    calm = 0
    for step in range(1, request["most_steps"] + 1):
        result["steps"] = step
        Sofa.Simulation.animate(root, root.dt.value)
        before, now = now, _meshes(scene, root)
        if not all(np.abs(now[name] - first[name]).max() < request["escape_mm"] for name in moving):
            raise ArithmeticError("the simulation diverged: the organs left the pelvis")
        moved = max(np.linalg.norm(now[name] - before[name], axis=1).max() for name in moving)
        loaded = scene.loaded(root) if hasattr(scene, "loaded") else True
        calm = calm + 1 if loaded and moved < request["rest_mm"] else 0
        if calm >= 2:
            result["sofa_seconds"] = time.process_time() - started
            np.savez("organs.npz", **now, **{f"{name}_start": first[name] for name in moving})
            return
    raise ArithmeticError(f"the organs did not come to rest in {request['most_steps']} steps")


def main() -> None:
    """Run the request in input.json, and write the outcome or the error to result.json."""
    result: dict[str, Any] = {}
    try:
        _run(json.loads(Path("input.json").read_text(encoding="utf-8")), result)
    except ArithmeticError as error:
        result["infeasible"] = str(error) or type(error).__name__
    except Exception as error:
        traceback.print_exc()
        result["error"] = f"{type(error).__name__}: {error}"
    _report(result)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(0)  # a crash while SOFA unloads must not cost the result


if __name__ == "__main__":
    main()
