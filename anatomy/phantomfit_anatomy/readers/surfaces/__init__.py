"""Closed triangle surfaces from STL and OBJ files."""

import re
from functools import partial

import numpy as np

from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import RAS_TO_LPS, Contents, Structure, check_points
from phantomfit_anatomy.readers.surfaces.shells import is_closed, surface_mask
from phantomfit_anatomy.readers.surfaces.triangles import Groups, read_obj, read_stl

MAX_BYTES = 64 * 2**20
MAX_PARTS = 500

# Names that programs give where the user gave none.
_UNNAMED = re.compile(r"(?i)(default|grp\d*|group\d*|off|\(null\))?")


def read_surfaces(file: InputFile) -> Contents:
    """Read an STL or OBJ file, with one structure for each object.

    If an object has groups that are closed surfaces by themselves, each of those is a structure.
    """
    is_obj = file.path.suffix.lower() == ".obj"
    data = file.whole(MAX_BYTES)
    try:
        objects = read_obj(file.text(MAX_BYTES)) if is_obj else {"": read_stl(data)}
    except (ValueError, IndexError, OverflowError) as error:
        raise file.error("is truncated or damaged") from error
    factors = _to_lps(file, file.opening()[:1000] if is_obj else data[:1000].decode("latin-1"))
    structures: list[Structure] = []
    wholes = []
    for name, stored in objects.items():
        groups = {key: check_points(file, factors * own) for key, own in stored.items()}
        whole, everything = name or file.path.stem, np.concatenate(list(groups.values()))
        if len(parts := _parts(whole, groups)) > 1:
            wholes.append(_structure(file, whole, None, everything))
        else:
            # An STL's one solid is mostly named after the program that wrote it.
            first, *others = groups
            named = is_obj and not (name or others or _UNNAMED.fullmatch(first))
            parts = groups if named else {whole: everything}
        for part, corners in parts.items():
            aliases = () if len(parts) > 1 else (whole,)
            structures.append(_structure(file, part, len(structures) + 1, corners, aliases))
        if len(structures) > MAX_PARTS:
            raise file.error(f"has more than the limit of {MAX_PARTS} objects")
    return Contents(
        file, structures, wholes=wholes, whole=wholes[0] if wholes and len(objects) == 1 else None
    )


def _to_lps(file: InputFile, heading: str) -> Array:
    """Return the factors (3,) that convert a file's coordinates to LPS millimetres.

    Neither format has a place for axes or units, but 3D Slicer notes them in a comment.
    """
    factors = RAS_TO_LPS if re.search(r"(?i)SPACE *= *RAS", heading) else np.ones(3)
    if not (note := re.search(r"(?i)SPACE *= *\w+ *; *SCALE *= *([-+.,\w]*)", heading, re.ASCII)):
        return factors
    try:
        scale = float(note[1].replace(",", "."))
    except ValueError:
        scale = 0
    if not 1e-6 <= scale <= 1e6:
        raise file.error(f"its SCALE={note[1][:20]} is no size that it can have been saved at")
    return factors / scale


def _parts(whole: str, groups: Groups) -> Groups:
    """Split an object into its closed groups, and one more part that joins all the open ones.

    Open groups are patches of one surface, for example with a material each.
    """
    if not 1 < len(groups) <= MAX_PARTS:
        return {}
    parts = {name or whole: own for name, own in groups.items() if is_closed(own)}
    patches = {name: own for name, own in groups.items() if (name or whole) not in parts}
    if patches:
        parts[" + ".join(name or whole for name in patches)] = np.concatenate([*patches.values()])
    return parts


def _structure(
    file: InputFile, name: str, number: int | None, corners: Array, aliases: tuple[str, ...] = ()
) -> Structure:
    """Make a structure whose triangles, `corners` (n, 3, 3), are filled on demand."""
    surface = partial(surface_mask, file, name, corners)
    volume_cc = partial(_volume_cc, surface)
    return Structure(name, number, surface, volume_cc=volume_cc, aliases=aliases, is_surface=True)


def _volume_cc(surface: partial[Mask | None]) -> float:
    """Measure a surface's volume on a mask with at least 200 voxels along its longest side."""
    return mask.volume_cc if (mask := surface(None, 200)) else 0.0
