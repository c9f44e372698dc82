"""A cache of machine code that many processes can share. It builds on Numba's private classes.

Numba's own cache fails on a full disk or a damaged file, lets every process compile the same kernel
at once, and misses a change to an imported kernel. It has no public interface for changing that.
`compiled` falls back to that cache if anything that this module relies on has changed.
"""

import pickle
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from phantomfit_common.compiling import turn


def share_cache(kernel: Any, function: Callable[..., Any]) -> None:
    """Give a kernel the shared cache. If this raises, the kernel is as it was."""
    for method in ("load_overload", "save_overload"):
        getattr(kernel._cache, method), getattr(FunctionCache, method)
    cache = _TolerantCache(function)
    kernel._cache, kernel.compile = cache, cache.in_turn(kernel.compile)


class _TolerantCache(FunctionCache):  # type: ignore[misc]
    """Numba's function cache, made tolerant of faults and safe to share between processes.

    A full disk or a damaged file only causes a recompilation. When several processes miss the same
    kernel at once, one compiles it for all.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.lock = Path(self._cache_file._index_path).with_suffix(".lock")
        # Numba would miss a change to a kernel that this one imports, or to the compiler's options.
        options = str(Path(__file__).with_name("compiled.py"))
        stamps = [Path(it).stat() for it in (options, *sorted(_imported_files(function)))]
        own = self._cache_file._source_stamp
        self._cache_file._source_stamp = own, [(it.st_mtime, it.st_size) for it in stamps]

    def is_empty(self) -> bool:
        """Say whether the kernel has yet to be compiled, or must be compiled again."""
        with suppress(Exception):
            return not self._cache_file._load_index()
        return True

    def in_turn(self, compile_kernel: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wrap a kernel's `compile`, so that it releases any lock that `load_overload` takes."""

        def compile_or_load(signature: Any) -> Any:
            with global_compiler_lock, ExitStack() as self._held:
                return compile_kernel(signature)

        return compile_or_load

    def load_overload(self, *arguments: Any) -> Any:
        """Load cached code. On a miss, wait for the kernel's lock and look once more."""
        if (found := self._load(*arguments)) is None:
            self._held.enter_context(turn(self.lock))
            found = self._load(*arguments)
        return found

    def _load(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # The index is damaged, or names a class of an earlier release.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*arguments)


def _imported_files(function: Callable[..., Any]) -> set[str]:
    """Find the source files of the kernels that a function's module imports by name.

    The kernels that those files import in turn are included.
    """
    kernels = [it.py_func for it in function.__globals__.values() if isinstance(it, Dispatcher)]
    imported = {it.__code__.co_filename: it for it in kernels}
    imported.pop(function.__code__.co_filename, None)
    return set(imported).union(*map(_imported_files, imported.values()))
