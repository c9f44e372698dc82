"""Registers two drawn images with elastix, NiftyReg and ANTs, and keeps what they write.

    python -m tests.anatomy.foreign.record_registrations

It needs itk-elastix and nibabel, and NiftyReg's and ANTs' programs on the PATH. `points.json` holds
where each program itself takes some points of the fixed image, in LPS millimetres.
"""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Grid
from tests.anatomy.foreign import FOLDER
from tests.anatomy.writers import itk_image

AXES = Rotation.from_rotvec([0.2, 0.1, -0.3]).as_matrix() * [4, 5, 6]
GRID = Grid(np.array([-30.0, 15, 40]), AXES, (12, 11, 10))
VOXELS = np.array([[4, 4, 4], [7, 5, 4], [5, 6, 6], [6, 4, 5], [8, 7, 3]])
# Roughly where the moving image has what the fixed one has.
SHIFT = np.array([3.0, -2.0, 2.5])


def draw(name, shift, bend, fineness=1):
    grid = Grid(GRID.origin, AXES / fineness, tuple(fineness * n for n in GRID.shape))
    points = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
    points -= GRID.to_world(np.array([5.5, 5, 4.5])) + shift
    points[..., 0] += bend * np.sin(points[..., 2] / 12)
    blobs = (((0, 0, 0), (14, 10, 12)), ((8, 7, -6), 5), ((-7, 3, 9), 5), ((0, -9, -5), 5))
    values = sum(np.exp(-(((points - at) / size) ** 2).sum(axis=-1)) for at, size in blobs)
    sitk.WriteImage(itk_image(grid, 100 * values.astype("f4")), name)


def run(command):
    subprocess.run(command.split(), check=True, capture_output=True)


def ends_in(field):
    vectors = sitk.GetArrayFromImage(sitk.ReadImage(field)).swapaxes(0, 2)
    return GRID.to_world(VOXELS) + vectors[tuple(VOXELS.T)]


def elastix():
    import itk

    fixed, moving = (itk.imread(name, itk.F) for name in ("fixed.nii", "moving.nii"))
    runs = {
        "composed": ("Compose", ["Translation", "Euler", "Similarity", "Affine", "BSpline"]),
        "added": ("Add", ["Euler", "AffineLog", "RecursiveBSpline"]),
    }
    for name, (combine, kinds) in runs.items():
        (folder := Path("elastix", name)).mkdir(parents=True)
        settings = itk.ParameterObject.New()
        for kind in kinds:
            own = settings.GetDefaultParameterMap("bspline" if "BSpline" in kind else "rigid", 1)
            for key, value in {
                "Transform": f"{kind}Transform",
                "Metric": "AdvancedMeanSquares",
                "Registration": "MultiResolutionRegistration",
                "HowToCombineTransforms": combine,
                "MaximumNumberOfIterations": "60",
                "NumberOfSpatialSamples": "400",
                "FinalGridSpacingInPhysicalUnits": "40",
                "BSplineTransformSplineOrder": "3" if name == "composed" else "2",
                "ComputeZYX": "true" if name == "added" else "false",
                "WriteResultImage": "false",
            }.items():
                own[key] = [value]
            settings.AddParameterMap(own)
        _, found = itk.elastix_registration_method(
            fixed, moving, parameter_object=settings, output_directory=str(folder)
        )
        itk.imwrite(itk.transformix_deformation_field(moving, found), "field.mha")
        yield f"{folder}/TransformParameters.{len(kinds) - 1}.txt", ends_in("field.mha")


def niftyreg():
    import nibabel

    def ends(transform):
        run(f"reg_transform -ref fixed.nii -def {transform} positions.nii")
        return nibabel.load("positions.nii").get_fdata()[tuple(VOXELS.T)][:, 0] * [-1, -1, 1]

    Path("niftyreg").mkdir()
    pair = "-ref fine-fixed.nii -flo fine-moving.nii -ln 1 -omp 1"
    run(f"reg_aladin {pair} -aff niftyreg/affine.txt")
    run(
        f"reg_f3d {pair} -aff niftyreg/affine.txt -be 0.0001 -le 0 -maxit 40 -sx 20 -cpp spline.nii"
    )
    run(f"reg_f3d {pair} -vel -maxit 2 -sx 40 -cpp velocities.nii")
    yield "niftyreg/affine.txt", ends("niftyreg/affine.txt")
    for name in ("spline", "velocities"):
        run(f"gzip -n {name}.nii")
        shutil.move(f"{name}.nii.gz", "niftyreg")
    run("reg_transform -ref fine-fixed.nii -def niftyreg/spline.nii.gz fine.nii")
    fine = nibabel.load("fine.nii").get_fdata()[tuple(3 * VOXELS.T)][:, 0] * [-1, -1, 1]
    yield "niftyreg/spline.nii.gz", fine
    for flag, name in (("def", "positions"), ("disp", "displacements")):
        run(f"reg_transform -ref fixed.nii -{flag} niftyreg/affine.txt niftyreg/{name}.nii.gz")
        yield f"niftyreg/{name}.nii.gz", ends("niftyreg/affine.txt")


def ants():
    Path("ants").mkdir()
    stage = "-m MeanSquares[fixed.nii,moving.nii,1] -c 30 -s 0 -f 1"
    stages = f"-d 3 --float 1 --random-seed 1 -t Affine[0.2] {stage} -t SyN[0.2,2,0] {stage}"
    run(f"antsRegistration {stages} -o ants/out")
    run(f"antsRegistration {stages} -o ants/out -a 1")
    apply = "antsApplyTransforms -d 3 -r fixed.nii -o [field.nii,1]"
    for name, transforms in {
        "out1Warp.nii.gz": "ants/out1Warp.nii.gz -t ants/out0GenericAffine.mat",
        "out1InverseWarp.nii.gz": "[ants/out0GenericAffine.mat,1] -t ants/out1InverseWarp.nii.gz",
        "out0GenericAffine.mat": "ants/out0GenericAffine.mat",
        "outComposite.h5": "ants/outComposite.h5",
        "outInverseComposite.h5": "ants/outInverseComposite.h5",
    }.items():
        run(f"{apply} -t {transforms}")
        yield f"ants/{name}", ends_in("field.nii")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for prefix, fineness in (("", 1), ("fine-", 3)):
            draw(f"{prefix}fixed.nii", 0, 0, fineness)
            draw(f"{prefix}moving.nii", SHIFT, 2, fineness)
        points = {"starts": GRID.to_world(VOXELS)}
        for program in (niftyreg, ants, elastix):
            points |= dict(program())
            shutil.copytree(program.__name__, FOLDER / program.__name__, dirs_exist_ok=True)
    lines = (f' "{name}": {json.dumps(own.round(4).tolist())}' for name, own in points.items())
    (FOLDER / "points.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
