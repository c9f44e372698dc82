"""Weighs all the evidence on a trial of model 3, before the finite elements finish refining it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array
from phantomfit_common.cores import side_by_side
from phantomfit_common.errors import Infeasible
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.parameters import complete_parameters
from phantomfit_phantom.pelvis.tissue import node_normals
from phantomfit_phantom.refinement.basis import Basis
from phantomfit_phantom.refinement.correction import Correction
from phantomfit_phantom.refinement.matching import target_surfaces
from phantomfit_phantom.refinement.outlines import Outlines
from phantomfit_phantom.uncertainty.posterior import Sources, known_from

# The numbers of steps before the outlines are reviewed, after that, and for a rival; and the stride
# at which the surfaces' points are sampled.
_FIRST_STEPS, _LAST_STEPS, _RIVAL_STEPS, _EVERY = 6, 4, 2, 4
# Walls have fine motion, which outlines cannot tell from their own errors. It has about this size,
# and grows by this share of the organ's motion in the trial.
_FINE_MOTION_MM, _FINE_SHARE = 1.2, 0.25
_NEARBY_NODES = 30


class Rival(NamedTuple):
    """A trial that fits about as well as the one that is refined. `nodes` is (n, 3)."""

    parameters: Mapping[str, float]
    nodes: Array


class Estimate:
    """The most probable motion, given the trial with these `parameters` and `nodes` (n, 3).

    The constructor does the fitting, and may raise `Infeasible`.

    Attributes:
        error_shares: For each organ, how much of the correction's outline error is taken for an
            error. The rest is fine motion of the wall.
    """

    def __init__(self, phantom: Phantom, parameters: Mapping[str, float], nodes: Array) -> None:
        assert phantom.pelvis is not None
        self._phantom, self._trial, self._evidence = phantom, nodes, phantom.pelvis.evidence
        self._basis = Basis(phantom)
        self.outlines = Outlines(phantom, target_surfaces(phantom))
        self.correction = correction = self._correction_of(Rival(parameters, nodes))
        correction.improve(self.outlines.matcher(phantom, _EVERY), _FIRST_STEPS)
        self.outlines.review(correction.outline)
        correction.improve(self.outlines.matcher(phantom, _EVERY), _LAST_STEPS)
        squares = correction.outline_errors_mm**2
        # Images show the fine motion, so then all that is left is the outlines' error.
        moved = [
            np.mean(np.sum((nodes - phantom.nodes)[own] ** 2, 1))
            for own, _ in phantom.pieces.values()
        ]
        fine = _FINE_MOTION_MM**2 + _FINE_SHARE**2 * np.array(moved)
        self.error_shares = squares / (
            squares + fine * (not self._evidence.pairs.are("images").any())
        )

    def sources(self, nodes: Array, rivals: Sequence[Rival] = ()) -> Sources:
        """Collect the sources of error of a refinement that ended at `nodes` (n, 3)."""
        phantom, correction = self._phantom, self.correction
        others = [it for it in side_by_side(self._difference, rivals) if it is not None]
        errors = np.sum((correction.outline - correction.nodes) ** 2, axis=1)
        for own, _ in phantom.pieces.values():
            nearest = KDTree(nodes[own]).query(nodes[own], min(_NEARBY_NODES, len(nodes[own])))[1]
            errors[own] = errors[own][nearest].mean(axis=1)
        return Sources(
            modes=correction.modes(),
            rivals=np.dstack([np.empty((*nodes.shape, 0)), *others]),
            normals=curve.unit(node_normals(nodes, phantom.triangles)),
            motion=nodes - phantom.nodes,
            correction=nodes - self._trial,
            outlines_mm=np.sqrt(errors),
            known=known_from(self._evidence.pairs, nodes),
            contour_sd_mm=self._evidence.contour_sd_mm,
        )

    def details(self) -> dict[str, Any]:
        """Summarize the estimate for the verdict, in a form that can be serialized as JSON."""
        correction, disagreement = self.correction, {}
        errors = np.linalg.norm(correction.outline - correction.nodes, axis=1)
        for (organ, (own, _)), share in zip(
            self._phantom.pieces.items(), self.error_shares, strict=True
        ):
            squares = np.average((share * errors[own]) ** 2, weights=self._phantom.node_areas[own])
            disagreement[organ] = {
                "rms_mm": round(float(np.sqrt(squares)), 2),
                "position": correction.nodes[own][errors[own].argmax()].round(1).tolist(),
            }
        return {
            "trial_factor": correction.trial_factor,
            "unmatched": [it._asdict() for it in self.outlines.unmatched(correction.outline)],
            "outline_errors": disagreement,
        }

    def _correction_of(self, trial: Rival) -> Correction:
        """Set up a trial's correction, taking missing parameters from the first guess."""
        values = complete_parameters({**self._phantom.start, **trial.parameters})
        return Correction(self._phantom, self._basis, values, trial.nodes)

    def _difference(self, rival: Rival) -> Array | None:
        """Return a rival's corrected nodes minus this trial's (n, 3), or None if infeasible."""
        with suppress(Infeasible):
            other = self._correction_of(rival)
            other.start_from(self.correction)
            other.improve(self.outlines.matcher(self._phantom, _EVERY), _RIVAL_STEPS)
            return other.nodes - self.correction.nodes
        return None
