"""Two players, each of whom minimises a cost."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Generator, Tensor

from samplers.chains.ensemble import Sampler
from samplers.core.tensors import ROUNDOFF, Array
from samplers.densities.energy import Energy
from samplers.functions.batched import Probe
from samplers.functions.probing import probing
from samplers.geometry.convex_set import ConvexSet
from samplers.graphs.algebra import multiply
from samplers.graphs.expressions import Expr, Input, Untraceable
from samplers.graphs.traced_function import trace_function

from ..results.strategy import Strategy, all_pairs, mean_point
from .oracle import Oracle
from .rows import RowSum
from .sampling import Sampling, ensemble_workload

T = TypeVar("T")


@dataclass(frozen=True)
class Player:
    """One side's view of the oracle. Each player minimises a cost: the payoff for x, and its negative for y."""

    index: int
    oracle: Oracle
    sampling: Sampling

    @property
    def space(self) -> ConvexSet:
        return self.oracle.game.spaces[self.index]

    @property
    def opponent_space(self) -> ConvexSet:
        return self.oracle.game.spaces[1 - self.index]

    @property
    def sign(self) -> int:
        return 1 - 2 * self.index

    @property
    def can_anneal(self) -> bool:
        """Whether an ensemble on this player's set fits the limits of time and memory."""
        return self.oracle.budget.limits.obstacle(ensemble_workload(self.space.size)) is None

    def ordered(self, part: T, opponent: T) -> tuple[T, T]:
        """Put this player's part and its opponent's in the order (x, y)."""
        return (opponent, part) if self.index else (part, opponent)

    def cost(self, opponent: Tensor | Strategy) -> Cost:
        """Against one point, a point for each chain (K × size), or a mixed strategy."""
        bilinear = self.oracle.bilinear
        if isinstance(opponent, Strategy):
            if len(opponent.weights) > 1 and not bilinear:
                return MixedCost(self, opponent.points, opponent.weights)
            opponent = mean_point(opponent)
        return (LinearCost if bilinear else Cost)(self, opponent.reshape(-1, opponent.shape[-1]))

    def table(self, points: Tensor, opponents: Tensor) -> Tensor:
        """The costs, with a row for each of the player's own points."""
        table = self.oracle.table(*self.ordered(points, opponents))
        return -table.T if self.index else table

    def sampler(self, *, exact: bool = False, values_only: bool = False) -> Sampler:
        """For this player's Gibbs densities. Chains need batches, and never come back to a point."""
        self.oracle.configure(Probe.FULL, remember=False)
        self.oracle.probe()
        like = Energy()
        like.zero, like.affine = False, self.oracle.bilinear is not None
        like.differentiable = self.oracle.function.differentiable and not values_only
        sampler = Sampler.choose(self.sampling.kernel, self.space, like, exact=exact)
        return replace(sampler, tick=self.oracle.budget.check, compiler=self.sampling.compilers[self.index])


class Cost(Energy):
    """A player's cost against a fixed opponent, as an energy for the samplers and an objective for local solvers."""

    affine = zero = False

    def __init__(self, player: Player, opponents: Tensor) -> None:
        player.oracle.probe()
        self.player, self.opponents, self.oracle, self.space = player, opponents, player.oracle, player.space
        self.differentiable = self.oracle.function.differentiable

    @property
    def generator(self) -> Generator:
        return self.player.sampling.generator

    @property
    def nudge(self) -> float:
        return self.oracle.function.nudge

    def __call__(self, points: Tensor) -> Tensor:
        values = self.oracle.evaluate(*self.player.ordered(points, self.opponents))[0]
        return -values if self.player.index else values

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, (gradients,) = self.oracle.evaluate(*self.player.ordered(points, self.opponents), [self.player.index])
        return (-values, -gradients) if self.player.index else (values, gradients)

    def attempt(self, points: Tensor) -> Tensor:
        """The costs of points on the boundary itself: infinite where the payoff is undefined."""
        if self.oracle.adapter and self.oracle.adapter.has_poles:  # its values there would be garbage
            points = points.lerp(self.space.center, self.nudge)
        pairs = self.player.ordered(*all_pairs(points, self.opponents))
        self.oracle.charge(len(points) * len(self.opponents))
        costs = self.player.sign * self.oracle.function.attempt(*pairs).reshape(len(points), -1)
        return self.over_opponents(costs).nan_to_num(torch.inf)

    def over_opponents(self, table: Tensor) -> Tensor:
        """The costs, from a column for each of the opponent's points."""
        return table[:, 0]

    def noise(self, values: Tensor) -> float:
        return self.oracle.function.error(values)

    def deferred(self) -> AbstractContextManager[None]:
        return self.oracle.function.deferred()

    def of_chain(self, index: int) -> Energy:
        return self.player.cost(self.opponents[index % len(self.opponents)])

    @property
    def source(self) -> object:
        return type(self), len(self.parameter_values()[1]) == len(self.opponents)

    def graph(
        self, point: Expr, examples: Tensor, given: dict[Input, Array], entries: float
    ) -> tuple[Expr, Input | None]:
        function, (rows, weights) = self.oracle.adapter, self.parameter_values()
        if not function or isinstance(function, RowSum) or len(weights) != len(rows):
            raise Untraceable("an opponent for each chain, or rows in chunks")
        far = np.full(rows.shape[1], np.inf)
        extent = self.player.opponent_space.extent
        other = Input(*((-far, far) if extent is None else (corner.cpu().numpy() for corner in extent)))
        pairs = self.player.ordered(examples, self.opponents[:1].expand(len(examples), -1))
        points = [other.whole(), point] if self.player.index else [point, other.whole()]
        with probing("payoff"):
            found = trace_function(function, pairs, points, given | {other: rows[:1]}, whole=True, entries=entries)
        return self.player.sign * found.checked_result, other

    def parameter_values(self) -> tuple[Any, Array]:
        return self.opponents.cpu().numpy(), np.ones(1)

    def charge(self, evaluations: int) -> None:
        self.oracle.charge(evaluations * len(self.opponents))


