"""Sound inputs of every format, ways to damage them, and what reading one must never do."""

import gzip
import re
import shutil
import struct
import warnings
import zipfile

import numpy as np
import SimpleITK as sitk

from phantomfit_anatomy.case.export import sort_export
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.readers.archives import ZipLimits, unpack_zip
from phantomfit_anatomy.readers.centrelines import centreline, likely_centreline
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_anatomy.readers.structures import describe
from phantomfit_common.errors import InputError
from tests.anatomy import writers
from tests.anatomy.foreign import FOLDER
from tests.anatomy.foreign.record_structures import GRID, LABELS
from tests.anatomy.readers import test_applicators as applicators
from tests.anatomy.readers import test_dicom_forms as forms
from tests.anatomy.readers import test_surfaces as surfaces
from tests.anatomy.readers.registrations import test_fields as fields
from tests.anatomy.readers.registrations import test_itk as itk

_WORDS = [b"", b"0", b"-1", b"2", b"1e-9", b"1e30", b"1e999", b"nan", b"99", b"9999", b"30000"]
_WORDS += [b"4294967296", b"9" * 30, b"9" * 5000, "²".encode(), b'"', b"[[", b"null", b"true"]
_INTEGERS = [0, 1, 2, 255, 4096, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1]
_REALS = [np.nan, np.inf, -1.0, 1e-30, 1e-3, 9e4, 3e38]
_CASE = """[source]
file = "labels.nii"
bladder = 1
vagina_uterus = [2]
transform = [[1, 0, 0, 0], [0, 1, 0, 0.5], [0, 0, 1, 0]]
[target]
bladder = { file = "labels.nii", structure = "1" }
vagina_uterus = { file = "labels.nii", structure = 2 }
[applicator]
file = "line.csv"
[mesh]
tets = 500
"""


def structures(path):
    contents = read_contents(InputFile.at(path))
    for structure in contents.structures:
        describe(structure)
        structure.region(contents.grid)
    if (tandem := likely_centreline(contents)) and tandem.line is not None:
        centreline(contents.file, tandem)


def registration(path):
    found = read_registration(InputFile.at(path), Hints(plain_forward=True))
    points = np.array([[0.0, 0, 0], [5, 25, 65], [15, 12, 11]])
    found.to_source(points), found.to_target(points), found.folds(points)


def case(path):
    read_case(path, warn=lambda _: None)


def archive(path):
    shutil.rmtree(path.with_suffix(""), ignore_errors=True)
    unpack_zip(path, path.with_suffix(""), ZipLimits(10, 2**20, "many", "large"), "it")


def export(path):
    sort_export([path.parents[1]], path.parent, lambda *_: 0, [])


def in_folder(path):
    structures(path.parent)


