"""Corrects a trial by the least further force that explains the outlines and the pairs of points.

Outlines show how far a wall moved along its normal, but not how far it slid. The trial's own
stiffness decides that: of all further loads that close the gaps, the smallest is the likeliest.
`basis.py` has the parts of that motion. The size of each is estimated by maximizing the marginal
likelihood (MacKay 1992).

Where the mechanics explain the surfaces, the factor on the trial's own motion is near 1 and the
smooth motions are small. Elsewhere those take over.

    B (n, 3, k)  the motion for each unit weight     w (k,)   the weights; the motion is B w
    v (k,)       each weight's prior variance, mm²   K, f     the evidence as springs and forces

The weights' posterior is Gaussian, with the precision Bᵀ K B + 1/v.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from phantomfit_anatomy.grid import Array
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing.vectors import Singles
from phantomfit_phantom.refinement.basis import Basis
from phantomfit_phantom.refinement.flow import PATCH_MM2, estimated_variances
from phantomfit_phantom.refinement.matching import REACH_MM, Matcher, node_springs

# The prior on each part's size counts as much as this many observed weights.
_PRIOR_WEIGHTS = 2.0
# The share of `contour_sd_mm` that is uncorrelated between patches of a wall, and the share of the
# voxels' rounding error that remains after the outlines are smoothed.
_ROUGH_SHARE, _ROUNDING_SHARE = 0.2, 0.3
# On pairs with known motion, the variance that the outlines leave is about twice what this
# posterior says. A landmark must be weighed against the true variance.
_LANDMARK_WEIGHT = 2.0
# No part of the motion grows beyond this many times its usual size.
_MOST_TIMES = 3.0
# The rectum is tethered along the sacrum. Over stretches of this length, its lengthwise strain has
# this standard deviation round the trial's.
_STRETCH_MM, _STRAIN_SD = 20.0, 0.06


class Correction:
    """The Bayesian correction of the trial with these `parameters` and `nodes` (n, 3).

    The constructor raises `Infeasible` if the trial's stiffness is indefinite.

    Attributes:
        nodes: Where the tissue goes (n, 3).
        outline: Where the source's outline must go to meet the target's. It differs from `nodes`
            by the errors of the two outlines.
        trial_factor: The share of the trial's own motion that the corrected one keeps.
    """

    def __init__(
        self, phantom: Phantom, basis: Basis, parameters: Mapping[str, float], nodes: Array
    ) -> None:
        assert phantom.pelvis is not None
        self._phantom, self._evidence = phantom, phantom.pelvis.evidence
        parts, pairs = basis.parts(parameters, nodes), self._evidence.pairs
        self._at_nodes = np.concatenate([it.at_nodes for it in parts], axis=2, dtype=np.float32)
        self._at_pairs = np.concatenate([it.at_pairs for it in parts], axis=2, dtype=np.float32)
        self._part = np.repeat(np.arange(len(parts)), [it.at_nodes.shape[2] for it in parts])
        self._kinds = np.array([it.kind for it in parts])
        self._is_motion = self._kinds[self._part] != "outline"
        self._variances = self._usual = np.square([it.size for it in parts])
        strains = _rectal_strains(phantom) @ self._at_nodes[:, 2] * self._is_motion / _STRAIN_SD
        self._tether = strains.T @ strains
        self._trial = self._kinds[self._part].tolist().index("trial")
        self._wanted = pairs.target - pairs.source - basis.with_wall
        self._weights = np.where(pairs.are("images"), 1, _LANDMARK_WEIGHT)
        self._root = np.diag(self._usual[self._part] ** -0.5)
        self.nodes = self.outline = nodes
        self.trial_factor, self._trust = 1.0, np.ones(len(pairs))

    def start_from(self, other: "Correction") -> None:
        """Begin where another trial's correction has ended, which saves most of the steps."""
        self.outline, self._variances, self._trust = other.outline, other._variances, other._trust

    def improve(self, matcher: Matcher, steps: int) -> None:
        """Pair the outlines' closest points and solve for the weights, `steps` times over."""
        for _ in range(steps):
            stiffness, pull = self._outline_springs(matcher)
            used = np.flatnonzero(stiffness.any(axis=(1, 2)))
            matrix, right = _normal_equations(self._at_nodes[used], stiffness[used], pull[used])
            weights = self._weights * self._trust
            precision = weights[:, None, None] * self._evidence.pairs.precision
            pull = np.einsum("pij,pj->pi", precision, self._wanted)
            more, further = _normal_equations(self._at_pairs, precision, pull)
            self._solve(matrix + more + self._tether, right + further + self._tether[self._trial])

    def modes(self) -> Singles:
        """Return motions (n, 3, k) whose sum with standard normal weights samples the error."""
        inverse = linalg.lapack.dtrtri(self._root, lower=True)[0].T * self._is_motion[:, None]
        flat = self._at_nodes.reshape(-1, len(inverse))
        return np.asarray(flat @ inverse.astype(np.float32)).reshape(self._at_nodes.shape)

    @property
    def outline_errors_mm(self) -> Array:
        """The estimated size of the spatially correlated error of each organ's outlines."""
        return np.asarray(np.sqrt(self._variances[self._kinds == "outline"]))

    def _outline_springs(self, matcher: Matcher) -> tuple[Array, Array]:
        """Express the outlines as springs K (n, 3, 3) and forces f (n, 3).

        They apply to a motion that is measured from the source.
        """
        pairs, evidence = matcher.pairs(self.outline), self._evidence
        weights = pairs.weights(REACH_MM)
        # While the surfaces lie far apart their pairs count little, so the motion stays smooth.
        error = weights @ pairs.gaps**2 / max(weights.sum(), 1.0)
        error += (_ROUGH_SHARE * evidence.contour_sd_mm) ** 2
        rounding = np.einsum("pi,ij,pj->p", pairs.normals, evidence.rounding, pairs.normals)
        variances = error + _ROUNDING_SHARE**2 * rounding
        stiffness, pull = node_springs(pairs, weights / (PATCH_MM2 * variances))
        moved = self.outline - self._phantom.nodes
        return stiffness, pull + np.einsum("nij,nj->ni", stiffness, moved)

    def _solve(self, matrix: Singles, right: Singles) -> None:
        """Solve (Bᵀ K B + 1/v) w = Bᵀ f, and estimate v and the trust in each pair anew."""
        prior, pairs = self._variances[self._part], self._evidence.pairs
        # Adding a small share of the diagonal covers the rounding errors of single precision.
        self._root = linalg.cholesky(
            matrix + np.diag(1 / prior + 1e-5 * matrix.diagonal()), lower=True
        )
        weights = linalg.cho_solve((self._root, True), right)
        found = estimated_variances(
            self._root, prior, weights, self._part, self._usual, _PRIOR_WEIGHTS
        )
        # Outlines may prove worse than the case says, but they cannot prove better.
        is_motion, is_trial = self._kinds == "motion", self._kinds == "trial"
        least, most = ~is_motion, np.select([is_motion, is_trial], [_MOST_TIMES, 1], np.inf)
        self._variances = np.clip(found, least * self._usual, most**2 * self._usual)

        self.trial_factor = float(weights[self._trial])
        singles = weights.astype(np.float32)
        self.outline = self._phantom.nodes + self._at_nodes @ singles
        self.nodes = self._phantom.nodes + self._at_nodes @ (singles * self._is_motion)
        self._trust = pairs.trust(self._at_pairs @ singles - self._wanted)


def _normal_equations(basis: Singles, stiffness: Array, pull: Array) -> tuple[Singles, Singles]:
    """Compute the matrix Bᵀ K B and the right-hand side Bᵀ f."""
    flat = basis.reshape(-1, basis.shape[2])
    pulled = (stiffness.astype(np.float32) @ basis).reshape(flat.shape)
    return flat.T @ pulled, pull.ravel().astype(np.float32) @ flat


def _rectal_strains(phantom: Phantom) -> Array:
    """Build the matrix (s, n) that gives the rectum's lengthwise strains from upward motions."""
    if "rectum" not in phantom.organs:
        return np.empty((0, len(phantom.nodes)))
    own, heights = phantom.organ_nodes("rectum"), phantom.nodes[:, 2]
    count = max(2, round(np.ptp(heights[own]) / _STRETCH_MM))
    means = np.zeros((count, len(heights)))
    for row, slab in zip(means, np.array_split(own[heights[own].argsort()], count), strict=True):
        row[slab] = 1 / len(slab)
    steps = np.diff(means, axis=0)
    return np.asarray(steps / (steps @ heights)[:, None])
