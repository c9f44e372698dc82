"""Tells a file's format and hands it to its reader."""

import numpy as np

from phantom.readers.files import InputFile
from phantom.readers.label_maps import read_label_map
from phantom.readers.structures import Contents, Structure


def read_contents(file: InputFile) -> Contents:
    if file.path.suffix.lower() != ".csv":
        return read_label_map(file)
    try:
        line = np.loadtxt(file.text().splitlines()[1:], delimiter=",").reshape(-1, 3)
    except ValueError as error:
        raise file.error("needs a header and rows of x,y,z") from error
    return Contents(file, [Structure("centreline", line=line)])
