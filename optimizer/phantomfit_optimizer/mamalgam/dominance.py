"""Compiled kernels for sets in which no point dominates another.

Beside its exact objectives, a set keeps a *sieve* (blocks, 4, LANES) in single precision: the first
three objectives and a hash of the grid cell, NaN in a free slot. Rounding preserves ≤, so one
vectorized pass rules out almost every member, and only the rest are compared exactly.
"""

import numpy as np
from numpy.typing import NDArray

from phantomfit_common.compiled import compiled
from phantomfit_optimizer.algorithm import Array, Indices

Sieve = NDArray[np.float32]

LANES = 64  # The slots of a block: one for each bit of a mask.
HASHES = 1 << 24  # Whole numbers up to this are exact in single precision.


@compiled
def empty_sieve(capacity: int) -> Sieve:
    return np.full((capacity // LANES + 1, 4, LANES), np.nan, dtype=np.float32)


@compiled
def cell_hash(f: Array, row: int, origin: Array, width: Array) -> int:
    """Hash the grid cell that holds `f[row]` to a whole number below `HASHES`."""
    mixed = 0
    for k in range(f.shape[1]):
        cell = min(max((f[row, k] - origin[k]) / width[k], -1e9), 1e9)
        mixed = ((mixed ^ (mixed >> 13)) + int(np.floor(cell)) + 1) * 1_000_000_007 & 0xFFFFFFFF
    return (mixed >> 8) % HASHES


@compiled
def _lowest_bit(mask: int) -> int:
    """Find the index of the lowest set bit, by reading that bit's exponent as a float32."""
    return int(np.float32(mask & -mask).view(np.int32) >> 23 & 0xFF) - 127


@compiled
def offer(
    sieve: Sieve, held: Array, free: Indices, counts: Indices, f: Array, cells: Array
) -> Indices:
    """Offer each row of `f` (n, m) to a set. Returns the slot that it took, or −1.

    `held` has the objectives by slot. `counts` holds the number of slots ever used and the height
    of the stack `free`. A row is refused if a member is as good in every objective, or shares its
    cell (NaN for none) and is not dominated by it. A later row may take over a slot.
    """
    objectives = f.shape[1]
    slots = np.full(len(f), -1)
    for row in range(len(f)):
        refused = False
        for k in range(objectives):
            refused |= not np.isfinite(f[row, k])
        a = np.float32(f[row, 0])
        b = np.float32(f[row, min(1, objectives - 1)])
        c = np.float32(f[row, min(2, objectives - 1)])
        cell = np.float32(cells[row])
        blocks = (counts[0] + LANES - 1) // LANES
        for block in range(0 if np.isnan(cell) else blocks):
            same = 0
            for j in range(LANES):
                same |= (sieve[block, 3, j] == cell) << j
            if same:
                for k in range(objectives):
                    refused |= held[block * LANES + _lowest_bit(same), k] < f[row, k]
                break
        for block in range(blocks):
            if refused:
                break
            related = 0
            for j in range(LANES):
                p, q, r = sieve[block, 0, j], sieve[block, 1, j], sieve[block, 2, j]
                related |= ((p <= a) & (q <= b) & (r <= c) | (p >= a) & (q >= b) & (r >= c)) << j
            while related and not refused:
                j = _lowest_bit(related)
                related &= related - 1
                slot = block * LANES + j
                no_worse, no_better = True, True
                for k in range(objectives):
                    no_worse &= held[slot, k] <= f[row, k]
                    no_better &= held[slot, k] >= f[row, k]
                if no_worse:
                    refused = True
                elif no_better:
                    for k in range(4):
                        sieve[block, k, j] = np.nan
                    free[counts[1]] = slot
                    counts[1] += 1
        if refused:
            continue
        if counts[1]:
            counts[1] -= 1
            slot = free[counts[1]]
        else:
            slot = counts[0]
            counts[0] += 1
        block, j = divmod(slot, LANES)
        sieve[block, 0, j], sieve[block, 1, j], sieve[block, 2, j] = a, b, c
        sieve[block, 3, j] = cell
        for k in range(objectives):
            held[slot, k] = f[row, k]
        slots[row] = slot
    return slots


@compiled
def store(sieve: Sieve, held: Array, slots: Indices, x: Array) -> Indices:
    """Put the rows of `x` in the slots that `offer` gave them. Returns all occupied slots."""
    for row in range(len(x)):
        for k in range(x.shape[1] if slots[row] >= 0 else 0):
            held[slots[row], k] = x[row, k]
    members, count = np.empty(len(sieve) * LANES, np.int64), 0
    for block in range(len(sieve)):
        for j in range(LANES):
            members[count] = block * LANES + j
            count += not np.isnan(sieve[block, 0, j])
    return members[:count]


@compiled
def ranks(f: Array, enough: int) -> Indices:
    """Assign non-domination ranks (n,) from 0, until `enough` rows have one.

    The remaining rows share the next rank.

    A copy of a row ranks behind it, and rows that are not finite come last.
    """
    size, objectives = f.shape
    rank = np.full(size, -1)
    left = f.copy()
    held, free, owner = np.empty((size, objectives)), np.empty(size, np.int64), np.full(size, -1)
    no_cells = np.full(size, np.nan)
    level, ranked = 0, 0
    while ranked < enough:
        sieve, counts = empty_sieve(size), np.zeros(2, np.int64)
        slots = offer(sieve, held, free, counts, left, no_cells)
        if counts[0] == 0:
            break
        for row in range(size):
            if slots[row] >= 0:
                owner[slots[row]] = row
        for slot in range(counts[0]):
            if not np.isnan(sieve[slot // LANES, 0, slot % LANES]):
                rank[owner[slot]] = level
                left[owner[slot], 0] = np.nan
                ranked += 1
        level += 1
    for row in range(size):
        if rank[row] < 0:
            rank[row] = level
    return rank


@compiled
def cell_hashes(f: Array, origin: Array, width: Array) -> Array:
    """Compute `cell_hash` for each row of `f` (n, m), as floats (n,)."""
    cells = np.empty(len(f))
    for row in range(len(f)):
        cells[row] = cell_hash(f, row, origin, width)
    return cells


def deep_ranks(f: Array) -> Indices:
    """Rank all rows as `ranks` does, in a time that does not depend on the number of ranks.

    The rows must be finite, and have at most three objectives.
    """
    order = np.lexsort(f.T[::-1])
    rank = np.empty(len(f), np.int64)
    rank[order] = _longest_chains(f[order, min(1, f.shape[1] - 1)], f[order, -1])
    return rank


@compiled
def _longest_chains(second: Array, third: Array) -> Indices:
    """Rank lexicographically sorted rows by the longest chain of rows that dominate each."""
    rank = np.zeros(len(second), np.int64)
    for i in range(len(second)):
        b, c, deepest = second[i], third[i], -1
        for j in range(i):
            deepest = max(deepest, rank[j] | -np.int64((second[j] > b) | (third[j] > c)))
        rank[i] = deepest + 1
    return rank
