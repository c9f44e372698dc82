"""A small implant of cylinders, which plans in a moment."""

import numpy as np

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_dose.planning.protocols.reading import read_protocol
from phantomfit_dose.planning.reading import Choices, read_implant
from tests.anatomy.writers import circle, write_rtstruct
from tests.dose.files import channel, write_plan

HEIGHTS = np.arange(25, -16, -5.0)
ENTRIES = [(9, 0), (-9, 0), (4.5, 8), (-4.5, 8), (4.5, -8), (-4.5, -8), (0, 1)]


def cylinder(radius, centre=(0, 0), top=12):
    return [circle(radius, z, centre, 24) for z in range(-top, top + 1, 4)]


ORGANS = {"Prostate": cylinder(13), "Urethra": cylinder(2.5), "Rectum": cylinder(9, (0, 25), 20)}
CERVIX = {"HR-CTV": cylinder(13), "Bladder": cylinder(15, (0, -32)), "Rectum": ORGANS["Rectum"]}


def write_implant(folder, organs=ORGANS, seconds=4, pulses=None, frame="1.2.3", **values):
    """Each needle has a dwell 11 mm beyond the target. The last one lies in the urethra."""
    folder.mkdir(exist_ok=True)
    channels = [
        channel([(x, y, z) for z in HEIGHTS], seconds * (abs(HEIGHTS) < 12), n, pulses=pulses)
        for n, (x, y) in enumerate(ENTRIES, 1)
    ]
    write_rtstruct(folder / "RS.dcm", organs, frame)
    return write_plan(folder / "RP.dcm", channels, **values), folder / "RS.dcm"


def implant_of(paths, protocol="prostate", **choices):
    """The implant, and the warnings of its two files."""
    file, contents = InputFile.at(paths[0]), read_contents(InputFile.at(paths[1]))
    implant = read_implant(file, contents, read_protocol(str(protocol)), Choices(**choices))
    return implant, file.warnings + contents.file.warnings
