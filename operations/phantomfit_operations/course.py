"""Takes a patient's whole course from the planning system's export to the accumulated dose."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from phantomfit_anatomy.alignment import named_method
from phantomfit_anatomy.case import DEFAULT_TETS, MAX_TETS, MIN_TETS
from phantomfit_anatomy.case.settings import SD_RANGE_MM
from phantomfit_anatomy.roles import Identity
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose import accumulation
from phantomfit_dose.accumulation import read_external
from phantomfit_dose.biology import MOST_FRACTIONS
from phantomfit_dose.combining import check_one_patient, check_repeats
from phantomfit_dose.intervals import has_intervals
from phantomfit_dose.judging import implant_fractions, judge
from phantomfit_operations.accumulate import USUAL_EXTERNAL, external_note, model_note
from phantomfit_operations.carrying import TANDEM_MM, tandem_gap_mm
from phantomfit_operations.choices import IMAGE_FORMATS
from phantomfit_operations.courses.course_file import CourseFile
from phantomfit_operations.courses.fitting import TITLES, FittedScan, Search, fit_scans
from phantomfit_operations.courses.locating import course_file_in, course_for
from phantomfit_operations.courses.result import Course, Outputs
from phantomfit_operations.courses.scans import CourseScan, ScanReader
from phantomfit_operations.courses.summing import regions_of, sum_region
from phantomfit_operations.courses.synthetic import NOTICE, write_demo
from phantomfit_operations.dose_settings import DoseSettings, read_tables
from phantomfit_operations.fits.folder import one_fit_at_a_time
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.progress import report
from phantomfit_operations.requests import File, require_at_most, require_positive
from phantomfit_operations.results import provenance_of
from phantomfit_operations.running import Runner
from phantomfit_reports.accumulation import INTERVALS
from phantomfit_reports.course_sum import answer_of

_USUAL_FOLDER = Path("phantomfit-course")
_DEMO_FOLDER = "synthetic-export"


@dataclass(frozen=True, kw_only=True)
class CourseSettings(DoseSettings):
    """Holds the arguments that `course` and `cohort` share. `CourseRequest` describes them."""

    reference: str | None = None
    external: str | int | None = None
    planned_fractions: int | None = None
    align: str | None = None
    budget: int | None = None
    seed: int | None = None
    workers: int | None = None
    tets: int = DEFAULT_TETS
    format: str = IMAGE_FORMATS[0]
    each_dose: bool = False
    registrations: bool = False
    keep_patient: bool = False
    use_images: bool = False
    contour_sd_mm: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_most(MOST_FRACTIONS, planned_fractions=self.planned_fractions)
        require_positive(budget=self.budget, workers=self.workers)
        if not MIN_TETS <= self.tets <= MAX_TETS:
            raise InputError(f"{argument('tets')} must be from {MIN_TETS} to {MAX_TETS}")
        named_method(self.align)
        least, most = SD_RANGE_MM
        if self.contour_sd_mm is not None and not least <= self.contour_sd_mm <= most:
            raise InputError(f"{argument('contour_sd_mm')} must be from {least:g} to {most:g}")
        if self.format not in IMAGE_FORMATS:
            raise InputError(
                f"unknown format {self.format!r}: choose from {', '.join(IMAGE_FORMATS)}"
            )
        if self.external is not None:
            read_external(self.external, argument("external"))


@dataclass(frozen=True)
class CourseRequest(CourseSettings):
    """Find a patient's scans and doses, fit each scan to one reference, and sum EQD2 there.

    What it finds is written to `course.toml`, which can be corrected and given in place of the
    export. The same call again resumes. It also takes the arguments of `DoseSettings`.

    It returns a `Course`. Its `answer` says whether the course meets EMBRACE II, `table()` gives
    each structure's EQD2 in Gy, and `eqd2` is the summed dose as a SimpleITK image.

    Args:
        export: A planning system's export, as a folder or a zip; or a course file.
        out: The output folder. The default is the course file's folder, or for an export
            `phantomfit-course`.
        reference: The label of the scan to sum on. The default is the last fraction.
        external: A uniform external beam as Gy/fractions, such as `"45/25"`, or 0 for none. The
            default is 45 Gy in 25 fractions, unless the course has the external beam's own dose.
        planned_fractions: The number of brachytherapy fractions in the whole course.
        align: How to align scans that no registration connects: `bones`, `images`, `applicator` or
            `organs`. The default is the first of those that both scans allow.
        budget: The number of simulations for each fit, as for `fit`.
        seed: The random seed of each fit. The default is 0.
        workers: How many simulations run at a time. The default is one for each core.
        tets: The least number of tetrahedra in each fit's mesh.
        format: The format of the images that are written: `nii.gz`, `nrrd` or `mha`.
        each_dose: Also write each scan's own EQD2, carried onto the reference.
        registrations: Also write each fit as a DICOM registration between the patient's series.
        keep_patient: Copy the patient's name and IDs into the DICOM files that are written.
        use_images: Also match the scans' images, and not only their contours.
        contour_sd_mm: The standard deviation of a drawn outline about the true one, in mm. The
            default is 1.
        demo: Sum a synthetic course, in place of an export.
        progress: Called with each `Progress`. Returning True cancels the operation.

    Example:
        `course("export.zip", out="results").answer.text`
    """

    export: File | None = None
    _: KW_ONLY
    demo: bool = False

    inputs = ("export",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.demo == (self.export is not None):
            raise InputError(f"give an export or a course file, or else {argument('demo', True)}")

    @property
    def folder(self) -> Path:
        """The output folder: `out`, or else the course file's folder, or else the default."""
        if self.out is not None:
            return Path(self.out)
        own = course_file_in(Path(self.export)) if self.export is not None else None
        return own.parent if own else _USUAL_FOLDER


