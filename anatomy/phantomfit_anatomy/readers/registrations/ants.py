"""Joins the files of an ANTs registration, whose names give their order and direction."""

import re
from collections.abc import Callable
from dataclasses import replace

from phantomfit_anatomy.maps import chain, inverse
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations.registration import Hints, Registration
from phantomfit_common.arguments import argument

_WARP = r"Warp\.nii(?:\.gz)?"
_MATRIX = r"(?:GenericAffine|Affine|Rigid|Similarity|(?:DerivedInitialMoving)?Translation)\.mat"
# The prefix, the stage's number and the kind. The older ANTS program numbers nothing.
_STAGE = re.compile(rf"(.*?)([0-9]?)({_MATRIX}|Affine\.txt|BSpline\.txt|(?:Inverse)?{_WARP})")


def with_companions(
    file: InputFile, hints: Hints, read: Callable[[InputFile, Hints], Registration]
) -> Registration:
    """Read a file's registration, and join it with ANTs' earlier stages that lie beside it."""
    found = read(file, hints)
    if file.path.name.endswith("InverseComposite.h5"):
        return replace(found, forward=True, form=f"{found.form}, named as ANTs' inverse")
    if (name := _STAGE.fullmatch(file.path.name)) is None:
        return found
    if backwards := name[3].startswith("Inverse"):
        found = replace(found, forward=True, form=f"{found.form}, named as ANTs' inverse")
    stages = _stages(file, name[1], numbered=bool(name[2]), backwards=backwards)
    place = _place(name)
    if later := [own.path.name for at, own in stages if at > place]:
        file.warn(f"is not ANTs' last stage: {later[-1]} lies beside it")
    earlier = {at: own for at, own in stages if at < place}
    if not earlier or hints.joined is False:
        if "Warp" in name[3] and name[2] == "1" and hints.joined is not False:
            file.warn("ANTs' first stage, 0GenericAffine.mat, is not beside it and is left out")
        return found
    names = " and ".join(own.path.name for own in earlier.values())
    if hints.aligned and hints.joined is None:
        file.warn(
            f"{names} is left out, as the case's rigid transform: if it is not, give"
            f" {argument('joined', True)}"
        )
        return found
    if len(earlier) < sum(at < place for at, _ in stages):
        raise file.error("ANTs' files beside it come from several runs: remove the stale ones")
    steps = [read(own, hints).stored for own in earlier.values()]
    if backwards:
        undone = [
            step if "InverseWarp" in own.path.name else inverse(step)
            for own, step in zip(earlier.values(), steps, strict=True)
        ]
        stored = chain(*undone, found.stored)
    else:
        # A point of the fixed image passes through the last stage first.
        stored = chain(found.stored, *reversed(steps))
    return replace(found, stored=stored, form=f"{found.form}, joined with ANTs' {names}")


def _place(name: re.Match[str]) -> int:
    """Return a file's stage number. Among unnumbered files, the warp follows the affine."""
    return int(name[2]) if name[2] else int("Warp" in name[3])


def _stages(
    file: InputFile, prefix: str, *, numbered: bool, backwards: bool
) -> list[tuple[int, InputFile]]:
    """List the stages with this prefix in order, as (number, file), with one direction's warps."""
    try:
        names = [_STAGE.fullmatch(path.name) for path in file.path.parent.iterdir()]
    except OSError:
        return []
    return [
        (_place(name), file.beside(name[0]))
        for name in sorted(filter(None, names), key=lambda name: (_place(name), name[0]))
        if (name[1], bool(name[2])) == (prefix, numbered)
        and ("Warp" not in name[3] or name[3].startswith("Inverse") == backwards)
    ]
