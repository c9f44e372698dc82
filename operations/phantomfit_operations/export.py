"""Writes a trial's masks, mesh and displacement field, for other tools."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from phantomfit_anatomy.distances import Scores
from phantomfit_anatomy.readers.dicom.folders import Series
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.scans import find_series, same_grid
from phantomfit_anatomy.writers.dicom.own_series import write_own_registration
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import updating
from phantomfit_operations.choices import EXPORTS
from phantomfit_operations.fits.fitted import Fit
from phantomfit_phantom.exports.kinds import write_export
from phantomfit_phantom.exports.names import ALL_KINDS, file_name
from phantomfit_sofa_adapter.export import write_scene
from phantomfit_studies.storage.cases import study_phantom


class OwnSeries(NamedTuple):
    """Names the folders of the patient's two image series, for a DICOM registration."""

    source: Path
    target: Path
    keep_patient: bool


class Exported(NamedTuple):
    """Holds what an export wrote.

    Attributes:
        files: The path of each file, by its kind.
        metrics: Each organ's scores. It is empty if only a scene was written.
    """

    fit: Fit
    folder: Path
    files: dict[str, Path]
    metrics: dict[str, Scores]

    def to_dict(self) -> dict[str, Any]:
        return {
            "study": self.fit.study.id,
            "trial": self.fit.trial.number,
            "refined": self.fit.refined,
            "parameters": self.fit.trial.parameters,
            "metrics": self.metrics or None,
            "files": {kind: str(path) for kind, path in self.files.items()},
            "warnings": self.fit.warnings,
            "provenance": self.fit.provenance.to_dict(),
        }


def own_series(source: Path | None, target: Path | None, *, keep_patient: bool) -> OwnSeries | None:
    """Check the arguments of a DICOM registration. Gives None if none is asked for."""
    if source and target:
        return OwnSeries(source, target, keep_patient)
    if source or target or keep_patient:
        raise InputError(
            f"a DICOM registration needs {argument('source_series')} and"
            f" {argument('target_series')}"
        )
    return None


def check_export(kinds: Sequence[str], image_format: str, *, refined: bool) -> None:
    """Raise `InputError` for an unknown kind or format, or for the scene of a refinement."""
    for kind in kinds:
        if kind not in EXPORTS:
            raise InputError(f"unknown export {kind!r}: choose from {', '.join(EXPORTS)}")
        if kind == "scene" and refined:
            raise InputError(f"only a trial has a scene: leave out {argument('refined')}")
    file_name("masks", image_format)


def run_export(
    fit: Fit,
    kinds: Sequence[str],
    image_format: str,
    out: Path | None,
    own: OwnSeries | None = None,
) -> Exported:
    """Write these kinds of export, or else all. The default folder is named after the trial."""
    check_export(kinds, image_format, refined=fit.refined)
    series = [] if own is None else _series_of(fit, own)
    # A whole export leaves no organ of an earlier one behind.
    outdated = [] if kinds else [file_name(kind, image_format) for kind in ALL_KINDS]
    kinds = kinds or fit.deformation.kinds
    out = out or fit.home / f"trial-{fit.trial.number}" / ("refined" if fit.refined else "")
    shapes = [kind for kind in kinds if kind in ALL_KINDS]
    with updating(out, outdated) as draft:
        files = {kind: write_export(draft, fit.deformation, kind, image_format) for kind in shapes}
        if "scene" in kinds:
            with fit.connect() as database:
                phantom = study_phantom(database, fit.study)
            files["scene"] = write_scene(draft, phantom, fit.trial.parameters)[0]
        if own is not None:
            path = files["registration"] = draft / "registration.dcm"
            field = fit.deformation.field
            write_own_registration(path, field, *series, keep_patient=own.keep_patient)
    paths = {kind: out / path.name for kind, path in files.items()}
    return Exported(fit, out, paths, fit.deformation.scores if shapes else {})


def _series_of(fit: Fit, own: OwnSeries) -> list[Series]:
    """Find the target's series and the source's. Each must be the one that the case was made on."""
    case, found = fit.deformation.case, []
    for side, folder, grid in (
        ("target", own.target, case.target_image),
        ("source", own.source, case.source_image),
    ):
        found.append(find_series(place := InputFile.at(folder), grid))
        if grid is None or not same_grid(found[-1].grid(place), grid):
            raise place.error(f"is not the series that the case file names as {side}.images")
    return found
