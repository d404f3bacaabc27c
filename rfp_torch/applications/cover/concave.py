"""Cover under f(S) = g(Σ_S cost) for a concave g, whose polymatroid has a cheap projection.

Its answers lie deep inside faces of hundreds of dimensions, which `double_oracle` builds one vertex at a time. So this
runs the primal-dual hybrid gradient method, with Halpern's anchor and restarts, on

    min over x ≥ 0, max over u ≥ 0, of  f̂(x) + u · (1 − Ax),  where f̂ is the Lovász extension.

In the norm weighted by the costs, f̂'s proximal step keeps the order of x, and so is one isotonic regression.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import isotonic_regression
from torch import Tensor

from samplers.core.tensors import ROUNDOFF, Array
from samplers.sets.polymatroid import Polymatroid

from ...analysis.structure import Structure
from ...certificates.certify import linear_response
from ...context import Context
from ...games.placed import PlacedGame
from ...methods.base import Method, Step, Warm
from ...responses.response import Response

ITERATIONS = 100  # in a round
RESTART = 0.3  # the anchor moves up once it has stood for this share of all the iterations


class ConcaveCosts(Polymatroid):
    """The polymatroid of g(Σ cost), whose greedy gains take one cumulative sum."""

    def __init__(self, costs: Array, g: Callable[[Any], Any]) -> None:
        self.costs, self.g = costs, g
        super().__init__(self.total, len(costs))

    def total(self, chosen: frozenset[int]) -> float:
        return self.g(self.costs[list(chosen)].sum())

    def _gains(self, order: Array) -> Array:
        return self.gains(order)

    def gains(self, order: Array) -> Array:
        return np.diff(self.g(np.cumsum(self.costs[order])), prepend=0.0)


@dataclass(frozen=True)
class PrimalDualState:
    """The iterate, Halpern's anchor, and the iterations `since` that was set and `done` in all."""

    point: tuple[Tensor, ...]  # x and u
    anchor: tuple[Tensor, ...]
    balance: float  # of x's step against u's
    since: int = 0
    done: int = 0


@dataclass(frozen=True)
class PrimalDual(Method):
    """`covers` is A, with a row for each element and a column for each set."""

    name = "primal_dual"
    State = PrimalDualState
    covers: Any = field(repr=False)

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        return None

    def init(self, context: Context, warm: Warm | None) -> PrimalDualState:
        start = tuple(torch.from_numpy(np.zeros(size)) for size in self.covers.shape[::-1])
        space = context.game.given.Y
        assert isinstance(space, ConcaveCosts)
        total = space.costs.sum() or 1.0
        return PrimalDualState(start, start, float(total / (space.g(total) or 1)) ** 0.5)

    def step(self, context: Context, state: PrimalDualState) -> tuple[PrimalDualState, Step]:
        space = context.game.given.Y
        assert isinstance(space, ConcaveCosts)
        # A set that costs nothing is taken whole, and its elements need no price.
        free = space.costs == 0
        bare, costs = self.covers @ free == 0, np.where(free, 1.0, space.costs)
        A = sparse.csr_array(sparse.diags_array(1.0 * bare) @ self.covers)
        rates = bare / np.maximum(A @ (1 / costs), 1e-300)
        norm = np.sqrt((rates * (A @ (A.sum(0) / costs))).max()) or 1.0  # bounds that of A in these metrics
        (x, u), anchor = ([part.cpu().numpy() for part in pair] for pair in (state.point, state.anchor))
        balance, since, back = state.balance, state.since, A.T
        for _ in range(ITERATIONS):
            target = x + balance / norm * (back @ u) / costs
            order, new_x = np.argsort(-target), np.empty_like(x)
            pulled = target[order] - balance / norm * space.gains(order) / costs[order]
            new_x[order] = isotonic_regression(pulled, weights=costs[order], increasing=False).x.clip(0)
            new_u = (u + rates / balance / norm * (1 - A @ (2 * new_x - x))).clip(0)
            since += 1
            x, u = (
                a + (2 * new - old - a) * since / (since + 1) for a, new, old in zip(anchor, (new_x, new_u), (x, u))
            )
        context.oracle.charge(ITERATIONS)
        if since > RESTART * (state.done + ITERATIONS):
            moved = costs @ (new_x - anchor[0]) ** 2, ((new_u - anchor[1])[bare] ** 2 / rates[bare]).sum()
            balance = float(balance * np.sqrt(moved[0] / moved[1])) ** 0.5 if min(moved) > 1e-24 else balance
            (x, u), anchor, since = (new_x, new_u), [new_x, new_u], 0
        tensors = (tuple(map(torch.from_numpy, pair)) for pair in ((x, u), anchor))
        state = PrimalDualState(next(tensors), next(tensors), balance, since, state.done + ITERATIONS)
        return state, self._feasible(context, space, np.where(free, 1.0, new_x), new_u)

    def _feasible(self, context: Context, space: ConcaveCosts, x: Array, u: Array) -> Step:
        """Scale both into their sets. Then y = A'u, so that x · y ≥ Σu for every fractional cover x."""
        least = (self.covers @ x).min()
        x = (x / least).clip(0, 1) if least > 0 else np.ones_like(x)
        y, paid = u @ self.covers, np.flatnonzero(space.costs)
        order = paid[np.argsort(-y[paid] / space.costs[paid])]  # the fullest subsets are prefixes of this order
        fullest = (np.cumsum(y[order]) / np.cumsum(space.gains(order)).clip(1e-300)).max(initial=0) or 1.0
        pair = [torch.from_numpy(part).to(context.game.device) for part in (x, y / fullest)]
        bound = float(u.sum() / fullest)
        rounding = ROUNDOFF * len(x) * bound
        of_x = Response(pair[0], float(pair[0] @ pair[1]), bound - rounding, rounding=rounding)
        return Step.of(pair, [of_x, linear_response(context.players[1].cost(pair[0]))])

    def last_steps(self, context: Context, state: PrimalDualState | None, last: Step) -> Iterator[Step]:
        if state is not None:
            yield self.step(context, state)[1]
