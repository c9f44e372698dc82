"""Fits the scales of the uncertainty to pairs with known motion, and prints them.

python -m benchmarks.cohort.calibration PAIR...

The scales are those under which the landmarks' errors are likeliest. Errors have longer tails than
a Gaussian, so all are then widened together until the 95% radius holds 95% of the landmarks. Report
on other pairs than these, with `benchmarks.cohort.coverage`.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import Array, move_points
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.pelvis.following import nearby_weights
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.refinement.estimate import Estimate
from phantomfit_phantom.refinement.rounds import finished
from phantomfit_phantom.simulation import simulate
from phantomfit_phantom.uncertainty.posterior import SCALES, Scales, radius_mm


def errors_and_terms(pair: Path) -> tuple[Array, Array]:
    """Refine a pair's first guess, and return its errors and the terms of their covariance.

    The errors (n, 3) are at the organs' landmarks. The terms (1 + scales, n, 3, 3) are the fixed
    one, and then each scale's at a value of 1.
    """
    case = read_case(pair / "case.toml", warn=lambda _: None)
    trial = simulate(phantom := prepare(case), phantom.start).nodes
    with threadpool_limits(1):
        estimate = Estimate(phantom, {}, trial)
        nodes = finished(phantom, trial, estimate)[0]
    rows = np.loadtxt(pair / "landmarks.csv", delimiter=",", skiprows=1)
    target, source = np.hsplit(rows[np.isin(rows[:, 0], phantom.node_organ + 1), 1:], 2)
    found = Deformation(case, phantom, nodes).field.map(target)
    errors = move_points(found, case.transform) - move_points(source, case.transform)
    sources, weights = estimate.sources(nodes), nearby_weights(KDTree(nodes), target)[0]
    ones = np.eye(1 + len(SCALES))[:, 1:]
    terms = np.array([weights @ sources.covariance(Scales(*it)).reshape(-1, 9) for it in ones])
    terms[1:] -= terms[0]
    return errors, terms.reshape(len(terms), -1, 3, 3)


def fitted_scales(errors: Array, terms: Array) -> Scales:
    """Find the likeliest scales, then rescale them so that the 95% radius holds 95% of errors."""

    def covariance(scales: Array) -> Array:
        return np.tensordot(np.r_[1, scales**2], terms, 1)

    def surprise(logarithms: Array) -> float:
        own = covariance(np.exp(logarithms))
        scores = np.linalg.solve(own, errors[..., None])[..., 0] * errors
        return np.mean(np.linalg.slogdet(own)[1] + scores.sum(axis=1))

    def shortfall(factor: float) -> float:
        return 0.95 - np.mean(np.linalg.norm(errors, axis=1) < radius_mm(covariance(factor * best)))

    best = np.exp(optimize.minimize(surprise, np.log(SCALES), method="L-BFGS-B").x)
    return Scales(*(optimize.brentq(shortfall, 0.1, 10) * best).round(3).tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path, nargs="+", help="case folders with a landmarks.csv")
    with ProcessPoolExecutor() as pool:
        errors, terms = zip(*pool.map(errors_and_terms, parser.parse_args().pairs), strict=True)
    print(fitted_scales(np.concatenate(errors), np.concatenate(terms, axis=1)))


if __name__ == "__main__":
    main()
