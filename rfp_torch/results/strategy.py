"""Pure and mixed strategies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor, nn

from samplers.core.errors import check_count
from samplers.core.tensors import as_tensor, make_generator

from .modules import Template
from .plain import NOT_STORED


class NotAvailable(ValueError, AttributeError):
    """A result lacks what was asked of it. It is also an `AttributeError`, so that `hasattr` can ask."""


@dataclass(frozen=True, eq=False)
class Strategy:
    """A lottery over points: `points` is S × shape, and `weights` holds S probabilities. A pure strategy has S = 1.

    To measure a mixture of your own, pass `Strategy(points, weights)` to `rfp.gap`. The points may be a list of modules
    of one build. `points` then holds their trainable weights, flattened.
    """

    points: Tensor
    weights: Tensor
    _buffers: Tensor | None = field(default=None, repr=False)  # of each module, flattened
    _template: Template | None = field(default=None, repr=False, metadata=NOT_STORED)

    def __post_init__(self) -> None:
        given: Any = self.points
        if isinstance(given, list | tuple | nn.ModuleList) and len(given) and isinstance(given[0], nn.Module):
            self._flatten(list(given))
        for name in ("points", "weights"):
            if not isinstance(getattr(self, name), Tensor):
                object.__setattr__(self, name, as_tensor(name, getattr(self, name)))
        if self.weights.ndim != 1 or self.points.shape[:1] != self.weights.shape:
            shapes = f"{tuple(self.points.shape)} and {tuple(self.weights.shape)}"
            raise ValueError(f"a strategy needs one weight for each point, but points and weights have shapes {shapes}")

    def _flatten(self, modules: Sequence[nn.Module]) -> None:
        if not all(isinstance(module, nn.Module) for module in modules):
            raise ValueError("the points of a strategy must be all modules, or none")
        is_frozen = not any(weights.requires_grad for weights in modules[0].parameters())  # as past opponents are kept
        template = Template(modules[0], list(modules[0].parameters()) if is_frozen else None)
        states = torch.stack([template.state_of(module) for module in modules])
        if not all(map(template.has_frozen_weights_of, modules)):
            raise ValueError("the modules of a strategy may differ only in the parameters that require grad")
        vars(self).update(points=states[:, : template.size].double(), _buffers=states[:, template.size :])
        vars(self).update(_template=template)

    @cached_property
    def modules(self) -> tuple[nn.Module, ...]:
        """Independent copies of the player's module, one for each of `weights`."""
        if self._template is None:
            raise NotAvailable(
                "this strategy has no modules: its player is a set of points, or it was read from a file, which holds "
                "only numbers. Give it to `rfp.gap` or as a `warm_start`, or write a point by `Parameters(module).load`"
            )
        buffers = [None] * len(self.points) if self._buffers is None else self._buffers
        return tuple(map(self._template.instance, self.points, buffers))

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
    return replace(strategy, points=strategy.points.reshape(len(strategy.weights), *shape))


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


def of_modules(strategy: Strategy, template: Template) -> Strategy:
    """Let the strategy's points be had as modules."""
    return replace(strategy, _template=template)


def of_states(states: Tensor, weights: Tensor, size: int) -> Strategy:
    """Make a strategy from rows that hold `size` coordinates, and then a module's buffers."""
    return Strategy(states[:, :size].double(), weights.double(), states[:, size:] if states.shape[1] > size else None)


def states_of(strategy: Strategy, like: Tensor) -> Tensor:
    """Undo `of_states`. Where the strategy has no buffers, those of the row `like` stand in."""
    points, buffers = strategy.points.reshape(len(strategy.weights), -1).to(like), strategy._buffers
    usual = like[points.shape[1] :].expand(len(points), -1)
    return torch.cat([points, usual if buffers is None or buffers.shape != usual.shape else buffers.to(like)], 1)


def buffers_of(given: Any) -> Tensor | None:
    """Return the buffers that go with a strategy or a module, a row for each point."""
    if isinstance(given, nn.Module):
        template = Template(given, list(given.parameters()))
        return template.state_of(given)[None, template.size :]
    return given._buffers if isinstance(given, Strategy) else None


def module_of(given: Any) -> nn.Module | None:
    """Return a module, or one with the build and the frozen weights of a strategy's."""
    if isinstance(given, Strategy):
        return given._template.module if given._template else None
    return given if isinstance(given, nn.Module) else None
