"""A case as bytes, for the database: a compressed, versioned archive of arrays. Geometry only."""

import hashlib
import io
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.case import ORGANS, Case
from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.organs import ORGAN_TABLE, PARTS, in_order
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_common.errors import InputError, check_format

VERSION = 5
"""The newest archive version that can be read.

A case is written in the oldest version that can hold it, so that older releases can read it.
Version 1 has only `ORGANS` and no part, version 2 has no `refine_tets`, version 3 has no bones,
body, ring or model, and version 4 has no pairs or `contour_sd_mm`.
"""

Arrays = Mapping[str, NDArray[Any]]


def case_to_bytes(case: Case) -> bytes:
    """Serialize a case as a compressed archive, in the oldest version that can hold it."""
    version = 1 if case.organs == ORGANS and case.part is None else 2
    version = version if case.refine_tets is None else 3
    if case.bones or case.body or case.model or case.ring is not None:
        version = 4
    if len(case.pairs) or case.contour_sd_mm:
        version = VERSION
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, version=np.array(version), **_to_arrays(case))
    return buffer.getvalue()


def case_from_bytes(data: bytes) -> Case:
    """Read what `case_to_bytes` wrote. Raises `InputError` on damage or a newer version."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            check_format("the stored case", int(archive["version"]), VERSION)
            return _from_arrays(archive)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError("the stored case is damaged") from error


def case_digest(case: Case) -> str:
    """Return the SHA-256 of a case's geometry and settings, as 64 hex digits.

    File names and compression play no part. Nor does the ring, which comes with the applicator's
    file: releases that do not read it must get the same digest, so that their folders still match
    the case file.
    """
    digest = hashlib.sha256()
    for name, array in sorted(_to_arrays(replace(case, ring=None)).items()):
        if array.dtype.kind == "f":
            # Rounded, so that the last bits of another machine's arithmetic do not count.
            array = np.rint(array * 1e5).astype("<i8")
        digest.update(f"{name}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _to_arrays(case: Case) -> Arrays:
    """Flatten a case into named arrays, with its masks packed as bits."""
    arrays: dict[str, NDArray[Any]] = {
        "applicator": np.asarray(case.applicator, dtype="<f8"),
        "transform": np.asarray(case.transform, dtype="<f8"),
        "tets": np.array(case.tets, dtype="<i8"),
    }
    if case.canal is not None:
        arrays["canal"] = np.asarray(case.canal, dtype="<f8")
    if case.part is not None:
        arrays["part"] = np.array(case.part, dtype="S")
    if case.refine_tets is not None:
        arrays["refine_tets"] = np.array(case.refine_tets, dtype="<i8")
    if case.ring is not None:
        arrays["ring"] = np.asarray(case.ring, dtype="<f8")
    if case.model is not None:
        arrays["model"] = np.array(case.model, dtype="<i8")
    if case.contour_sd_mm is not None:
        arrays["contour_sd_mm"] = np.array(case.contour_sd_mm, dtype="<f8")
    arrays |= case.pairs.to_arrays()
    grids = {"source_image": case.source_image, "target_image": case.target_image}
    for side, masks in (("source", case.source), ("target", case.target)):
        for organ in case.organs:
            grids[f"{side}.{organ}"] = masks[organ].grid
            arrays[f"{side}.{organ}.bits"] = np.packbits(masks[organ].voxels)
    for kind, masks in (("bones", case.bones), ("body", case.body)):
        for side, mask in masks.items():
            grids[f"{kind}.{side}"] = mask.grid
            arrays[f"{kind}.{side}.bits"] = np.packbits(mask.voxels)
    for name, grid in grids.items():
        if grid is not None:
            arrays[f"{name}.origin"] = np.asarray(grid.origin, dtype="<f8")
            arrays[f"{name}.axes"] = np.asarray(grid.axes, dtype="<f8")
            arrays[f"{name}.shape"] = np.array(grid.shape, dtype="<i8")
    return arrays


def _from_arrays(arrays: Arrays) -> Case:
    """Rebuild a case from the arrays that `_to_arrays` made."""

    def grid(name: str) -> Grid:
        i, j, k = arrays[f"{name}.shape"].tolist()
        return Grid(arrays[f"{name}.origin"], arrays[f"{name}.axes"], (i, j, k))

    def mask(name: str) -> Mask:
        where = grid(name)
        bits = np.unpackbits(arrays[f"{name}.bits"], count=int(np.prod(where.shape)))
        return Mask(where, bits.view(bool).reshape(where.shape))

    def named(kind: str) -> list[str]:
        return [it.split(".")[1] for it in arrays if it.startswith(f"{kind}.") and "bits" in it]

    stored = {*named("source"), *named("target")}
    if unknown := stored - set(ORGAN_TABLE):
        raise InputError(f"the stored case has a {min(unknown)}: upgrade phantomfit to read it")
    organs = in_order({*ORGANS, *stored})
    parts = {part.encode(): part for part in PARTS}
    return Case(
        source={organ: mask(f"source.{organ}") for organ in organs},
        target={organ: mask(f"target.{organ}") for organ in organs},
        applicator=arrays["applicator"],
        canal=arrays.get("canal"),
        transform=arrays["transform"],
        tets=int(arrays["tets"]),
        source_image=grid("source_image") if "source_image.shape" in arrays else None,
        target_image=grid("target_image") if "target_image.shape" in arrays else None,
        part=parts[arrays["part"].item()] if "part" in arrays else None,
        refine_tets=int(arrays["refine_tets"]) if "refine_tets" in arrays else None,
        bones={side: mask(f"bones.{side}") for side in named("bones")},
        body={side: mask(f"body.{side}") for side in named("body")},
        ring=arrays.get("ring"),
        model=int(arrays["model"]) if "model" in arrays else None,
        pairs=PointPairs.from_arrays(arrays),
        contour_sd_mm=float(arrays["contour_sd_mm"]) if "contour_sd_mm" in arrays else None,
    )
