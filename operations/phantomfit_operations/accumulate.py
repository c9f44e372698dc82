"""Adds the doses of several scans on one anatomy."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import write_files
from phantomfit_dose import accumulation
from phantomfit_dose.accumulation import Accumulated, DosedScan, External, PointTotal, read_external
from phantomfit_dose.biology import MOST_FRACTIONS
from phantomfit_dose.combining import check_one_patient, check_repeats
from phantomfit_dose.intervals import has_intervals
from phantomfit_dose.judging import Judgement, implant_fractions, judge
from phantomfit_dose.tissues import guess_notes
from phantomfit_operations import carrying
from phantomfit_operations.carrying import Side
from phantomfit_operations.dose_settings import (
    Deliveries,
    DoseReader,
    DoseSettings,
    stated_deliveries,
)
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.opening import as_fit
from phantomfit_operations.inputs import Inputs, Masks
from phantomfit_operations.progress import report
from phantomfit_operations.requests import File, Image, listed, paths, require_at_most
from phantomfit_operations.results import OperationResult, Overview, provenance_of
from phantomfit_reports import accumulation as pages
from phantomfit_reports.pages import Table
from phantomfit_reports.provenance import Provenance

USUAL_EXTERNAL = External(45.0, 25)


@dataclass(frozen=True)
class AccumulateRequest(DoseSettings):
    """Carry each dose's EQD2 onto one anatomy, and compare the sum with plain addition.

    It returns an `Accumulation`, whose `table()` gives each structure's total EQD2 in Gy. It also
    takes the arguments of `DoseSettings`.

    Args:
        fits: One or several fits, each a `Fit` or its output folder. They must share one scan.
        source_dose: RTPLANs or RTDOSEs of the fits' sources. If several fits carry these doses onto
            the target, give one for each fit, in the same order.
        target_dose: RTPLANs or RTDOSEs of the fits' targets. If several fits carry these doses onto
            the source, give one for each fit, in the same order.
        onto: The shared scan, on which the doses are summed: `target` or `source`.
        external: A uniform external beam as Gy/fractions, such as `"45/25"`, or 0 for none. The
            default is 45 Gy in 25 fractions, unless the external beam's own RTDOSE is among the
            doses.
        structures: Further structures of the shared scan, such as a GTV, as `dose` takes them.
        planned_fractions: The number of brachytherapy fractions in the whole course.
        delivery: How a dose was given if its plan does not say, by the dose's file, as in
            `{"RD.dcm": "external/25"}`.
        trial: The number of the trial to use, as in `open_fit`. It needs exactly one fit.
        study: The id of each study to use, if the folder or the database holds several.
        refined: Whether to use the trials' refinements. By default each is used if it exists.
        out: A folder to save the page in.
        progress: Called with each `Progress`. Returning True cancels the operation.

    Example:
        `accumulate("results", source_dose="RP1.dcm", target_dose="RP2.dcm").table()`
    """

    fits: Fit | File | Sequence[Fit | File] | None = None
    _: KW_ONLY
    source_dose: File | Sequence[File] | None = None
    target_dose: File | Sequence[File] | None = None
    onto: str = "target"
    external: str | int | None = None
    structures: File | Image | Masks | None = None
    planned_fractions: int | None = None
    delivery: Deliveries = None
    trial: int | None = None
    study: int | Sequence[int] | None = None
    refined: bool | None = None

    inputs = ("fits", "source_dose", "target_dose", "structures", "delivery")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.onto.lower() not in ("target", "source"):
            raise InputError(f"{argument('onto')} must be target or source, not {self.onto!r}")
        require_at_most(MOST_FRACTIONS, planned_fractions=self.planned_fractions)
        if not self.groups() and not (self.own_doses and self.structures is not None):
            raise InputError(
                "name a fit's folder; or, for doses of one scan, give"
                f" {argument(f'{self.side}_dose')} and {argument('structures')}"
            )
        if self.trial is not None and len(self.groups()) != 1:
            raise InputError(f"{argument('trial')} needs exactly one fit")

    @property
    def side(self) -> Side:
        """The shared scan, which is `onto` in lower case."""
        return "source" if self.onto.lower() == "source" else "target"

    @property
    def own_doses(self) -> list[Path]:
        """The doses of the shared scan."""
        return paths(getattr(self, f"{self.side}_dose"))

    def groups(self) -> dict[tuple[Fit | File | None, int | None], list[Path]]:
        """Group the doses by the fit that carries them. Each key is a fit and its study's id."""
        fits: list[Fit | File] = listed(self.fits)
        studies: list[int] = listed(self.study)
        if len(fits) > 1 and studies:
            raise InputError(f"{argument('study')} goes with one folder, or with none")
        wanted: list[tuple[Fit | File | None, int | None]] = [(fit, None) for fit in fits]
        if studies:
            wanted = [(fits[0] if fits else None, study) for study in studies]
        other = "target_dose" if self.side == "source" else "source_dose"
        return carrying.dose_groups(wanted, paths(getattr(self, other)), other)


