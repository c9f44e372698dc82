"""One accumulation, from the files that the user named."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phantomfit.fitting.stored_trial import StoredTrial
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_anatomy.writers.page import unnamed
from phantomfit_dose.accumulation import Accumulated, External, Scan, accumulate
from phantomfit_dose.distribution import Dose, read_dose
from phantomfit_dose.evaluation import point_doses
from phantomfit_dose.reports.accumulated import accumulation_page
from phantomfit_dose.sources import Source
from phantomfit_phantom import doses
from phantomfit_phantom.doses import Side
from phantomfit_phantom.exports.kinds import Deformation

# A tandem's radius.
_TANDEM_MM = 3.0


@dataclass(frozen=True, eq=False)
class Accumulation:
    """`notes` say what was added. `inputs` has the files by what a page calls them."""

    results: list[Accumulated]
    scans: list[Scan]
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
        middle = max(self.results, key=lambda it: it.region.alpha_beta).region.mask
        position = np.median(middle.cropped().points(), axis=0)
        return accumulation_page(
            self.results, self.scans, self.external, position, self.notes, warnings + self.doubts
        )


def run_accumulation(
    fits: Sequence[tuple[StoredTrial, Sequence[Path]]],
    onto: Side,
    own_paths: Sequence[Path],
    structures: Path | None,
    tables: Source | None,
    external: External,
    *,
    refined: bool,
) -> Accumulation:
    """Each fit comes with the doses of its other scan. `own_paths` are those of the shared one."""
    inputs: dict[str, InputFile] = {}
    notes: list[str] = []
    doubts: list[str] = []

    def read(path: Path, how: str) -> Dose:
        role = f"Dose {len(inputs) + 1}"
        inputs[role] = file = InputFile.at(path)
        dose = read_dose(file, tables)
        point_doses(dose)
        notes.append(f"{role}, {how}: {dose.delivery}, from {dose.origin}.")
        return dose

    shapes = [stored.deformation() for stored, _ in fits]
    regions = doses.common_regions(shapes, onto)
    own, added = [read(path, f"on the {onto}") for path in own_paths], []
    doses.check_one_frame(own)
    if shapes:
        doses.check_doses(shapes[0], onto, own)
    for number, ((stored, paths), shape) in enumerate(zip(fits, shapes, strict=True), 1):
        given = [read(path, f"carried by fit {number}") for path in paths]
        added.append(doses.carried_scan(shape, stored.alternatives, onto, given))
        said, doubted = fit_notes(number, stored, shape, refined=refined)
        notes += said
        doubts += doubted
    if structures:
        contents = read_contents(InputFile.at(structures))
        inputs["The structures"] = contents.file
        regions += doses.further_regions(own[0] if own else None, contents, regions)
    if own:
        added.append(Scan(own, {region.name: region.mask for region in regions}))
    doses.check_distinct(added)
    notes.append(
        f"External beam: {external.gy:g} Gy in {external.fractions} fractions, taken to be uniform."
        if external.gy
        else "No external beam is added."
    )
    results = [accumulate(region, added, external) for region in regions]
    return Accumulation(results, added, external, notes, inputs, doubts)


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
