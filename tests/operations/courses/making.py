"""Makes small exports, and works out their true figures from the motion that made them."""

import os
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pydicom
from pydicom.uid import generate_uid

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_dose.readers.rtplan import read_plan
from phantomfit_dose.source_tables.generic import generic_tables
from phantomfit_dose.tg43 import Calculator
from phantomfit_operations.courses import synthetic

EXTERNAL, (FIRST, SECOND, LAST) = synthetic.EXTERNAL, synthetic.FRACTIONS
QUICK = {"budget": 2, "workers": 1}
ALPHA_BETA = {"HR-CTV": 10, "Bladder": 3, "Rectum": 3, "Sigmoid": 3}
_STEP_MM = 1.25


def scan(export, made, names=None):
    return synthetic.write_scan(export / made.label, made, names, pixel_mm=2.2)


def edited(path, change, to=None):
    """Change a DICOM file, or with `to` save a changed copy under a new UID."""
    dataset = pydicom.dcmread(path)
    if to:
        dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = generate_uid()
    change(dataset)
    dataset.save_as(to or path)
    return dataset


def planned(fractions):
    def change(plan):
        plan.FractionGroupSequence[0].NumberOfFractionsPlanned = fractions

    return change


def second_beam(folder, fractions, share):
    """Add a plan to the external beam's folder, with a share of its dose."""
    plan = edited(folder / "RP.dcm", planned(fractions), folder / "RP2.dcm")

    def change(dose):
        dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID = plan.SOPInstanceUID
        dose.DoseGridScaling = round(dose.DoseGridScaling * share, 12)

    edited(folder / "RD.dcm", change, folder / "RD2.dcm")


def linked(source, folder):
    """A copy of a folder whose images are only linked."""

    def copy(old, new):
        (shutil.copy if Path(old).name.startswith("R") else os.link)(old, new)

    return shutil.copytree(source, folder, copy_function=copy)


@cache
def organ_points():
    axes = [np.arange(low, high, _STEP_MM) for low, high in ((-60, 60), (-95, 75), (-85, 95))]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    return {name: points[depth > 0] for name, depth in synthetic.depths_at(points).items()}


def beam(fractions=25, share=1.0):
    """A dose, as a function of the common anatomy's points and α/β that gives EQD2."""

    def eqd2(points, alpha_beta):
        gy = share * synthetic.external_gy(EXTERNAL, EXTERNAL.from_common(points))
        return gy * (gy / fractions + alpha_beta) / (2 + alpha_beta)

    return eqd2


def implant(export, made, fractions=1, protraction=1.0):
    path = export / made.label / "RP.dcm"
    dwells = read_plan(InputFile.at(path), pydicom.dcmread(path)).dwells

    def eqd2(points, alpha_beta):
        gy = Calculator(generic_tables()).dose(dwells, made.from_common(points))
        return fractions * gy * (protraction * gy + alpha_beta) / (2 + alpha_beta)

    return eqd2


def true_figures(*doses):
    """The HR-CTV's D90 and each organ's D2cc."""
    found = {}
    for name, points in organ_points().items():
        gy = np.sort(sum(dose(points, ALPHA_BETA[name]) for dose in doses))
        found[name] = gy[len(gy) // 10] if name == "HR-CTV" else gy[-round(2000 / _STEP_MM**3)]
    return found


def figures(course, column="accumulated_gy"):
    rows = [row for row in course.table() if row["figure"] in ("D90", "D2cc")]
    return {row["structure"]: row[column] for row in rows}
