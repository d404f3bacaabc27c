"""Boxes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from ..core.errors import EmptySetError, UnboundedSetError
from ..core.gradients import motion
from ..core.tensors import as_tensor, identity, uniform
from ..geometry.convex_set import ConvexSet, check_dense, chord_of_slacks, offset_share
from ..geometry.linear import LinearSystem


class Box(ConvexSet):
    """{z : lower ≤ z ≤ upper}. The bounds broadcast, and their shape is that of a point; equal bounds pin a coordinate.

    `Box([-1, -1], [1, 1])` is a square, and `Box(torch.zeros(3, 3), 1)` holds matrices.
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        low, high = as_tensor("lower", lower, finite=False), as_tensor("upper", upper, finite=False)
        try:
            low, high = torch.broadcast_tensors(low, high)
        except RuntimeError:
            raise ValueError(f"lower has shape {tuple(low.shape)} and upper {tuple(high.shape)}; match them") from None
        if (low > high).any():
            at = int((low > high).reshape(-1).nonzero()[0])
            raise EmptySetError(f"the box is empty: lower is above upper at coordinate {at}; swap them")
        if not (high - low).isfinite().all():
            raise UnboundedSetError("the box is unbounded; give finite bounds, or use Reals(n) or Orthant(n)")
        super().__init__(low / 2 + high / 2)
        self._sources = (lower, upper)
        self._low, self._high = low.reshape(-1).clone(), high.reshape(-1).clone()
        self.extent = (self._low, self._high)
        self._width = self._high - self._low
        self._free = self._width.nonzero()[:, 0]
        self.facets = len(self._free)  # (z − lower)(upper − z) is one concave slack
        # A pinned coordinate gets walls that it never touches, which spares the hot paths an index.
        room = torch.where(self._width == 0, 1 + self._low.abs(), 0)
        self._floor, self._ceiling = self._low - room, self._high + room

    @cached_property
    def basis(self) -> Tensor:
        return identity(self.center, check_dense(self))[self._free] * (self._width / 2)

    @property
    def dimension(self) -> int:
        return self.facets

    def inside(self, points: Tensor) -> Tensor:
        return torch.minimum(points - self._floor, self._ceiling - points).amin(-1) > 0

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        below, above = points - self._floor, self._ceiling - points
        slack = below * above
        return -slack.log().sum(-1), (below - above) / slack

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        share = free.sigmoid()
        if self.facets < self.size:
            share = free.new_zeros(len(free), self.size).index_copy(1, self._free, share)
        return torch.addcmul(self._low, share, self._width), (2 * logsigmoid(free) - free).sum(-1)

    def bijection_with_vjp(self, free: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        def pull_back(slopes: Tensor) -> Tensor:
            scaled = slopes * self._width
            scaled = scaled[:, self._free] if self.facets < self.size else scaled
            return scaled * free.sigmoid() * (-free).sigmoid() + (free / 2).tanh()

        return *self.bijection(free), pull_back

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        slack = torch.cat([self._ceiling - points, points - self._floor], -1)
        return chord_of_slacks(slack, torch.cat([directions, -directions], -1))

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        return torch.where(slopes > 0, self._low, self._high)

    def support_formula(self, losses: Tensor) -> Tensor:
        return torch.maximum(losses * self._low.to(losses), losses * self._high.to(losses)).sum(-1)

    def project(self, points: Tensor) -> Tensor:
        return points.clamp(self._low, self._high)

    def inequalities(self) -> LinearSystem:
        return LinearSystem.box(self._low.cpu().numpy(), self._high.cpu().numpy())

    def faces(self) -> tuple[Tensor, Tensor]:
        rows = identity(self.center, check_dense(self))[self._free]
        return torch.cat([rows, -rows]), torch.cat([self._high[self._free], -self._low[self._free]])

    def draw_uniform(self, count: int, generator: Generator) -> Tensor:
        return self._low + uniform(self.center, generator, count, self.size) * self._width

    def draw_tilted(self, slopes: Tensor, generator: Generator) -> Tensor:
        # Invert the truncated exponential from the wall that it leans on, where the precision is needed.
        rate = (slopes * self._width).abs().clamp_min(1e-20)
        depth = -torch.log1p(uniform(slopes, generator, *slopes.shape) * torch.expm1(-rate)) / rate * self._width
        return torch.where(slopes > 0, self._low + depth, self._high - depth)

    @property
    def typical_widths(self) -> Tensor:
        return torch.where(self._width > 0, self._width / 2, 1.0)

    @property
    def projection_scales(self) -> Tensor:
        return self.typical_widths

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        allowed = tolerance * (self._width + offset_share(tolerance) * self.center.abs())
        return ((points - self.project(points)).abs() <= allowed).all(-1)

    def along_hull(self, ways: Tensor) -> Tensor:
        return torch.where(self._width > 0, ways, 0)

    def tied_to_definition(self, points: Tensor) -> Tensor:
        low, high = (motion(source, points).expand(self.shape).reshape(-1) for source in self._sources)
        width = self._width.to(points)
        share = ((points - self._low.to(points)) / width.where(width > 0, 1)).where(width > 0, 0.5)
        return points + low + share * (high - low)
