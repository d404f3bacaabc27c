"""People to items with capacities: a flow polytope, so that one LP describes it and max-flow takes it apart."""

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from samplers.core.errors import check_count
from samplers.core.tensors import Array
from samplers.geometry.convex_set import linear_minimum
from samplers.sets.polytope import Polytope

from ...games.game import Game
from ...games.payoffs import Bilinear
from .ballots import Ballots, incidence

# Chances are counted in these parts, so that peeling is exact. Every number up to 28 divides it: 1/3 stays 1/3.
PARTS = 80_313_433_200 * 16
MOST_LISTED = 10**7  # matchings times people, past which equal chances for equal rankings would not fit in memory


class Assignment:
    """A point holds a chance for each choice that has a place."""

    def __init__(
        self, ballots: Ballots, capacity: int | Mapping[Hashable, int], groups: Iterable[tuple[Iterable[Hashable], int]]
    ) -> None:
        crowd, index = len(ballots.people), {item: at for at, item in enumerate(ballots.items)}
        each = [capacity.get(item, 1) if isinstance(capacity, Mapping) else capacity for item in ballots.items]
        places = np.array([min(check_count("a capacity", limit, 0), crowd) for limit in each], dtype=np.int64)
        group, shared = np.zeros(len(places), dtype=np.int64), [crowd]  # the first group holds the items that have none
        for members, limit in groups:
            for at in {index[item] for item in members if item in index}:
                if group[at]:
                    raise ValueError(f"{ballots.items[at]!r} is in two groups; each item may be in one at most")
                group[at] = len(shared)
            shared.append(min(check_count("a group's capacity", limit, 0), crowd))
        self.ballots = ballots.only(((places > 0) & (np.array(shared)[group] > 0))[ballots.item])
        person, item = self.ballots.person, self.ballots.item
        self._group, self._sizes = group, (crowd, len(places), len(shared))
        self._limits = np.r_[np.ones(crowd, dtype=np.int64), places, shared]
        self._nodes = [person, crowd + item, crowd + len(places) + group[item]]
        self._loads = sparse.vstack([incidence(*pair) for pair in zip((person, item, group[item]), self._sizes)], "csr")
        self._whole_loads = self._loads.astype(np.int64)

    @cached_property
    def _rivals(self) -> Polytope:
        binding = np.flatnonzero(np.diff(self._loads.indptr) > self._limits)
        binding = binding[binding != sum(self._sizes[:2])]
        return Polytope(self._loads[binding], self._limits[binding], bounds=(0, 1))

    def game(self, method: object) -> Game:
        """x carries its running totals after its chances."""
        (steps, ties, V), system = self.ballots.votes, self._rivals.inequalities()
        A, b = system.A_ub, system.b_ub
        levels, count = ties.shape
        padded = sparse.csr_array((A.data, A.indices, A.indptr), shape=(len(b), count + levels))
        X = Polytope(padded, b, sparse.hstack([ties, -steps]), np.zeros(levels), bounds=(0, 1))
        coupling = sparse.vstack([sparse.csr_array((count, count)), V])
        payoff = Bilinear(coupling, np.r_[-np.ones(count), np.zeros(levels)], np.ones(count))
        return Game(payoff, X, self._rivals)

    def best_gain(self, gains: Array) -> float:
        """The total gain of the best matching, which is a vertex."""
        return -linear_minimum(self._rivals, torch.from_numpy(-gains))[1]

    def lottery(self, point: Array) -> tuple[Array, Array]:
        """Matchings, as rows of booleans over the choices, and probabilities that give the point's chances."""
        parts = np.rint(self._fair(point[: len(self.ballots.person)].clip(0, 1)) * PARTS).astype(np.int64)
        for nodes in self._nodes:  # an LP's tolerance may overfill a node by a hair
            excess = self._total(parts) - self._limits * PARTS
            for node in np.intersect1d(np.flatnonzero(excess > 0), nodes):
                parts[np.argmax(parts * (nodes == node))] -= excess[node]
        crowd, items, groups = self._sizes
        source = crowd + items + groups
        tails = np.r_[self._nodes[0], np.full(crowd, source), crowd + np.arange(items + groups)]
        heads = np.r_[self._nodes[1], np.arange(crowd), crowd + items + self._group, np.full(groups, source)]
        flows, weights = _peel(tails, heads, np.r_[parts, self._total(parts)], len(parts))
        return np.array(flows), np.array(weights) / PARTS

    def _total(self, parts: Array) -> Array:
        return self._whole_loads @ parts

    def _fair(self, chances: Array) -> Array:
        """People with the same ranking get the same chances. By symmetry and convexity the margin cannot grow."""
        ballots, kinds = self.ballots, dict[Any, list[Array]]()
        order = np.lexsort((ballots.item, ballots.person))
        for own in np.split(order, np.flatnonzero(np.diff(ballots.person)) + 1):
            kinds.setdefault((ballots.item[own].tobytes(), ballots.rank[own].tobytes()), []).append(own)
        shared = chances.copy()
        for alike in map(np.array, kinds.values()):
            shared[alike] = chances[alike].mean(0)
        # Each chance between 0 and 1 may need a matching of its own.
        return shared if (np.abs(shared - 0.5) < 0.4999).sum() * len(ballots.people) <= MOST_LISTED else chances


def _peel(tails: Array, heads: Array, flow: Array, kept: int) -> tuple[list[Array], list[int]]:
    """Write a circulation, in `PARTS`, as a mixture of whole ones; each is returned on its first `kept` arcs.

    Rounding each arc up or down keeps every capacity. As much of that rounding as fits is taken off, which settles
    at least one arc for good.
    """
    left, size = PARTS, int(max(tails.max(), heads.max())) + 1
    wholes, weights = [], []
    while left:
        whole, rest = np.divmod(flow, left)
        loose, weight = np.flatnonzero(rest), left
        if len(loose):
            surplus = (np.bincount(heads, whole, size) - np.bincount(tails, whole, size)).astype(np.int32)
            over, under = np.flatnonzero(surplus > 0), np.flatnonzero(surplus < 0)
            arcs = (
                np.r_[tails[loose], np.full(len(over), size), under],
                np.r_[heads[loose], over, np.full(len(under), size + 1)],
            )
            room = np.r_[np.ones(len(loose), dtype=np.int32), surplus[over], -surplus[under]]
            network = sparse.csr_array((room, tuple(a.astype(np.int32) for a in arcs)), shape=(size + 2, size + 2))
            raised = np.asarray(maximum_flow(network, size, size + 1).flow[tails[loose], heads[loose]]).ravel() > 0
            whole[loose] += raised
            weight = int(np.where(raised, rest[loose], left - rest[loose]).min())
        wholes.append(whole[:kept] > 0)
        weights.append(weight)
        flow, left = flow - weight * whole, left - weight
    return wholes, weights
