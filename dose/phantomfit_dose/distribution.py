"""A dose in space, whether computed from a plan or read from a grid."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.dicom.datasets import frame_of, open_dicom, parsing
from phantomfit_anatomy.readers.dicom.folders import DicomFiles
from phantomfit_anatomy.readers.dicom.patients import patient_of
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import read_header
from phantomfit_anatomy.readers.images.voxels import read_voxels
from phantomfit_anatomy.readers.structures import Structure
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.biology import REPAIR_HALF_TIME_H, Delivery, StatedDelivery
from phantomfit_dose.plan import DosePoint, Plan
from phantomfit_dose.readers.rtdose import DoseGrid, differences, read_grid
from phantomfit_dose.readers.rtplan import read_plan
from phantomfit_dose.readers.summation import Portion, Summation, find_delivery, read_summation
from phantomfit_dose.readers.treatment import plan_title, read_treatment
from phantomfit_dose.source_tables import SourceTables
from phantomfit_dose.tables_for_plan import tables_for
from phantomfit_dose.tg43 import Calculator

NOTHING_STATED = StatedDelivery()


@dataclass(frozen=True, eq=False)
class Dose:
    """A physical dose, with what is known of how it was given. Warnings gather in `file`.

    Attributes:
        at: Gives the whole delivery's dose (p,) in Gy at points (p, 3), or NaN where it is unknown.
        delivery: How it was given. It is None where that is not known, and `why_unknown` says why.
        origin: A phrase that says where the dose comes from.
        hot: The positions (n, 3) of the dwells in use, or of a grid's hottest voxels.
        plan: The plan that it was computed from, unless it is a grid.
        differences: For each of the planning system's histograms that excludes structures, the
            number of the included structure and the numbers of the excluded ones.
        points: The dose points of its plan.
        planned_fractions: How many fractions its plan has, which may be more than it holds.
        plan_uid: Its plan's UID. With `summation`, it tells which doses belong together.
        portion: The beams or setups that it holds, unless it holds whole fractions.
        digest: A hash that is equal for two files that hold the same dose.
        patient: The patient's ID, which is only compared with other files'.
        plan_title: Its plan's label and date, by which a page tells two plans apart.
    """

    file: InputFile
    at: Callable[[Array], Array]
    delivery: Delivery | None
    origin: str
    hot: Array
    frame: str | None = None
    prescription_gy: float | None = None
    plan: Plan | None = None
    differences: list[tuple[int, list[int]]] = field(default_factory=list)
    why_unknown: str = ""
    points: Sequence[DosePoint] = ()
    planned_fractions: int | None = None
    plan_uid: str | None = None
    summation: Summation | None = None
    portion: Portion | None = None
    digest: bytes = b""
    patient: str | None = field(default=None, repr=False)
    plan_title: str | None = None

    @property
    def is_external(self) -> bool:
        return self.delivery is not None and self.delivery.technique == "external"

    @property
    def why_no_eqd2(self) -> str | None:
        """A clause that says why the dose has no EQD2, or None if it has one."""
        if self.delivery is None:
            return f"how it was delivered is not known, because {self.why_unknown}"
        if not self.delivery.has_eqd2:
            return "it is from permanent seeds, whose effect depends on their decay"
        if self.portion:
            return f"it holds {self.portion}, and EQD2 depends on the whole of each fraction"
        return None

    @property
    def description(self) -> str:
        """A phrase that says what was delivered, and where the figures come from."""
        return f"{self.delivery or 'an unknown delivery'}, from {self.origin}"

    def eqd2(self, points: Array, alpha_beta: float) -> Array:
        """Compute EQD2 (p,) in Gy at points (p, 3). Raises `InputError` if the dose has none."""
        return self.to_eqd2(self.at(points), alpha_beta)

    def to_eqd2(self, gy: Array, alpha_beta: float) -> Array:
        """Convert physical doses in Gy to EQD2 for this delivery, or raise `InputError`."""
        if self.delivery is None or self.why_no_eqd2:
            raise self.file.error(f"has no EQD2: {self.why_no_eqd2}")
        return self.delivery.eqd2(gy, alpha_beta)

    def repeated(self, times: int) -> "Dose":
        """Return the dose that results from giving this one `times` times."""
        assert self.delivery is not None
        return self.in_fractions(times * self.delivery.fractions)

    def in_fractions(self, fractions: int) -> "Dose":
        """Return the dose of `fractions` fractions, each equal to one fraction of this dose."""
        assert self.delivery is not None
        times = fractions / self.delivery.fractions
        return replace(
            self,
            at=lambda points: times * self.at(points),
            delivery=self.delivery._replace(fractions=fractions),
            prescription_gy=self.prescription_gy and times * self.prescription_gy,
        )


def read_dose(
    file: InputFile,
    tables: SourceTables | None = None,
    stated: StatedDelivery = NOTHING_STATED,
    *,
    repair_half_time_h: float = REPAIR_HALF_TIME_H,
    structures: Sequence[Structure] = (),
    plan: InputFile | None = None,
) -> Dose:
    """Read an RTPLAN or an RTDOSE. Raises `InputError`.

    A plan, or a grid of one session, is given as often as the `stated` fractions say. Any other
    grid is taken to hold that many. What is not stated for a grid comes from its `plan`, which
    by default is looked for in its folder. The scan's `structures` may hold the catheters' paths.
    """
    if file.path.is_dir() or not is_dicom(file):
        raise file.error("is not a DICOM file: give an RTPLAN or an RTDOSE")
    with parsing(file):
        dataset = open_dicom(file)
        modality = dataset.get("Modality")
        if modality == "RTDOSE":
            dose = _gridded(file, dataset, stated, plan)
        elif modality == "RTPLAN":
            dose = _computed(read_plan(file, dataset, structures=structures), tables, stated)
            uid = frame_of(dataset, "SOPInstanceUID")
            dose = replace(dose, plan_uid=uid, plan_title=plan_title(dataset))
        else:
            known = modality in ("CT", "MR", "REG", "RTSTRUCT", "SEG")
            raise file.error(f"is {modality if known else 'no dose'}: give an RTPLAN or an RTDOSE")
        delivery = dose.delivery and dose.delivery._replace(repair_half_time_h=repair_half_time_h)
        return replace(dose, delivery=delivery, patient=patient_of(dataset))


def image_dose(
    file: InputFile, stated: StatedDelivery, repair_half_time_h: float = REPAIR_HALF_TIME_H
) -> Dose:
    """Read an image of physical dose in Gy. Only the user can say how it was delivered."""
    header = read_header(file)
    if header.layers != 1 or header.dtype.kind != "f" or min(header.grid.shape) < 2:
        raise file.error("is no dose: it must be a volume with one floating-point value a voxel")
    gy, image = read_voxels(header)[..., 0].astype(np.float32), header.grid
    if not (np.isfinite(gy).all() and gy.max() > 0 and gy.min() >= 0):
        raise file.error("is no dose: its values must be finite, not negative, and not all zero")
    step_mm = image.spacing[2]
    unit_steps = Grid(image.origin, image.axes / [1, 1, step_mm], image.shape)
    grid = DoseGrid(unit_steps, step_mm * np.arange(image.shape[2], dtype=float), gy)
    delivery = None
    if stated != NOTHING_STATED:
        technique = stated.technique or ("pdr" if stated.pulses else "unstated")
        pulses, interval_h = stated.pulses or (1, 0.0)
        delivery = Delivery(
            stated.fractions or 1, pulses, interval_h, technique, repair_half_time_h
        )
    return Dose(
        file,
        grid.at,
        delivery,
        "an image of the dose",
        grid.hottest(),
        why_unknown="an image does not say",
        digest=_digest(gy, image.origin),
    )


def planned_dose(plan: Plan, source: SourceTables) -> Dose:
    """Compute the dose of one fraction of a plan by TG-43."""
    calculator = Calculator(source)
    return Dose(
        plan.file,
        lambda points: calculator.dose(plan.dwells, points),
        plan.delivery,
        f"TG-43, with {source.description}",
        plan.dwells.positions[plan.seconds > 0],
        plan.frame,
        plan.prescription_gy,
        plan,
        points=plan.points,
        planned_fractions=plan.planned_fractions,
        digest=_digest(plan.dwells.positions, plan.dwells.exposures),
    )


def _computed(plan: Plan, tables: SourceTables | None, stated: StatedDelivery) -> Dose:
    """Compute a plan's dose for the stated number of fractions, which is one by default."""
    own = plan.delivery
    if stated.technique is None and stated.pulses:
        raise plan.file.error(
            f"is a plan, which states its own pulses: leave out {argument('pulses')}"
        )
    if stated.technique not in (None, own.technique) or stated.pulses not in (None, own[1:3]):
        raise plan.file.error(f"is a plan of {own}, so only its number of fractions can be stated")
    if stated.fractions is None and plan.planned_fractions > 1:
        plan.file.warn(
            f"is planned for {plan.planned_fractions} fractions, of which one is counted"
        )
    return planned_dose(plan, tables_for(plan, tables)).repeated(stated.fractions or 1)


