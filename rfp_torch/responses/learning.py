"""Train players by stochastic gradients: one against a fixed strategy, or all of them at once.

A run has a rate that rises briefly and then falls along a cosine, so that its last point is a good one. A step whose
value or gradient is not finite is taken back, and the rate is halved.
"""

import bisect
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor, nn

from samplers.core.tensors import uniform

from ..oracles.learners import Learner, ModuleLearner
from ..oracles.ranks import Ranks
from ..oracles.stochastic import StochasticOracle
from .local.adam import Moments

GOLDEN = (5**0.5 - 1) / 2
Optimizer = Callable[[list[nn.Parameter]], torch.optim.Optimizer]


@dataclass(frozen=True)
class _Settings:
    """The knobs of a run."""

    warm_up: float = 0.03  # of the steps
    most_warm_up: int = 20
    point_rate: float = 3.0  # times a module's rate, as a share of the set's width
    proportional: float = 8.0  # steps of the mean direction, by which a point that faces a learner plays ahead
    most_halvings: int = 8  # in a row, after which a run ends where it is
    safe_every: int = 10  # steps between the copies that a run goes back to


SETTINGS = _Settings()


@dataclass(frozen=True)
class Allowance:
    """Work ends after so many `steps`, or so many `seconds` if that is sooner."""

    steps: float
    seconds: float = math.inf

    def __mul__(self, share: float) -> "Allowance":
        return Allowance(self.steps * share, self.seconds * share)

    def steps_for(self, oracle: StochasticOracle) -> float:
        """Estimate the steps that it buys at the oracle's pace, alike on all ranks."""
        if self.seconds == math.inf:
            return self.steps
        return min(self.steps, -oracle.ranks.max(-self.seconds / oracle.step_seconds))

    def meter(self, ranks: Ranks) -> Callable[[float], float]:
        """Start the clock. The result gives the share that is used up after so many steps, alike on all ranks."""
        began = time.perf_counter()

        def used(steps: float) -> float:
            if self.seconds == math.inf:
                return steps / max(self.steps, 1e-9)
            return max(
                steps / max(self.steps, 1e-9), ranks.max((time.perf_counter() - began) / max(self.seconds, 1e-9))
            )

        return used


@dataclass(frozen=True)
class Rule:
    """How modules step: by the caller's `optimizer`, or else by Adam with this rate and these decays.

    `pull` draws the weights toward the first ones at each step, by so many times the rate.
    """

    rate: float
    betas: tuple[float, float] = (0.9, 0.99)
    pull: float = 0.0
    optimizer: Optimizer | None = None


class _ByAdam:
    """Moves a module's row in place."""

    def __init__(self, learner: Learner, row: Tensor, rule: Rule) -> None:
        self.row, self._learner, self._rule = row, learner, rule
        self._weights, self._moments, self._unit = row[: learner.size], Moments(rule.betas), 0.0

    @property
    def played(self) -> Tensor:
        return self.row

    def step(self, gradient: Tensor, share: float) -> None:
        # Adam's steps do not depend on the gradients' units, but their squares could overflow or vanish.
        self._unit = self._unit or float(gradient.abs().max())
        gradient = gradient if not self._unit or 1e-6 < self._unit < 1e6 else gradient / self._unit
        self._moments, rate = self._moments.after(gradient), self._rule.rate * share
        self._weights.sub_(self._moments.direction, alpha=rate)
        if self._rule.pull:
            self._weights.lerp_(self._learner.start[: self._learner.size], min(self._rule.pull * rate, 1.0))
        self._keep_in_set()

    def _keep_in_set(self) -> None:
        rows = self.row[None]
        if (projected := self._learner.project(rows)) is not rows:
            rows.copy_(projected)


class _ByOptimizer(_ByAdam):
    """The caller's optimiser, on parameters that are views of the row."""

    def __init__(self, learner: ModuleLearner, row: Tensor, rule: Rule) -> None:
        super().__init__(learner, row, rule)
        assert rule.optimizer
        self._sizes = [weights.numel() for weights in learner.weights]
        parts = zip(self._weights.split(self._sizes), learner.weights)
        self._parameters = [nn.Parameter(part.view(like.shape)) for part, like in parts]
        self._optimizer = rule.optimizer(self._parameters)
        if not isinstance(self._optimizer, torch.optim.Optimizer):
            raise ValueError(
                "optimizer must return a torch optimiser, as `lambda parameters: SGD(parameters, 0.1)` does"
            )
        if isinstance(self._optimizer, torch.optim.LBFGS):
            raise ValueError("optimizer must step from one gradient, and LBFGS needs a closure; use SGD or Adam")
        self._rates = [group["lr"] for group in self._optimizer.param_groups]

    def step(self, gradient: Tensor, share: float) -> None:
        for weights, part in zip(self._parameters, gradient.split(self._sizes)):
            weights.grad = part.view(weights.shape)
        for group, rate in zip(self._optimizer.param_groups, self._rates):
            group["lr"] = rate * share
        self._optimizer.step()
        self._keep_in_set()


