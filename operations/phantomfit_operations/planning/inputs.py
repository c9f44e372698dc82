"""Reads the implant that `plan` or `tune` is asked to plan."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import NamedTuple

from phantomfit_anatomy.readers.dicom.patients import patient_of
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.accumulation import DosedScan, read_external
from phantomfit_dose.combining import check_one_patient, check_repeats
from phantomfit_dose.distribution import Dose
from phantomfit_dose.evaluation import point_doses
from phantomfit_dose.planning import synthetic
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.protocols.reading import BUILT_IN, read_protocol
from phantomfit_dose.planning.reading import Choices, implant_dose, read_implant
from phantomfit_dose.readers.treatment import plan_title
from phantomfit_dose.source_tables import SourceTables
from phantomfit_operations import carrying
from phantomfit_operations.dose_settings import DoseSettings
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.inputs import Inputs, Masks
from phantomfit_operations.progress import Progress, report
from phantomfit_operations.requests import File, Image, Pairs, listed, pair_list, require_positive

_MOST_FRACTIONS, _MOST_GY = 50, 200


@dataclass(frozen=True)
class ImplantRequest(DoseSettings):
    """Holds the arguments that say what is to be planned. `PlanRequest` describes them."""

    rtplan: File | None = None
    rtstruct: File | Image | Masks | None = None
    _: KW_ONLY
    protocol: File | None = None
    prescription: float | None = None
    fractions: int | None = None
    external: str | int | None = None
    structure: Pairs = None
    seed: int | None = None
    keep_patient: bool = False
    demo: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.rtplan is not None) if self.demo else (None in (self.rtplan, self.rtstruct)):
            raise InputError(f"give an RTPLAN and its RTSTRUCT, or else {argument('demo', True)}")
        if self.protocol is None and not self.demo:
            raise InputError(f"give {argument('protocol')}: prostate, embrace-ii or a file")
        require_positive(prescription=self.prescription, fractions=self.fractions)
        if (self.prescription or 0) > _MOST_GY:
            raise InputError(
                f"{argument('prescription')} is in Gy of one fraction, and at most {_MOST_GY}"
            )
        if (self.fractions or 0) > _MOST_FRACTIONS:
            raise InputError(f"{argument('fractions')} must be at most {_MOST_FRACTIONS}")
        if (self.seed or 0) < 0:
            raise InputError(f"{argument('seed')} must not be negative")

    @property
    def structure_names(self) -> dict[str, list[str]]:
        """The names of the structures that the user chose for each of the protocol's keys."""
        names: dict[str, list[str]] = {}
        for key, own in pair_list("structure", self.structure, "KEY=NAME, such as prostate=PTV"):
            names.setdefault(key.lower().replace("_", "-"), []).extend(map(str, listed(own)))
        return names


class Earlier(NamedTuple):
    """Holds the doses so far, each on its own scan, and the fits of those to the planned scan."""

    scans: Sequence[DosedScan] = ()
    fits: Sequence[Fit] = ()
    doses: Sequence[Dose] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


NOTHING_EARLIER = Earlier()


@dataclass(frozen=True, eq=False)
class ReadImplant:
    """Holds an implant, with the notes and warnings from reading it.

    Attributes:
        notes: What is planned.
        synthetic_files: The content of a synthetic implant's files, by name.
    """

    implant: Implant
    notes: list[str]
    warnings: list[str]
    page_warnings: list[str]
    synthetic_files: dict[str, bytes]


def read_request(
    request: ImplantRequest,
    inputs: Inputs,
    tables: SourceTables | None,
    earlier: Earlier = NOTHING_EARLIER,
) -> ReadImplant:
    """Read the implant, and report its warnings. A demo's implant is made from the seed."""
    protocol = read_protocol(name := str(request.protocol or "prostate"))
    if name.lower() not in BUILT_IN and Path(name).is_file():
        inputs.open("The protocol", name)
    choices = Choices(
        tables,
        request.prescription,
        request.fractions,
        None if request.external is None else read_external(request.external, argument("external")),
        earlier.scans,
        request.structure_names,
        request.tissues,
        request.repair_half_time,
    )
    made = {}
    if request.rtplan is None or request.rtstruct is None:
        site: synthetic.Site = "cervix" if protocol.in_eqd2 else "prostate"
        both = synthetic.write_implant(inputs.scratch / "synthetic", site, request.seed or 0)
        made = {f"synthetic/{path.name}": path.read_bytes() for path in both}
        file = inputs.open("The plan", InputFile.at(both[0], inputs.scratch))
        drawn = inputs.open("The structures", InputFile.at(both[1], inputs.scratch))
    else:
        file = inputs.open("The plan", request.rtplan)
        drawn = inputs.open("The structures", request.rtstruct)
    contents = read_contents(drawn)
    implant = read_implant(file, contents, protocol, choices)
    inputs.name_plan("The plan", plan_title(implant.template))
    own = replace(implant_dose(implant.plan, implant.tables), patient=patient_of(implant.template))
    if not request.same_patient:
        check_one_patient([own, contents, *earlier.doses])
    check_repeats([*(scan.doses for scan in earlier.scans), [own]])
    for fit in earlier.fits:
        carrying.check_doses(fit.deformation, "target", [own])
    if implant.clinical is not None:
        point_doses(own)
    others = [synthetic.NOTICE] * synthetic.is_synthetic(implant.template) + [*earlier.warnings]
    for warning in inputs.warnings + others:
        report(request.progress, Progress(warning, kind="warning"))
    notes = [*_described(implant), *contents.file.notes, *earlier.notes]
    return ReadImplant(
        implant, notes, inputs.warnings + others, inputs.page_warnings + others, made
    )


def _described(implant: Implant) -> list[str]:
    """Describe the protocol, the structures, the dose scale and the active dwells in sentences."""
    course, plan = implant.course, implant.plan
    matched = ", ".join(f"{part.name} as the {part.rule.key}" for part in implant.parts)
    if course.in_eqd2:
        beam = f"{course.external.gy:g} Gy in {course.external.fractions} fractions, as uniform"
        doses = (
            f"Doses are total EQD2 of {course.delivery}, with"
            f" {f'external beam of {beam}' if course.external.gy else 'no uniform external beam'}."
            f" 100% is {implant.reference_gy:.3g} Gy a fraction."
        )
    else:
        doses = f"Doses are of one fraction, and 100% is {implant.reference_gy:g} Gy."
    return [
        f"Protocol: {implant.protocol.title}.",
        f"It takes {matched}.",
        doses,
        f"{len(implant.active)} of {len(plan.seconds)} dwell positions are active. Dose is by"
        f" TG-43, with {implant.tables.description}.",
    ]
