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
from samplers.geometry.linear import LinearSystem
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
        # People with one ranking are one type, and its first person stands for them. By symmetry and convexity, giving
        # them equal chances cannot raise the margin.
        self._twin = _first_alike(self.ballots)
        self._own, self._type = np.unique(self._twin, return_inverse=True)
        self._types, self._counts = self.ballots.only(self._own), np.bincount(self._type).astype(float)

    @cached_property
    def _rivals(self) -> Polytope:
        crowd, each = self._sizes[0], self._loads[:, self._own]
        loads = sparse.csr_array(sparse.vstack([each[:crowd], each[crowd:] * self._counts]))
        binding = np.flatnonzero(loads.sum(1) > self._limits)
        binding = binding[binding != sum(self._sizes[:2])]
        return Polytope(loads[binding], self._limits[binding], bounds=(0, 1))

    def game(self, method: object) -> Game:
        """x holds each type's chances, and then their running totals."""
        (steps, ties, V), system = self._types.votes, self._rivals.inequalities()
        A, b = system.A_ub, system.b_ub
        levels, count = ties.shape
        padded = sparse.csr_array((A.data, A.indices, A.indptr), shape=(len(b), count + levels))
        bounds = np.c_[np.zeros(count + levels), np.r_[system.upper, np.ones(levels)]]
        X = Polytope(padded, b, sparse.hstack([ties, -steps]), np.zeros(levels), bounds=bounds)
        coupling = sparse.vstack([sparse.csr_array((count, count)), sparse.csr_array(V) * self._counts])
        payoff = Bilinear(coupling, np.r_[-self._counts, np.zeros(levels)], self._counts)
        return Game(payoff, X, self._rivals)

    def best_gain(self, gains: Array) -> float:
        """The total gain of the best matching, which is a vertex."""
        if np.allclose(gains, gains[self._twin], rtol=0, atol=1e-13):
            return -linear_minimum(self._rivals, torch.from_numpy(-gains[self._own] * self._counts))[1]
        system = LinearSystem.box(np.zeros(len(gains)), np.ones(len(gains))).with_rows(self._loads, 1.0 * self._limits)
        optimum = system.minimize(-gains)
        return -system.dual_bound(-gains, optimum.ub, optimum.eq)

    def greedy(self) -> Array:
        """One matching, at once: first choices are served first, in the people's order."""
        room, taken = self._limits.tolist(), np.zeros(len(self._twin), dtype=bool)
        order = np.argsort(self.ballots.rank, kind="stable")
        for at, *nodes in np.c_[order, np.array(self._nodes).T[order]].tolist():
            if all(room[node] for node in nodes):
                taken[at] = True
                for node in nodes:
                    room[node] -= 1
        return taken

    def lottery(self, point: Array) -> tuple[Array, Array]:
        """Matchings, as rows of booleans over the choices, and probabilities that give the point's chances."""
        parts = np.rint(self._shared_out(point[: len(self._own)].clip(0, 1)) * PARTS).astype(np.int64)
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

    def _shared_out(self, chances: Array) -> Array:
        """Each person gets their type's chances, unless that would take too many matchings: then a type's places are
        dealt out among its people in order.
        """
        shared, people = chances[self._type], self.ballots.person
        if ((shared > 1e-9) & (shared < 1 - 1e-9)).sum() * len(self.ballots.people) <= MOST_LISTED:
            return shared
        totals = chances * self._counts
        totals = np.where(np.abs(totals - totals.round()) < 1e-9, totals.round(), totals)
        ends = np.concatenate(
            [own.cumsum() for own in np.split(totals, np.flatnonzero(np.diff(people[self._own])) + 1)]
        )
        order, place = np.argsort(self._type, kind="stable"), np.empty(len(shared))
        place[order] = np.arange(len(order)) - np.searchsorted(self._type[order], self._type[order])
        return (ends[self._type] - place).clip(0, 1) - ((ends - totals)[self._type] - place).clip(0, 1)


def _first_alike(ballots: Ballots) -> Array:
    """For each choice, the same choice of the first person with the same ranking."""
    order, twin, firsts = np.lexsort((ballots.item, ballots.person)), np.arange(len(ballots.item)), dict[Any, Array]()
    for own in np.split(order, np.flatnonzero(np.diff(ballots.person)) + 1):
        twin[own] = firsts.setdefault((ballots.item[own].tobytes(), ballots.rank[own].tobytes()), own)
    return twin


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
