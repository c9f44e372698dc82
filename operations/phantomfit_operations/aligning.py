"""Aligns the two scans of a drafted case that has no registration."""

from functools import cache, partial
from pathlib import Path

from phantomfit_anatomy.alignment import Anatomy, Method, align, chosen_method
from phantomfit_anatomy.case.draft import Draft
from phantomfit_anatomy.case.file import read_line, read_organs
from phantomfit_anatomy.case.settings import Choice, ScanSettings, read_settings
from phantomfit_anatomy.grid import union
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_anatomy.readers.scans import read_scan
from phantomfit_anatomy.readers.structures import Contents
from phantomfit_anatomy.roles import identify
from phantomfit_common.errors import InputError
from phantomfit_common.writing import replacing
from phantomfit_reports.charts.alignment import alignment_picture


def aligned_draft(draft: Draft, case_file: Path, picture: Path, wanted: Method | None) -> Draft:
    """Align the two scans of a draft, and return the draft with that transform.

    The draft must already be saved as `case_file`. A PNG of the alignment is written to `picture`.
    """
    if others := [key for key in draft.open_keys if key != "source.transform"]:
        raise InputError(f"the scans cannot be aligned while {', '.join(others)} is open")
    source, target = _anatomies(InputFile.at(case_file))
    method = chosen_method(source, target, wanted)
    matrix = align(source, target, method)
    with replacing(picture) as path:
        path.write_bytes(alignment_picture(source, target, matrix, ("source", "target")))
    return draft.with_transform(matrix, f"Aligned on the {method}. Check it in {picture.name}.")


def _anatomies(file: InputFile) -> tuple[Anatomy, Anatomy]:
    """Read the organs, bones, tandem and images by which a case's two scans can be aligned."""
    settings = read_settings(file)

    @cache
    def opened(written: str) -> Contents:
        return read_contents(file.beside(written))

    def anatomy(side: str, scan: ScanSettings, line: Choice | None) -> Anatomy:
        organs = read_organs(file, opened, scan, side)
        drawn = opened(scan.organs["bladder"][0].file).structures
        identities = identify([(it.name, "") for it in drawn])
        bones = [it for it, own in zip(drawn, identities, strict=True) if own.role == "bones"]
        masks = [mask for it in bones if (mask := it.region(organs.image))]
        return Anatomy(
            organs.masks,
            union(masks) if masks else None,
            read_line(opened, line, organs.scan.frame, f"the {side}") if line else None,
            partial(read_scan, file.beside(scan.images), organs.image) if scan.images else None,
        )

    return (
        anatomy("source", settings.source, settings.canal),
        anatomy("target", settings.target, settings.applicator),
    )
