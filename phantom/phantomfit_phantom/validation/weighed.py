"""Judges a refinement by its predicted error, its folds, and how well its evidence agrees."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy.case import DEFAULT_CONTOUR_SD_MM
from phantomfit_anatomy.grid import Array, move_points
from phantomfit_anatomy.organ_titles import organ_name
from phantomfit_anatomy.point_pairs import Kind, PointPairs
from phantomfit_phantom.evidence import Evidence
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.refinement.outlines import Unmatched
from phantomfit_phantom.validation.findings import Finding, Limit

# An organ's mean 95% radius. The mean error is about 0.4 of it, so the first limit stands for the
# 2 to 3 mm of AAPM TG-132.
RADIUS_MM = Limit(6.5, 12.0)
FOLDED_CC = Limit(0.05, 2.0)
# How far an organ's outlines disagree, as a multiple of `contour_sd_mm`: first with any plausible
# motion, and then with the motion that the images show. In the second case the field follows the
# images, so the verdict is never poor.
OUTLINES = Limit(2.0, 5.0)
OUTLINES_BESIDE_IMAGES = Limit(1.5, np.inf)
TANDEM_MM = Limit(3.0, 8.0)
# The share of the landmarks, and of the images' matches, that the field contradicts.
MISSED_LANDMARKS = Limit(0.0, 0.5)
MISSED_MATCHES = Limit(0.25, 0.6)

# A pair is contradicted beyond this many of its standard deviations, and this distance.
_MISSED_SD, _MISSED_MM = 4.0, 2.0
_PAIRS_OF: dict[Kind, str] = {
    "landmarks": "landmark(s)",
    "tandem": "points of the two tandems",
    "images": "matches of the images",
}
_SIDES = (("right side", "left side"), ("front", "back"), ("lower part", "upper part"))


@dataclass(frozen=True, eq=False)
class Weighed:
    """A refinement that has an uncertainty, with the `details` that it reported."""

    fit: Deformation
    details: Mapping[str, Any]

    @property
    def not_meant_to_meet(self) -> set[str]:
        """The organs whose Dice is not judged, because their outlines are known to differ."""
        evidence = self._evidence
        if evidence.pairs.are("images").any() or evidence.contour_sd_mm > DEFAULT_CONTOUR_SD_MM:
            return set(self.fit.phantom.organs)
        errors = self.details["outline_errors"]
        judged = {
            it for it in errors if errors[it]["rms_mm"] > OUTLINES.doubtful * evidence.contour_sd_mm
        }
        return judged | {it.organ for it in self._unmatched}

    def findings(self) -> Iterator[Finding]:
        """Judge the predicted error, the folds, and the agreement with outlines and point pairs."""
        yield from self._predicted_errors()
        yield from self._folds()
        yield from self._outlines()
        yield from self._pairs()

    def notes(self) -> Iterator[str]:
        """Say how sure the fit is, what was left unmatched, and what would help."""
        radii = (
            f"{it.mean():.1f} mm in the {self._name(organ)}"
            for organ, it in self.fit.organ_radii_mm.items()
        )
        yield (
            "With a chance of 95%, the field's error is below a radius that averages"
            f" {', '.join(radii)}."
        )
        pairs = self._evidence.pairs
        counts = {what: np.count_nonzero(pairs.are(kind)) for kind, what in _PAIRS_OF.items()}
        if used := [f"{count} {what}" for what, count in counts.items() if count]:
            yield f"Beside the contours, the fit has used {' and '.join(used)}."
        for part in self._unmatched:
            name, place = self._name(part.organ), self._place(np.array(part.position), part.organ)
            yield (
                f"The {name}'s ends differ: the {part.scan}'s reaches {part.reach_mm:.0f} mm"
                f" farther, at {place}. The ends were not pulled onto each other."
                if part.is_end
                else f"A part of the {part.scan}'s {name} has no counterpart in the other scan, at"
                f" {place}. It was left unmatched."
            )
        posterior = self.fit.require_uncertainty().posterior
        helpful = self._place(posterior.places[posterior.best_landmark()])
        yield f"One more landmark would help most at {helpful}."

    def _predicted_errors(self) -> Iterator[Finding]:
        """Judge each organ's mean 95% radius."""
        for organ, radii in self.fit.organ_radii_mm.items():
            yield (
                RADIUS_MM.level(radii.mean()),
                f"The {self._name(organ)}'s motion is uncertain by {radii.mean():.1f} mm on"
                f" average, and by {radii.max():.0f} mm at"
                f" {self._place(self.fit.organ_places[organ][radii.argmax()], organ)}. Add"
                " landmarks, or set phantom.use_images.",
            )

    def _folds(self) -> Iterator[Finding]:
        """Judge the volume in which the exported field folds, if it does."""
        grid = self.fit.field.grid
        if len(folded := grid.to_world(np.argwhere(self.fit.jacobian <= 0))):
            cc, middle = len(folded) * grid.voxel_mm3 / 1000, np.median(folded, axis=0)
            place = self._place(folded[np.linalg.norm(folded - middle, axis=1).argmin()])
            yield (
                FOLDED_CC.level(cc),
                f"The exported field folds in {cc:.2f} cc, such as near {place}. Look at the"
                " Jacobian's export before you use the field there.",
            )

    def _outlines(self) -> Iterator[Finding]:
        """Judge how far each organ's outlines disagree with the fitted motion."""
        sd_mm, has_images = self._evidence.contour_sd_mm, self._evidence.pairs.are("images").any()
        for organ, found in self.details["outline_errors"].items():
            name, mm = self._name(organ), found["rms_mm"]
            extent = f"by {mm:.1f} mm, most at {self._place(np.array(found['position']), organ)}"
            if has_images:
                yield (
                    OUTLINES_BESIDE_IMAGES.level(mm / sd_mm),
                    f"The {name}'s contours disagree with the scans {extent}. The field follows the"
                    " scans, so check both contours before you read a dose in them.",
                )
            else:
                yield (
                    OUTLINES.level(mm / sd_mm),
                    f"The {name}'s contours differ in a way that no plausible motion explains,"
                    f" {extent}. Check that both scans are of one patient, and drawn in the same"
                    " way. If so, raise phantom.contour_sd_mm, or set phantom.use_images.",
                )

    def _pairs(self) -> Iterator[Finding]:
        """Judge how well the field agrees with the tandems, landmarks and image matches."""
        pairs = self._evidence.pairs
        if len(tandem := pairs[pairs.are("tandem")]):
            precision = np.linalg.eigvalsh(tandem.precision)[:, -1]
            mm = float(np.sqrt(tandem.squared_scores(self._misses(tandem)) / precision).mean())
            yield (
                TANDEM_MM.level(mm),
                f"The contours disagree with the tandems, which the field leaves {mm:.1f} mm apart."
                " Check that source.canal is the source's tandem.",
            )
        for own, limit, what, advice in (
            (pairs[pairs.are("landmarks")], MISSED_LANDMARKS, "landmarks", "Check those pairs"),
            (
                pairs[pairs.are("images")],
                MISSED_MATCHES,
                "matches of the images",
                "Check the contours",
            ),
        ):
            misses = self._misses(own := own[self.fit.field.covers(own.target)])
            mm_each = np.linalg.norm(misses, axis=1)
            mm_each *= (own.squared_scores(misses) > _MISSED_SD**2) & (mm_each > _MISSED_MM)
            if count := np.count_nonzero(mm_each):
                yield (
                    limit.level(count / len(own)),
                    f"{count} of the {len(own)} {what} disagree with the rest of the evidence, by"
                    f" up to {mm_each.max():.1f} mm near"
                    f" {self._place(own.target[mm_each.argmax()])}. {advice}, and the rigid"
                    " alignment.",
                )

    def _name(self, organ: str) -> str:
        return organ_name(organ, self.fit.phantom.part)

    def _misses(self, pairs: PointPairs) -> Array:
        """Return the field's residuals (p, 3) in mm at the pairs, in the aligned source."""
        return move_points(self.fit.field.map(pairs.target), self.fit.case.transform) - pairs.source

    def _place(self, position: Array, organ: str | None = None) -> str:
        """Say where a position (3,) is in this organ, or else in the nearest one."""
        places = self.fit.organ_places
        nearest = organ or min(places, key=lambda it: KDTree(places[it]).query(position)[0])
        owner = "its" if organ else f"the {self._name(nearest)}'s"
        offset = position - places[nearest].mean(axis=0)
        axis = int(np.abs(offset).argmax())
        side = _SIDES[axis][int(offset[axis] > 0)]
        x, y, z = (round(it) for it in position.tolist())
        return f"{owner} {side} (LPS {x}, {y}, {z} mm)"

    @property
    def _evidence(self) -> Evidence:
        return self.fit.require_uncertainty().pelvis.evidence

    @property
    def _unmatched(self) -> list[Unmatched]:
        return [Unmatched(**it) for it in self.details["unmatched"]]
