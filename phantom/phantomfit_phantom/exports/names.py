"""The names of the exports. They are kept apart from the writers, which are slow to import."""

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
    "uncertainty": "the radius in mm that holds each voxel's true source point with 95%",
    "uncertainty_picture": "that radius in three planes",
}
_OF_REFINEMENTS = ("uncertainty", "uncertainty_picture")
KINDS = {
    kind: text
    for kind, text in ALL_KINDS.items()
    if kind not in _OF_REFINEMENTS and (kind not in ORGAN_TABLE or ORGAN_TABLE[kind].searched)
}
"""The exports that every case has. `ALL_KINDS` adds the optional organs and the uncertainty."""
IMAGE_FORMATS = ("nii.gz", "nrrd", "mha")


def kinds_for(organs: Collection[str], *, uncertain: bool = False) -> list[str]:
    """List the exports of a deformation with these organs, and an uncertainty if `uncertain`."""
    more = [*organs, *_OF_REFINEMENTS * uncertain]
    return [kind for kind in ALL_KINDS if kind in KINDS or kind in more]


def file_name(kind: str, image_format: str = "nii.gz") -> str:
    """Return an export's file name. Raises `InputError` for an unknown kind or format."""
    for what, value, known in (
        ("export", kind, ALL_KINDS),
        ("format", image_format, IMAGE_FORMATS),
    ):
        if value not in known:
            raise InputError(f"unknown {what} {value!r}: choose from {', '.join(known)}")
    suffixes = {"mesh": "vtu", "metrics": "json", "picture": "png", "uncertainty_picture": "png"}
    return f"{kind}.{suffixes.get(kind, image_format)}"
