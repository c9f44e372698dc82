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
    """Compile a function with Numba on first use. Its sums may be reordered."""
    return _compile(function, _REORDER)


def compiled_fast(function: Function) -> Function:
    """Compile like `compiled`, and also let a division become a product with the reciprocal."""
    return _compile(function, _REORDER | {"arcp"})


def compiled_in_order(function: Function) -> Function:
    """Compile like `compiled`, but keep sums in the order in which they are written."""
    return _compile(function, {"contract"})


def inlined(function: Function) -> Function:
    """Compile a helper that only other kernels can call, with the flags of `compiled_fast`.

    Python cannot call the helper, and it must not allocate arrays.
    """
    # Counting references to arrays would keep the caller's loop from being vectorized.
    options = {"no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, _kernel(function, _REORDER | {"arcp"}, **options))


def _kernel(function: Function, flags: set[str], **options: bool) -> Any:
    """Wrap a function with `numba.njit`, using these fast-math flags."""
    # A kernel that called another would run the callee's own machine code in the process that
    # compiled it, and its own copy of that code when read from the cache. The two round
    # differently, so every kernel is inlined into its callers.
    options |= {"forceinline": True}
    return numba.njit(
        fastmath=flags, error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options
    )(function)


def _compile(function: Function, flags: set[str]) -> Function:
    """Make a kernel that is cached in the first writable folder, or uncached if there is none."""
    if not numba.config.DISABLE_JIT:
        for folder in chain([None], own_folders("numba")):
            # Another folder must be private, because Numba unpickles what it finds there.
            if folder is None or is_private(folder, make=True):
                numba.config.CACHE_DIR = str(folder or numba.config.CACHE_DIR)
                with suppress(RuntimeError):  # Numba can write to none of its places.
                    return cast(Function, _cached_kernel(function, flags))
    return cast(Function, _kernel(function, flags))


def _cached_kernel(function: Function, flags: set[str]) -> Any:
    """Make a kernel that uses the shared cache, or Numba's own cache if that fails."""
    try:
        from phantomfit_common.numba_cache import share_cache

        share_cache(kernel := _kernel(function, flags), function)
    except (ImportError, AttributeError, TypeError):  # Numba's private classes have changed.
        return _kernel(function, flags, cache=True)
    return kernel


@contextmanager
def first_to_ask(kernel: Any) -> Iterator[bool]:
    """Yield True if no other process is inside this block for the same kernel.

    A kernel that does not use the shared cache always yields False.
    """
    lock = getattr(getattr(kernel, "_cache", None), "lock", None)
    with ExitStack() as held:
        yield lock is not None and claim(lock.with_suffix(".first"), held)


def awaits_compiling(kernel: Any) -> bool:
    """Say whether a kernel's first use will compile it, into a cache that other processes share."""
    is_empty = getattr(getattr(kernel, "_cache", None), "is_empty", None)
    return is_empty is not None and not kernel.signatures and is_empty()
