"""Projected Adam (Kingma and Ba, 2015), whose long steps carry a network's weights to a better basin.

    m ← β₁ m + (1 − β₁) g,   v ← β₂ v + (1 − β₂) g²,   z ← Π(z − rate · m̂ / √v̂)

It does not descend at every step, so `best` is its last point, and `least` the cost at the one before. The rate falls
to zero toward the end, which makes the last point a good one.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .base import Objective, Progress


@dataclass(frozen=True)
class Moments:
    """The moving averages m and v of the gradients and of their squares, after so many `steps`."""

    betas: tuple[float, float] = (0.9, 0.999)
    mean: Any = 0.0
    square: Any = 0.0
    steps: int = 0

    def after(self, gradients: Tensor) -> "Moments":
        mean = (gradients * (1 - self.betas[0])).add_(self.mean, alpha=self.betas[0])
        square = (gradients.square() * (1 - self.betas[1])).add_(self.square, alpha=self.betas[1])
        return Moments(self.betas, mean, square, self.steps + 1)

    @property
    def direction(self) -> Tensor:
        """m̂ / √v̂, which is of about unit size."""
        first, second = (1 - beta**self.steps for beta in self.betas)
        return (self.mean * (second**0.5 / first)).div_(
            self.square.sqrt().clamp_min_(torch.finfo(self.square.dtype).tiny ** 0.5)
        )


@dataclass(frozen=True, kw_only=True)
class _State(Progress):
    """The moments, and the length that the rate is a share of."""

    moments: Moments
    scale: Tensor


@dataclass(frozen=True)
class Adam:
    """`rate` is a share of the set's width, or of the point's own size if that is less."""

    steps: int
    rate: float
    warm_up: int = 5  # steps over which the rate rises, since v̂ says little at first
    cool_down: float = 0.2  # of the steps

    def init(self, objective: Objective, points: Tensor) -> _State:
        scale = objective.space.typical_widths.clamp_max(1 + points.abs().mean())
        return _State(best=points, least=points.new_full((len(points),), torch.inf), moments=Moments(), scale=scale)

    def step(self, objective: Objective, state: _State, iteration: int) -> _State:
        values, gradients = objective.value_and_grad(state.best)
        moments = state.moments.after(gradients)
        schedule = min(moments.steps / self.warm_up, 1, (self.steps - iteration) / (self.cool_down * self.steps))
        points = state.best.addcmul(state.scale, moments.direction, value=-self.rate * schedule)
        return _State(best=objective.space.project(points), least=values, moments=moments, scale=state.scale)
