"""Weight vectors, which split a problem with m objectives into many with one."""

import itertools
import math

import numpy as np

from phantomfit_optimizer.algorithm import Array, Indices

CLUSTER_ROUNDS = 10


def simplex_lattice(objectives: int, most: int) -> Array:
    """Build the finest even lattice (k, m) of rows that sum to 1, with k ≤ max(`most`, m)."""
    if objectives == 1:
        return np.ones((1, 1))
    steps = 1
    while math.comb(steps + objectives, objectives - 1) <= most:
        steps += 1
    slots = steps + objectives - 1
    dividers = np.array(list(itertools.combinations(range(slots), objectives - 1)))
    return np.asarray((np.diff(dividers, axis=1, prepend=-1, append=slots) - 1) / steps)


def normalized(f: Array) -> Array:
    """Scale each column of `f` (n, m) to [0, 1], or to 0 if it is constant."""
    shifted = f / 2 - f.min(axis=0) / 2  # Halved, so that no difference overflows.
    return np.asarray(shifted / np.maximum(shifted.max(axis=0), 1e-300))


def across_clusters(
    vectors: Array, cost: Array, clusters: int, rng: np.random.Generator
) -> Indices:
    """Cluster `vectors` (n, m) by k-means, and order the rows by their place in their cluster.

    Every cluster's cheapest row comes first, then every cluster's second cheapest, and so on.
    """
    if len(vectors) <= clusters:
        return np.argsort(cost, kind="stable")
    centres = vectors[rng.choice(len(vectors), clusters, replace=False)]
    for _ in range(CLUSTER_ROUNDS):
        group = np.square(vectors[:, None] - centres).sum(axis=2).argmin(axis=1)
        members = group == np.unique(group)[:, None]
        centres = members @ vectors / members.sum(axis=1, keepdims=True)
    return np.lexsort((cost, places_in_groups(group, cost)))


def places_in_groups(group: Indices, cost: Array) -> Indices:
    """Rank each row within its group by rising cost, from 0."""
    order = np.lexsort((cost, group))
    places = np.empty(len(group), dtype=np.intp)
    places[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return places