def run_course(request: CourseRequest, runner: Runner) -> Course:
    """Sum the course, and save it in its folder."""
    folder = request.folder
    with one_fit_at_a_time(folder):
        course = sum_course(request, runner)
        report(request.progress, "Writing the summed dose and the page")
        return course.saved(folder)


def sum_course(request: CourseRequest, runner: Runner) -> Course:
    """Sum the course. This writes only the course file and the fits."""
    folder, tissues, progress = request.folder, request.tissues, request.progress
    given_tables = request.source_tables or request.source
    if request.export is None:
        report(progress, "Making up a course")
    export = (
        Path(request.export) if request.export is not None else write_demo(folder / _DEMO_FOLDER)
    )
    settings = {
        "reference": request.reference,
        "source_tables": Path(given_tables) if given_tables else None,
        "external": None if request.external is None else str(request.external),
        "planned_fractions": request.planned_fractions,
        "use_images": request.use_images or None,
        "contour_sd_mm": request.contour_sd_mm,
    }
    file, left_out = course_for(
        export, folder, tissues, settings, same_patient=request.same_patient
    )
    with Inputs() as inputs:
        reader = ScanReader(
            inputs,
            read_tables(given_tables or file.source_tables, inputs),
            request.repair_half_time,
        )
        scans = read_scans(file, reader, same_patient=request.same_patient)
        reference = _reference(scans, request.reference or file.reference)
        if not (regions := regions_of(reference, tissues)):
            raise InputError(f"{reference.label} has no structure that EMBRACE II has an aim for")
        tissues.check_names(
            None, [*TITLES.values(), *(it.name for s in scans for it in s.contents.structures)]
        )
        notes = [*dose_notes(scans), *file.notes]
        for note in notes:
            report(progress, note)
        search = Search(
            folder,
            runner,
            request.tets,
            request.budget,
            request.seed,
            request.workers,
            named_method(request.align),
            progress,
            request.use_images or file.use_images,
            request.contour_sd_mm or file.contour_sd_mm,
        )
        fitted = fit_scans(file.file, scans, reference, inputs, search)
    report(progress, f"Summing EQD2 on {reference.label}")
    dosed = [it.dosed(reference) for it in fitted]
    stated = file.external if request.external is None else request.external
    given = None if stated is None else read_external(stated, "external")
    external = accumulation.uniform_external(given, USUAL_EXTERNAL, dosed, regions[0].mask)
    sums = [sum_region(region, fitted, dosed, external) for region in regions]
    points = accumulation.point_totals(dosed, external, tissues)
    if any(it.is_poor for it in fitted):
        points = [it._replace(total=it.total._replace(accumulated=None)) for it in points]
    planned = request.planned_fractions or file.planned_fractions
    judgement = judge([it.result for it in sums], points, dosed, external, planned)
    assumption = None
    if given is None and external.gy:
        assumption = (
            f"The course has no external-beam dose, so a uniform {external.gy:g} Gy in"
            f" {external.fractions} fractions is assumed."
        )
    verdicts = [it.verdict.level for it in fitted if it.verdict]
    assumed = [*fit_notes(fitted), external_note(external, dosed), model_note(regions, dosed)]
    assumed += [INTERVALS] * has_intervals(dosed) + judgement.notes()
    if judgement.lacking is None:
        assumed.append(
            f"The {implant_fractions(dosed)} fraction(s) of brachytherapy are taken to be all"
            " that the course has."
        )
    others = (
        [NOTICE] * request.demo
        + fit_warnings(fitted)
        + _structure_warnings(scans, reference, request)
    )
    damaged = [f"{len(left_out)} damaged file(s) of the export are left out"] * bool(left_out)
    return Course(
        answer_of(sums, points, judgement, verdicts, assumption),
        sums,
        points,
        judgement,
        reference,
        fitted,
        dosed,
        external,
        tissues.alpha_beta_of("", Identity("organ")),
        Outputs(request.format, request.each_dose, request.registrations, request.keep_patient),
        notes + assumed,
        assumed,
        [*others, *left_out, *inputs.warnings],
        [*others, *damaged, *inputs.merged_page_warnings],
        provenance_of(request, inputs, request.seed or 0, {"reference": reference.label}),
    )


