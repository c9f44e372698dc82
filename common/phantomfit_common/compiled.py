"""Compiles hot loops on first use, and keeps the machine code on disk. Other threads run meanwhile.

Sums may be reordered, which vectorizes them. NaN and infinity keep their meaning, so that a
diverging solve can see them. Changing a kernel's flags changes its rounding, and with that the
trials that a seed gives.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_REORDER = {"contract", "nsz", "reassoc"}


def compiled(function: Function) -> Function:
    return _compile(function, _REORDER)


def compiled_fast(function: Function) -> Function:
    """A division may also become a product with the reciprocal."""
    return _compile(function, _REORDER | {"arcp"})


def compiled_in_order(function: Function) -> Function:
    """Sums keep the order in which they are written."""
    return _compile(function, {"contract"})


def _compile(function: Function, flags: set[str]) -> Function:
    options = {"fastmath": flags, "error_model": "numpy", "nogil": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable for the cache.
        return cast(Function, numba.njit(**options)(function))