def write_samples(folder):
    """Maps each file to the function that reads it as the product does."""
    for name in ("elastix", "ants", "niftyreg", "highdicom", "nibabel"):
        shutil.copytree(FOLDER / name, folder / name)
    shutil.copytree(FOLDER / "plastimatch", scans := folder / "export/scans")
    shutil.move(scans / "registration.dcm", scans / "fixed")
    shutil.copy(scans / "fixed/registration.dcm", folder)
    applicators.oncentra_plan(scans / "fixed/plan.dcm", "bytes")
    for name in ("labels.nii", "labels.nrrd", "labels.mha", "labels.mhd"):
        sitk.WriteImage(writers.itk_image(GRID, LABELS), folder / name, name.endswith("a"))
    texts = {
        "line.csv": "Tandem\nx (mm);y;z\n15,5;40;20\n15;41;40\n16;41;60\n",
        "line.fcsv": applicators.fcsv("LPS"),
        "line.mrk.json": applicators.markups("defined", "missing", "defined"),
        "matrix.txt": "# Source to target, RAS\n1 0 0 4\n0 1 0 5\n0 0 1 6\n0 0 0 1\n",
        "case.toml": _CASE,
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    with zipfile.ZipFile(folder / "upload.zip", "w", zipfile.ZIP_DEFLATED) as packed:
        for name, text in texts.items():
            packed.writestr(f"case/{name}", text)
    for name in ("a.tfm", "a.h5", "a.mat"):
        sitk.WriteTransform(
            itk.TRANSFORMS["spline" if "mat" in name else "composite"](), folder / name
        )
    sitk.WriteTransform(writers.EULER, folder / "rigid.tfm")
    boxes = {"a": surfaces.box(0, 2), "b": surfaces.box(1, 3, "in")}
    drawn = {
        "a": [writers.circle(9, z, count=6) for z in (0, 2, 4)],
        "IU": [applicators.rod(0, 30)],
    }
    structure_files = [
        *(folder / name for name in texts if name.startswith("line")),
        *sorted(folder.glob("labels.[nm]*")),
        *sorted(folder.glob("highdicom/*")),
        folder / "nibabel/two.nii.gz",
        writers.write_slicer(folder / "a.seg.nrrd", {"a": forms.SPECKLED, "b": forms.SPECKLED}),
        writers.write_rtstruct(folder / "rs.dcm", drawn, kinds={"IU": "OPEN_NONPLANAR"}),
        *(applicators.oncentra_plan(folder / f"{it}.dcm", it) for it in ("bytes", "implicit")),
        *(forms.packed_segmentation(folder / f"{n}.dcm", *it) for n, it in forms.PACKINGS.items()),
        writers.write_stl(
            folder / "a.stl", *surfaces.merged(*boxes.values()), b"SPACE=RAS;SCALE=2"
        ),
        writers.write_text_stl(folder / "text.stl", *boxes["a"]),
        writers.write_obj(folder / "a.obj", boxes, key="g"),
    ]
    registration_files = [
        *(folder / name for name in ("a.tfm", "a.h5", "a.mat", "rigid.tfm", "matrix.txt")),
        *(folder / "ants" / name for name in ("out1InverseWarp.nii.gz", "outComposite.h5")),
        *sorted(folder.glob("elastix/added/*")),
        folder / "niftyreg/spline.nii.gz",
        folder / "registration.dcm",
        fields.DECLARED["nrrd-frame"](folder),
        writers.write_deformation(folder / "deformed.dcm", np.ones((3, 3, 3, 3)), np.eye(4)),
    ]
    return {
        **dict.fromkeys(structure_files, structures),
        **dict.fromkeys(registration_files, registration),
        **{scans / "fixed" / name: export for name in ("rtss.dcm", "registration.dcm", "plan.dcm")},
        scans / "moving/image0002.dcm": in_folder,
        folder / "case.toml": case,
        folder / "upload.zip": archive,
    }


def damaged(data, rng):
    """With one to three faults. Most fall in the first kilobytes, where the headers are."""
    if data.startswith(b"\x1f\x8b") and rng.random() < 0.9:
        return gzip.compress(damaged(gzip.decompress(data), rng), 1)
    for _ in range(rng.integers(1, 4)):
        reach = min(len(data), rng.choice([400, 4000, len(data), len(data)]))
        at, size = int(rng.integers(reach + 1)), int(rng.choice([1, 2, 8, 60]))
        kind = rng.choice(
            ["byte", "integer", "real", "word", "word", "digit", "cut", "drop", "repeat"]
        )
        word = re.compile(rb"-?[0-9][0-9.]*").search(data, at)
        if kind == "word" and word:
            new, at, size = _WORDS[rng.integers(len(_WORDS))], word.start(), len(word[0])
            # Of the same length, so that a binary file's structure holds.
            new = new[:size].ljust(size) if b"\0" in data[:200] else new
        elif kind == "digit" and word:
            new, at, size = b"%d" % rng.integers(10), word.start(), 1
        elif kind == "integer":
            new = struct.pack("<I", rng.choice(_INTEGERS))[: rng.choice([2, 4])]
            at, size = at - at % 2, len(new)
        elif kind == "real":
            new, at, size = struct.pack("<f", rng.choice(_REALS)), at - at % 4, 4
        elif kind in ("cut", "drop"):
            new, size = b"", len(data) if kind == "cut" else size
        elif kind == "repeat":
            new = data[at : at + size] * rng.choice([2, 50, 3000])
        else:
            new, size = rng.bytes(1), 1
        data = data[:at] + new + data[at + size :]
    return data


def attempt(read, path):
    """Whether the file was read. Anything but that or a refusal in one line is raised."""
    with warnings.catch_warnings():
        # NumPy's warnings would reach the user as further lines.
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        try:
            read(path)
        except InputError as error:
            if len(str(error).splitlines()) != 1 or isinstance(error.__cause__, MemoryError):
                raise
            return False
    return True
