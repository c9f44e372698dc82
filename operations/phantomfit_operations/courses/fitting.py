"""Fits every scan of a course to its reference, and reuses the fits that a folder has already.

A fit is known by the digest of its case. One that the course no longer needs, as after a change of
the reference, is moved to `fits/others`, where a later run or `plan` finds it again.
"""

import itertools
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phantomfit_anatomy.alignment import Method
from phantomfit_anatomy.case import Case
from phantomfit_anatomy.case.archive import case_digest
from phantomfit_anatomy.grid import Array, move_points
from phantomfit_anatomy.placing import carried_mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.roles.names import TARGET_VOLUMES
from phantomfit_common.errors import EngineError, InputError
from phantomfit_common.writing import writing
from phantomfit_dose.accumulation import DosedScan
from phantomfit_dose.embrace import AIMS
from phantomfit_dose.intervals import CarryErrors
from phantomfit_operations.carrying import carry_errors
from phantomfit_operations.courses.pairing import Pairing, check_reference, pair_with, with_evidence
from phantomfit_operations.courses.registering import Placement, aligned, registered
from phantomfit_operations.courses.scans import UTERINE_ROLES, CourseScan
from phantomfit_operations.fit import FitRequest, fit_case
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.opening import open_fit
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.progress import Callback, report
from phantomfit_operations.running import Deferred, Runner
from phantomfit_studies.settings import DATABASE_FILE, folder_url
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.cases import get_case
from phantomfit_studies.storage.queries import list_studies
from phantomfit_studies.storage.records import Verdict
from phantomfit_studies.storage.schema import open_database

FITS = "fits"
TITLES = {role: TARGET_VOLUMES.get(role, role.capitalize()) for role in AIMS}
"""The titles of the structures that a course is summed in, by role."""
UNSEEN_MM = 5.0
"""How far, in mm, a dose may be misplaced in a structure that its fit knew nothing of."""

_OTHERS = "others"


class Search(NamedTuple):
    """Holds the settings of a course's fits. They are kept in the folder `fits` of `home`."""

    home: Path
    runner: Runner
    tets: int
    budget: int | None = None
    seed: int | None = None
    workers: int | None = None
    align: Method | None = None
    progress: Callback | None = None
    use_images: bool = False
    contour_sd_mm: float | None = None


@dataclass(frozen=True, eq=False)
class FittedScan:
    """Holds a scan with its rigid placement and its fit to the reference.

    The reference itself has no `pairing`.
    """

    scan: CourseScan
    placement: Placement
    pairing: Pairing | None = None
    fit: Fit | None = None

    @property
    def verdict(self) -> Verdict | None:
        """The verdict on the fit: poor if the scan was only aligned, None for the reference."""
        if self.fit:
            return self.fit.study.verdict or self.fit.summary.verdict
        reasons = ["The scan has no bladder, which a phantom needs, so it was only aligned."]
        return Verdict("poor", reasons, None, refined=False) if self.pairing else None

    @property
    def is_poor(self) -> bool:
        return self.verdict is not None and self.verdict.level == "poor"

    def carry(self, points: Array) -> Array:
        """Map the reference's points (n, 3) to the same tissue in this scan, in mm.

        If the fit is poor or missing, only the rigid placement is used.
        """
        if self.fit and self.fit.shape and not self.is_poor:
            return self.fit.deformation.field.map(points)
        return move_points(points, np.asarray(np.linalg.inv(self.placement.matrix), float))

    def has_own(self, role: str) -> bool:
        """Tell whether this role's figures are read from the scan's own structure.

        A target drawn for the external beam is not the one that the implants treat, so it counts
        only if the fit matched it.
        """
        if role not in self.scan.structures:
            return False
        is_matched = self.pairing is None or role in self.pairing.matched
        return is_matched or self.scan.has_implant or role not in TARGET_VOLUMES

    def dosed(self, reference: CourseScan) -> DosedScan:
        """Prepare the scan for summing. A structure that it lacks is carried from the reference."""
        masks = {
            title: self.scan.fine_masks[role]
            if self.has_own(role)
            else carried_mask(reference.fine_masks[role], self.carry)
            for role, title in TITLES.items()
            if role in reference.structures
        }
        return DosedScan(self.scan.doses, masks, self.carry if self.pairing else None, self._errors)

    def is_blind_to(self, role: str) -> bool:
        """Tell whether the fit had no evidence of where this structure lay."""
        if self.pairing is None or role in (matched := self.pairing.matched):
            return False
        # The targets move with the matched HR-CTV, uterus or cervix, or with an implant's tandem.
        is_held = self.scan.has_implant or not matched.isdisjoint(UTERINE_ROLES)
        return not (role in TARGET_VOLUMES and is_held)

    @property
    def _errors(self) -> CarryErrors | None:
        """The errors of carrying this scan's dose, or None if they are not known."""
        if self.pairing is None or self.fit is None or self.fit.shape is None or self.is_poor:
            return None
        if (errors := carry_errors(self.fit.shape, "target")) is None:
            return None
        # The fit treats a placed structure as if it had been drawn, and so understates its error.
        unseen = {role: UNSEEN_MM / 2 for role in TITLES if self.is_blind_to(role)}
        followed = self.pairing.matched.intersection(errors.followed)
        return errors._replace(followed=followed, further_mm=unseen)


