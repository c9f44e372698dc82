"""The one way in which the phantom's hot loops are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Fast arithmetic, short of assuming finite values: a diverging solve must be able to see its NaNs.
_FAST = {"arcp", "contract", "nsz", "reassoc"}


def compiled(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk. Other threads run meanwhile."""
    return cast(
        Function, numba.njit(cache=True, nogil=True, fastmath=_FAST, error_model="numpy")(function)
    )
