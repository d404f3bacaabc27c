"""Sets that go on for ever: free parameters, and multipliers."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from ..core.errors import check_count, check_size
from ..core.tensors import identity, uniform
from ..geometry.convex_set import ConvexSet, check_dense
from ..geometry.description import Description
from .box import Box


class Reals(ConvexSet):
    """All of Rⁿ, for free parameters and the multipliers of equalities. `n` may be a shape.

    Bounds hold on the whole set only if the graph of the function shows its curvature. Otherwise they cover a radius.
    """

    _floor = -math.inf

    def __init__(self, n: int | Sequence[int]) -> None:
        shape = [check_count("n", size) for size in (n if isinstance(n, Sequence) else [n])]
        check_size("n", math.prod(shape))
        super().__init__(np.full(shape, float(self._floor == 0)))

    @property
    def dimension(self) -> int:
        return self.size

    def inside(self, points: Tensor) -> Tensor:
        return ((points > self._floor) & (points < math.inf)).all(-1)

    def differentiable_barrier(self, points: Tensor) -> Tensor:
        return -points.log().sum(-1) if self._floor == 0 else 0 * points.sum(-1)

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return (free.exp(), free.sum(-1)) if self._floor == 0 else (self.center + free, 0 * free.sum(-1))

    def bijection_with_vjp(self, free: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        points, log_jacobian = self.bijection(free)
        return (
            points,
            log_jacobian,
            (lambda slopes: slopes * points - 1) if self._floor == 0 else (lambda slopes: slopes),
        )

    def faces(self) -> tuple[Tensor, Tensor]:
        """Rⁿ gets one wall that is never reached, since a reflecting kernel needs at least one."""
        if self._floor == 0:
            return -identity(self.center, check_dense(self)), torch.zeros_like(self.center)
        return self.center.new_zeros(1, self.size), self.center.new_ones(1)

    def project(self, points: Tensor) -> Tensor:
        return points.clamp_min(self._floor)

    @property
    def typical_widths(self) -> Tensor:
        return torch.ones_like(self.center)

    def along_hull(self, ways: Tensor) -> Tensor:
        return ways

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        return self.inside(points + tolerance * 1e-3)

    def spread_points(self, count: int, generator: Generator) -> Tensor:
        return self.center + uniform(self.center, generator, count, self.size) - 0.5

    def graph_description(self) -> Description:
        return Description(np.full(self.size, self._floor), np.full(self.size, math.inf), floors=self._floor == 0)

    @property
    def unbounded_coordinates(self) -> Tensor:
        return torch.ones_like(self.center, dtype=torch.bool)

    def truncated_to(self, radius: float) -> ConvexSet:
        middle = self.center.reshape(self.shape)
        return Box(0 * middle, radius) if self._floor == 0 else Box(middle - radius, middle + radius)


class Orthant(Reals):
    """The n numbers that are at least 0, for the multipliers of inequalities.

    solve(lambda x, m: x @ x + m[0] * (1 - x.sum()), Reals(2), Orthant(1)).x   # (0.5, 0.5)
    """

    _floor = 0.0
