"""The names of the exports, apart from the code that makes them so that they import at once."""

from collections.abc import Collection

from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_common.errors import InputError

_LABELS = ", ".join(f"{organ.label} {organ.title.lower()}" for organ in ORGAN_TABLE.values())
ALL_KINDS = {
    "masks": f"the deformed organs as a label map: {_LABELS}",
    **{name: f"the deformed {organ.title.lower()}'s mask" for name, organ in ORGAN_TABLE.items()},
    "field": "the displacement field, from target points to source points",
    "jacobian": "the field's Jacobian determinant",
    "mesh": "the deformed mesh with displacement and strain",
    "metrics": "Dice, HD95, mean surface distance and volumes",
    "picture": "the contours over the target in three planes",
}
KINDS = {
    kind: text
    for kind, text in ALL_KINDS.items()
    if kind not in ORGAN_TABLE or ORGAN_TABLE[kind].searched
}
"""The exports that every case has. `ALL_KINDS` adds the masks of the optional organs."""
IMAGE_FORMATS = ("nii.gz", "nrrd", "mha")


def kinds_for(organs: Collection[str]) -> list[str]:
    """Every export of a case that has these organs."""
    return [kind for kind in ALL_KINDS if kind in KINDS or kind in organs]


def file_name(kind: str, image_format: str = "nii.gz") -> str:
    """Raises `InputError` for an unknown kind or format."""
    for what, value, known in (
        ("export", kind, ALL_KINDS),
        ("format", image_format, IMAGE_FORMATS),
    ):
        if value not in known:
            raise InputError(f"unknown {what} {value!r}: choose from {', '.join(known)}")
    suffix = {"mesh": "vtu", "metrics": "json", "picture": "png"}.get(kind, image_format)
    return f"{kind}.{suffix}"
