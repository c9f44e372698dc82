"""One case, stored again in every format, axis order and voxel type."""

import numpy as np
import SimpleITK as sitk

from phantomfit_anatomy.grid import union
from tests.anatomy import writers

NAMED = 'bladder = "Bladder"\nvagina_uterus = "VAGINA_UTERUS"'


def _image(suffix, orientation, dtype):
    def write(stem, masks):
        bladder, uterus = masks.values()
        labels = np.where(uterus.voxels, 2, bladder.voxels).astype(dtype)
        image = sitk.DICOMOrient(writers.itk_image(bladder.grid, labels), orientation)
        sitk.WriteImage(image, f"{stem}.{suffix}", True)
        return f'file = "{stem.name}.{suffix}"\nbladder = 1\nvagina_uterus = 2'

    return write


def _one_file(suffix, writer):
    def write(stem, masks):
        return f'file = "{writer(stem.with_suffix(suffix), masks).name}"\n{NAMED}'

    return write


def _each_organ(suffix, writer):
    def write(stem, masks):
        for organ, mask in masks.items():
            writer(stem.with_name(f"{stem.name}-{organ}{suffix}"), mask)
        return "\n".join(f'{organ} = "{stem.name}-{organ}{suffix}"' for organ in masks)

    return write


def _rtstruct(path, masks):
    return writers.write_rtstruct(path, {o: writers.contours_of(m) for o, m in masks.items()})


def _with_series(folder, masks):
    _rtstruct(writers.write_series(folder, masks["bladder"].grid) / "RS", masks)
    return folder


def _cropped_slicer(path, masks):
    box = union(list(masks.values())).grid
    cropped = {organ: mask.on(box) for organ, mask in masks.items()}
    return writers.write_slicer(path, cropped, "right-anterior-superior")


def _cropped_mask(path, mask):
    mask = mask.cropped()
    sitk.WriteImage(writers.itk_image(mask.grid, mask.voxels.astype(np.uint8) * 255), path)


def _obj(path, masks):
    return writers.write_obj(path, {o: writers.triangles_of(m) for o, m in masks.items()})


# These keep every voxel; the others are drawn anew from contours or triangles.
EXACT = {
    "nifti": _image("nii", "RAS", np.float32),
    "nrrd": _image("nrrd", "SAL", np.int16),
    "metaimage": _image("mhd", "PIR", np.float64),
    "slicer": _one_file(".seg.nrrd", _cropped_slicer),
    "masks": _each_organ(".nii.gz", _cropped_mask),
    "seg": _one_file(".dcm", writers.write_seg),
    "rtstruct and series": _one_file(".dicom", _with_series),
}
FORMS = {
    **EXACT,
    "rtstruct": _one_file(".dcm", _rtstruct),
    "stl": _each_organ(".stl", lambda path, m: writers.write_stl(path, *writers.triangles_of(m))),
    "obj": _one_file(".obj", _obj),
}


def store(folder, case, form):
    """Writes the case in the given form, with its applicator reversed, and returns its file."""
    scans = {
        "source": {organ: mask.on(case.source_image) for organ, mask in case.source.items()},
        "target": case.target,
    }
    text = "".join(f"[{side}]\n{FORMS[form](folder / side, m)}\n" for side, m in scans.items())
    writers.write_plan(folder / "rp.dcm", {"tandem": case.applicator[::-1]})
    text += f'[applicator]\nfile = "rp.dcm"\n[mesh]\ntets = {case.tets}\n'
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"
