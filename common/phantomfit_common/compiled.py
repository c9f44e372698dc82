"""Compiles hot loops on first use, and keeps the machine code on disk. Other threads run meanwhile.

Sums may be reordered, which vectorizes them. NaN and infinity keep their meaning, so that a
diverging solve can see them. Changing a kernel's flags changes its rounding, and with that the
trials that a seed gives.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from phantomfit_common.compiling import claim, turn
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
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, _kernel(function, _REORDER | {"arcp"}, **options))


def _kernel(function: Function, flags: set[str], **options: bool) -> Any:
    return numba.njit(
        fastmath=flags, error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options
    )(function)


def _compile(function: Function, flags: set[str]) -> Function:
    kernel = _kernel(function, flags)
    if numba.config.DISABLE_JIT:
        return cast(Function, kernel)
    try:
        kernel._cache = _TolerantCache(function)
    except RuntimeError:  # Neither the install nor the home is writable.
        _cache_elsewhere(kernel, function)
    if isinstance(kernel._cache, _TolerantCache):
        kernel.compile = kernel._cache.in_turn(kernel.compile)
    return cast(Function, kernel)


@contextmanager
def first_to_ask(kernel: Any) -> Iterator[bool]:
    """Whether no other process is within this for the same kernel."""
    cache = getattr(kernel, "_cache", None)
    with ExitStack() as held:
        yield isinstance(cache, _TolerantCache) and claim(cache.lock.with_suffix(".first"), held)


class _TolerantCache(FunctionCache):  # type: ignore[misc]
    """What `cache=True` would use; but a full disk or a damaged file only costs compiling, and of
    the processes that miss a kernel at once, one compiles it for all.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.lock = Path(self._cache_file._index_path).with_suffix(".lock")
        # Numba would miss a change to a kernel that this one imports.
        stamps = [Path(it).stat() for it in sorted(_imported_files(function))]
        own = self._cache_file._source_stamp
        self._cache_file._source_stamp = own, [(it.st_mtime, it.st_size) for it in stamps]

    def in_turn(self, compile_kernel: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def compile_or_load(signature: Any) -> Any:
            with global_compiler_lock, ExitStack() as self._held:
                return compile_kernel(signature)

        return compile_or_load

    def load_overload(self, *arguments: Any) -> Any:
        if (found := self._load(*arguments)) is None:
            self._held.enter_context(turn(self.lock))
            found = self._load(*arguments)
        return found

    def _load(self, *arguments: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*arguments)


def _imported_files(function: Callable[..., Any]) -> set[str]:
    """Those of the kernels that a function's module imports by name, and that theirs import."""
    kernels = [it.py_func for it in function.__globals__.values() if isinstance(it, Dispatcher)]
    imported = {it.__code__.co_filename: it for it in kernels}
    imported.pop(function.__code__.co_filename, None)
    return set(imported).union(*map(_imported_files, imported.values()))


def _cache_elsewhere(kernel: Any, function: Callable[..., Any]) -> None:
    for folder in own_folders("numba"):
        # Private, because Numba unpickles what it finds there.
        if is_private(folder, make=True):
            numba.config.CACHE_DIR = str(folder)
            with suppress(RuntimeError):
                kernel._cache = _TolerantCache(function)
                return
