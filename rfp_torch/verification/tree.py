"""Branch and bound on a player's cost against several points of the opponent, with no convexity assumed.

This is what both ways of splitting share: the open nodes, which wait in groups with the lowest first, and the search
for a better reply from the places that the bounds point to.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import torch
from torch import Tensor

from samplers.core.tensors import Array
from samplers.graphs.atoms import SumLargest
from samplers.graphs.expressions import Expr
from samplers.graphs.matching import without
from samplers.graphs.matrices import as_dense
from samplers.graphs.passes import forward

from ..analysis.traced import TracedPayoff
from ..oracles.players import Cost
from ..responses.local import robust_solver
from ..responses.local.base import descend, into, inward
from ..responses.response import Response, best_of
from .network import Network

CACHED = 2**20  # numbers in one batch of nodes, which then stays in the cache
GROUPS = 4  # into which a batch is cut, so that the next one can be made of the lowest
MOST_BATCHES = 16  # in one growth
MOST_ROWS = 1000  # of a final maximum, that are bounded one by one
LOST = -1e100  # a floor below this rests on a line that has no bound


@dataclass(frozen=True)
class Nodes:
    """Open nodes of a tree: a lower bound on the cost in each, and whatever else describes it, a row for each."""

    floors: Tensor
    parts: tuple[Tensor, ...]

    def __len__(self) -> int:
        return len(self.floors)

    def __getitem__(self, index: Tensor | slice) -> Nodes:
        return Nodes(self.floors[index], tuple(part[index] for part in self.parts))

    @classmethod
    def joined(cls, groups: Sequence[Nodes]) -> Nodes:
        columns = zip(*(group.parts for group in groups), strict=True)
        return cls(torch.cat([group.floors for group in groups]), tuple(map(torch.cat, columns)))


class Join(Enum):
    """How the planes below the output's rows, against each of the opponent's points, make one below the cost."""

    MEAN = "by the opponent's weights"
    ALL = "the cost is their maximum, so any one, or any mixture, will do"
    ANY = "the cost is their minimum, so each row has a tree of its own"


def rows_of_cost(result: Expr, sign: float, count: int, is_worst: bool) -> tuple[Expr, Join]:
    """A final maximum, such as that over a classifier's margins, is taken apart, which loses less than relaxing it."""
    cost, whole = result * sign, Join.ALL if is_worst else Join.MEAN
    tops = [atom for atom in cost.terms if isinstance(atom, SumLargest) and atom.size == atom.count == 1]
    if len(tops) != 1 or tops[0].width > MOST_ROWS:
        return cost, whole
    factor = as_dense(cost.terms[tops[0]]).item()
    if count > 1 and not (is_worst and factor > 0):
        return cost, whole
    return tops[0].args[0].reshape(-1) * factor + without(cost, tops[0]), Join.ALL if factor > 0 else Join.ANY


