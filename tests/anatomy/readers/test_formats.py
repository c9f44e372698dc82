"""A new format takes one file and one line."""

import sys

import numpy as np
import pytest

from phantomfit_anatomy import readers
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.readers import formats
from phantomfit_anatomy.readers.formats import Format
from phantomfit_common.errors import InputError
from tests.anatomy.writers import read

READER = """
import numpy as np

from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, Structure


def read_npz(file: InputFile) -> Contents:
    with np.load(file.path) as saved:
        mask = Mask(Grid(saved["origin"], saved["axes"], saved["mask"].shape), saved["mask"] > 0)
    return Contents(file, [Structure(file.path.stem, region=lambda _: mask.cropped())], mask.grid)
"""


@pytest.fixture
def add_format(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("readers")
    (folder / "npz.py").write_text(READER)
    monkeypatch.setattr(readers, "__path__", [*readers.__path__, str(folder)])
    line = Format("NumPy", "npz:read_npz", ".npz")
    yield lambda: monkeypatch.setattr(formats, "FORMATS", [line, *formats.FORMATS])
    sys.modules.pop(f"{readers.__name__}.npz", None)


def test_a_new_format_serves_as_a_file_and_in_a_folder(add_format, case, case_file, tmp_path):
    for side, masks in (("source", case.source), ("target", case.target)):
        (tmp_path / side).mkdir()
        for organ, mask in masks.items():
            where = {"origin": mask.grid.origin, "axes": mask.grid.axes}
            np.savez(tmp_path / side / organ, mask=mask.voxels, **where)
    (tmp_path / "case.toml").write_text(f"""
        source = {{bladder = "source/bladder.npz", vagina_uterus = "source/vagina_uterus.npz"}}
        target = {{file = "target", bladder = "bladder", vagina_uterus = "vagina_uterus"}}
        applicator = '{case_file.with_name("applicator.csv")}'
    """)
    with pytest.raises(InputError, match=r"bladder\.npz"):
        read_case(tmp_path)
    add_format()
    found = read_case(tmp_path)
    for masks, originals in ((found.source, case.source), (found.target, case.target)):
        for organ, mask in originals.items():
            assert np.allclose(masks[organ].points(), mask.points())


def test_an_unknown_file_is_told_of_the_new_format(add_format, tmp_path):
    add_format()
    (tmp_path / "a.bin").write_text("unknown")
    with pytest.raises(InputError, match=r"none of NumPy, .*DICOM"):
        read(tmp_path / "a.bin")
