"""Pure and mixed strategies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from samplers.core.errors import check_count
from samplers.core.tensors import as_tensor, make_generator


@dataclass(frozen=True, eq=False)
class Strategy:
    """A lottery over points: `points` is S × shape, and `weights` holds S probabilities. A pure strategy has S = 1.

    To measure a mixture of your own, pass `Strategy(points, weights)` to `rfp.gap`.
    """

    points: Tensor
    weights: Tensor

    def __post_init__(self) -> None:
        for name in ("points", "weights"):
            if not isinstance(getattr(self, name), Tensor):
                object.__setattr__(self, name, as_tensor(name, getattr(self, name)))
        if self.weights.ndim != 1 or self.points.shape[:1] != self.weights.shape:
            shapes = f"{tuple(self.points.shape)} and {tuple(self.weights.shape)}"
            raise ValueError(f"a strategy needs one weight for each point, but points and weights have shapes {shapes}")

    def sample(
        self, count: int | Sequence[int] | None = None, *, seed: int | None = None, generator: Generator | None = None
    ) -> Tensor:
        """One point drawn by the weights, or `count` × shape of them. As in torch, `count` may be a shape."""
        if seed is not None and generator is not None:
            raise ValueError("give a seed or a generator, and not both")
        sizes = () if count is None else count if isinstance(count, Sequence) else (count,)
        shape = [check_count("count", size, int(not isinstance(count, Sequence))) for size in sizes]
        generator, total = generator or make_generator(seed, self.weights.device), math.prod(shape)
        chosen = torch.multinomial(
            self.weights.to(generator.device), max(total, 1), replacement=True, generator=generator
        )
        return self.points[chosen[:total].reshape(shape)]


Profile = tuple[Strategy, ...]  # a strategy for each player


def pure(point: Tensor) -> Strategy:
    return Strategy(point[None], point.new_ones(1))


def reshaped(strategy: Strategy, shape: tuple[int, ...]) -> Strategy:
    return Strategy(strategy.points.reshape(len(strategy.weights), *shape), strategy.weights)


def all_pairs(xs: Tensor, ys: Tensor) -> tuple[Tensor, Tensor]:
    """Each x with each y, y varying fastest."""
    if len(xs) == 1 or len(ys) == 1:
        return xs, ys
    return xs.repeat_interleave(len(ys), 0), ys.repeat(len(xs), 1)


def mean_point(strategy: Strategy) -> Tensor:
    """Flat. It plays as the strategy does only where the payoff is linear in this player."""
    return strategy.weights @ strategy.points.reshape(len(strategy.weights), -1)


def is_pure(profile: Profile) -> bool:
    return all(len(strategy.weights) == 1 for strategy in profile)