@dataclass(eq=False, repr=False)
class Accumulation(OperationResult):
    """Holds each structure's total EQD2, beside the plain addition of each dose's own figures.

    Attributes:
        notes: What was added, and what was assumed.
        page_warnings: The warnings with each file's role in place of its name.
    """

    results: list[Accumulated]
    points: list[PointTotal]
    judgement: Judgement
    scans: list[DosedScan]
    external: External
    onto: Side
    fits: list[Fit]
    notes: list[str]
    warnings: list[str]
    page_warnings: list[str]
    provenance: Provenance

    @property
    def totals(self) -> Table:
        """The figures as a page shows them."""
        return pages.accumulated_table(self.results, self.points, self.judgement)

    @property
    def limits(self) -> str | None:
        """The page's paragraph on what fits cannot know, or None if no fit was used."""
        return pages.LIMITS if self.fits else None

    def table(self) -> list[dict[str, Any]]:
        """Give a row for each structure and figure, and for each point."""
        return pages.accumulated_rows(self.results, self.points, self.judgement)

    def save(self, folder: File) -> dict[str, Path]:
        pictures = pages.sum_pictures(self.results, self.scans, self.external)
        maps = carrying.uncertainty_pictures({f"fit {n}": it for n, it in enumerate(self.fits, 1)})
        page = pages.accumulation_page(
            self.totals,
            pictures,
            self.notes,
            self.page_warnings,
            self.provenance,
            self.limits,
            maps,
        )
        return write_files(Path(folder), {pages.PAGE: page.encode()})

    def _figures(self) -> dict[str, Any]:
        return {
            "onto": self.onto,
            "refined": bool(self.fits) and all(fit.refined for fit in self.fits),
            "external": self.external._asdict(),
            "structures": [pages.accumulated_json(it, self.judgement) for it in self.results],
            "points": [pages.point_json(it, self.judgement) for it in self.points],
            "whole_course": self.judgement.lacking is None,
            "not_judged": self.judgement.not_judged,
            "notes": self.notes,
        }

    def _overview(self) -> Overview:
        _, isodoses = pages.sum_pictures(self.results, self.scans, self.external)
        return Overview("Total EQD2, in Gy", [pages.with_marks(self.totals)], isodoses, self.notes)


