"""Finds the distinct answers among a finished search's near-best evaluations.

A point's *height* is the mean of its objectives. First, scouts descend from good points that lie
far from any better one. Then the near-best points are linked, shortest link first, and the links
are put to the hill-valley test (Maree, algorithm 4.2), longest first.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Array, History, Indices, Space
from phantomfit_optimizer.design import unseen
from phantomfit_optimizer.indicators.solution_sets import scattered_subset
from phantomfit_optimizer.registry import create_algorithm
from phantomfit_optimizer.sets.search import rows_of

SCOUTS = 2, 1, 1  # The points per round around the likeliest leader of a valley, and the next two.
PROBES_A_ROUND = 12
MOST_NODES, MOST_LEADERS = 200, 600
# Two groups are apart once this many links between them cross a hill: a valley may be curved.
ATTEMPTS = 3
# These are lengths in the unit cube. A link shorter than the first needs no test. One at least as
# long as the second gets three probes rather than one.
SHORT, LONG = 0.02, 0.1


class Link(BaseModel):
    """Two rows of the history, and the points (k, d) between them that test for a hill."""

    ends: tuple[int, int]
    probes: list[list[float]]


@dataclass(frozen=True)
class Test:
    """A finished hill-valley test: the rows of its ends and probes, and whether it found a hill."""

    ends: tuple[int, int]
    probes: list[int]
    hill: bool


@dataclass(frozen=True)
class Groups:
    """The near-best points, grouped into valleys by the tests so far.

    `members` holds each group's rows, best first. `untested` links were assumed to cross no hill.
    `wanted` lists the links to test next, in order.
    """

    members: list[list[int]]
    tests: list[Test]
    untested: list[tuple[int, int]]
    wanted: list[tuple[int, int]]


class Alternatives(BaseModel):
    """The settings and the progress of one search. It is stored as JSON between rounds.

    `nodes` is the length of the history when the scouts had finished.
    """

    tolerance: float
    scouts_left: int
    nodes: int | None = None
    links: list[Link] = []

    def advance(self, space: Space, history: History, room: int, rng: np.random.Generator) -> Array:
        """Return the next points to evaluate, at most `room`, or none when it has finished."""
        if self.nodes is None:
            count, seed = min(self.scouts_left, room), int(rng.integers(2**32))
            x = _scouts(space, history, self.tolerance, count, seed) if count else history.x[:0]
            self.scouts_left -= len(x)
            if len(x):
                return x
            self.nodes = len(history)
        x = history.x[:0]
        while not len(x):
            known = len(self.links)
            for ends in self.groups(space, history).wanted:
                probes = _probes(space, history, ends)
                if len(more := unseen(np.vstack([x, probes]), history.x)) > min(
                    room, PROBES_A_ROUND
                ):
                    break
                self.links.append(Link(ends=ends, probes=probes.tolist()))
                x = more
            if len(self.links) == known:
                break
        return x

    def groups(self, space: Space, history: History) -> Groups:
        """Group the near-best points into valleys, using the tests that have finished."""
        height, unit = _heights(history), space.to_unit(history.x)
        level = height[: self.nodes].min() + self.tolerance
        near = np.flatnonzero(height[: self.nodes] <= level)
        nodes = near[scattered_subset(unit[near], MOST_NODES, int(height[near].argmin()))]
        tests = [test for link in self.links if (test := self._test(link, history, height))]
        group, untested, doubted = _link_up(nodes, unit, {it.ends: it.hill for it in tests})

        owner = {
            row: group[nodes[nearest]]
            for row, nearest in zip(
                near.tolist(), cdist(unit[near], unit[nodes]).argmin(axis=1), strict=True
            )
        }
        for test in tests:
            for row in [] if test.hill else test.probes:
                if height[row] <= level:
                    owner.setdefault(row, owner[test.ends[0]])
        members: dict[int, list[int]] = {}
        for row in sorted(owner, key=lambda it: (height[it], it)):
            members.setdefault(owner[row], []).append(row)
        asked = {link.ends for link in self.links}
        wanted = [ends for ends in doubted + untested[::-1] if ends not in asked]
        return Groups(list(members.values()), tests, untested, wanted)

    def _test(self, link: Link, history: History, height: Array) -> Test | None:
        """Judge whether a link crosses a hill, or return None if that is not known yet.

        A probe is a hill if it is infeasible, or higher than both ends by more than the tolerance.
        It must also be worse than both in some objective, since a bulge of the front is no hill.
        """
        rows = rows_of(np.array(link.probes), history.x)
        ended = rows[(rows >= 0) & ~history.pending[rows]]
        ends = list(link.ends)
        between = (history.f[ended] <= history.f[ends].max(axis=0)).all(axis=1)
        hill = bool((~between & (height[ended] > height[ends].max() + self.tolerance)).any())
        return Test(link.ends, ended.tolist(), hill) if hill or len(ended) == len(rows) else None


def usual_tolerance(history: History) -> float:
    """Return a fiftieth of the gap between the best height and the first 30 results' median."""
    height = _heights(history)[history.evaluated]
    return float(np.median(height[:30]) - height.min()) / 50


