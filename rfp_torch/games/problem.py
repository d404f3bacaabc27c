"""A game made ready for the methods: flat float64 batches, a count of evaluations, a deadline, and two players."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from samplers.chains.ensemble import Sampler
from samplers.core.clock import OutOfTime, until
from samplers.core.errors import check_positive
from samplers.core.tensors import ROUNDOFF, as_device, draw_seed, make_generator
from samplers.densities.energy import Energy
from samplers.densities.slopes import check_slopes
from samplers.functions.batched import MEMORY, PROBE_POINTS, Batched, notes_of
from samplers.functions.conventions import home_device
from samplers.functions.probing import probing
from samplers.geometry.convex_set import ConvexSet, functions_of, member_of, scatter
from samplers.graphs.expressions import Unreadable
from samplers.graphs.reader import Shapeless
from samplers.kernels import check_kernel
from samplers.kernels.base import Kernel

from ..results.strategy import Strategy, all_pairs, mean_point
from . import sharding
from .game import Game
from .payoffs import Bilinear, ImplicitMatrix
from .reading import Reading
from .structured import Structured, Unstored

TRACED_POINTS = 3  # one is traced, and the graph is held to the payoff at all of them


@dataclass(frozen=True)
class Seen:
    """The best point evaluated so far, 1 × size, and its cost."""

    point: Tensor
    cost: Tensor


class Problem:
    def __init__(
        self,
        game: Game,
        eps: float,
        kernel: str | Kernel = "auto",
        seed: int | None = None,
        device: torch.device | str | None = None,
        memory: float | None = None,
        distributed: bool = False,
        live: bool = False,
    ) -> None:
        check_kernel(kernel)
        self.game, self.eps, self.kernel, self.distributed = game, check_positive("eps", eps), kernel, distributed
        self.device = as_device(device or home_device(game.payoff))
        self.generator = make_generator(seed, self.device)
        if distributed:
            sharding.join(self.device)
            if seed is None:
                self.generator.manual_seed(sharding.largest(draw_seed(self.generator), self.device))
        self.evaluations, self.looks = 0, 0
        self.deadline = self.last_moment = math.inf  # for the rounds, and for bounding what they found
        self.seen: Seen | None = None
        self.kept: dict[str, Any] = {}  # what a method works out once and need not store, by its name
        self.players = tuple(Player(self, at, space.to(self.device)) for at, space in enumerate((game.X, game.Y)))
        self.spaces = tuple(player.space for player in self.players)
        self.bilinear = Structured(game.payoff, self.device) if isinstance(game.payoff, Bilinear) else None
        self.declared = isinstance(game.payoff, Bilinear | ImplicitMatrix)
        self.function: Batched | Structured
        self.adapter: Batched | None = None
        self.unread: Unreadable | None = None
        if isinstance(game.payoff, ImplicitMatrix):
            self.function = Unstored(game.payoff, self.device)
        elif self.bilinear:
            self.function = self.bilinear
        else:
            self.function = self.adapter = self._adapt(
                MEMORY if memory is None else check_positive("memory", memory), live
            )

        # Against an opponent with no choice, every evaluation is a candidate answer.
        fixed = [not self.declared and not player.space.dimension for player in self.players]
        self.alone = self.players[fixed[0]] if sum(fixed) == 1 else None

    @cached_property
    def reading(self) -> Reading | None:
        """The payoff's graph. If it has none, `unread` says why."""
        if not self.adapter:
            able = self.bilinear and all(space.can("inside") for space in self.spaces)
            return Reading.of_matrix(self.bilinear, self.spaces) if self.bilinear and able else None
        try:
            with probing("payoff", self.device):
                return Reading.of_function(self.adapter, self.spaces, self._examples(TRACED_POINTS), whole=False)
        except Unreadable as reason:
            self.unread = reason
            return None

    @property
    def shown(self) -> bool:
        """Whether the payoff is known to be convex-concave, so that it need not be probed."""
        return self.declared or bool(self.reading and self.reading.shown and not self.reading.doubtful)

    def distrust_reading(self) -> None:
        assert self.adapter
        self.reading, self.function, self.bilinear = None, self.adapter, None
        self.unread = Unreadable("something hidden from the trace: its graph gives another value at the answer")
        self.adapter.revision += 1

    def use_matrix(self) -> None:
        """Treat a payoff that was read to be bilinear as if it had been declared so."""
        if self.adapter and self.reading and (matrix := self.reading.as_bilinear(self.device)):
            self.function = self.bilinear = matrix

    def study(self) -> None:
        """What the methods that call the payoff need to know of it. One that reads its graph spares this."""
        if isinstance(self.function, Batched) and not self.function.studied:
            examples = self._examples(PROBE_POINTS)
            self.function.study(examples)
            check_slopes(self.function, self.spaces, [example[0] for example in examples])

    def _examples(self, count: int) -> list[Tensor]:
        generator = make_generator(0, self.device)  # probing must not depend on the run's seed, nor use it up
        return [scatter(space, count, generator) for space in self.spaces]

    @property
    def functions(self) -> list[Batched]:
        """All of the user's functions: the payoff, and those that describe the sets."""
        own = [self.adapter] if self.adapter else []
        return own + [function for player in self.players for function in functions_of(player.space)]

    @property
    def notes(self) -> tuple[str, ...]:
        notes = notes_of(self.functions)
        if not self.unread or isinstance(self.unread, Shapeless):
            return notes
        return (*notes, f"the payoff is treated as a black box, since it uses {self.unread}")

    @contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """Ranks must stop at the same place, so they look at the clock only together, in `spend`."""
        before, self.deadline = self.deadline, deadline
        try:
            with until(math.inf if self.distributed else deadline):
                yield
        finally:
            self.deadline = before

    @property
    def dimension(self) -> int:
        return sum(player.space.dimension for player in self.players)

    def _adapt(self, memory: float, live: bool) -> Batched:
        for space in self.spaces:
            if not space.can("inside"):
                raise ValueError(f"{space!r} has no membership test, so it needs a payoff declared as Bilinear")
        adapter, shapes = sharding.Sharded if self.distributed else Batched, [space.shape for space in self.spaces]
        return adapter(
            self.game.payoff, self._examples(TRACED_POINTS), shapes, "payoff", memory=memory, live=live, lean=True
        )

    def agree(self, flag: bool) -> bool:
        """True on every rank if it is true on any."""
        return bool(sharding.largest(int(flag), self.device)) if self.distributed else flag

    def spend(self, evaluations: int) -> None:
        if self.deadline < math.inf and self.agree(time.perf_counter() > self.deadline):
            raise OutOfTime
        self.evaluations += evaluations

    def evaluate(self, x: Tensor, y: Tensor, wrt: Sequence[int] = ()) -> tuple[Tensor, list[Tensor]]:
        """The payoff for each row, and its gradients for the players numbered in `wrt`."""
        self.spend(max(len(x), len(y)))
        values, gradients = self.function.value_and_grad((x, y), wrt)
        if self.alone:
            self._notice((x, y)[self.alone.index], self.alone.sign * values)
        return values, gradients

    def _notice(self, points: Tensor, costs: Tensor) -> None:
        """With no wait for the device, since this runs within trajectories."""
        cost, at = costs.nan_to_num(torch.inf).min(0, keepdim=True)
        point, best = points.expand(len(costs), -1)[at], self.seen
        if best:
            point, cost = torch.where(cost < best.cost, point, best.point), torch.minimum(cost, best.cost)
        self.seen = Seen(point, cost)

    def field(self, joined: Tensor) -> Tensor:
        """G = (∇ₓF, −∇ᵧF), at x and y joined in one vector."""
        split = self.players[0].space.size
        _, (of_x, of_y) = self.evaluate(joined[None, :split], joined[None, split:], [0, 1])
        return torch.cat([of_x[0], -of_y[0]]).nan_to_num(0, 0, 0)

    def table(self, xs: Tensor, ys: Tensor) -> Tensor:
        return self.evaluate(*all_pairs(xs, ys))[0].reshape(len(xs), len(ys))

    def expected(self, x: Strategy, y: Strategy) -> float:
        return float(x.weights @ self.table(x.points, y.points) @ y.weights)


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
        self.problem.study()
        traits = Energy()
        traits.zero, traits.affine = False, self.problem.bilinear is not None
        traits.differentiable = self.problem.function.differentiable and not values_only
        sampler = Sampler.choose(self.problem.kernel, self.space, traits, exact=exact)
        return replace(sampler, tick=lambda: self.problem.spend(0))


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

    def of_chain(self, index: int) -> Energy:
        return self