def run_accumulate(request: AccumulateRequest) -> Accumulation:
    """Sum the request's doses as EQD2 on the shared scan, and judge them by EMBRACE II."""
    onto, tissues, groups = request.side, request.tissues, request.groups()
    given = (
        None if request.external is None else read_external(request.external, argument("external"))
    )
    all_doses = [*request.own_doses, *(path for own in groups.values() for path in own)]
    deliveries = stated_deliveries(request.delivery, all_doses)
    with Inputs() as inputs:
        reader = DoseReader(inputs, request.tables(inputs), deliveries, request.repair_half_time)
        fits = [as_fit(fit, request.trial, study, request.refined) for fit, study in groups]
        contents = None
        if request.structures is not None:
            contents = read_contents(inputs.open("The structures", request.structures))
        regions = carrying.common_regions([fit.deformation for fit in fits], onto, tissues)
        tissues.check_names(contents, [it.name for it in regions])
        own = reader.read(
            request.own_doses, f"on the {onto}", contents.structures if contents else ()
        )
        carried = [
            reader.read(it, f"carried by fit {n}") for n, it in enumerate(groups.values(), 1)
        ]
        if not request.same_patient:
            check_one_patient([*reader.doses, *filter(None, [contents])])
        carrying.check_one_frame(own)
        if fits:
            carrying.check_doses(fits[0].deformation, onto, own)
        scans, notes, fit_warnings = [], reader.notes, list[str]()
        for number, (fit, doses) in enumerate(zip(fits, carried, strict=True), 1):
            report(request.progress, f"Computing the field of fit {number}")
            scans.append(carrying.carried_scan(fit, onto, doses))
            said, warned = carrying.fit_notes(number, fit)
            notes += said
            fit_warnings += warned
            inputs.records[f"Fit {number}"] = fit.record
        if contents:
            regions += carrying.further_regions(own[0] if own else None, contents, regions, tissues)
    if own:
        scans.append(DosedScan(own, {region.name: region.mask for region in regions}))
    check_repeats([scan.doses for scan in scans])
    target = max(regions, key=lambda it: it.identity.kind == "target")
    external = accumulation.uniform_external(given, USUAL_EXTERNAL, scans, target.mask)
    results = []
    for region in regions:
        report(request.progress, f"Summing the dose in {region.name}")
        results.append(accumulation.accumulate(region, scans, external))
    points = accumulation.point_totals(scans, external, tissues)
    judgement = judge(results, points, scans, external, request.planned_fractions)
    notes += [external_note(external, scans), model_note(regions, scans)]
    notes += guess_notes((it.name, it.identity) for it in regions)
    notes += contents.file.notes if contents else []
    notes += [pages.INTERVALS] * has_intervals(scans)
    if judgement.lacking is None:
        notes.append(
            f"The {implant_fractions(scans)} fraction(s) of brachytherapy are taken to be all that"
            " the course has."
        )
    return Accumulation(
        results,
        points,
        judgement,
        scans,
        external,
        onto,
        fits,
        notes + judgement.notes(),
        inputs.warnings + fit_warnings,
        inputs.page_warnings + fit_warnings,
        provenance_of(request, inputs),
    ).saved(request.out)


def external_note(external: External, scans: Sequence[DosedScan]) -> str:
    """Say in a sentence which uniform external beam is added, if any."""
    if external.gy:
        return (
            f"External beam: {external.gy:g} Gy in {external.fractions} fractions, taken to be"
            " uniform."
        )
    has_grid = any(dose.is_external for scan in scans for dose in scan.doses)
    if has_grid:
        return "The external beam's own dose is used, and no uniform beam is added."
    return "No external beam is added."


def model_note(regions: Sequence[accumulation.Region], scans: Sequence[DosedScan]) -> str:
    """Say which α/β each structure has and, for PDR, which half-time of repair is used."""
    names: dict[float, list[str]] = {}
    for region in regions:
        names.setdefault(region.alpha_beta, []).append(region.name)
    note = "α/β is " + "; ".join(f"{gy:g} Gy for {', '.join(own)}" for gy, own in names.items())
    deliveries = (dose.delivery for scan in scans for dose in scan.doses)
    if pulsed := next((it for it in deliveries if it and it.pulses > 1), None):
        note += f". Repair between pulses has a half-time of {pulsed.repair_half_time_h:g} h"
    return f"{note}."
