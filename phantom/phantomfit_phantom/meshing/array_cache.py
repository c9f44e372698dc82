"""Caches what was computed from a mesh's arrays, for the next trial on the same mesh."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])


def array_cache(most: int) -> Callable[[Function], Function]:
    """Cache the last `most` results of a function of arrays, comparing arrays by their content."""

    def decorate(function: Function) -> Function:
        kept: list[tuple[list[NDArray[Any]], Any]] = []

        @functools.wraps(function)
        def cached(*arrays: NDArray[Any]) -> Any:
            known = kept.copy()  # Other threads may be here too.
            for entry in known:
                if len(entry[0]) == len(arrays) and all(map(np.array_equal, entry[0], arrays)):
                    break
            else:
                entry = [np.array(it) for it in arrays], function(*arrays)
            kept[:] = [entry, *(it for it in kept.copy() if it is not entry)][:most]
            return entry[1]

        return cast(Function, cached)

    return decorate
