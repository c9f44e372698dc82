"""Writes a test pair as DICOM or as image files, whole or not at all."""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Mask
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.sections import bounds, telling_position
from phantomfit_anatomy.writers.dicom.objects import MARK, Study
from phantomfit_anatomy.writers.dicom.registration import write_registration
from phantomfit_anatomy.writers.dicom.series import write_series
from phantomfit_anatomy.writers.dicom.structure_set import Outlined, write_structure_set
from phantomfit_anatomy.writers.images import write_image
from phantomfit_anatomy.writers.views import views
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_common.writing import new_folder, writing
from phantomfit_phantom.pairs.making import Pair

_NOTE = "README.txt"
_MR_PEAK = 4095.0


def write_pair(folder: Path, pair: Pair, form: str, provenance: Sequence[str] = ()) -> list[str]:
    """Write a pair into a new folder, and return the names of its entries.

    `form` is "dicom" or an image file's extension. The lines of `provenance` end the folder's
    README.
    """
    check_free(folder)
    with new_folder(folder) as draft:
        described = _dicom(draft, pair) if form == "dicom" else _images(draft, pair, form)
        (draft / "pair.png").write_bytes(pair_picture(pair))
        (draft / _NOTE).write_text(_note(pair, described, provenance), encoding="utf-8")
    return [*described, "pair.png", _NOTE]


def check_free(folder: Path) -> None:
    """Raise `InputError` unless the folder is absent or empty.

    The slices of two exports must not mix, and an earlier pair may have been registered already.
    """
    with writing(folder):
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(
                f"{folder}: is not empty; remove it, or choose another with {argument('out')}"
            )


def _dicom(folder: Path, pair: Pair) -> dict[str, str]:
    """Write the pair as DICOM, and return a description of each entry by its name."""
    study, scans = Study(), [pair.moving, pair.fixed]
    peak = float(pair.moving.values.max())
    if pair.moving.modality == "MR" and not 100 <= peak < 2**15 and peak > 0:
        # An MR has no rescaling, and its units mean nothing.
        scans = [replace(it, values=it.values * np.float32(_MR_PEAK / peak)) for it in scans]
    series = []
    sides = (("Moving", pair.moving_masks, None), ("Fixed", pair.fixed_masks, pair.applicator))
    for number, (scan, (name, masks, line)) in enumerate(zip(scans, sides, strict=True), 1):
        series.append(write_series(folder / name.lower(), study, scan, number, name))
        structures = [
            Outlined(ORGAN_TABLE[organ].title, ORGAN_TABLE[organ].colour, "ORGAN", mask)
            for organ, mask in masks.items()
        ]
        if line is not None:
            structures.append(Outlined("Tandem", "#FFFF00", "BRACHY_CHANNEL", line))
        path = folder / name.lower() / "RS.dcm"
        write_structure_set(path, study, series[-1], structures, number + 2, name)
    write_registration(folder / "truth.dcm", study, pair.field, series[1], series[0], 5)
    return {
        "moving": "the source's series and its RTSTRUCT",
        "fixed": "the deformed series and its RTSTRUCT, in a frame of reference of their own",
        "truth.dcm": "the true field, as a deformable registration from fixed to moving points",
    }


def _images(folder: Path, pair: Pair, ending: str) -> dict[str, str]:
    """Write the pair as image files, and return a description of each file by its name."""
    sides = (("moving", pair.moving, pair.moving_masks), ("fixed", pair.fixed, pair.fixed_masks))
    for name, scan, masks in sides:
        write_image(folder / f"{name}.{ending}", scan.grid, scan.values)
        labels = np.zeros(scan.grid.shape, np.uint8)
        for organ in (*reversed(masks), ORGANS[1]):
            labels[masks[organ].voxels] = ORGAN_TABLE[organ].label
        write_image(folder / f"{name}-masks.{ending}", scan.grid, labels)
    write_image(folder / f"truth.{ending}", pair.field.grid, pair.field.vectors, np.float64)
    legend = ", ".join(f"{ORGAN_TABLE[organ].label} {organ}" for organ in pair.fixed_masks)
    return {
        f"moving.{ending}": "the source's image",
        f"fixed.{ending}": "the same image, deformed",
        f"moving-masks.{ending}": f"its organs: {legend}",
        f"fixed-masks.{ending}": "the same organs, deformed",
        f"truth.{ending}": "the true field, from fixed to moving points in LPS mm, as in ITK",
    }


def _note(pair: Pair, described: dict[str, str], provenance: Sequence[str]) -> str:
    """Compose the text of the pair's README."""
    origin = (
        "Both images are synthetic."
        if pair.synthetic
        else "The images carry no identifier, but still show a patient's anatomy."
    )
    lines = (f"{name}: {text}" for name, text in described.items())
    use = "Register moving to fixed, and give the result to `phantomfit compare`."
    return "\n".join([MARK, origin, "", *lines, "", use, "", *provenance, ""])


def pair_picture(pair: Pair) -> bytes:
    """Draw both images in three planes, as a PNG."""
    figure = Figure(figsize=(13, 9), dpi=90, layout="constrained")
    figure.suptitle(f"Moving (above) and fixed (below). {MARK}")
    window = (
        (-160, 240) if pair.fixed.modality == "CT" else (0, np.percentile(pair.fixed.values, 99))
    )
    sides = ((pair.moving, pair.moving_masks), (pair.fixed, pair.fixed_masks))
    for row, (scan, whole) in zip(figure.subplots(2, 3), sides, strict=True):
        masks: dict[str, Mask] = {o: m.cropped() for o, m in whole.items() if m.voxels.any()}
        low, high = bounds(masks.values())
        for axes, view in zip(
            row, views(telling_position(masks.values()), low - 50, high + 50), strict=True
        ):
            view.show(axes, scan.at(view.pixels()), cmap="gray", vmin=window[0], vmax=window[1])
            for organ, mask in masks.items():
                view.outline(axes, mask, color=ORGAN_TABLE[organ].colour_on_dark, linewidth=0.9)
            view.frame(axes, letters="yellow")
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
