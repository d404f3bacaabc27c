"""Two players, each of whom minimises a cost."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from samplers.chains.ensemble import Sampler
from samplers.core.tensors import ROUNDOFF, Array
from samplers.densities.energy import Energy
from samplers.functions.probing import probing
from samplers.geometry.convex_set import ConvexSet, member_of
from samplers.graphs.algebra import multiply
from samplers.graphs.expressions import Expr, Input, Unreadable
from samplers.graphs.reader import read_function

from ..results.strategy import Strategy, all_pairs, mean_point
from .rows import Summed

if TYPE_CHECKING:
    from .problem import Problem


@dataclass(frozen=True)
class Player:
    """Each player minimises a cost: the payoff for x, and its negative for y."""

    problem: Problem
    index: int
    space: ConvexSet

    @property
    def sign(self) -> int:
        return 1 - 2 * self.index

    def ordered(self, own: Tensor, opponent: Tensor) -> tuple[Tensor, Tensor]:
        return (opponent, own) if self.index else (own, opponent)

    def any_point(self) -> Tensor:
        """Not the centre where any point will do, since that of a large polytope is dear."""
        return member_of(self.space).to(self.problem.device) if self.problem.declared else self.space.center

    def cost(self, opponent: Tensor | Strategy) -> Cost:
        """Against one point, a point for each chain (K × size), or a mixed strategy."""
        if isinstance(opponent, Strategy):
            if len(opponent.weights) > 1 and not self.problem.bilinear:
                return MixedCost(self, opponent.points, opponent.weights)
            opponent = mean_point(opponent)
        return (LinearCost if self.problem.bilinear else Cost)(self, opponent.reshape(-1, opponent.shape[-1]))

    def table(self, own: Tensor, opponents: Tensor) -> Tensor:
        table = self.problem.table(*self.ordered(own, opponents))
        return -table.T if self.index else table

    def sampler(self, *, exact: bool = False, values_only: bool = False) -> Sampler:
        self.problem.study(frugally=False)
        traits = Energy()
        traits.zero, traits.affine = False, self.problem.bilinear is not None
        traits.differentiable = self.problem.function.differentiable and not values_only
        sampler = Sampler.choose(self.problem.kernel, self.space, traits, exact=exact)
        return replace(sampler, tick=lambda: self.problem.spend(0), compiler=self.problem.compilers[self.index])


class Cost(Energy):
    """A player's cost against a fixed opponent, as an energy."""

    affine = zero = False

    def __init__(self, player: Player, opponents: Tensor) -> None:
        self.player, self.opponents, self.problem = player, opponents, player.problem
        self.differentiable = self.problem.function.differentiable

    def __call__(self, points: Tensor) -> Tensor:
        values = self.problem.evaluate(*self.player.ordered(points, self.opponents))[0]
        return -values if self.player.index else values

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, (slopes,) = self.problem.evaluate(*self.player.ordered(points, self.opponents), [self.player.index])
        return (-values, -slopes) if self.player.index else (values, slopes)

    def attempt(self, points: Tensor) -> Tensor:
        """The costs of points on the boundary itself: infinite where the payoff is undefined."""
        pairs = self.player.ordered(*all_pairs(points, self.opponents))
        self.problem.spend(len(points) * len(self.opponents))
        costs = self.player.sign * self.problem.function.attempt(*pairs).reshape(len(points), -1)
        return self.averaged(costs).nan_to_num(torch.inf)

    def averaged(self, table: Tensor) -> Tensor:
        return table[:, 0]

    def noise(self, values: Tensor) -> float:
        return self.problem.function.error(values)

    def deferred(self) -> AbstractContextManager[None]:
        return self.problem.function.deferred()

    def of_chain(self, index: int) -> Energy:
        return self.player.cost(self.opponents[index % len(self.opponents)])

    @property
    def source(self) -> object:
        return type(self), len(self.opposed()[1]) == len(self.opponents)

    def graph(self, point: Expr, examples: Tensor, given: dict[Input, Array]) -> tuple[Expr, Input | None]:
        function, (rows, weights) = self.problem.adapter, self.opposed()
        if not function or isinstance(function, Summed) or len(weights) != len(rows):
            raise Unreadable("an opponent for each chain, or rows in chunks")
        far = np.full(rows.shape[1], np.inf)
        extent = self.problem.spaces[1 - self.player.index].extent
        other = Input(*((-far, far) if extent is None else (corner.cpu().numpy() for corner in extent)))
        pairs = self.player.ordered(examples, self.opponents[:1].expand(len(examples), -1))
        points = [point, other.whole()][:: self.player.sign]
        with probing("payoff", examples.device):
            found = read_function(function, pairs, points, given | {other: rows[:1]}, whole=True)
        return self.player.sign * found.result.reshape(1), other

    def opposed(self) -> tuple[Any, Array]:
        return self.opponents.cpu().numpy(), np.ones(1)

    def charge(self, evaluations: int) -> None:
        self.problem.spend(evaluations * len(self.opponents))


