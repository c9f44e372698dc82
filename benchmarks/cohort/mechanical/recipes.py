"""The recipes of the mechanical pairs. The seed draws the amounts within their ranges."""

from typing import NamedTuple

Span = tuple[float, float]


class Recipe(NamedTuple):
    """The loads that deform one anatomy, which is free of stress as it was drawn.

    `law` names one of `materials.LAWS`. The tandem turns by roughly `degrees` about `axis` through
    the os, and shifts in roughly the `direction` given. `bladder` and `rectum` are factors on
    their volumes. With `inserted`, the deformed anatomy is the target, and otherwise the source.
    """

    anatomy: str
    law: str
    axis: tuple[float, float, float]
    direction: tuple[float, float, float]
    bladder: Span
    rectum: Span = (0.8, 1.25)
    degrees: Span = (14.0, 22.0)
    sliding: bool = False
    noise: bool = True
    inserted: bool = False


_FORWARDS, _BACKWARDS, _SIDEWAYS = (1, 0, 0), (-1, 0, 0), (0, 1, 0)
_UP, _DOWN = (0, 0, 1), (0, 0, -1)
_EMPTIED, _ALIKE, _FILLED = (0.5, 0.7), (0.85, 1.2), (1.6, 2.2)
_GAS, _VOIDED = (1.4, 1.7), (0.6, 0.8)

RECIPES = {
    "oblique-lowered": Recipe("oblique", "fung", _FORWARDS, _DOWN, _FILLED, noise=False),
    "oblique-slid-down": Recipe("oblique", "yeoh", _FORWARDS, _DOWN, _ALIKE, _GAS, sliding=True),
    "oblique-raised": Recipe(
        "oblique", "neo-hookean", _BACKWARDS, _UP, _EMPTIED, _VOIDED, inserted=True
    ),
    "oblique-slid-up": Recipe(
        "oblique", "fung", _SIDEWAYS, _UP, _FILLED, sliding=True, inserted=True
    ),
    "synthetic-lowered": Recipe("synthetic", "yeoh", _FORWARDS, _DOWN, _EMPTIED, _GAS),
    "synthetic-slid-down": Recipe(
        "synthetic", "neo-hookean", _SIDEWAYS, _DOWN, _FILLED, _VOIDED, sliding=True
    ),
    "synthetic-raised": Recipe(
        "synthetic", "fung", _BACKWARDS, _UP, _FILLED, noise=False, inserted=True
    ),
    "bowel-slid-up": Recipe("bowel", "yeoh", _FORWARDS, _UP, _FILLED, sliding=True, inserted=True),
    "cervix-lowered": Recipe("cervix", "neo-hookean", _FORWARDS, _DOWN, _EMPTIED),
    "cervix-slid-up": Recipe(
        "cervix", "fung", _BACKWARDS, _UP, _ALIKE, sliding=True, inserted=True
    ),
    "uterus-slid-down": Recipe(
        "uterus", "yeoh", _BACKWARDS, _DOWN, _ALIKE, degrees=(10.0, 15.0), sliding=True
    ),
    "uterus-raised": Recipe(
        "uterus", "fung", _SIDEWAYS, _UP, _FILLED, degrees=(10.0, 15.0), inserted=True
    ),
}
