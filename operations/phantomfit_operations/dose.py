"""Computes a plan's dose or reads a dose grid, and gives its point doses and histograms."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import write_files
from phantomfit_dose import biology
from phantomfit_dose.combining import check_one_patient
from phantomfit_dose.distribution import Dose, image_dose, read_dose
from phantomfit_dose.evaluation import (
    PointDose,
    StructureDose,
    point_doses,
    structure_doses,
    structure_json,
)
from phantomfit_dose.histograms import FIGURES as FIGURES
from phantomfit_dose.tissues import guess_notes
from phantomfit_operations.dose_settings import Deliveries, DoseSettings, stated_deliveries
from phantomfit_operations.inputs import Inputs, Masks
from phantomfit_operations.progress import report
from phantomfit_operations.requests import File, Image, Pairs, listed, pair_list, require_at_most
from phantomfit_operations.results import OperationResult, Overview, provenance_of
from phantomfit_reports.provenance import Provenance


@dataclass(frozen=True)
class DoseRequest(DoseSettings):
    """Compute a plan's dose by TG-43, or read a dose grid, and give its figures.

    It returns a `DoseResult`, whose `table()` gives each structure's dose-volume figures, with
    doses in Gy. It also takes the arguments of `DoseSettings`.

    Args:
        path: An RTPLAN or an RTDOSE, or a SimpleITK image of physical dose in Gy.
        structures: An RTSTRUCT or any other file of structures, a SimpleITK label map, or a mapping
            from structures' names to SimpleITK masks.
        without: Structures to evaluate a second time with another structure cut out of them, as in
            `{"Prostate": "Urethra"}`.
        prescription: The dose in Gy that V100 refers to. The default is the plan's.
        delivery: How the dose was given, if its plan does not say, such as `"external/25"`. It
            takes the place of `fractions` and `pulses`.
        fractions: For a plan, how many times it is given. For a grid, how many fractions it holds.
        pulses: The number of pulses in each fraction of a PDR grid.
        pulse_interval: The time between those pulses, in hours.
        out: A folder to save the page, the isodoses and the histograms in.
        progress: Called with each `Progress`. Returning True cancels the operation.

    Example:
        `dose("RP.dcm", structures="RS.dcm").table()`
    """

    path: File | Image
    structures: File | Image | Masks | None = None
    _: KW_ONLY
    without: Pairs = None
    prescription: float | None = None
    delivery: Deliveries = None
    fractions: int | None = None
    pulses: int | None = None
    pulse_interval: float = 1.0

    inputs = ("path", "structures", "delivery")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_most(1000, prescription=self.prescription)
        require_at_most(biology.MOST_FRACTIONS, fractions=self.fractions)
        require_at_most(biology.MOST_PULSES, pulses=self.pulses)
        require_at_most(biology.LONGEST_INTERVAL_H, pulse_interval=self.pulse_interval)
        if self.without and self.structures is None:
            raise InputError(f"{argument('without')} needs {argument('structures')}")
        if self.delivery and (self.fractions or self.pulses):
            raise InputError(
                f"give {argument('delivery')}, or {argument('fractions')} and"
                f" {argument('pulses')}, but not both"
            )

    @property
    def differences(self) -> list[tuple[str, str]]:
        """The argument `without` as pairs of names: a structure, and the part to cut out."""
        pairs = pair_list("without", self.without, "A=B, such as Prostate=Urethra")
        return [(whole, str(part)) for whole, parts in pairs for part in listed(parts)]


@dataclass(eq=False, repr=False)
class DoseResult(OperationResult):
    """Holds one dose, with its point doses and each structure's figures.

    Attributes:
        dose: Its `at(points)` gives the physical dose in Gy at any points (n, 3).
        notes: What was guessed or left out.
    """

    dose: Dose
    points: Sequence[PointDose]
    structures: Sequence[StructureDose]
    notes: list[str]
    warnings: list[str]
    page_warnings: list[str]
    provenance: Provenance

    def table(self) -> list[dict[str, Any]]:
        """Give a row for each structure. Columns such as `eqd2_D90` hold EQD2 in Gy."""
        rows = [structure_json(self.dose, it) for it in self.structures]
        for row in rows:
            eqd2 = row.pop("eqd2") or {}
            row.update({f"eqd2_{figure}": eqd2.get(figure) for figure in FIGURES})
        return rows

    def save(self, folder: File) -> dict[str, Path]:
        from phantomfit_reports.dose import FILES, dose_files

        files = dose_files(
            self.dose, self.points, self.structures, self.notes, self.page_warnings, self.provenance
        )
        return write_files(Path(folder), files, FILES)

    def _figures(self) -> dict[str, Any]:
        dose, delivery = self.dose, self.dose.delivery
        return {
            "origin": dose.origin,
            **(delivery._asdict() if delivery else dict.fromkeys(biology.Delivery._fields)),
            "prescription_gy": dose.prescription_gy,
            "points": [point._asdict() for point in self.points],
            "structures": [structure_json(dose, it) for it in self.structures],
            "notes": self.notes,
        }

    def _overview(self) -> Overview:
        from phantomfit_reports import dose as pages

        dose, structures = self.dose, self.structures
        tables = [pages.points_table(self.points), pages.physical_table(dose, structures)]
        heading = f"Physical dose of {dose.description}, in Gy"
        return Overview(heading, tables, pages.isodoses_of(dose, structures), self.notes)


def run_dose(request: DoseRequest) -> DoseResult:
    """Read or compute the request's dose, and evaluate it at its points and in its structures."""
    differences, tissues = request.differences, request.tissues
    with Inputs() as inputs:
        file, tables = inputs.open("The dose", request.path), request.tables(inputs)
        stated = stated_deliveries(request.delivery, [file.path])[file.path]
        if not request.delivery:
            pulses = (request.pulses, request.pulse_interval) if request.pulses else None
            stated = stated._replace(fractions=request.fractions, pulses=pulses)
        contents = None
        if request.structures is not None:
            contents = read_contents(inputs.open("The structures", request.structures))
        tissues.check_names(contents)
        if isinstance(request.path, Image):
            dose = image_dose(file, stated, request.repair_half_time)
        else:
            dose = read_dose(
                file,
                tables,
                stated,
                repair_half_time_h=request.repair_half_time,
                structures=contents.structures if contents else (),
            )
        dose = replace(dose, prescription_gy=request.prescription or dose.prescription_gy)
        inputs.name_plan("The dose", dose.plan_title)
        if tables and not dose.plan:
            file.warn(f"is a dose grid, so {argument('source_tables')} is not used")
        points, counted, notes = point_doses(dose), [], []
        if contents:
            if not request.same_patient:
                check_one_patient([dose, contents])
            report(request.progress, "Computing the dose in each structure")
            counted = structure_doses(dose, contents, tissues, differences)
            notes = [*guess_notes((it.name, it.identity) for it in counted), *contents.file.notes]
            if dose.why_no_eqd2:
                advice = f". State it with {argument('delivery')}, such as external/25"
                file.warn(f"has no EQD2: {dose.why_no_eqd2}{advice * (dose.delivery is None)}")
    provenance = provenance_of(request, inputs, more={"delivery": str(dose.delivery or "unknown")})
    result = DoseResult(
        dose, points, counted, notes, inputs.warnings, inputs.page_warnings, provenance
    )
    return result.saved(request.out)