class LinearCost(Cost):
    """Under a `Bilinear` payoff, the slope is worked out once."""

    affine = True

    def __init__(self, player: Player, opponents: Tensor) -> None:
        super().__init__(player, opponents)
        assert self.oracle.bilinear
        self.bilinear = self.oracle.bilinear
        self.slopes = player.sign * self.bilinear.slopes(player.index, opponents)
        self.offsets = player.sign * (opponents @ self.bilinear.linear[1 - player.index] + self.bilinear.offset)

    def __call__(self, points: Tensor) -> Tensor:
        self.oracle.charge(len(points))
        return (points * self.slopes).sum(-1) + self.offsets

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self(points), self.slopes.expand_as(points)

    def graph(
        self, point: Expr, examples: Tensor, given: dict[Input, Array], entries: float
    ) -> tuple[Expr, Input | None]:
        if len(self.opponents) > 1:
            raise Untraceable("an opponent for each chain")
        far = np.full(point.size + 1, np.inf)
        plane = Input(-far, far)
        return multiply(point, plane.whole()[:-1]).sum() + plane.whole()[-1:], plane

    def parameter_values(self) -> tuple[Any, Array]:
        return torch.cat([self.slopes, self.offsets[:, None]], 1).cpu().numpy(), np.ones(1)

    def noise(self, values: Tensor, point: Tensor | None = None) -> float:
        """With `point`, the error there; otherwise that at a point of size 1."""
        terms = self.bilinear.magnitudes(self.player.index, self.opponents[0])
        at_point = terms.max() if point is None else terms @ point.abs()
        other = self.bilinear.linear[1 - self.player.index].abs() @ self.opponents[0].abs()
        return super().noise(values) + 4 * ROUNDOFF * (float(at_point + other) + abs(self.bilinear.offset))


class MixedCost(Cost):
    """The expected cost against a mixed strategy."""

    def __init__(self, player: Player, opponents: Tensor, weights: Tensor) -> None:
        super().__init__(player, opponents)
        self.weights = weights

    def __call__(self, points: Tensor) -> Tensor:
        return self.player.table(points, self.opponents) @ self.weights

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        pairs = self.player.ordered(*all_pairs(points, self.opponents))
        values, (gradients,) = self.oracle.evaluate(*pairs, [self.player.index])
        weights = self.player.sign * self.weights
        return values.reshape(len(points), -1) @ weights, weights @ gradients.reshape(len(points), len(weights), -1)

    def over_opponents(self, table: Tensor) -> Tensor:
        return table @ self.weights

    def parameter_values(self) -> tuple[Any, Array]:
        return self.opponents.cpu().numpy(), self.weights.cpu().numpy()

    def of_chain(self, index: int) -> Energy:
        return self


class WorstCost(MixedCost):
    """The highest cost against any of the opponent's points."""

    def __init__(self, player: Player, opponents: Tensor) -> None:
        super().__init__(player, opponents, opponents.new_full((len(opponents),), 1 / len(opponents)))

    def __call__(self, points: Tensor) -> Tensor:
        return self.player.table(points, self.opponents).amax(-1)

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        worst = self.opponents[self.player.table(points, self.opponents).argmax(-1)]
        return Cost(self.player, worst).value_and_grad(points)

    def over_opponents(self, table: Tensor) -> Tensor:
        return table.amax(-1)

    def graph(
        self, point: Expr, examples: Tensor, given: dict[Input, Array], entries: float
    ) -> tuple[Expr, Input | None]:
        raise Untraceable("a worst case over several opponents")
