"""The recipes of the pairs. The seed draws the amounts and directions within their ranges."""

from typing import NamedTuple

Span = tuple[float, float]


class Recipe(NamedTuple):
    """The motion and the scanning flaws of one pair. All motion is from the target to the source.

    `tilt` is the way that the uterus leans in the source. `bladder` and `rectum` are the target's
    volume over the source's. `thick` names the scans with 5 mm slices. `cut_off` names the organ
    that the source's field of view cuts, and `short_rectum` the scan in which less of it is drawn.
    """

    anatomy: str
    tilt: str
    degrees: Span
    bladder: Span
    rectum: Span = (0.85, 1.2)
    set_up_mm: Span = (0.0, 2.0)
    sliding: bool = False
    noise: bool = False
    thick: tuple[str, ...] = ()
    cut_off: str | None = None
    short_rectum: str | None = None


_SLIGHT, _STRONG = (10.0, 20.0), (20.0, 30.0)
_EMPTIED, _ALIKE, _FILLED, _MUCH_FILLED = (0.4, 0.65), (0.8, 1.25), (1.3, 1.8), (2.0, 2.5)
_GAS, _VOIDED = (1.4, 1.8), (0.55, 0.75)
_SET_UP = (4.0, 8.0)
_BOTH = ("source", "target")

RECIPES = {
    "oblique-filled": Recipe("oblique", "forwards", _STRONG, _FILLED, _VOIDED),
    "oblique-emptied": Recipe("oblique", "backwards", _SLIGHT, _EMPTIED, noise=True),
    "oblique-sliding": Recipe("oblique", "forwards", _STRONG, _ALIKE, _GAS, sliding=True),
    "oblique-thick": Recipe(
        "oblique", "sideways", _SLIGHT, _MUCH_FILLED, set_up_mm=_SET_UP, thick=_BOTH
    ),
    "oblique-cut-off": Recipe(
        "oblique", "backwards", _STRONG, _FILLED, set_up_mm=_SET_UP, noise=True, cut_off="rectum"
    ),
    "whole-filled": Recipe("whole", "forwards", _STRONG, _MUCH_FILLED),
    "whole-sliding": Recipe("whole", "backwards", _SLIGHT, _ALIKE, sliding=True, noise=True),
    "uterus-sliding": Recipe("uterus", "forwards", _STRONG, _FILLED, sliding=True),
    "uterus-cut-off": Recipe(
        "uterus", "sideways", _SLIGHT, _EMPTIED, thick=("source",), cut_off="vagina_uterus"
    ),
    "cervix-set-up": Recipe("cervix", "forwards", _SLIGHT, _FILLED, set_up_mm=_SET_UP, noise=True),
    "synthetic-emptied": Recipe(
        "synthetic", "sideways", _STRONG, _EMPTIED, _GAS, cut_off="sigmoid"
    ),
    "synthetic-sliding": Recipe(
        "synthetic", "backwards", _STRONG, _FILLED, sliding=True, noise=True, thick=("source",)
    ),
    "synthetic-short-rectum": Recipe(
        "synthetic", "forwards", _SLIGHT, _ALIKE, _VOIDED, _SET_UP, short_rectum="target"
    ),
    "bowel-filled": Recipe(
        "bowel", "forwards", _STRONG, _MUCH_FILLED, noise=True, short_rectum="source"
    ),
}
