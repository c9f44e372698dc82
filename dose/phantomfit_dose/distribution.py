"""A dose in space, whether computed from a plan or read from a grid."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.dicom.datasets import frame_of, open_dicom, parsing
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_common.errors import InputError
from phantomfit_dose.biology import Delivery
from phantomfit_dose.plan import Plan
from phantomfit_dose.readers.rtdose import differences, read_grid
from phantomfit_dose.readers.rtplan import read_plan
from phantomfit_dose.source_choice import source_for
from phantomfit_dose.sources import Source
from phantomfit_dose.sources.tables import read_source
from phantomfit_dose.tg43 import Calculator


@dataclass(frozen=True, eq=False)
class Dose:
    """`at` gives physical Gy (p,) at points (p, 3), of the whole `delivery`; NaN where unknown.

    `origin` says how it was got. `hot` (n, 3) are the dwells in use, or a grid's hottest voxels.
    `plan` is the one that it was computed from. Warnings gather in `file`. `differences` names
    structures that the planning system counted without others.
    """

    file: InputFile
    at: Callable[[Array], Array]
    delivery: Delivery
    origin: str
    hot: Array
    frame: str | None = None
    prescription_gy: float | None = None
    plan: Plan | None = None
    differences: list[tuple[int, list[int]]] = field(default_factory=list)

    def eqd2(self, points: Array, alpha_beta: float) -> Array:
        return self.delivery.eqd2(self.at(points), alpha_beta)


def read_tables(folder: Path | None) -> Source | None:
    return None if folder is None else read_source(InputFile.at(folder))


def read_dose(
    file: InputFile,
    tables: Source | None = None,
    *,
    fractions: int | None = None,
    pulses: tuple[int, float] | None = None,
) -> Dose:
    """An RTPLAN or RTDOSE. Raises `InputError`.

    With `fractions`, a plan is given that often, and a grid is taken to hold that many. `pulses`
    are a grid's number of pulses in a fraction, and the hours between them. What is not given for
    a grid comes from its plan, if that lies beside it.
    """
    if file.path.is_dir() or not is_dicom(file):
        raise file.error("is no DICOM file: give an RTPLAN or an RTDOSE")
    with parsing(file):
        dataset = open_dicom(file)
        modality = dataset.get("Modality")
        if modality == "RTDOSE":
            return _gridded(file, dataset, fractions, pulses)
        if modality != "RTPLAN":
            known = modality in ("CT", "MR", "REG", "RTSTRUCT", "SEG")
            raise file.error(f"is {modality if known else 'no dose'}: give an RTPLAN or an RTDOSE")
        plan = read_plan(file, dataset)
    if pulses is not None:
        raise file.error("is a plan, which states its own pulses: leave out --pulses")
    if fractions is None and plan.planned_fractions > 1:
        file.warn(f"is planned for {plan.planned_fractions} fractions, of which one is counted")
    return planned_dose(plan, source_for(plan, tables), fractions or 1)


def planned_dose(plan: Plan, source: Source, fractions: int = 1) -> Dose:
    calculator = Calculator(source)
    return Dose(
        plan.file,
        lambda points: fractions * calculator.dose(plan.dwells, points),
        plan.delivery._replace(fractions=fractions),
        f"TG-43, with {source.description}",
        plan.dwells.positions[plan.seconds > 0],
        plan.frame,
        plan.prescription_gy and fractions * plan.prescription_gy,
        plan,
    )


def _gridded(
    file: InputFile, dataset: Dataset, fractions: int | None, pulses: tuple[int, float] | None
) -> Dose:
    grid, plan = read_grid(file, dataset), _plan_beside(file, dataset)
    origin = "the planning system's grid"
    dose = Dose(file, grid.at, Delivery(), origin, grid.hottest(), frame_of(dataset))
    if plan is None and fractions is None and pulses is None:
        file.warn("no brachytherapy plan of its own lies beside it, so EQD2 is of one HDR fraction")
    if fractions is None:
        whole = str(dataset.get("DoseSummationType")).upper() in ("PLAN", "FRACTION", "BRACHY")
        fractions = _fractions_held(dose, plan, whole=whole) if plan else 1
    count, interval_h = pulses or (plan.delivery if plan else Delivery())[1:]
    return replace(
        dose,
        delivery=Delivery(fractions, count, interval_h),
        prescription_gy=fractions * plan.prescription_gy if plan and plan.prescription_gy else None,
        differences=differences(dataset),
    )


def _plan_beside(file: InputFile, dataset: Dataset) -> Plan | None:
    wanted = [
        it.get("ReferencedSOPInstanceUID") for it in dataset.get("ReferencedRTPlanSequence") or []
    ]
    if len(wanted) != 1:
        return None
    for other in InputFile(file.path.parent, file.root).children():
        try:
            with parsing(other):
                header = open_dicom(other, pixels=False) if is_dicom(other) else Dataset()
                if header.get("Modality") == "RTPLAN" and header.SOPInstanceUID == wanted[0]:
                    return read_plan(other, header)
        except InputError:
            continue  # The user did not name this file.
    return None


def _fractions_held(dose: Dose, plan: Plan, *, whole: bool) -> int:
    """Planners differ in whether a plan's grid holds one fraction or all, so it is measured."""
    planned = plan.planned_fractions
    if planned == 1:
        return 1
    points = plan.dwells.positions + np.random.default_rng(0).normal(0, 8, plan.dwells.axes.shape)
    try:
        ratios = dose.at(points) / planned_dose(plan, source_for(plan, None)).at(points)
    except InputError:  # It is not iridium.
        ratios = np.array([np.nan])
    if np.isfinite(ratios).any():
        whole = bool(np.nanmedian(ratios) > np.sqrt(planned))
    dose.file.warn(
        f"is taken to hold {'all' if whole else 'one'} of its plan's {planned} fractions"
    )
    return planned if whole else 1
