"""A game on its device. It never changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from samplers.core.tensors import as_device, make_generator
from samplers.functions.conventions import home_device
from samplers.geometry.convex_set import ConvexSet

from .game import Game
from .payoffs import Bilinear, ImplicitMatrix

NEAR_START = 1e-3  # of the way from a set's centre to a random point


@dataclass(frozen=True)
class PlacedGame:
    """The game as `given`, and its sets on the device. Player 0 is x, and player 1 is y."""

    given: Game
    device: torch.device
    spaces: tuple[ConvexSet, ...]
    is_truncated: bool = False  # whether the sets are boxes within the caller's unbounded ones

    @classmethod
    def of(cls, game: Game, device: torch.device | str | None, is_truncated: bool = False) -> "PlacedGame":
        where = as_device(device or home_device(game.payoff))
        return cls(game, where, (game.X.to(where), game.Y.to(where)), is_truncated)

    @property
    def is_declared(self) -> bool:
        """Whether the payoff is given as a matrix, which can be evaluated anywhere and needs no probe."""
        return isinstance(self.given.payoff, Bilinear | ImplicitMatrix)

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.given.payoff, ImplicitMatrix)

    @cached_property
    def is_unbounded(self) -> bool:
        return any(space.unbounded_coordinates is not None for space in self.spaces)

    @cached_property
    def x_is_module(self) -> bool:
        return self.given.X.point_context() is not None

    @cached_property
    def y_is_module(self) -> bool:
        return self.given.Y.point_context() is not None

    @property
    def has_module(self) -> bool:
        return self.x_is_module or self.y_is_module

    @property
    def dimension(self) -> int:
        return sum(space.dimension for space in self.spaces)

    @cached_property
    def sole_player(self) -> int | None:
        """The one player who has a choice, if the other has none. Every evaluation is then a candidate answer."""
        moving = [] if self.is_declared else [index for index, space in enumerate(self.spaces) if space.dimension]
        return moving[0] if len(moving) == 1 else None

    def both_can(self, *abilities: str) -> bool:
        return all(space.can(ability) for space in self.spaces for ability in abilities)

    def any_point(self, index: int) -> Tensor:
        """Not the centre where any point will do, since that of a large polytope is expensive."""
        space = self.spaces[index]
        return space.any_member().to(self.device) if self.is_declared else space.center

    def examples(self, count: int) -> list[Tensor]:
        """Points to probe the payoff at, which neither depend on the run's seed nor use it up."""
        generator = make_generator(0, self.device)
        return [space.spread_points(count, generator) for space in self.spaces]

    def near_start(self, points: Sequence[Tensor]) -> list[Tensor]:
        """Move each point close to its set's centre, if the set's size says nothing of where a run will work.

        That is so of a module's weights, which saturate the module far out, and of a box that stands for a wider set.
        """
        given = (self.given.X, self.given.Y)
        return [
            space.center.lerp(point, NEAR_START) if self.is_truncated or original.point_context() else point
            for space, original, point in zip(self.spaces, given, points)
        ]
