"""One accumulation, from the files that the user named."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from phantomfit.fitting.stored_trial import StoredTrial
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_anatomy.readers.structures import Structure
from phantomfit_anatomy.writers.page import unnamed
from phantomfit_dose import accumulation
from phantomfit_dose.accumulation import Accumulated, DosedScan, External, PointTotal
from phantomfit_dose.biology import REPAIR_HALF_TIME_H, StatedDelivery
from phantomfit_dose.combining import addable, check_one_patient, check_repeats
from phantomfit_dose.distribution import NOTHING_STATED, Dose, read_dose
from phantomfit_dose.evaluation import point_doses
from phantomfit_dose.judging import Judgement, implant_fractions, judge
from phantomfit_dose.reports.accumulated import accumulation_page
from phantomfit_dose.source_tables import SourceTables
from phantomfit_dose.tissues import Tissues, guess_notes
from phantomfit_phantom import doses
from phantomfit_phantom.doses import Side
from phantomfit_phantom.exports.kinds import Deformation

USUAL_EXTERNAL = External(45.0, 25)

# A tandem's radius.
_TANDEM_MM = 3.0


@dataclass
class DoseReader:
    """Reads the doses that are to be added. `inputs` gathers their files, by what pages say."""

    tables: SourceTables | None
    deliveries: Mapping[Path, StatedDelivery] = field(default_factory=dict)
    repair_half_time_h: float = REPAIR_HALF_TIME_H
    title: str = "Dose"
    inputs: dict[str, InputFile] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doses: list[Dose] = field(default_factory=list)

    def read(
        self, paths: Sequence[Path], how: str, structures: Sequence[Structure] = ()
    ) -> list[Dose]:
        """The doses of one scan, as whole fractions. `how` says how they reach the sum."""
        titles, found = {}, []
        for path in paths:
            title = f"{self.title} {len(self.inputs) + 1}"
            self.inputs[title] = file = InputFile.at(path)
            dose = read_dose(
                file,
                self.tables,
                self.deliveries.get(path, NOTHING_STATED),
                repair_half_time_h=self.repair_half_time_h,
                structures=structures,
            )
            point_doses(dose)
            titles[id(file)] = title
            found.append(dose)
        self.doses += found
        whole = addable(found)
        self.notes += [f"{titles[id(it.file)]}, {how}: {it.description}." for it in whole]
        return whole


@dataclass(frozen=True, eq=False)
class Accumulation:
    """`notes` say what was added. `inputs` has the files by what a page calls them."""

    results: list[Accumulated]
    points: list[PointTotal]
    judgement: Judgement
    scans: list[DosedScan]
    external: External
    notes: list[str]
    inputs: dict[str, InputFile]
    doubts: list[str]

    @property
    def warnings(self) -> list[str]:
        own = (warning for file in self.inputs.values() for warning in file.warnings)
        return [*dict.fromkeys(own), *self.doubts]

    def page(self) -> str:
        warnings = [it for role, file in self.inputs.items() for it in unnamed(file, role)]
        # The planes that halve a target show the organs on either side of it.
        middle = max(self.results, key=lambda it: it.region.identity.kind == "target").region.mask
        position = np.median(middle.cropped().points(), axis=0)
        return accumulation_page(
            *(self.results, self.points, self.judgement, self.scans, self.external),
            *(position, self.notes, warnings + self.doubts),
        )


def run_accumulation(
    fits: Sequence[tuple[StoredTrial, Sequence[Path]]],
    onto: Side,
    own_paths: Sequence[Path],
    structures: Path | None,
    reader: DoseReader,
    external: External | None,
    tissues: Tissues,
    *,
    refined: bool,
    planned_fractions: int | None,
    same_patient: bool,
) -> Accumulation:
    """Each fit comes with the doses of its other scan. `own_paths` are those of the shared one."""
    notes, doubts = reader.notes, list[str]()
    contents = read_contents(InputFile.at(structures)) if structures else None
    shapes = [stored.deformation() for stored, _ in fits]
    regions = doses.common_regions(shapes, onto, tissues)
    tissues.check_names(contents, [it.name for it in regions])
    own = reader.read(own_paths, f"on the {onto}", contents.structures if contents else ())
    carried = [reader.read(paths, f"carried by fit {n}") for n, (_, paths) in enumerate(fits, 1)]
    if not same_patient:
        check_one_patient([*reader.doses, *filter(None, [contents])])
    doses.check_one_frame(own)
    if shapes:
        doses.check_doses(shapes[0], onto, own)
    scans = []
    for number, ((stored, _), shape, given) in enumerate(
        zip(fits, shapes, carried, strict=True), 1
    ):
        scans.append(doses.carried_scan(shape, stored.alternatives, onto, given))
        said, doubted = fit_notes(number, stored, shape, refined=refined)
        notes += said
        doubts += doubted
    inputs = dict(reader.inputs)
    if contents:
        inputs["The structures"] = contents.file
        regions += doses.further_regions(own[0] if own else None, contents, regions, tissues)
    if own:
        scans.append(DosedScan(own, {region.name: region.mask for region in regions}))
    check_repeats([scan.doses for scan in scans])
    target = max(regions, key=lambda it: it.identity.kind == "target")
    external = accumulation.uniform_external(external, USUAL_EXTERNAL, scans, target.mask)
    results = [accumulation.accumulate(region, scans, external) for region in regions]
    points = accumulation.point_totals(scans, external, tissues)
    judgement = judge(results, points, scans, external, planned_fractions)
    notes += [_external_note(external, scans), _model_note(regions, scans)]
    notes += guess_notes((it.name, it.identity) for it in regions)
    notes += contents.file.notes if contents else []
    if judgement.lacking is None:
        notes.append(
            f"The {implant_fractions(scans)} fraction(s) of brachytherapy are taken to be all that"
            " the course has."
        )
    notes += judgement.notes()
    return Accumulation(results, points, judgement, scans, external, notes, inputs, doubts)


def _external_note(external: External, scans: Sequence[DosedScan]) -> str:
    if external.gy:
        return (
            f"External beam: {external.gy:g} Gy in {external.fractions} fractions, taken to be"
            " uniform."
        )
    has_grid = any(dose.is_external for scan in scans for dose in scan.doses)
    return f"No {'uniform ' * has_grid}external beam is added."


def _model_note(regions: Sequence[accumulation.Region], scans: Sequence[DosedScan]) -> str:
    names: dict[float, list[str]] = {}
    for region in regions:
        names.setdefault(region.alpha_beta, []).append(region.name)
    note = "α/β is " + "; ".join(f"{gy:g} Gy for {', '.join(own)}" for gy, own in names.items())
    deliveries = (dose.delivery for scan in scans for dose in scan.doses)
    if pulsed := next((it for it in deliveries if it and it.pulses > 1), None):
        note += f". Repair between pulses has a half-time of {pulsed.repair_half_time_h:g} h"
    return f"{note}."


def fit_notes(
    number: int, stored: StoredTrial, shape: Deformation, *, refined: bool
) -> tuple[list[str], list[str]]:
    """What to say of a fit that carries dose, and what to warn of."""
    least = min(scores["dice"] or 0.0 for scores in shape.scores.values())
    notes = [
        f"Fit {number} is trial {stored.trial.number}{', refined' if refined else ''}, whose"
        f" least Dice is {least:.2f}. {stored.alternatives.note if stored.alternatives else ''}"
    ]
    doubts = []
    if (gap := doses.tandem_gap_mm(shape)) is not None:
        text = f"takes one scan's tandem to {gap:.1f} mm from the other's"
        notes.append(f"Fit {number} {text}.")
        if gap > _TANDEM_MM:
            doubts.append(f"fit {number} {text}, so the dose round it is misplaced")
    return notes, doubts + [f"fit {number}: {doubt}" for doubt in stored.doubts]
