"""Defines `Fit`, which holds one trial's deformation and the study that found it."""

import hashlib
import tempfile
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.writers.images import itk_image
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import updating
from phantomfit_operations.fits.deformations import no_shape
from phantomfit_operations.fits.outputs import FILES, recorded_inputs, write_study_files
from phantomfit_operations.fits.refined import Refined
from phantomfit_operations.fits.summary import Summary
from phantomfit_operations.requests import File, Image
from phantomfit_operations.results import OperationResult, Overview
from phantomfit_phantom.alternatives import Alternatives
from phantomfit_phantom.exports.kinds import Deformation, write_export
from phantomfit_phantom.exports.names import ALL_KINDS, file_name
from phantomfit_reports.pages import Table, number
from phantomfit_reports.provenance import InputRecord, Provenance
from phantomfit_studies.analyses.trust import alternatives_to
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.trial_tables import all_dice_of

Connect = Callable[[], AbstractContextManager[Database]]

# An image of whole numbers with no more values than this is taken for a label map.
_MOST_LABELS = 64


def _field_image(field: Field) -> Any:
    return itk_image(field.grid, field.vectors.astype(np.float64))


@dataclass(frozen=True, eq=False, repr=False)
class _SampledFields(Sequence[Any]):
    """A lazy sequence of random displacement fields, drawn from a fit's uncertainty."""

    fit: Deformation
    numbers: range
    seed: int

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, place: int | slice) -> Any:
        if isinstance(place, slice):
            return replace(self, numbers=self.numbers[place])
        seed = self.seed, self.numbers[place]
        return _field_image(self.fit.require_uncertainty().sample(self.fit.field, seed))