def _gridded(
    file: InputFile, dataset: Dataset, stated: StatedDelivery, its_plan: InputFile | None
) -> Dose:
    """Read an RTDOSE, and work out its delivery from the file, its plan and what was stated."""
    grid, summation = read_grid(file, dataset), read_summation(dataset)
    if its_plan:
        beside: tuple[InputFile, Dataset] | None = its_plan, open_dicom(its_plan, pixels=False)
    else:
        beside = _plan_beside(file, summation, patient_of(dataset))
    treatment = read_treatment(beside[1]) if beside else None
    plan = _implant(*beside) if beside else None
    delivery, why_unknown, times = find_delivery(file, dataset, grid, treatment, stated)
    group, portion = summation.group_in(treatment), summation.portion(treatment)
    planned = group.fractions if group else None
    if portion:
        file.warn(f"holds the dose of {portion}, not of a whole plan")
    if group and treatment and len(treatment.groups) > 1:
        file.warn(f"holds one of its plan's {len(treatment.groups)} fraction groups")
    if delivery and delivery.has_eqd2 and planned and planned > 1 and not stated.fractions:
        if delivery.technique != "external" and not summation.is_one_session:
            delivery = delivery._replace(fractions=_fractions_held(grid, plan, planned, portion))
        if delivery.technique != "external" or summation.is_one_session:
            held = "one" if delivery.fractions == 1 else "all"
            file.warn(f"is taken to hold {held} of its plan's {planned} fractions")
    is_beam = delivery is not None and delivery.technique == "external"
    each_gy = plan.prescription_gy if plan and not portion else None
    return Dose(
        file,
        lambda points: times * grid.at(points),
        delivery,
        "the planning system's grid",
        grid.hottest(),
        frame_of(dataset),
        prescription_gy=delivery.fractions * each_gy if delivery and each_gy else None,
        differences=differences(dataset),
        why_unknown=why_unknown,
        points=plan.points if plan else (),
        planned_fractions=None if is_beam and stated.fractions else planned,
        plan_uid=summation.plan_uids[0] if len(summation.plan_uids) == 1 else None,
        summation=summation,
        portion=portion,
        digest=_digest(grid.gy, grid.grid.origin),
        plan_title=plan_title(beside[1]) if beside else None,
    )