class _ByProjection(_ByAdam):
    """Projected steps on a set, of one length for all coordinates, since Adam's would move a simplex's fixed points.

    Weights and multipliers circle under plain ascent. So against another learner the point plays a little ahead of
    where it is, which is the proportional term of a PI controller (Sohrabi and others, 2024).
    """

    def __init__(self, learner: Learner, row: Tensor, rule: Rule, is_opposed: bool) -> None:
        super().__init__(learner, row, rule)
        self._widths, self._ahead = learner.space.projection_scales.to(row), SETTINGS.proportional * is_opposed
        self._is_unbounded = learner.space.unbounded_coordinates is not None
        self._mean, self._square, self._steps, self._played = torch.zeros_like(row), 0.0, 0, row

    @property
    def played(self) -> Tensor:
        return self._played

    def step(self, gradient: Tensor, share: float) -> None:
        slopes = self._learner.space.along_hull(gradient.double()[None])[0].to(gradient) * self._widths
        self._steps += 1
        self._square += (float(slopes.square().mean()) - self._square) * max(1 / self._steps, 0.002)
        widths = self._widths * (1 + self.row.abs()) if self._is_unbounded else self._widths
        move = slopes * widths * (SETTINGS.point_rate * self._rule.rate / (self._square**0.5 or 1.0))
        self._mean.lerp_(move, 0.2)
        moved, self._played = self._learner.project(
            torch.stack([self.row - share * move, self.row - self._ahead * self._mean])
        )
        self.row.copy_(moved)
        self._played = self._played if self._ahead else self.row


def _mover(learner: Learner, row: Tensor, rule: Rule, is_opposed: bool) -> _ByAdam:
    if not isinstance(learner, ModuleLearner):
        return _ByProjection(learner, row, rule, is_opposed)
    return (_ByOptimizer if rule.optimizer else _ByAdam)(learner, row, rule)


def descent_ascent(
    oracle: StochasticOracle,
    starts: Sequence[Tensor],
    movers: Sequence[int],
    rule: Rule,
    allowance: Allowance,
    opponents: Callable[[], Tensor] | None = None,
) -> Iterator[tuple[float, list[Tensor]]]:
    """Move these players at once, each down its own cost, and yield the share of the run that is done with the rows.

    The rows change in place. A player that does not move keeps its start, or plays what `opponents` draws at each step.
    """
    rows, scale, halvings = [start.clone() for start in starts], 1.0, 0
    safe, used = [[row.clone() for row in rows]] * 2, allowance.meter(oracle.ranks)

    def fresh_movers() -> dict[int, _ByAdam]:
        return {at: _mover(oracle.learners[at], rows[at], rule, len(movers) > 1) for at in movers}

    moving, warm_up, done, step = fresh_movers(), min(SETTINGS.warm_up * allowance.steps, SETTINGS.most_warm_up), 0.0, 0
    while done < 1 and halvings < SETTINGS.most_halvings:
        step += 1
        played = [
            moving[at].played if at in moving else opponents() if opponents else row for at, row in enumerate(rows)
        ]
        value, gradients = oracle.gradients(played, movers)
        if math.isfinite(value + sum(float(gradient.sum()) for gradient in gradients)):
            share = scale * min(step / max(warm_up, 1), 1) * (1 + math.cos(math.pi * done)) / 2
            if step % SETTINGS.safe_every == 0:
                safe, halvings = [safe[1], [row.clone() for row in rows]], 0
            for at, gradient in zip(movers, gradients):
                moving[at].step(gradient.neg_() if at else gradient, share)
        elif not oracle.is_random or (halvings := halvings + 1) % 2 == 0:  # one bad batch is only skipped
            torch._foreach_copy_(rows, safe[0])
            moving, scale, halvings = fresh_movers(), scale / 2, halvings + (not oracle.is_random)
        done = used(step)
        yield min(done, 1.0), rows


def trained_reply(
    oracle: StochasticOracle,
    player: int,
    start: Tensor,
    opponents: Tensor,
    weights: Tensor,
    rule: Rule,
    allowance: Allowance,
    generator: Generator,
) -> Tensor:
    """Train one player against a mixture of the opponent's rows, of which each step draws one."""
    cuts, phase = weights.cumsum(0).tolist(), float(uniform(weights.to(generator.device), generator))

    def drawn() -> Tensor:
        # The golden ratio spreads the draws evenly, which removes most of the noise that independent ones would add.
        nonlocal phase
        phase = (phase + GOLDEN) % 1
        return opponents[min(bisect.bisect(cuts, phase), len(cuts) - 1)]

    starts = [opponents[0], start] if player else [start, opponents[0]]
    *_, (_, rows) = descent_ascent(oracle, starts, [player], rule, allowance, drawn)
    return rows[player]
