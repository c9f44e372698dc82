"""An implant, from the files and flags that the user gave."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from phantomfit.accumulating import DoseReader, fit_notes
from phantomfit.fitting.stored_trial import StoredTrial
from phantomfit_anatomy.readers.dicom.patients import patient_of
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_anatomy.writers.page import unnamed
from phantomfit_common.errors import InputError
from phantomfit_dose.accumulation import DosedScan, read_external
from phantomfit_dose.biology import REPAIR_HALF_TIME_H, StatedDelivery
from phantomfit_dose.combining import check_one_patient, check_repeats
from phantomfit_dose.distribution import read_tables
from phantomfit_dose.evaluation import point_doses
from phantomfit_dose.planning import synthetic
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.protocols.reading import read_protocol
from phantomfit_dose.planning.reading import Choices, implant_dose, read_implant
from phantomfit_dose.tissues import Tissues
from phantomfit_phantom import doses


class Request(NamedTuple):
    """The arguments and flags that say what is to be planned."""

    rtplan: Path | None
    rtstruct: Path | None
    protocol: str | None
    prescription: float | None
    fractions: int | None
    external: str | None
    source: Path | None
    structure: Sequence[str] | None
    tissues: Tissues = Tissues()
    repair_half_time: float = REPAIR_HALF_TIME_H
    same_patient: bool = False


class Earlier(NamedTuple):
    """Doses that were given on a fit's source, whose target is the scan that is planned."""

    fit: StoredTrial
    paths: Sequence[Path]


@dataclass(frozen=True, eq=False)
class Inputs:
    """`files` has them by what a page calls them. `notes` say what is planned."""

    implant: Implant
    files: dict[str, InputFile]
    notes: list[str]
    doubts: list[str]
    synthetic_files: dict[str, bytes]

    @property
    def warnings(self) -> list[str]:
        own = (warning for file in self.files.values() for warning in file.warnings)
        return [*dict.fromkeys(own), *self.doubts]

    @property
    def page_warnings(self) -> list[str]:
        return [it for role, file in self.files.items() for it in unnamed(file, role)] + self.doubts


def _structure_names(texts: Sequence[str] | None) -> dict[str, list[str]]:
    """From texts of the form KEY=NAME. A key that is repeated has several structures."""
    names: dict[str, list[str]] = {}
    for text in texts or ():
        key, _, name = (part.strip() for part in text.partition("="))
        if not (key and name):
            raise InputError(f"--structure {text}: write it as KEY=NAME, such as prostate=PTV")
        names.setdefault(key.lower().replace("_", "-"), []).append(name)
    return names


def read_inputs(
    request: Request,
    seed: int,
    earlier: Sequence[Earlier] = (),
    deliveries: Mapping[Path, StatedDelivery] | None = None,
    *,
    refined: bool = False,
) -> Inputs:
    """A request without files gets a synthetic implant, made from `seed`."""
    protocol = read_protocol(request.protocol or "prostate")
    choices = Choices(
        read_tables(request.source),
        request.prescription,
        request.fractions,
        None if request.external is None else read_external(request.external, "--external"),
        names=_structure_names(request.structure),
        tissues=request.tissues,
        repair_half_time_h=request.repair_half_time,
    )
    reader = DoseReader(choices.tables, deliveries or {}, request.repair_half_time, "Earlier dose")
    notes, doubts = reader.notes, list[str]()
    shapes, scans = [own.fit.deformation() for own in earlier], list[DosedScan]()
    for number, ((stored, paths), shape) in enumerate(zip(earlier, shapes, strict=True), 1):
        given = reader.read(paths, f"carried by fit {number}")
        scans.append(doses.carried_scan(shape, stored.alternatives, "target", given))
        said, doubted = fit_notes(number, stored, shape, refined=refined)
        notes += said
        doubts += doubted
    with tempfile.TemporaryDirectory() as scratch:
        plan, structures, root, made = request.rtplan, request.rtstruct, None, {}
        if plan is None or structures is None:
            site: synthetic.Site = "cervix" if protocol.in_eqd2 else "prostate"
            root = Path(scratch)
            plan, structures = synthetic.write_implant(root / "synthetic", site, seed)
            made = {f"synthetic/{path.name}": path.read_bytes() for path in (plan, structures)}
        file, contents = InputFile.at(plan, root), read_contents(InputFile.at(structures, root))
        implant = read_implant(file, contents, protocol, replace(choices, earlier=scans))
    own = replace(implant_dose(implant.plan, implant.tables), patient=patient_of(implant.template))
    if not request.same_patient:
        check_one_patient([own, contents, *reader.doses])
    check_repeats([*(scan.doses for scan in scans), [own]])
    for shape in shapes:
        doses.check_doses(shape, "target", [own])
    if implant.clinical is not None:
        point_doses(own)
    if synthetic.is_synthetic(implant.template):
        doubts.insert(0, synthetic.NOTICE)
    files = {"The plan": file, "The structures": contents.file, **reader.inputs}
    return Inputs(
        implant, files, [*_described(implant), *contents.file.notes, *notes], doubts, made
    )


def _described(implant: Implant) -> list[str]:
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
