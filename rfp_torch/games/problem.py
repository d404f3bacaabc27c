"""A game made ready for the methods: flat float64 batches, a count of evaluations, a deadline, and two players."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from samplers.compiled.compiler import Compiler
from samplers.core.clock import OutOfCalls, OutOfTime, seconds_left, until
from samplers.core.errors import check_positive
from samplers.core.tensors import as_device, draw_seed, make_generator
from samplers.densities.slopes import MOST_WAYS, check_slopes
from samplers.functions.batched import MEMORY, PROBE_POINTS, Batched, notes_of
from samplers.functions.care import Care
from samplers.functions.conventions import home_device
from samplers.functions.probing import probing
from samplers.geometry.convex_set import MOST_DENSE, dresser_of, endless, functions_of, scatter
from samplers.graphs.expressions import Unreadable
from samplers.graphs.reader import Shapeless
from samplers.kernels import check_kernel
from samplers.kernels.base import Kernel

from ..results.strategy import Strategy, all_pairs
from . import sharding
from .expected import ExpectedPayoff, row_count
from .game import Game, on_points
from .memo import Memo
from .payoffs import Bilinear, ImplicitMatrix
from .players import Player
from .reading import Reading
from .rows import Summed, chunk_rows
from .sharding import ALONE, Team
from .structured import Structured, Unstored

COSTLY = 3e-3  # seconds for one call, past which batching cannot hide the cost
PATIENT_SECONDS = 120.0  # what a solve of a costly payoff is sized for
AMPLE = 5000  # evaluations for each dimension, which the usual searches may take
GRADIENT_COST = 3.0
COARSE_EPS = 1e-4  # from which a heavy model is left in float32
LEAST_SHARED = 64  # rows of an ExpectedPayoff that are worth sharing out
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
        verify: bool = False,
        pure: bool = False,
        max_evaluations: float = math.inf,
        compile: bool | str = False,
    ) -> None:
        check_kernel(kernel)
        self.game, self.eps, self.kernel, self.distributed = game, check_positive("eps", eps), kernel, distributed
        self.device = as_device(device or home_device(game.payoff))
        self.generator = make_generator(seed, self.device)
        if distributed:
            sharding.join(self.device)
            if seed is None:
                self.generator.manual_seed(sharding.largest(draw_seed(self.generator), self.device))
        self.memory = MEMORY if memory is None else check_positive("memory", memory)
        self.verify, self.pure, self.max_evaluations = verify, pure, max_evaluations
        self.compilers = [Compiler(compile) if compile and not distributed else None for _ in "xy"]
        self.start: tuple[Tensor | None, ...] = (None, None)
        self.evaluations, self.looks = 0, 0
        self.spent = 0  # in this call, which is what the budget is for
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
            self.function = self.adapter = self._adapt(self.memory, live)

        self.endless = any(endless(space) is not None for space in self.spaces)
        self.weights = dresser_of(game.X) is not None  # x is a module's parameters
        self._timed = math.inf
        self.affordable, self._memo, self._remembers = self._affordable(), Memo(self.memory / 8), True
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
                return Reading.of_function(self.adapter, self.spaces, whole=self.verify)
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

    def _affordable(self) -> float:
        """About how many evaluations there is room for. Cheap calls are not counted, since they will be batched."""
        if not self.adapter or self.adapter.seconds < COSTLY or self.distributed or isinstance(self.adapter, Summed):
            return self.max_evaluations
        self._timed = seconds_left() / self.adapter.seconds
        return min(self.max_evaluations, self._timed, PATIENT_SECONDS / self.adapter.seconds)

    def scarce(self, evaluations: int) -> bool:
        """Whether the caller's own budgets allow fewer."""
        return min(self.max_evaluations, self._timed) < evaluations

    @property
    def frugal(self) -> bool:
        """Whether evaluations are too few, or too large, for crowds of chains."""
        if not self.adapter or self.adapter.thorough:
            return False
        large = max(space.size for space in self.spaces) > MOST_DENSE or self.weights
        return large or self.affordable < AMPLE * (min(self.dimension, 30) + 2)

    def study(self, frugally: bool = True) -> None:
        """What the methods that call the payoff need to know of it. One that reads its graph spares this."""
        function, frugal = self.function, frugally and self.frugal
        if isinstance(function, Batched) and not (function.studied if frugal else function.thorough):
            examples = self.examples(TRACED_POINTS + 3 if frugal else PROBE_POINTS)
            examples = [rows[-3:] for rows in examples] if frugal else examples
            function.study(examples, frugal)
            check_slopes(function, self.spaces, [rows[2 * frugal] for rows in examples], 1 if frugal else MOST_WAYS)

    @contextmanager
    def unremembered(self) -> Iterator[None]:
        """For a descent that never comes back to a pair, and needs only one gradient at each."""
        self._remembers = False
        try:
            yield
        finally:
            self._remembers = True

    @contextmanager
    def aiming(self, eps: float) -> Iterator[None]:
        before, self.eps = self.eps, eps
        try:
            yield
        finally:
            self.eps = before

    @property
    def remaining(self) -> float:
        """Evaluations that the budgets still allow."""
        if not self.adapter:
            return self.max_evaluations - self.spent
        timed = seconds_left() / self.adapter.seconds / GRADIENT_COST if self._timed < math.inf else math.inf
        return min(self.adapter.care.limit - self.adapter.care.calls, timed)

    def examples(self, count: int) -> list[Tensor]:
        generator = make_generator(0, self.device)  # probing must not depend on the run's seed, nor use it up
        return [scatter(space, count, generator) for space in self.spaces]

    @property
    def functions(self) -> list[Batched]:
        """All of the user's functions: the payoff, and those that describe the sets."""
        own = [self.adapter] if self.adapter else []
        return own + [function for player in self.players for function in functions_of(player.space)]

    @property
    def notes(self) -> tuple[str, ...]:
        uncompiled = (note for compiler in self.compilers if compiler for note in compiler.notes)
        notes = (*notes_of(self.functions), *dict.fromkeys(uncompiled))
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
        care = Care(self.max_evaluations, coarse=self.eps >= COARSE_EPS)
        args, payoff = (self.examples(TRACED_POINTS), shapes, "payoff"), self.game.payoff
        options: dict[str, Any] = {"memory": memory, "live": live, "lean": True, "care": care}
        if isinstance(payoff, ExpectedPayoff) and not live:
            team = Team.of_ranks(self.device) if self.distributed and row_count(payoff) >= LEAST_SHARED else ALONE
            if team.size > 1 or row_count(payoff) > chunk_rows(payoff, memory):
                return Summed(payoff, partial(on_points, self.game), team, *args, **options)
        return adapter(on_points(self.game), *args, **options)

    def agree(self, flag: bool) -> bool:
        """True on every rank if it is true on any."""
        return bool(sharding.largest(int(flag), self.device)) if self.distributed else flag

    def spend(self, evaluations: int) -> None:
        if self.deadline < math.inf and self.agree(time.perf_counter() > self.deadline):
            raise OutOfTime
        if self.spent + evaluations > self.max_evaluations:
            raise OutOfCalls
        self.evaluations, self.spent = self.evaluations + evaluations, self.spent + evaluations

    def evaluate(self, x: Tensor, y: Tensor, wrt: Sequence[int] = ()) -> tuple[Tensor, list[Tensor]]:
        """The payoff for each row, and its gradients for the players numbered in `wrt`."""
        if self._remembers and self.frugal and isinstance(self.function, Batched):
            values, gradients = self._memo.recall(self.function, x, y, wrt, self.spend)
        else:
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

    def against_reply(self, x: Tensor, y: Tensor, reply: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """For a payoff that is linear in y: the `reply` to its slope in y, and its value and slope in x against
        that.
        """
        if not self.adapter or isinstance(self.adapter, Summed):
            chosen = reply(self.evaluate(x, y, [1])[1][0])
            value, (slope,) = self.evaluate(x, chosen, [0])
            return chosen, value, slope
        self.spend(1)
        with torch.enable_grad():  # one pass through the model serves both
            x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
            value = self.adapter.single([x, y])
            (losses,) = torch.autograd.grad(value + 0 * y.sum(), y, create_graph=True)
            chosen = reply(losses.detach())
            value = value + (losses * (chosen - y.detach())).sum()
            return chosen, value.detach(), torch.autograd.grad(value + 0 * x[0, 0], x)[0]

    def field(self, joined: Tensor) -> Tensor:
        """G = (∇ₓF, −∇ᵧF), at x and y joined in one vector."""
        split = self.players[0].space.size
        _, (of_x, of_y) = self.evaluate(joined[None, :split], joined[None, split:], [0, 1])
        return torch.cat([of_x[0], -of_y[0]]).nan_to_num(0, 0, 0)

    def table(self, xs: Tensor, ys: Tensor) -> Tensor:
        return self.evaluate(*all_pairs(xs, ys))[0].reshape(len(xs), len(ys))

    def expected(self, x: Strategy, y: Strategy) -> float:
        return float(x.weights @ self.table(x.points, y.points) @ y.weights)
