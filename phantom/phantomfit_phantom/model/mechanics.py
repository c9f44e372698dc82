"""Builds the mechanical model of a phantom from its parameters."""

from collections.abc import Mapping

from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.arrays import Model
from phantomfit_phantom.model.on_springs import build_on_springs
from phantomfit_phantom.model.parameters import complete_parameters
from phantomfit_phantom.model.whole_pelvis import build_pelvis


def build_model(phantom: Phantom, parameters: Mapping[str, float]) -> Model:
    """Build the phantom's mechanical model for these parameters.

    Missing parameters take their defaults. Raises `Infeasible` if the grown shape folds.
    """
    build = build_pelvis if phantom.pelvis else build_on_springs
    return build(phantom, complete_parameters(parameters))