def _probes(space: Space, history: History, ends: tuple[int, int]) -> Array:
    """Place the points (k, d) between two rows that test for a hill.

    A point that was cancelled or failed is never evaluated again, so the probes step past it.
    """
    start, end = history.x[list(ends)]
    long = np.linalg.norm(space.to_unit(end) - space.to_unit(start)) >= LONG
    shares = np.array([[0.25], [0.5], [0.75]] if long else [[0.5]])
    for step in np.arange(10) / 100:
        between = np.clip(start + (shares + step) * (end - start), space.lower, space.upper)
        probes = space.rounded(between)
        rows = rows_of(probes, history.x)
        if not history.pending[rows[rows >= 0]].any():
            break
    return probes


def _heights(history: History) -> Array:
    """Compute each point's mean objective (n,), which is +inf if it was not evaluated."""
    return np.where(history.evaluated, history.f.mean(axis=1), np.inf)


def _link_up(
    nodes: Indices, unit: Array, hills: dict[tuple[int, int], bool]
) -> tuple[dict[int, int], list[tuple[int, int]], list[tuple[int, int]]]:
    """Group the nodes by Kruskal's algorithm, over the links that cross no hill.

    Returns each node's group, the links used without a test (shortest first), and the untested
    links that might yet join two groups with a hill between them.
    """
    first, second = np.triu_indices(len(nodes), 1)
    lengths = cdist(unit[nodes], unit[nodes])[first, second]
    group = {node: node for node in nodes.tolist()}
    crossed: list[tuple[int, int]] = []
    untested, doubted = [], []
    counts: Counter[frozenset[int]] = Counter()
    for index in np.argsort(lengths, kind="stable"):
        a, b = sorted((int(nodes[first[index]]), int(nodes[second[index]])))
        if group[a] == group[b]:
            continue
        hill, sides = hills.get((a, b)), frozenset((group[a], group[b]))
        if hill or (hill is None and counts[sides]):
            if hill is None and counts[sides] < ATTEMPTS:
                doubted.append((a, b))
            if counts[sides] < ATTEMPTS:
                crossed.append((a, b))
                counts[sides] += 1
            continue
        if hill is None and lengths[index] >= SHORT:
            untested.append((a, b))
        old, new = group[b], group[a]
        group = {node: new if label == old else label for node, label in group.items()}
        counts = Counter(frozenset((group[i], group[j])) for i, j in crossed)
    return group, untested, [(a, b) for a, b in doubted if group[a] != group[b]]


def _scouts(space: Space, history: History, tolerance: float, count: int, seed: int) -> Array:
    """Propose downhill steps from the points that are most likely to lead another valley."""
    unit, height = space.to_unit(history.x), _heights(history)
    rows, best = np.flatnonzero(history.evaluated), height.argmin()
    rows = rows[scattered_subset(unit[rows], MOST_LEADERS, int(height[rows].argmin()))]
    above = height[rows] - height[best]
    apart = np.where(above[:, None] > above, cdist(unit[rows], unit[rows]), np.inf).min(axis=1)
    # Within one bowl, the distance to a better point grows at most as √height.
    leaders = np.flatnonzero((above > tolerance) & (apart >= LONG))
    leaders = rows[leaders[np.argsort(-apart[leaders] / np.sqrt(above[leaders]), kind="stable")]]
    x = history.x[:0]
    for leader, steps in zip(leaders, SCOUTS, strict=False):
        # The optimizer is shown only the leader's side, where the leader is the best point.
        nearer = cdist(unit, unit[[leader, best]]).argmin(axis=1) == 0
        own = nearer & (height >= height[leader]) & ~history.pending
        mean = history.f[own].mean(axis=1, keepdims=True)
        side = History(history.x[own], mean, history.evaluated[own], history.pending[own])
        search = create_algorithm(
            "idw-saea",
            replace(space, objectives=1, constraints=0),
            budget=len(side) + steps,  # As its last batch, which explores the least.
            seed=seed,
            options={"initial_points": 1},
        )
        x = unseen(np.vstack([x, search.propose(side, steps)]), history.x)
    return x[:count]
