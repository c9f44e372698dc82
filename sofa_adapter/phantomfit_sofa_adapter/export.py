"""Writes a trial as a scene for runSofa."""

import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from phantomfit_common.errors import Infeasible, InputError
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.mechanics import build_model
from phantomfit_sofa_adapter.arrays import model_arrays
from phantomfit_sofa_adapter.sofa import SCENE


def write_scene(folder: Path, phantom: Phantom, parameters: Mapping[str, float]) -> list[Path]:
    """Write scene.py and case.npz, and return their paths. This needs no SOFA."""
    try:
        model = build_model(phantom, parameters)
    except Infeasible as error:
        raise InputError(f"no scene can be built from these parameters: {error}") from error
    folder.mkdir(parents=True, exist_ok=True)
    scene, case = folder / "scene.py", folder / "case.npz"
    shutil.copyfile(SCENE, scene)
    np.savez_compressed(case, **model_arrays(model, organs=phantom.organs))
    return [scene, case]
