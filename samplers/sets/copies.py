"""Many sets of one size as one set, at the cost of a few tensor operations."""

from collections.abc import Callable
from functools import partial

from torch import Generator, Tensor

from ..geometry.convex_set import (
    ConvexSet,
)
from ..geometry.description import Description


class Copies(ConvexSet):
    """The product of `count` copies of a set. It has what `central`, `lp` and projected descent need, and no more."""

    def __init__(self, space: ConvexSet, count: int) -> None:
        self._space, self._count, self.shape = space, count, (count, *space.shape)
        self.center = space.center.repeat(count)
        self.extent = space.extent and (space.extent[0].repeat(count), space.extent[1].repeat(count))

    def can(self, ability: str) -> bool:
        return super().can(ability) and self._space.can(ability)

    @property
    def dimension(self) -> int:
        return self._count * self._space.dimension

    def _each(self, method: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        return method(points.reshape(-1, self._space.size)).unflatten(0, (len(points), self._count)).flatten(1)

    def inside(self, points: Tensor) -> Tensor:
        return self._each(self._space.inside, points).all(-1)

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._space.chord(*(part.reshape(-1, self._space.size) for part in (points, directions)))
        return low.reshape(-1, self._count).amax(-1), high.reshape(-1, self._count).amin(-1)

    def project(self, points: Tensor) -> Tensor:
        return self._each(self._space.project, points)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        return self._each(self._space.minimize_linear, slopes)

    @property
    def typical_widths(self) -> Tensor:
        return self._space.typical_widths.repeat(self._count)

    def along_hull(self, ways: Tensor) -> Tensor:
        return self._each(self._space.along_hull, ways)

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        return self._each(partial(self._space.holds_to_tolerance, tolerance=tolerance), points).all(-1)

    def feasible_to_rounding(self, points: Tensor) -> Tensor:
        return self._each(self._space.feasible_to_rounding, points).all(-1)

    def restored_to_set(self, points: Tensor) -> Tensor:
        return self._each(self._space.restored_to_set, points)

    def spread_points(self, count: int, generator: Generator) -> Tensor:
        return self._space.spread_points(count * self._count, generator).reshape(count, -1)

    def graph_description(self) -> Description | None:
        description = self._space.graph_description()
        return description and description.copies(self._count)

    @property
    def unbounded_coordinates(self) -> Tensor | None:
        free = self._space.unbounded_coordinates
        return None if free is None else free.repeat(self._count)

    def truncated_to(self, radius: float) -> ConvexSet:
        if self.unbounded_coordinates is None:
            return self
        return Copies(self._space.truncated_to(radius), self._count)
