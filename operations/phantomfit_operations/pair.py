"""Makes two images that differ by a fitted deformation, to test a registration on."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from phantomfit_anatomy.scan import Modality
from phantomfit_anatomy.writers.images import itk_image
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_operations.choices import PAIR_FORMATS
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.opening import as_fit
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.progress import report
from phantomfit_operations.requests import File, Image, Request
from phantomfit_operations.results import OperationResult, Overview, provenance_of
from phantomfit_phantom.pairs.making import Pair, make_pair
from phantomfit_phantom.pairs.writing import check_free, pair_picture, write_pair
from phantomfit_reports.provenance import Provenance

_MODALITIES: dict[str, Modality] = {"ct": "CT", "mr": "MR", "mri": "MR"}


@dataclass(frozen=True)
class PairRequest(Request):
    """Make a test pair: the source's scan, the same scan deformed by a fit, and the true field.

    It returns a `PairResult`, whose `moving`, `fixed` and `field` are SimpleITK images. Register
    `moving` to `fixed`, and give the registration to `compare`.

    Args:
        fit: A `Fit`, or its output folder.
        scan: The source's CT or MR: a file, a DICOM folder or a SimpleITK image. Without it, both
            images are synthetic.
        modality: `CT` or `MR`, for a synthetic pair or for a scan that does not state its own.
        applicator: Draw the applicator into the fixed image.
        format: The format in which the pair is saved: `nii.gz`, `nrrd`, `mha` or `dicom`.
        trial: The number of the trial to use. The default is the fit's own, as in `open_fit`.
        study: The study's id, which is needed only if the database holds several studies.
        refined: Whether to use the trial's refinement. By default it is used if there is one.
        out: A new or empty folder to save the pair in.
        progress: Called with each `Progress`. Returning True cancels the operation.

    Example:
        `pair("results", modality="MR").fixed`
    """

    fit: Fit | File | None = None
    _: KW_ONLY
    scan: File | Image | None = None
    modality: str | None = None
    applicator: bool = False
    format: str = PAIR_FORMATS[0]
    trial: int | None = None
    study: int | None = None
    refined: bool | None = None

    inputs = ("fit", "scan")

    def __post_init__(self) -> None:
        if self.form not in PAIR_FORMATS:
            raise InputError(f"unknown format {self.form!r}: choose from {', '.join(PAIR_FORMATS)}")
        if self.modality is not None and self.modality.lower() not in _MODALITIES:
            raise InputError(f"{argument('modality')} must be CT or MR, not {self.modality!r}")

    @property
    def form(self) -> str:
        """The `format` in lower case, with `nifti` read as `nii.gz`."""
        return {"nifti": "nii.gz"}.get(self.format.lower(), self.format.lower())


@dataclass(eq=False, repr=False)
class PairResult(OperationResult):
    """Holds a test pair. Register `moving` to `fixed`, and give the result to `compare`."""

    fit: Fit
    pair: Pair
    form: str
    warnings: list[str]
    provenance: Provenance

    @property
    def moving(self) -> Any:
        """The source's scan, as a SimpleITK image."""
        return itk_image(self.pair.moving.grid, self.pair.moving.values)

    @property
    def fixed(self) -> Any:
        """The source's scan deformed by the fit, as a SimpleITK image."""
        return itk_image(self.pair.fixed.grid, self.pair.fixed.values)

    @property
    def field(self) -> Any:
        """The true displacement field in mm, from fixed to moving points, as a SimpleITK image."""
        return itk_image(self.pair.field.grid, self.pair.field.vectors.astype(np.float64))

    @property
    def title(self) -> str:
        kind = f"{'Synthetic ' * self.pair.synthetic}{self.pair.moving.modality}"
        return f"{kind} pair of {self.fit.subject}"

    def table(self) -> list[dict[str, Any]]:
        """Give a row for each organ, with its volume in both images."""
        fixed = self.pair.fixed_masks
        return [
            {"organ": organ, "moving_cc": mask.volume_cc, "fixed_cc": fixed[organ].volume_cc}
            for organ, mask in self.pair.moving_masks.items()
        ]

    def save(self, folder: File) -> dict[str, Path]:
        """Write the pair into a folder, which must be new or empty."""
        names = write_pair(Path(folder), self.pair, self.form, self.provenance.lines())
        return {name: Path(folder) / name for name in names}

    def _figures(self) -> dict[str, Any]:
        return {
            "study": self.fit.study.id,
            "trial": self.fit.trial.number,
            "refined": self.fit.refined,
            "modality": self.pair.moving.modality,
            "synthetic": self.pair.synthetic,
        }

    def _overview(self) -> Overview:
        return Overview(self.title, [], pair_picture(self.pair))


def run_pair(request: PairRequest) -> PairResult:
    """Deform the request's scan, or a synthetic one, by the fit."""
    with Inputs() as inputs:
        scan = None if request.scan is None else inputs.open("The scan", request.scan)
        fit = as_fit(request.fit, request.trial, request.study, request.refined)
        if request.out is not None:
            check_free(Path(request.out))
        report(request.progress, "Deforming the scan")
        modality = _MODALITIES[request.modality.lower()] if request.modality else None
        pair = make_pair(fit.deformation, scan, modality, applicator=request.applicator)
    inputs.records["The fit"] = fit.record
    provenance = provenance_of(request, inputs, fit.study.seed, fit.choice)
    warnings = [*inputs.warnings, *fit.warnings]
    return PairResult(fit, pair, request.form, warnings, provenance).saved(request.out)
