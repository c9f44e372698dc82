"""Divides a mesh's nodes among threads, so that sums come out exactly as on one thread.

The nodes stand in the order of a nested dissection. Work on a node touches only that node and its
earlier neighbours, which lie in its own branch of the dissection. So each thread takes whole
branches, and the separators above them are left to one thread, afterwards.
"""

import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from phantomfit_anatomy.grid import Indices
from phantomfit_common.compiled import inlined
from phantomfit_common.cores import Task, all_of, side_by_side
from phantomfit_phantom.meshing.vectors import Numbers

SEPARATOR = -1
_BRANCHES_A_THREAD = 8  # The most that are tried.
_SPINS = 20_000  # How often a waiting thread polls before it yields its core.
_LINE = 16  # Counters this far apart never share a cache line.


class Owners(NamedTuple):
    """An assignment of items to `threads` threads.

    `owner` (n,) is each one's thread or `SEPARATOR`.
    """

    owner: Indices
    threads: int

    @classmethod
    def alone(cls, count: int) -> "Owners":
        """Assign all of `count` items to one thread."""
        return cls(np.zeros(count, np.int8), 1)

    def at(self, items: Numbers) -> "Owners":
        """Return the owners of the items with these indices."""
        return Owners(self.owner[items], self.threads)


def share_out(fronts: Indices, threads: int) -> Owners:
    """Assign a dissection's branches to threads, so that the work ends as early as possible.

    See `dissect` for `fronts`.
    """
    first, children = fronts[:, 0].tolist(), {}
    stack: list[int] = []
    for front, count in enumerate(fronts[:, 2].tolist()):
        if count:
            children[front], stack[-count:] = stack[-count:], []
            first[front] = first[children[front][0]]
        stack.append(front)

    sizes, branches, trials = fronts[:, 1] - first, stack, []
    while len(branches) <= _BRANCHES_A_THREAD * threads:
        branches.sort(key=lambda it: -sizes[it])
        owner, loads = np.full(fronts[-1, 1], SEPARATOR, np.int8), np.zeros(threads, int)
        for branch in branches:
            owner[first[branch] : fronts[branch, 1]] = thread = loads.argmin()
            loads[thread] += sizes[branch]
        trials.append((loads.max() - loads.sum(), owner))
        if branches[0] not in children:
            break
        branches += children[branches.pop(0)]
    return Owners(min(trials, key=lambda it: it[0])[1], threads)


def by_owner(
    owners: Owners, kernel: Callable[..., None], *arguments: Any, beside: Iterable[Task] = ()
) -> None:
    """Call `kernel(owner, who, *arguments)` for all threads at once, and then for `SEPARATOR`.

    The threads that this last call leaves idle do the tasks `beside`.
    """
    side_by_side(lambda who: kernel(owners.owner, who, *arguments), range(owners.threads))
    separators = [partial(kernel, owners.owner, SEPARATOR, *arguments)] * (owners.threads > 1)
    all_of(*separators, *beside)


def in_step(threads: int, kernel: Callable[..., int], *arguments: Any) -> int:
    """Call `kernel(arrivals, who, *arguments)` on all threads, and return the first one's result.

    The threads synchronize inside the kernel with `meet`, because waking a thread from Python takes
    as long as a sweep over the mesh.
    """
    arrivals = np.zeros((threads, _LINE), np.int64)

    def run(who: int) -> int:
        try:
            return kernel(arrivals, who, *arguments)
        finally:
            arrivals[who, 0] = np.iinfo(np.int64).max  # so that none waits for one that failed

    return side_by_side(run, range(threads))[0]


@inlined
def meet(arrivals: Indices, who: int) -> None:
    """Wait at a barrier until all threads have reached it, and make their writes visible."""
    count = arrivals[who, 0] + 1
    _publish(arrivals[who], count)
    for other in range(len(arrivals)):
        spins = 0
        while _look(arrivals[other]) < count:
            spins += 1
            if spins > _SPINS:
                _offer_core()


def _first_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of the first item of an intrinsic's first argument, which is an array."""
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


@intrinsic  # type: ignore[untyped-decorator]
def _publish(_: Any, counter: Any, count: Any) -> Any:
    """Store to `counter[0]`, after all earlier writes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _first_item(context, builder, signature, arguments)
        builder.store_atomic(arguments[1], address, "release", 8)

    return types.void(counter, types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def _look(_: Any, counter: Any) -> Any:
    """Load `counter[0]`, before all later reads."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(
            _first_item(context, builder, signature, arguments), "acquire", 8
        )

    return types.int64(counter), emit


_offer_core = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)