def read_scans(file: CourseFile, reader: ScanReader, *, same_patient: bool) -> list[CourseScan]:
    """Read a course's scans, and refuse doses that do not belong together."""
    linked = {file.reference, *(it.transform_to for it in file.scans)}
    scans = [reader.read(it) for it in file.scans if it.doses or it.label in linked]
    if not any(scan.doses for scan in scans):
        raise file.file.error("has no dose that was delivered")
    if not same_patient:
        doses = [dose for scan in scans for dose in scan.doses]
        check_one_patient([*(scan.contents for scan in scans), *doses])
    check_repeats([scan.doses for scan in scans])
    return scans


def dose_notes(scans: list[CourseScan]) -> list[str]:
    """Describe each dose of each scan in a sentence."""
    return [
        f"{scan.label}{f' (plan {dose.plan_title})' * bool(dose.plan_title)}: {dose.description}."
        for scan in scans
        for dose in scan.doses
    ]


def fit_notes(fitted: list[FittedScan]) -> list[str]:
    """Collect the notes on what was assumed in pairing each scan with the reference."""
    return [note for it in fitted if it.pairing for note in it.pairing.notes]


def fit_warnings(fitted: list[FittedScan]) -> list[str]:
    """Collect the pairings' warnings, and warn of crude alignments and misplaced tandems."""
    warnings = []
    for it in fitted:
        warnings += it.pairing.warnings if it.pairing else []
        if it.placement.method == "organs":
            warnings.append(
                f"{it.scan.label} has no registration, bones or images to be aligned by, so only"
                " the organs' centres were brought together"
            )
        gap = tandem_gap_mm(it.fit.deformation) if it.fit and not it.is_poor else None
        if gap is not None and gap > TANDEM_MM:
            warnings.append(
                f"the fit of {it.scan.label} takes one tandem to {gap:.1f} mm from the other, so"
                " the dose round it is misplaced"
            )
    return warnings


def _reference(scans: list[CourseScan], label: str) -> CourseScan:
    if (found := next((it for it in scans if it.label == label), None)) is None:
        labels = ", ".join(it.label for it in scans)
        raise InputError(f"{argument('reference', label)}: choose from {labels}")
    return found


def _structure_warnings(
    scans: list[CourseScan], reference: CourseScan, request: CourseRequest
) -> list[str]:
    """Warn of structures that the reference lacks, and of images that a registration lacks."""
    drawn = {role for scan in scans if scan.has_implant for role in scan.structures}
    warnings = [
        f"{reference.label} has no {title}, so no dose is summed there; another scan that has one"
        f" can be the {argument('reference')}"
        for role, title in TITLES.items()
        if role in drawn and role not in reference.structures
    ]
    if request.registrations and not all(scan.series for scan in scans):
        warnings.append("a DICOM registration needs both scans' images, so not every fit has one")
    return warnings
