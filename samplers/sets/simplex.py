"""Probability simplices."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import helmert
from torch import Generator, Tensor

from ..core.errors import check_size
from ..core.tensors import identity, uniform
from ..geometry.convex_set import ConvexSet, check_dense, chord_of_slacks
from ..geometry.description import Description
from ..geometry.linear import LinearSystem


class Simplex(ConvexSet):
    """The probability vectors with n coordinates: the mixed strategies over n choices."""

    def __init__(self, n: int) -> None:
        self.facets = check_size("the simplex's n", n)
        super().__init__(np.full(n, 1 / n))
        self.extent = (torch.zeros_like(self.center), torch.ones_like(self.center))

    @cached_property
    def basis(self) -> Tensor:
        return torch.from_numpy(helmert(check_dense(self)) / self.size)

    @property
    def dimension(self) -> int:
        return self.size - 1

    def inside(self, points: Tensor) -> Tensor:
        return points.amin(-1) > 0

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return -points.log().sum(-1), -1 / points

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        # Softmax treats the coordinates alike; torch's stick-breaking does not, and mixes worse for it. Up to a shift,
        # which softmax ignores, these logits are Householder's reflection of (free, 0) onto the plane of zero sum.
        logs = torch.cat([free, free.sum(-1, keepdim=True) * self._last_logit], -1).log_softmax(-1)
        return logs.exp(), logs.sum(-1)

    @property
    def _last_logit(self) -> float:
        return 1 / (self.size**0.5 - 1) if self.dimension else 0.0

    def bijection_with_vjp(self, free: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        points, log_jacobian = self.bijection(free)

        def pull_back(slopes: Tensor) -> Tensor:
            weighted = slopes * points - 1
            of_logits = torch.addcmul(weighted, points, weighted.sum(-1, keepdim=True), value=-1)
            return of_logits[:, :-1] + self._last_logit * of_logits[:, -1:]

        return points, log_jacobian, pull_back

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        return chord_of_slacks(points, -directions)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        return torch.zeros_like(slopes).scatter_(1, slopes.argmin(-1, keepdim=True), 1.0)

    def project(self, points: Tensor) -> Tensor:
        points = points - points.amax(-1, keepdim=True)
        totals = points.sort(-1, descending=True).values.cumsum(-1)
        counts = torch.ones_like(points[0]).cumsum(0)
        return (points - ((totals - 1) / counts).amax(-1, keepdim=True)).clamp_min(0)

    def entropic_step(self, points: Tensor, moves: Tensor) -> Tensor:
        return (points.log() + moves).softmax(-1)

    def inequalities(self) -> LinearSystem:
        ones = np.ones(self.size)
        return LinearSystem.box(0 * ones, ones).with_equalities(ones[None], np.ones(1))

    def faces(self) -> tuple[Tensor, Tensor]:
        return -identity(self.center, check_dense(self)), torch.zeros_like(self.center)

    def draw_uniform(self, count: int, generator: Generator) -> Tensor:
        weights = -torch.log1p(-uniform(self.center, generator, count, self.size))
        return weights / weights.sum(-1, keepdim=True)

    def differentiable_support(self, losses: Tensor) -> Tensor:
        return losses.max(-1).values

    def support_formula(self, losses: Tensor) -> Tensor:
        return losses.amax(-1)

    def graph_description(self) -> Description:
        ones = np.ones(self.size)
        lower = ones if self.size == 1 else 0 * ones
        return Description(lower, ones, True, equalities=(ones[None], ones[:1]), span=lambda M: (M.min(1), M.max(1)))

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        return (points.amin(-1) >= -tolerance) & ((points.sum(-1) - 1).abs() <= tolerance)

    def along_hull(self, ways: Tensor) -> Tensor:
        return ways - ways.mean(-1, keepdim=True)

    @property
    def typical_widths(self) -> Tensor:
        return torch.full_like(self.center, (1 - 1 / self.size) ** 0.5 / self.size or 1.0)
