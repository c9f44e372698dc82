"""Coarse synthetic pairs, and ways to spoil them."""

import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_clinical_case, write_synthetic_case
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.simulation import simulate
from phantomfit_phantom.uncertainty.posterior import Posterior
from phantomfit_phantom.validation.verdict import judge_fit
from phantomfit_phantom.validation.weighed import Weighed

TETS = 2500


@cache
def clinical():
    with tempfile.TemporaryDirectory() as folder:
        return read_case(write_clinical_case(Path(folder), tets=TETS))


@cache
def whole():
    with tempfile.TemporaryDirectory() as folder:
        return read_case(write_synthetic_case(Path(folder), tets=TETS))


@cache
def fitted(case):
    """The phantom, its first guess and that trial's refinement."""
    phantom = prepare(case)
    trial = simulate(phantom, phantom.layout.start)
    assert trial.status == "completed", trial.reason
    return phantom, trial, refine(phantom, trial.nodes)


@cache
def weighed(case):
    """The refinement with its uncertainty, and with what it reported."""
    phantom, _, refined = fitted(case)
    fit = Deformation(case, phantom, refined.nodes, Posterior.from_arrays(refined.arrays))
    return Weighed(fit, refined.details)


def verdict_on(case, **facts):
    phantom, trial, refined = fitted(case)
    return judge_fit(
        phantom, trial.nodes, refined=refined.nodes, **{"weighed": weighed(case)} | facts
    )


def two_organs(case):
    source, target = ({o: side[o] for o in ORGANS} for side in (case.source, case.target))
    return replace(case, source=source, target=target)


def onto_itself(case):
    return replace(case, source=case.target, source_image=case.target_image)


def about(mask, shift=(0, 0, 0), degrees=(0, 0, 0), stretch=(1, 1, 1)):
    """A (4, 4) map that keeps this organ's centre, but for the shift."""
    matrix, centre = np.eye(4), mask.points().mean(axis=0)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix() * stretch
    matrix[:3, 3] = centre + shift - matrix[:3, :3] @ centre
    return matrix


def misaligned(case, **how):
    matrix = about(case.source["vagina_uterus"], **how)
    source = {organ: mask.moved(matrix) for organ, mask in case.source.items()}
    return replace(case, source=source, transform=matrix)


def with_moved(case, organ, **how):
    mask = case.source[organ]
    return replace(case, source={**case.source, organ: mask.moved(about(mask, **how))})