def fit_scans(
    file: InputFile,
    scans: Sequence[CourseScan],
    reference: CourseScan,
    inputs: Inputs,
    search: Search,
    *,
    labelled: bool = True,
) -> list[FittedScan]:
    """Fit each scan that has a dose. The fits' folders are named after them if `labelled`."""
    others = [it for it in scans if it is not reference and it.doses]
    if others:
        check_reference(reference)
    fits, placements = search.home / FITS, registered(file, scans, reference, inputs)
    pairings = {}
    for scan in others:
        if wanted := scan.entry.align or (search.align if scan.label not in placements else None):
            placements.pop(scan.label, None)
        if scan.label not in placements:
            report(search.progress, f"Aligning {scan.label} with {reference.label}")
            placements[scan.label] = aligned(scan, reference, wanted, fits)
        pairing = pair_with(scan, reference, placements[scan.label].matrix, search.tets)
        if search.use_images:
            report(search.progress, f"Matching the images of {scan.label} and {reference.label}")
        pairings[scan.label] = with_evidence(
            pairing, scan, reference, search.contour_sd_mm, use_images=search.use_images
        )
    cases = {label: it.case for label, it in pairings.items() if it.case}
    folders = _arrange(fits, {label: case_digest(it) for label, it in cases.items()}, labelled)
    done, is_deferred = {}, False
    for number, (label, case) in enumerate(cases.items(), 1):
        what = f"{label} to {reference.label} ({number} of {len(cases)})"
        if fit := _finished(folders[label], search):
            report(search.progress, f"Reusing the fit of {what}")
        else:
            report(search.progress, f"Fitting {what}")
            try:
                fit = _fit(case, label, folders[label], search)
            except Deferred:  # The other fits are set up too, so that all run side by side.
                is_deferred = True
                continue
        done[label] = fit
        if fit.shape:
            inputs.records[f"The fit of {label}"] = fit.record
    if is_deferred:
        raise Deferred
    return [
        FittedScan(it, placements[it.label], pairings.get(it.label), done.get(it.label))
        for it in scans
        if it is reference or it.doses
    ]


def _fit(case: Case, label: str, folder: Path, search: Search) -> Fit:
    """Fit one scan's case. Raises `EngineError` if its study does not complete."""
    request = FitRequest(
        label,
        out=folder,
        budget=search.budget,
        seed=search.seed,
        workers=search.workers,
        progress=search.progress,
    )
    try:
        fit = fit_case(case, {}, request, search.runner, {"name": label})
    except InputError as error:
        raise InputError(f"fitting {label}: {error}") from error
    if fit.study.state is not StudyState.COMPLETED:
        raise EngineError(f"the fit of {label} was {fit.study.state}: {fit.study.reason}")
    return fit


def _finished(folder: Path, search: Search) -> Fit | None:
    """Open the folder's fit if it is complete, refined, and of the wanted budget and seed."""
    if not (folder / "report.html").is_file():
        return None
    try:
        fit = open_fit(folder)
    except InputError:
        return None
    study = fit.study
    is_same = search.budget in (None, study.budget) and search.seed in (None, study.seed)
    is_over = study.state is StudyState.COMPLETED and not (study.has_work or study.failed)
    return fit if is_same and is_over and fit.refined and study.verdict else None


def _arrange(fits: Path, digests: dict[str, str], labelled: bool) -> dict[str, Path]:
    """Give each case a folder: the one that has its fit already, or else a free one."""
    stored = {
        it.parent: _stored_digest(it.parent)
        for pattern in ("*", f"{_OTHERS}/*")
        for it in sorted(fits.glob(f"{pattern}/{DATABASE_FILE}"))
    }

    def move(folder: Path, place: Path) -> None:
        with writing(place):
            place.parent.mkdir(parents=True, exist_ok=True)
            folder.rename(place)
        stored[place] = stored.pop(folder)

    def spare(label: str, digest: str | None) -> Path:
        names = (f"{label}-{(digest or 'empty')[:8]}{f'-{n}' * bool(n)}" for n in itertools.count())
        return next(it for name in names if not (it := fits / _OTHERS / name).exists())

    if labelled:
        for folder, digest in list(stored.items()):
            if folder.parent == fits and digests.get(folder.name) != digest:
                move(folder, spare(folder.name, digest))
    folders: dict[str, Path] = {}
    for label, digest in digests.items():
        same = [it for it, own in stored.items() if own == digest and it not in folders.values()]
        folders[label] = fits / label if labelled else same[0] if same else spare(label, digest)
        same = [it for it in same if it.parent != fits]
        if labelled and same and not folders[label].exists():
            move(same[0], folders[label])
    return folders


def _stored_digest(folder: Path) -> str | None:
    """Read the digest of the case that a folder's study is of, or give None if it has none."""
    with closing(open_database(folder_url(folder))) as database:
        case_ids = [study.case_id for study in list_studies(database) if study.case_id]
        return get_case(database, case_ids[-1]).digest if case_ids else None
