"""The names of the exports, apart from the code that makes them so that they import at once."""

from phantom.errors import InputError

KINDS = {
    "masks": "the deformed organs as a label map: 1 bladder, 2 vagina-uterus",
    "bladder": "the deformed bladder's mask",
    "vagina_uterus": "the deformed vagina-uterus's mask",
    "field": "the displacement field, from target points to source points",
    "jacobian": "the field's Jacobian determinant",
    "mesh": "the deformed mesh with displacement and strain",
    "metrics": "Dice, HD95, mean surface distance and volumes",
    "picture": "the contours over the target in three planes",
}
IMAGE_FORMATS = ("nii.gz", "nrrd", "mha")


def file_name(kind: str, image_format: str = "nii.gz") -> str:
    """Raises `InputError` for an unknown kind or format."""
    for what, value, known in (("export", kind, KINDS), ("format", image_format, IMAGE_FORMATS)):
        if value not in known:
            raise InputError(f"unknown {what} {value!r}: choose from {', '.join(known)}")
    suffix = {"mesh": "vtu", "metrics": "json", "picture": "png"}.get(kind, image_format)
    return f"{kind}.{suffix}"