class LinearCost(Cost):
    """Under a `Bilinear` payoff, the slope is worked out once."""

    affine = True

    def __init__(self, player: Player, opponents: Tensor) -> None:
        super().__init__(player, opponents)
        assert self.problem.bilinear
        self.bilinear = self.problem.bilinear
        self.slopes = player.sign * self.bilinear.slopes(player.index, opponents)
        self.offsets = player.sign * (opponents @ self.bilinear.linear[1 - player.index] + self.bilinear.offset)

    def __call__(self, points: Tensor) -> Tensor:
        self.problem.spend(len(points))
        return (points * self.slopes).sum(-1) + self.offsets

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self(points), self.slopes.expand_as(points)

    def graph(self, point: Expr, examples: Tensor, given: dict[Input, Array]) -> tuple[Expr, Input | None]:
        if len(self.opponents) > 1:
            raise Unreadable("an opponent for each chain")
        far = np.full(point.size + 1, np.inf)
        plane = Input(-far, far)
        return multiply(point, plane.whole()[:-1]).sum() + plane.whole()[-1:], plane

    def opposed(self) -> tuple[Any, Array]:
        return torch.cat([self.slopes, self.offsets[:, None]], 1).cpu().numpy(), np.ones(1)

    def noise(self, values: Tensor, point: Tensor | None = None) -> float:
        """With `point`, the error there; otherwise that at a point of size 1."""
        terms = self.bilinear.magnitudes(self.player.index, self.opponents[0])
        own = terms.max() if point is None else terms @ point.abs()
        other = self.bilinear.linear[1 - self.player.index].abs() @ self.opponents[0].abs()
        return super().noise(values) + 4 * ROUNDOFF * (float(own + other) + abs(self.bilinear.offset))


class MixedCost(Cost):
    """The expected cost against a mixed strategy."""

    def __init__(self, player: Player, opponents: Tensor, weights: Tensor) -> None:
        super().__init__(player, opponents)
        self.weights = weights

    def __call__(self, points: Tensor) -> Tensor:
        return self.player.table(points, self.opponents) @ self.weights

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        pairs = self.player.ordered(*all_pairs(points, self.opponents))
        values, (slopes,) = self.problem.evaluate(*pairs, [self.player.index])
        weights = self.player.sign * self.weights
        return values.reshape(len(points), -1) @ weights, weights @ slopes.reshape(len(points), len(weights), -1)

    def averaged(self, table: Tensor) -> Tensor:
        return table @ self.weights

    def opposed(self) -> tuple[Any, Array]:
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

    def averaged(self, table: Tensor) -> Tensor:
        return table.amax(-1)

    def graph(self, point: Expr, examples: Tensor, given: dict[Input, Array]) -> tuple[Expr, Input | None]:
        raise Unreadable("a worst case over several opponents")
