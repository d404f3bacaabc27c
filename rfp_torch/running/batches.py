"""Many small games at once.

Convex-concave games are solved as their sum, whose gap bounds each one's. Games with one player and no shape descend
side by side. A batch that neither way settles is halved, until the games at fault stand alone.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from samplers.core.clock import OutOfTime, until
from samplers.core.errors import PayoffError
from samplers.core.tensors import own_autograd
from samplers.densities.energy import Energy
from samplers.geometry.convex_set import ConvexSet, along_hull, member_of, scatter, widths_of
from samplers.sets.copies import joined_sets

from ..games.game import Game
from ..games.problem import Problem
from ..methods.central import Central
from ..methods.planning import prepare
from ..responses.attack import FINAL_REACH, SCOUT_STEPS, auto_pgd
from ..responses.search import Minima
from ..results.bounds import Certificate
from ..results.solution import Solution
from ..results.status import Status
from ..results.strategy import Strategy, pure, reshaped
from .driver import Driver
from .launching import launch
from .options import Options
from .run import Settings

SCOUTS, FINAL_STEPS, BARREN, MOST_SORTIES = 6, 40, 3, 50
LEAST_BATCH = 4  # games, below which each is solved on its own


@dataclass(frozen=True)
class Batch:
    payoff: Callable[..., Any]
    spaces: tuple[Sequence[ConvexSet], Sequence[ConvexSet]]
    data: tuple[Tensor, ...]
    tupled: bool

    def __len__(self) -> int:
        return len(self.spaces[0])

    def __getitem__(self, chosen: Sequence[int]) -> Batch:
        X, Y = ([spaces[at] for at in chosen] for spaces in self.spaces)
        return replace(self, spaces=(X, Y), data=tuple(part[list(chosen)] for part in self.data))

    def row(self, at: int) -> Any:
        return tuple(part[at] for part in self.data) if self.tupled else self.data[0][at]

    def payoffs(self, x: Tensor, y: Tensor) -> Tensor:
        """Of every game, for all their points joined."""
        points = (own.reshape(len(self), *spaces[0].shape) for own, spaces in zip((x, y), self.spaces))
        return torch.vmap(self.payoff)(*points, self.data if self.tupled else self.data[0]).reshape(len(self))


class _Spent:
    def __init__(self, options: Options) -> None:
        self._options, self._started = options, time.perf_counter()

    def left(self) -> Options:
        seconds = self._options.seconds - (time.perf_counter() - self._started)
        return replace(self._options, max_seconds=max(seconds, 1e-3), progress=False)

    @property
    def over(self) -> bool:
        return time.perf_counter() > self._started + self._options.seconds


def solved(batch: Batch, options: Options) -> list[Solution]:
    clock, results, pending = _Spent(options), dict[int, Solution](), [list(range(len(batch)))]
    while pending:
        chosen = pending.pop()
        if clock.over:
            results |= {
                at: _without_answer(batch, at, Status.TIME_LIMIT, "time ran out before this game's turn")
                for at in chosen
            }
        elif len(chosen) < LEAST_BATCH:
            results |= {at: _alone(batch, at, clock.left()) for at in chosen}
        elif together := _together(batch if len(chosen) == len(batch) else batch[chosen], clock.left()):
            results |= dict(zip(chosen, together))
        else:
            pending += [chosen[len(chosen) // 2 :], chosen[: len(chosen) // 2]]
    return [results[at] for at in range(len(batch))]


def _alone(batch: Batch, at: int, options: Options) -> Solution:
    row = batch.row(at)
    try:
        return launch(Game(lambda x, y: batch.payoff(x, y, row), batch.spaces[0][at], batch.spaces[1][at]), options)
    except PayoffError as error:
        return _without_answer(batch, at, Status.FAILED, str(error))


def _without_answer(batch: Batch, at: int, status: Status, note: str) -> Solution:
    x, y = (reshaped(pure(member_of(spaces[at])), spaces[at].shape) for spaces in batch.spaces)
    return failure(x, y, status, note)


def failure(x: Strategy, y: Strategy, status: Status, note: str) -> Solution:
    return Solution(x, y, math.nan, -math.inf, math.inf, Certificate.EMPIRICAL, status, "auto", 0, 0.0, notes=(note,))


def _together(batch: Batch, options: Options) -> list[Solution] | None:
    if options.method not in ("auto", "central") or any(
        len({space.shape for space in spaces}) > 1 for spaces in batch.spaces
    ):
        return None
    started, game = time.perf_counter(), Game(lambda x, y: batch.payoffs(x, y).sum(), *map(joined_sets, batch.spaces))
    try:
        with own_autograd(), until(started + options.seconds):
            problem = Problem(game, options.eps, seed=options.seed, device=options.device, memory=options.memory)
            assert problem.adapter
            single = problem.adapter.single

            def payoffs(x: Tensor, y: Tensor) -> Tensor:
                return single.applied(batch.payoffs, x, y)

            if problem.shown and not Central().unfit(problem):
                return _as_a_sum(batch, problem, payoffs, options, started)
            if (
                problem.alone
                and not options.verify
                and all(map(problem.alone.space.can, ("project", "minimize_linear")))
            ):
                return _side_by_side(batch, problem, payoffs, started)
    except (PayoffError, RuntimeError, OutOfTime):  # some game is not finite, or vmap cannot take the payoff
        return None
    return None


def _as_a_sum(
    batch: Batch, problem: Problem, payoffs: Callable[..., Tensor], options: Options, started: float
) -> list[Solution] | None:
    prepare(problem, Central())
    whole = Driver(problem, [Central()], Settings("central", "auto", ""), started, options).solve(None)
    if whole.status not in (Status.CONVERGED, Status.TIME_LIMIT, Status.INTERRUPTED) and not options.max_rounds:
        return None
    with until(math.inf):
        values = payoffs(whole.x, whole.y)
    below, above = whole.value - whole.lower, whole.upper - whole.value  # no game can gain more than all together
    return _parted(batch, whole, whole.x, whole.y, values, below, above)


def _parted(
    batch: Batch, whole: Solution, x: Tensor, y: Tensor, values: Tensor, below: float, above: float
) -> list[Solution]:
    one, shared = values.new_ones(1), (whole.certificate, whole.status, whole.method, whole.evaluations, whole.seconds)
    xs, ys = (own.reshape(len(batch), 1, *spaces[0].shape).unbind() for own, spaces in zip((x, y), batch.spaces))
    return [
        Solution(
            Strategy(a, one), Strategy(b, one), value, value - below, value + above, *shared, verified=whole.verified
        )
        for a, b, value in zip(xs, ys, values.tolist())
    ]


class _Rows(Energy, ConvexSet):
    """Each row of a batch is its own game's point: the games' costs, and their sets."""

    def __init__(self, problem: Problem, payoffs: Callable[..., Tensor], count: int) -> None:
        assert problem.alone
        self._player, self._payoffs, self._whole = problem.alone, payoffs, problem.alone.space
        self.center, self.calls = self._whole.center.reshape(count, -1), 0

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        player, self.calls = self._player, self.calls + 1
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            costs = player.sign * self._payoffs(*player.ordered(leaf, player.problem.spaces[1 - player.index].center))
            return costs.detach().nan_to_num(torch.inf), torch.autograd.grad(costs.sum(), leaf)[0]

    def project(self, points: Tensor) -> Tensor:
        return self._whole.project(points.reshape(1, -1)).reshape(points.shape)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        return self._whole.minimize_linear(slopes.reshape(1, -1)).reshape(slopes.shape)

    def _along_hull(self, ways: Tensor) -> Tensor:
        return along_hull(self._whole, ways.reshape(1, -1)).reshape(ways.shape)

    @property
    def _widths(self) -> Tensor:
        return widths_of(self._whole).reshape(self.center.shape)[0]


def _side_by_side(batch: Batch, problem: Problem, payoffs: Callable[..., Tensor], started: float) -> list[Solution]:
    """Sorties, as in `responses.attack`, until each game has gained nothing in several."""
    rows, player = _Rows(problem, payoffs, len(batch)), problem.alone
    assert player
    best, least = rows.center, rows.value_and_grad(rows.center)[0]
    idle, stop = torch.zeros_like(least), Status.ITERATION_LIMIT

    def better(first: Minima, second: Minima) -> Minima:
        return torch.where((second[1] < first[1])[:, None], second[0], first[0]), torch.minimum(first[1], second[1])

    try:
        for _ in range(MOST_SORTIES):
            starts = scatter(player.space, SCOUTS, problem.generator).reshape(SCOUTS, len(batch), -1)
            scouted = reduce(better, (auto_pgd(rows, rows, start, SCOUT_STEPS, 1.0, 1e-15) for start in starts))
            found = auto_pgd(rows, rows, scouted[0], FINAL_STEPS, FINAL_REACH, 1e-15)
            gains = least - found[1] > problem.eps
            (best, least), idle = better((best, least), found), (idle + 1) * ~(gains & (idle < BARREN))
            if idle.min() >= BARREN:
                break
    except OutOfTime:
        stop = Status.TIME_LIMIT
    pair = player.ordered(best, problem.spaces[1 - player.index].center)
    whole = replace(
        failure(pure(best), pure(best), stop, ""),
        method="mixed",
        evaluations=rows.calls,
        seconds=time.perf_counter() - started,
    )
    solutions = _parted(batch, whole, *pair, player.sign * least, 0.0, 0.0)
    return [
        replace(each, status=Status.CONVERGED if done else stop)
        for each, done in zip(solutions, (idle >= BARREN).tolist())
    ]
