"""Compiles hot loops on first use, and keeps the machine code on disk. Other threads run meanwhile.

Sums may be reordered, which vectorizes them. NaN and infinity keep their meaning, so that a
diverging solve can see them. Changing a kernel's flags changes its rounding, and with that the
trials that a seed gives.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import Any, TypeVar, cast

import numba

from phantomfit_common.compiling import claim
from phantomfit_common.folders import is_private, own_folders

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


def inlined(function: Function) -> Function:
    """A part of kernels, which Python cannot call and which makes no arrays. As `compiled_fast`."""
    # Counting references to arrays would keep the caller's loop from being vectorized.
    options = {"no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, _kernel(function, _REORDER | {"arcp"}, **options))


def _kernel(function: Function, flags: set[str], **options: bool) -> Any:
    # A kernel that called another would run the callee's own machine code in the process that
    # compiled it, and its own copy of that code when read from the cache. The two round
    # differently, so every kernel is inlined into its callers.
    options |= {"forceinline": True}
    return numba.njit(
        fastmath=flags, error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options
    )(function)


def _compile(function: Function, flags: set[str]) -> Function:
    if not numba.config.DISABLE_JIT:
        for folder in chain([None], own_folders("numba")):
            # Another folder must be private, because Numba unpickles what it finds there.
            if folder is None or is_private(folder, make=True):
                numba.config.CACHE_DIR = str(folder or numba.config.CACHE_DIR)
                with suppress(RuntimeError):  # Numba can write to none of its places.
                    return cast(Function, _cached_kernel(function, flags))
    return cast(Function, _kernel(function, flags))


def _cached_kernel(function: Function, flags: set[str]) -> Any:
    try:
        from phantomfit_common.numba_cache import share_cache

        share_cache(kernel := _kernel(function, flags), function)
    except (ImportError, AttributeError, TypeError):  # Numba's private classes have changed.
        return _kernel(function, flags, cache=True)
    return kernel


@contextmanager
def first_to_ask(kernel: Any) -> Iterator[bool]:
    """Whether no other process is within this for the same kernel."""
    lock = getattr(getattr(kernel, "_cache", None), "lock", None)
    with ExitStack() as held:
        yield lock is not None and claim(lock.with_suffix(".first"), held)


def awaits_compiling(kernel: Any) -> bool:
    """Say whether a kernel's first use will compile it, into a cache that other processes share."""
    is_empty = getattr(getattr(kernel, "_cache", None), "is_empty", None)
    return is_empty is not None and not kernel.signatures and is_empty()
