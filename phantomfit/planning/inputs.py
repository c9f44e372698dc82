"""An implant, from the files and flags that the user gave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from phantomfit.accumulating import fit_notes
from phantomfit.fitting.stored_trial import StoredTrial
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_anatomy.writers.page import unnamed
from phantomfit_common.errors import InputError
from phantomfit_common.writing import writing
from phantomfit_dose.accumulation import Scan, read_external
from phantomfit_dose.distribution import read_dose, read_tables
from phantomfit_dose.evaluation import point_doses
from phantomfit_dose.planning import synthetic
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.protocols.reading import read_protocol
from phantomfit_dose.planning.reading import Choices, implant_dose, read_implant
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
    folder: Path,
    seed: int,
    earlier: Sequence[Earlier] = (),
    *,
    refined: bool = False,
) -> Inputs:
    """A request without files gets a synthetic implant from `seed`, written in `folder`."""
    protocol = read_protocol(request.protocol or "prostate")
    choices = Choices(
        read_tables(request.source),
        request.prescription,
        request.fractions,
        None if request.external is None else read_external(request.external, "--external"),
        names=_structure_names(request.structure),
    )
    plan, structures = request.rtplan, request.rtstruct
    if plan is None or structures is None:
        with writing(folder):
            site: synthetic.Site = "cervix" if protocol.in_eqd2 else "prostate"
            plan, structures = synthetic.write_implant(folder / "synthetic", site, seed)
    file, contents = InputFile.at(plan), read_contents(InputFile.at(structures))
    files = {"The plan": file, "The structures": contents.file}
    notes, doubts = list[str](), list[str]()
    shapes, scans = [own.fit.deformation() for own in earlier], list[Scan]()
    for number, ((stored, paths), shape) in enumerate(zip(earlier, shapes, strict=True), 1):
        given = [read_dose(InputFile.at(path), choices.tables) for path in paths]
        for dose in given:
            point_doses(dose)
            files[role := f"Earlier dose {len(files) - 1}"] = dose.file
            notes.append(f"{role}, carried by fit {number}: {dose.delivery}, from {dose.origin}.")
        scans.append(doses.carried_scan(shape, stored.alternatives, "target", given))
        said, doubted = fit_notes(number, stored, shape, refined=refined)
        notes, doubts = notes + said, doubts + doubted
    implant = read_implant(file, contents, protocol, replace(choices, earlier=scans))
    own = implant_dose(implant.plan, implant.source)
    for shape in shapes:
        doses.check_doses(shape, "target", [own])
    if implant.clinical is not None:
        point_doses(own)
    if synthetic.is_synthetic(implant.template):
        doubts.insert(0, synthetic.NOTICE)
    return Inputs(implant, files, [*_described(implant), *notes], doubts)


def _described(implant: Implant) -> list[str]:
    course, plan = implant.course, implant.plan
    matched = ", ".join(f"{part.name} as the {part.rule.key}" for part in implant.parts)
    if course.in_eqd2:
        beam = f"{course.external.gy:g} Gy in {course.external.fractions} fractions, as uniform"
        doses = (
            f"Doses are total EQD2 of {course.delivery}, with"
            f" {f'external beam of {beam}' if course.external.gy else 'no external beam'}."
            f" 100% is {implant.reference_gy:.3g} Gy a fraction."
        )
    else:
        doses = f"Doses are of one fraction, and 100% is {implant.reference_gy:g} Gy."
    return [
        f"Protocol: {implant.protocol.title}.",
        f"It takes {matched}.",
        doses,
        f"{len(implant.active)} of {len(plan.seconds)} dwell positions are active. Dose is by"
        f" TG-43, with {implant.source.description}.",
    ]
