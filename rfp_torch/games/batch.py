"""Many small games of one payoff, and their sum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree

from samplers.geometry.convex_set import ConvexSet
from samplers.sets.joining import joined_sets

from .game import Game


def columns_of(data: Any) -> tuple[tuple[Tensor, ...], Callable[[Sequence[Tensor]], Any]]:
    """Check the data of a batch of games. Return its tensors, with a row for each game, and what makes a row of parts.

    A row has the build of the data: a tensor, or tuples and dicts of them. A list is read as a tensor.
    """
    given, build = _pytree.tree_flatten(data, is_leaf=lambda part: isinstance(part, list))
    advice = "data must be a tensor, or a tuple or dict of them, with equally many rows and one row for each game"
    try:
        parts = tuple(part if isinstance(part, Tensor) else _as_constant(part) for part in given)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{advice}; use torch.stack on a list") from None
    if not all(part.ndim for part in parts) or len({len(part) for part in parts}) != 1:
        raise ValueError(advice)
    return parts, lambda row: _pytree.tree_unflatten(row, build)


def _as_constant(part: Any) -> Tensor:
    """NumPy refuses a list of tensors that need gradients, which would otherwise be lost."""
    return torch.as_tensor(np.asarray(part))


@dataclass(frozen=True)
class Batch:
    """payoff(x, y, row) on each row's own sets. `assembled` makes a row from a part of each of `data`."""

    payoff: Callable[..., Any]
    spaces: tuple[Sequence[ConvexSet], Sequence[ConvexSet]]
    data: tuple[Tensor, ...]
    assembled: Callable[[Sequence[Tensor]], Any]

    def __len__(self) -> int:
        return len(self.spaces[0])

    def __getitem__(self, chosen: Sequence[int]) -> Batch:
        if len(chosen) == len(self):
            return self
        X, Y = ([spaces[at] for at in chosen] for spaces in self.spaces)
        return replace(self, spaces=(X, Y), data=tuple(part[list(chosen)] for part in self.data))

    def row(self, at: int) -> Any:
        return self.assembled([part[at] for part in self.data])

    def game(self, at: int) -> Game:
        row = self.row(at)
        return Game(lambda x, y: self.payoff(x, y, row), self.spaces[0][at], self.spaces[1][at])

    @property
    def can_be_summed(self) -> bool:
        """The points must have one shape, and be tensors to the payoff."""
        alike = all(len({space.shape for space in spaces}) == 1 for spaces in self.spaces)
        return alike and not any(spaces[0].point_context() for spaces in self.spaces)

    def summed(self) -> Game:
        """One game on the products of the sets. Its gap is the sum of theirs, and so bounds each."""
        return Game(lambda x, y: self.payoffs(x, y).sum(), *map(joined_sets, self.spaces))

    def payoffs(self, x: Tensor, y: Tensor) -> Tensor:
        """Of every game, at a pair of the summed one."""
        points = (joined.reshape(len(self), *spaces[0].shape) for joined, spaces in zip((x, y), self.spaces))
        return torch.vmap(self.payoff)(*points, self.assembled(self.data)).reshape(len(self))