class Tree:
    """`response` holds at every moment. Without `weights`, the cost is the worst over the opponent's points."""

    batch: int  # nodes that are split at once
    node_bytes: int
    first_descent = 1  # the growth from which its own places no longer suffice to decide a threshold

    def __init__(self, payoff: TracedPayoff, cost: Cost, weights: Tensor | None, known: Response, eps: float) -> None:
        index, self.cost, self.best, self._eps = cost.player.index, cost, known, eps
        self.domain, self._rounding = payoff.domains[index], payoff.rounding
        self.weights = weights
        self.rows, self.join = rows_of_cost(payoff.result, cost.player.sign, len(cost.opponents), weights is None)
        fixed = {payoff.variables[1 - index]: payoff.domains[1 - index].coordinates(cost.opponents)}
        self.network = Network([self.rows], self.domain.variable, fixed, known.point.device)
        self.low, self.high = (self.network.tensor(end)[None] for end in self.domain.variable.range)
        self.numbers = min(CACHED, cost.oracle.memory / 64)
        self._heap: list[tuple[float, int, Nodes]] = []
        self._order, self._count, self._growths = itertools.count(), 0, 0
        self.has_root = not self.domain.variable.size
        self._closed = known.value if self.has_root else math.inf  # the least floor of all that has been dropped

    def root(self, level: float) -> tuple[Nodes, Tensor]:
        """The first nodes, bounded, and places where the cost may be low."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Work that is needed only once the root has been left open."""

    def children(self, nodes: Nodes, level: float) -> tuple[Nodes, Tensor]:
        """The parts of these nodes, bounded, and their low places. What it drops, it gives to `close`."""
        raise NotImplementedError

    @property
    def response(self) -> Response:
        floor = min(self._closed, self._heap[0][0] if self._heap else math.inf) if self.has_root else -math.inf
        bound = min(floor if floor > LOST else -math.inf, self.best.value) - self.noise
        return Response(self.best.point, self.best.value, bound, rounding=self.noise, verified=True)

    @property
    def noise(self) -> float:
        return max(self.cost.noise(self.best.point.new_tensor(self.best.value)), self._rounding)

    @property
    def exhausted(self) -> bool:
        return self.has_root and not self._heap

    def close(self, floors: Tensor | float) -> None:
        if isinstance(floors, float) or len(floors):
            self._closed = min(self._closed, floors if isinstance(floors, float) else float(floors.min()))

    @np.errstate(all="ignore")
    def grow(self, level: float, is_deciding: bool = False) -> None:
        """Split some of the nodes that may hold a cost below `level`.

        If only that level `is_deciding`, a slightly better reply is of little use, so descents grow ever rarer.
        """
        self._growths += 1
        descends = not is_deciding or (self._growths.bit_count() == 1 and self._growths >= self.first_descent)
        if not self.has_root:
            nodes, places = self.root(level)
            self._push(nodes, level)
            self.has_root = True
            return self._improve_incumbent(places, descends)
        lowest = []
        for _ in range(min(1 + self._count // (MOST_BATCHES * self.batch), MOST_BATCHES)):
            self.cost.oracle.budget.check()
            self.prepare()
            taken = self._take()
            if not taken:
                break
            nodes = Nodes.joined([group for _, _, group in taken])
            is_low = nodes.floors < level
            try:
                found, places = self.children(nodes[is_low], level) if is_low.any() else (nodes[:0], self.low[:0])
            except BaseException:  # a deadline must lose no node
                self._push(nodes, math.inf)
                raise
            self.close(nodes.floors[~is_low])
            self._push(found, level)
            lowest.append(places)
        return self._improve_incumbent(torch.cat(lowest), descends) if lowest else None

    def _take(self) -> list[tuple[float, int, Nodes]]:
        """The lowest groups. The newest close soonest, so they go first once memory is short."""
        is_short, taken, count = self._count * self.node_bytes > self.cost.oracle.memory / 4, [], 0
        if is_short:
            self._heap.sort(key=lambda entry: entry[1])
        while self._heap and count < self.batch:
            taken.append(self._heap.pop() if is_short else heapq.heappop(self._heap))
            count += len(taken[-1][2])
        if is_short:
            heapq.heapify(self._heap)
        self._count -= count
        return taken

    def _push(self, nodes: Nodes, level: float) -> None:
        is_open = nodes.floors < level
        self.close(nodes.floors[~is_open])
        order = nodes.floors.argsort()[: int(is_open.sum())]
        for ids in order.split(max(self.batch // GROUPS, 1))[::-1] if len(order) else ():
            group = nodes[ids]
            heapq.heappush(self._heap, (float(group.floors[0]), next(self._order), group))
        self._count += len(order)

    def change_nodes(self, change: Callable[[Nodes], Nodes]) -> None:
        """Of those that wait. Their floors must stay."""
        self._heap = [(floor, order, change(nodes)) for floor, order, nodes in self._heap]

    def offer(self, points: Tensor) -> None:
        """Replies that were found elsewhere."""
        self.best = min(self.best, best_of(points, self.cost(points)), key=lambda response: response.value)

    def _improve_incumbent(self, places: Tensor, descends: bool) -> None:
        """The graph ranks these places, and the payoff itself is descended from the best if that looks better."""
        if not len(places):
            return
        cost = self.cost
        points = into(cost.space, self.domain.lifted(places.cpu().numpy()).to(self.best.point))
        guesses = cost.over_opponents(torch.from_numpy(self._table(points)).to(points)).nan_to_num(torch.inf)
        if guesses.min() < self.best.value - 1e-3 * self._eps:
            point = points[guesses.argmin()][None]
            self.best = min(self.best, best_of(point, cost.attempt(point)), key=lambda response: response.value)
            if descends:
                lower = descend(robust_solver(cost, steps=24, radius=0.01), cost, inward(cost, point))
                self.best = min(self.best, best_of(lower.points, lower.values), key=lambda response: response.value)

    def _table(self, points: Tensor) -> Array:
        """The cost of each point against each of the opponent's."""
        count, network = len(self.cost.opponents), self.network
        given = {source: np.tile(values, (len(points), 1)) for source, values in network.fixed.items()}
        given[self.domain.variable] = np.repeat(self.domain.coordinates(points), count, 0)
        rows = np.broadcast_to(
            self.rows.at(forward(network.atoms, given).values), (len(points) * count, self.rows.size)
        )
        return (rows.min(1) if self.join == Join.ANY else rows.max(1)).reshape(len(points), count)