@dataclass(eq=False, repr=False)
class Fit(OperationResult):
    """Holds a phantom that was fitted to a case. `fit` and `open_fit` return one.

    Its map leads from the target's points to the same tissue in the source, in LPS millimetres.
    That is the direction in which ITK resamples the source onto the target.

    Attributes:
        folder: The output folder, or None if the study is in a server's database.
        refined: Whether the deformation is that of the trial's refinement.
        warnings: What you should check. They are not printed.
        provenance: The version, the settings, the seed and each input's digest.

    Example:
        ```python
        fit = open_fit("results")
        print(fit.verdict["level"], fit.dice)
        on_target = fit.warp(sitk.ReadImage("source.nii.gz"))
        ```
    """

    connect: Connect
    folder: Path | None
    study: Study
    chosen: Trial | None
    refinement: Trial | None
    shape: Deformation | None
    warnings: list[str]
    provenance: Provenance

    @property
    def refined(self) -> bool:
        return self.refinement is not None

    @property
    def trial(self) -> Trial:
        """The trial that the fit is made from, with its `number` and its `parameters`.

        Raises `InputError` if no trial completed.
        """
        if self.chosen is None:
            raise InputError(f"study {self.study.id} has no completed trial")
        return self.chosen

    @property
    def verdict(self) -> dict[str, Any]:
        """The verdict on the study's fit, as a dict.

        Its `level` is `good`, `doubtful` or `poor`. Its `reasons` say why, and its `notes` say how
        sure the fit is.
        """
        return self.summary.verdict._asdict()

    @property
    def dice(self) -> dict[str, float]:
        """Each organ's Dice against the target. It is empty if no trial completed."""
        result = self.refinement or self.chosen
        return (all_dice_of(self.study, result) if result else None) or {}

    @property
    def field(self) -> Any:
        """The displacement field in LPS mm, as a new SimpleITK image on the target's grid."""
        return _field_image(self.deformation.field)

    @property
    def uncertainty(self) -> Any:
        """A SimpleITK image on the field's grid, of each voxel's 95% radius in mm.

        The true source point lies within that radius of the field's, with a probability of 95%.
        Raises `InputError` unless the fit is a refined one of the whole pelvis.
        """
        uncertainty, grid = self.deformation.require_uncertainty(), self.deformation.field.grid
        return itk_image(grid, uncertainty.radius_map(grid))

    def sample_fields(self, n: int, seed: int = 0) -> Sequence[Any]:
        """Draw random displacement fields from the fit's uncertainty.

        Run your own analysis on each, and the spread of its results is its error bar. Raises
        `InputError` unless the fit is a refined one of the whole pelvis.

        Args:
            n: The number of fields.
            seed: The random seed, 0 or more. The same seed gives the same fields.

        Returns:
            A sequence of SimpleITK images like `field`. A field is large, so each is computed only
                when you take it from the sequence.

        Example:
            `[my_analysis(field) for field in fit.sample_fields(20)]`
        """
        if not (isinstance(n, Integral) and isinstance(seed, Integral) and n > 0 <= seed):
            raise InputError("n must be a whole number above 0, and seed one of at least 0")
        self.deformation.require_uncertainty()
        return _SampledFields(self.deformation, range(n), int(seed))

    def map_points(self, points: ArrayLike) -> Array:
        """Map points of the target to the same tissue in the source.

        Args:
            points: The target's points (n, 3), in LPS millimetres.

        Returns:
            The source's points (n, 3) in LPS millimetres, with NaN for those outside the field.

        Example:
            `fit.map_points([[0.0, 10.0, -5.0]])`
        """
        try:
            given = np.asarray(points, float)
        except (TypeError, ValueError):
            raise InputError("the points must be an array of numbers") from None
        if given.shape[-1:] != (3,):
            raise InputError(f"the points must have the shape (n, 3), not {given.shape}")
        flat, field = given.reshape(-1, 3), self.deformation.field
        mapped, covered = np.full(flat.shape, np.nan), field.covers(flat)
        mapped[covered] = field.map(flat[covered])
        return mapped.reshape(given.shape)

    def warp(self, image: Image, *, labels: bool | None = None, fill: float | None = None) -> Any:
        """Resample a SimpleITK image of the source onto the target's grid.

        Args:
            image: A scan, a dose or a label map, in the source's own frame.
            labels: Whether to take the nearest voxel's value, and not to interpolate linearly. By
                default that is done for an image of integers with at most 64 distinct values.
            fill: The value where the image does not reach. The default is the image's minimum.

        Returns:
            A new SimpleITK image on the grid of `field`.
        """
        import SimpleITK as sitk

        if not isinstance(image, sitk.Image) or image.GetDimension() != 3:
            raise InputError("the image must be a SimpleITK image in three dimensions")
        values, field = sitk.GetArrayViewFromImage(image), self.field
        if labels is None:
            labels = values.dtype.kind in "iu" and len(np.unique(values)) <= _MOST_LABELS
        resampler = sitk.ResampleImageFilter()
        resampler.SetReferenceImage(field)
        resampler.SetTransform(sitk.DisplacementFieldTransform(field))
        resampler.SetInterpolator(sitk.sitkNearestNeighbor if labels else sitk.sitkLinear)
        resampler.SetDefaultPixelValue(float(np.nanmin(values)) if fill is None else fill)
        return resampler.Execute(image)

    def table(self) -> list[dict[str, Any]]:
        """Return a row for each organ, with its Dice, surface distances (mm) and volumes (cc)."""
        scores = self.shape.scores if self.shape else {o: {"dice": d} for o, d in self.dice.items()}
        return [{"organ": organ, **own} for organ, own in scores.items()]

    def save(self, folder: File) -> dict[str, Path]:
        """Write the masks, mesh and field, the tables of trials and the report.

        Args:
            folder: The folder to write into.

        Returns:
            The path of each file, by its name.
        """
        folder = Path(folder)
        kinds = self.shape.kinds if self.shape else []
        with updating(folder, map(file_name, ALL_KINDS)) as draft, self.connect() as database:
            write_study_files(draft, database, self.summary, recorded_inputs(self.folder))
            names = [write_export(draft, self.deformation, kind).name for kind in kinds]
        return {name: folder / name for name in (*FILES, *names)}

    @property
    def deformation(self) -> Deformation:
        """The deformed phantom. Raises an error if the trial has none stored."""
        if self.shape is None:
            raise no_shape(self.trial)
        return self.shape

    @property
    def home(self) -> Path:
        """The default folder for files that are made from the fit."""
        return self.folder or Path(f"phantomfit-study-{self.study.id}")

    @property
    def subject(self) -> str:
        """The fit's name on a page, such as "trial 12, refined"."""
        return f"trial {self.trial.number}{', refined' * self.refined}"

    @property
    def choice(self) -> dict[str, Any]:
        """The trial's number and whether it is refined, for the provenance of what uses it."""
        return {"trial": self.trial.number, "refined": self.refined}

    @property
    def record(self) -> InputRecord:
        """A digest of the case and the deformation, for the provenance of what uses the fit."""
        case = "".join(it.sha256 for it in list(self.provenance.inputs.values())[-1:])
        nodes = self.deformation.nodes.astype("<f4").tobytes()
        return InputRecord(hashlib.sha256(case.encode() + nodes).hexdigest())

    @cached_property
    def alternatives(self) -> Alternatives:
        """The other fits of the study that are as good as this one."""
        with self.connect() as database:
            return alternatives_to(database, self.trial, refined=self.refined)

    @cached_property
    def summary(self) -> Summary:
        with self.connect() as database:
            return Summary.read(database, self.study, self.folder)

    @cached_property
    def refined_outputs(self) -> Refined | None:
        """The refinement of the study's fit, with its scores and files, if it has one."""
        with self.connect() as database:
            return self.summary.refined(database)

    def _figures(self) -> dict[str, Any]:
        return self.summary.to_dict(self.refined_outputs) | {"dice": self.dice}

    def _overview(self) -> Overview:
        verdict, png = self.summary.verdict, None
        if self.shape:
            with tempfile.TemporaryDirectory() as scratch:
                png = write_export(Path(scratch), self.shape, "picture").read_bytes()
        keys = {"dice": ".3f", "mean_surface_distance_mm": ".2f", "hd95_mm": ".2f"}
        rows = [
            [
                organ_title(it["organ"], self.summary.phantom.part),
                *(number(it.get(key), form) for key, form in keys.items()),
            ]
            for it in self.table()
        ]
        scores = Table(("Organ", "Dice", "Mean surface distance (mm)", "HD95 (mm)"), rows)
        subject = f" of {self.subject}" if self.chosen else ""
        heading = f"The fit{subject}. The study's verdict is {verdict.level}."
        return Overview(heading, [scores], png, [*verdict.reasons, *verdict.notes])

    def __repr__(self) -> str:
        dice = ", ".join(f"{organ} {value:.3f}" for organ, value in self.dice.items())
        return f"<Fit of {self.subject}, with Dice {dice}>" if self.chosen else "<Fit of no trial>"
