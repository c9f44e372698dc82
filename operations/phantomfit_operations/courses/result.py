"""Holds a summed course, and writes its page and its files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.dicom.datasets import open_start, parsing
from phantomfit_anatomy.roles.names import ROLES
from phantomfit_anatomy.writers.dicom.objects import Study
from phantomfit_anatomy.writers.dicom.own_series import write_own_registration
from phantomfit_anatomy.writers.images import itk_image, write_image
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import updating
from phantomfit_dose.accumulation import DosedScan, External, PointTotal
from phantomfit_dose.judging import Judgement
from phantomfit_dose.writers.rtdose import DoseHeader
from phantomfit_operations.accumulate import USUAL_EXTERNAL
from phantomfit_operations.carrying import uncertainty_pictures
from phantomfit_operations.choices import IMAGE_FORMATS
from phantomfit_operations.courses.dose_grids import DoseGrids, dose_grids, write_eqd2
from phantomfit_operations.courses.fitting import FittedScan
from phantomfit_operations.courses.scans import UTERINE_ROLES, CourseScan
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.requests import File
from phantomfit_operations.results import OperationResult, Overview
from phantomfit_reports import accumulation as sum_pages
from phantomfit_reports import course as pages
from phantomfit_reports.charts import slices
from phantomfit_reports.charts.alignment import alignment_picture
from phantomfit_reports.charts.colours import colour_on_dark
from phantomfit_reports.course_sum import Answer, StructureSum
from phantomfit_reports.dose import histograms_csv
from phantomfit_reports.pages import Table, judged, number, render_page
from phantomfit_reports.provenance import Provenance

_ENDINGS = ("dcm", *IMAGE_FORMATS)
_OUTDATED = (
    *(f"{stem}.{ending}" for stem in ("eqd2", "alpha-beta", "doses/*-eqd2") for ending in _ENDINGS),
    "registrations/*-to-*.dcm",
    "dvh.csv",
)
_MOST_HISTOGRAM_GY = 300.0


class Outputs(NamedTuple):
    """Holds the arguments of `course` that say what `save` writes."""

    format: str = IMAGE_FORMATS[0]
    each_dose: bool = False
    registrations: bool = False
    keep_patient: bool = False


@dataclass(eq=False, repr=False)
class Course(OperationResult):
    """Holds a course's doses, summed as EQD2 on its reference scan.

    Attributes:
        answer: Whether the course `meets` EMBRACE II, the same in words as `text`, and how sure
            that is as `sureness`.
        elsewhere_gy: The α/β in Gy of the tissue outside the structures.
        notes: What was summed, what was left out, and what was assumed.
        assumptions: Those of the notes that the fits and the sum added.
    """

    answer: Answer
    sums: list[StructureSum]
    points: list[PointTotal]
    judgement: Judgement
    reference: CourseScan
    fitted: list[FittedScan]
    scans: list[DosedScan]
    external: External
    elsewhere_gy: float
    outputs: Outputs
    notes: list[str]
    assumptions: list[str]
    warnings: list[str]
    page_warnings: list[str]
    provenance: Provenance

    @property
    def fits(self) -> dict[str, Fit]:
        """Each scan's fit to the reference, by the scan's label."""
        return {it.scan.label: it.fit for it in self.fitted if it.fit}

    @property
    def eqd2(self) -> Any:
        """The total EQD2 in Gy, as a SimpleITK image in the reference's frame.

        Raises `InputError` if a fit is poor.
        """
        if self.is_withheld:
            raise InputError("a fit is poor, so the course has no accumulated dose")
        return itk_image(self._grids.grid, self._grids.total_gy)

    @property
    def is_withheld(self) -> bool:
        """Whether the summed dose is withheld, because a fit is poor."""
        return any(it.is_poor for it in self.fitted)

    @property
    def totals(self) -> Table:
        """The structures' and the points' totals as a page shows them."""
        return pages.totals_table(self.sums, self.points, self.judgement)

    @property
    def fits_table(self) -> Table:
        """A table of each scan's dose, alignment, least Dice, 95% radius and verdict."""
        rows = []
        for it in self.fitted:
            doses = "; ".join(str(dose.delivery) for dose in it.scan.doses) or "none"
            dice = f"{min(it.fit.dice.values()):.2f}" if it.fit and it.fit.dice else "–"
            how, level = (
                (str(it.placement), it.verdict.level) if it.verdict else ("the reference", "–")
            )
            radii = it.fit.shape.organ_radii_mm.values() if it.fit and it.fit.shape else ()
            radius = number(max((own.mean() for own in radii), default=None), ".1f")
            rows.append([it.scan.label, doses, how, dice, radius, level])
        header = ("Scan", "Dose", "Rigid alignment", "Least Dice", "95% radius (mm)", "Verdict")
        return Table(header, rows)

    @property
    def reasons(self) -> list[str]:
        """The reasons why figures are withheld, and why fits are not good."""
        reasons = [
            f"{it.scan.label}: {why}"
            for it in self.fitted
            if it.verdict
            for why in it.verdict.reasons
        ]
        return pages.withheld_notes(self.sums) + reasons

    def table(self) -> list[dict[str, Any]]:
        """Give a row for each structure and figure, and for each point."""
        rows = sum_pages.accumulated_rows(
            [it.result for it in self.sums], self.points, self.judgement
        )
        more = [pages.figure_json(figure) for it in self.sums for figure in it.figures]
        blank = dict.fromkeys(more[0])
        return [row | (more[n] if n < len(more) else blank) for n, row in enumerate(rows)]

    def save(self, folder: File) -> dict[str, Path]:
        """Write the page, the summed dose and its histograms."""
        folder = Path(folder)
        with updating(folder, _OUTDATED) as draft:
            (draft / pages.PAGE).write_text(self.page(), encoding="utf-8")
            if not self.is_withheld:
                self._write_doses(draft)
            if self.outputs.registrations:
                self._write_registrations(draft / "registrations")
            names = sorted(
                it.relative_to(draft).as_posix() for it in draft.rglob("*") if it.is_file()
            )
        return {name: folder / name for name in names}

    def page(self) -> str:
        """Make the course's page as HTML."""
        grids, reference = self._grids, self.reference
        centre = next((it for it in UTERINE_ROLES if it in reference.anatomy.centres), None)
        centre = centre or next(iter(reference.anatomy.centres))
        worst = self._worst_organ()
        structures = {
            it.result.region.name: (colour_on_dark(it.result.region.identity.role), voxels)
            for it, voxels in zip(self.sums, grids.inside, strict=True)
        }
        viewer = slices.slice_viewer(
            reference.anatomy.pelvis,
            grids.grid,
            structures,
            None if self.is_withheld else grids.total_gy,
            worst.hot_spots["the sum"].position if worst else reference.anatomy.centres[centre],
        )
        fits = self.fits_table
        marks = {"good": True, "poor": False}
        regions = [it.result.region for it in self.sums]
        uniform = {it.name: self.external.eqd2(it.alpha_beta) for it in regions if self.external.gy}
        withheld = pages.withheld_notes(self.sums)
        return render_page(
            pages.PAGE,
            "The course's accumulated dose",
            self.page_warnings,
            self.provenance,
            slices.SCRIPT,
            answer=self.answer,
            reference=reference.label,
            totals=sum_pages.with_marks(self.totals),
            withheld=withheld,
            intervals=sum_pages.INTERVALS * (sum_pages.INTERVAL in self.totals.header),
            uniform=USUAL_EXTERNAL,
            shares=pages.shares_table(self.sums, self._dose_titles(), uniform),
            hot_spots=pages.hot_spots_table(self.sums, reference.anatomy.centres[centre]),
            centre=ROLES[centre],
            viewer=viewer,
            isodoses=[(f"{gy} Gy", colour) for gy, colour in viewer.facts["isodoses"]],
            opens_at=worst and f"the hottest 2 cc of the {worst.result.region.name.lower()}",
            histograms=self._histograms(),
            fits=Table(
                fits.header, [[*it[:-1], judged(it[-1], marks.get(it[-1]))] for it in fits.rows]
            ),
            reasons=self.reasons[len(withheld) :],
            fit_notes=[
                f"{it.scan.label}: {note}"
                for it in self.fitted
                if it.verdict
                for note in it.verdict.notes
            ],
            limits=sum_pages.LIMITS if self.fits else None,
            uncertainties=uncertainty_pictures(
                {f"the fit of {k}": v for k, v in self.fits.items()}
            ),
            alignments={
                f"{it.scan.label}, {it.placement}": alignment_picture(
                    it.scan.anatomy,
                    reference.anatomy,
                    it.placement.matrix,
                    (it.scan.label, reference.label),
                )
                for it in self.fitted
                if it.pairing
            },
            notes=[it for it in self.notes if it != sum_pages.INTERVALS],
        )

    @cached_property
    def _grids(self) -> DoseGrids:
        regions, scans = (
            [it.result.region for it in self.sums],
            [] if self.is_withheld else self.scans,
        )
        return dose_grids(regions, scans, self.external, self.reference.image, self.elsewhere_gy)

    @property
    def _given(self) -> Sequence[StructureSum]:
        """The sums of the structures whose first figure is not withheld."""
        return [it for it in self.sums if not it.figures[0].withheld]

    def _histograms(self) -> bytes | None:
        results = [it.result for it in self._given]
        return sum_pages.sum_histograms(results, 25.0) if results else None

    def _worst_organ(self) -> StructureSum | None:
        """Find the organ whose figure lies farthest above its limit, or least far below."""

        def excess(own: StructureSum) -> float:
            total = own.result.totals[0]
            return (total.accumulated or 0) - ((total.aim and total.aim.limit_gy) or np.inf)

        return max((it for it in self.sums if it.hot_spots), key=excess, default=None)

    def _dose_titles(self) -> list[str]:
        return [
            it.scan.label + f", dose {n}" * (len(it.scan.doses) > 1)
            for it in self.fitted
            for n in range(1, len(it.scan.doses) + 1)
        ]

    def _write_doses(self, draft: Path) -> None:
        """Write the total EQD2, the α/β map, the histograms and, if asked, each scan's EQD2."""
        grids, ending, study = self._grids, self.outputs.format, Study()
        file, identity = self.reference.contents.file, None
        if self.outputs.keep_patient and is_dicom(file):
            with parsing(file):
                identity = open_start(file)
        values = {it.result.region.alpha_beta for it in self.sums} - {self.elsewhere_gy}
        names = [it.result.region for it in self.sums if it.result.region.alpha_beta in values]
        comment = ", ".join(f"{it.alpha_beta:g} in {it.name}" for it in names)
        comment = f"EQD2, a/b (Gy): {comment}{', else ' * bool(comment)}{self.elsewhere_gy:g}"
        if len(comment) > 64:
            comment = f"EQD2; each voxel's a/b is in alpha-beta.{ending}"

        def header(scans: Sequence[DosedScan], description: str) -> DoseHeader:
            uids = [dose.plan_uid for scan in scans for dose in scan.doses if dose.plan_uid]
            frame = self.reference.identity.frame
            return DoseHeader(frame, uids, "EFFECTIVE", description, comment, identity)

        write_eqd2(
            draft / "eqd2",
            ending,
            study,
            grids.grid,
            grids.total_gy,
            header(self.scans, "EQD2, sum of the course"),
        )
        write_image(draft / f"alpha-beta.{ending}", grids.grid, grids.alpha_beta)
        for it, scan, gy in zip(self.fitted, self.scans, grids.scans_gy, strict=True):
            if self.outputs.each_dose and scan.doses:
                stem = draft / "doses" / f"{it.scan.label}-eqd2"
                write_eqd2(
                    stem, ending, study, grids.grid, gy, header([scan], f"EQD2 of {it.scan.label}")
                )
        if histograms := {it.result.region.name: it.result.histogram for it in self._given}:
            (draft / "dvh.csv").write_bytes(
                histograms_csv(histograms, _MOST_HISTOGRAM_GY - 1, "EQD2 (Gy)")
            )

    def _write_registrations(self, folder: Path) -> None:
        """Write each fit that is not poor as a DICOM registration, if both scans have a series."""
        folder.mkdir()
        for it in self.fitted:
            if it.fit and not it.is_poor and it.scan.series and self.reference.series:
                write_own_registration(
                    folder / f"{it.scan.label}-to-{self.reference.label}.dcm",
                    it.fit.deformation.field,
                    self.reference.series,
                    it.scan.series,
                    keep_patient=self.outputs.keep_patient,
                )

    def _figures(self) -> dict[str, Any]:
        return {
            "answer": self.answer._asdict(),
            "reference": self.reference.label,
            "structures": [pages.structure_json(it, self.judgement) for it in self.sums],
            "points": [sum_pages.point_json(it, self.judgement) for it in self.points],
            "totals": self.totals._asdict(),
            "scans": [_scan_json(it) for it in self.fitted],
            "doses": self._dose_titles(),
            "external": self.external._asdict(),
            "whole_course": self.judgement.lacking is None,
            "not_judged": self.judgement.not_judged,
            "notes": self.notes,
        }

    def _overview(self) -> Overview:
        tables = [sum_pages.with_marks(self.totals), self.fits_table]
        return Overview(
            self.answer.text, tables, self._histograms(), [self.answer.sureness, *self.reasons]
        )


def _scan_json(fitted: FittedScan) -> dict[str, Any]:
    deliveries = [dose.delivery for dose in fitted.scan.doses if dose.delivery]
    return {
        "label": fitted.scan.label,
        "kind": deliveries[-1].technique if deliveries else None,
        "fractions": sum(it.fractions for it in deliveries),
        "verdict": fitted.verdict and fitted.verdict._asdict(),
        "alignment": fitted.pairing and (fitted.placement.method or "given"),
        "transform": fitted.placement.matrix.tolist(),
        "fit": fitted.fit and str(fitted.fit.folder),
    }