def _plan_beside(
    file: InputFile, summation: Summation, patient: str | None
) -> tuple[InputFile, Dataset] | None:
    """Find the plan that a grid refers to, if exactly one such plan is in the grid's folder."""
    if len(summation.plan_uids) != 1 or not summation.plan_uids[0]:
        return None
    # The user did not name these files, so their warnings are not passed on.
    files = DicomFiles(InputFile(file.path.parent, file.root).children())
    found = {}
    for other in files.of("RTPLAN"):
        start = files.starts[other]
        is_same_patient = None in (patient, own := patient_of(start)) or own == patient
        if start.get("SOPInstanceUID") == summation.plan_uids[0] and is_same_patient:
            with parsing(other):
                found[other.path.read_bytes()] = other, open_dicom(other, pixels=False)
    # An anonymiser may have given several plans one UID.
    return next(iter(found.values())) if len(found) == 1 else None


def _implant(file: InputFile, dataset: Dataset) -> Plan | None:
    """Read a grid's plan as an implant, or return None if TG-43 cannot compute it."""
    try:
        with parsing(file):
            return read_plan(file, dataset)
    except InputError:  # It is not a plan that TG-43 can compute, and the grid does not need that.
        return None


def _fractions_held(
    grid: DoseGrid, plan: Plan | None, planned: int, portion: Portion | None
) -> int:
    """Find whether an implant's grid holds one fraction or all the `planned` ones.

    Planning systems differ in this, so the grid is compared with the TG-43 dose of one fraction.
    Where that is not possible, it is taken to hold them all.
    """
    if plan is None or portion:
        return planned
    points = plan.dwells.positions + np.random.default_rng(0).normal(0, 8, plan.dwells.axes.shape)
    try:
        ratios = grid.at(points) / planned_dose(plan, tables_for(plan, None)).at(points)
    except InputError:  # It is not iridium.
        return planned
    holds_one = np.isfinite(ratios).any() and np.nanmedian(ratios) < np.sqrt(planned)
    return 1 if holds_one else planned


def _digest(*arrays: np.ndarray) -> bytes:
    return hashlib.sha256(b"".join(it.tobytes() for it in arrays)).digest()
