"""Balls in the 2-norm, the 1-norm and the maximum norm."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..core.errors import EmptySetError, UnboundedSetError
from ..core.gradients import motion, refusing_gradient
from ..core.tensors import as_tensor, identity, needing_grad, normal, uniform
from ..geometry.convex_set import ConvexSet, check_dense, offset_share, squash
from ..geometry.description import Description
from ..graphs.algebra import absolute
from ..graphs.matrices import Matrix
from .box import Box
from .ellipsoid import Ellipsoid
from .simplex import Simplex


def _checked(radius: Any) -> float:
    length = as_tensor("radius", radius, finite=False)
    if length.numel() != 1:
        raise ValueError("radius must be one number; for a different one on each axis, use Ellipsoid")
    if float(length) < 0:
        raise EmptySetError(f"the ball is empty: its radius is {float(length)}; give one of 0 or more")
    if float(length) == torch.inf:
        raise UnboundedSetError("the ball is unbounded; give a finite radius")
    return float(length)


def _scaled_along(space: ConvexSet, sources: tuple[Any, ...], length: float, points: Tensor) -> Tensor:
    center, radius = sources
    moved = points + motion(center, points).expand(space.shape).reshape(-1)
    if not length:
        return refusing_gradient(moved, needing_grad(radius), "a ball of radius 0")
    return moved + (points - space.center.to(points)) / length * motion(radius, points).reshape(())


class Ball(Ellipsoid):
    """{z : ‖z − center‖ ≤ radius}, over all of the centre's coordinates. `norm` is 2, 1 or `math.inf`."""

    def __new__(cls, center: Any = None, radius: float = 0.0, norm: float = 2) -> Any:
        if norm not in (1, 2, math.inf):
            raise ValueError(f"norm must be 1, 2 or math.inf, not {norm!r}; for another, use Sublevel")
        if norm == 1 and _checked(radius):
            return Diamond(center, radius)
        if norm == math.inf:
            _checked(radius)
            middle = center.double() if isinstance(center, Tensor) else as_tensor("center", center)
            return Box(middle - radius, middle + radius)
        return super().__new__(cls)

    def __init__(self, center: Any, radius: float, norm: float = 2) -> None:
        ConvexSet.__init__(self, as_tensor("center", center))
        self._radius, self._sources = _checked(radius), (center, radius)
        self.extent = (self.center - self._radius, self.center + self._radius)

    @cached_property
    def basis(self) -> Tensor:
        return identity(self.center, check_dense(self)) * self._radius if self._radius else self.center[None][:0]

    @property
    def dimension(self) -> int:
        return self.size if self._radius else 0

    def _shrunk(self, offsets: Tensor, back: bool = False) -> Tensor:
        return offsets / self._radius if self._radius else super()._shrunk(offsets, back)

    def _grown(self, units: Tensor, back: bool = False) -> Tensor:
        return units * self._radius if self._radius else super()._grown(units, back)

    def _unit_map(self) -> Matrix:
        return np.full(self.size, 1 / self._radius)

    @property
    def typical_widths(self) -> Tensor:
        return torch.full_like(self.center, self._radius or 1.0)

    def along_hull(self, ways: Tensor) -> Tensor:
        return ways if self._radius else torch.zeros_like(ways)

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        allowed = tolerance * (self._radius + offset_share(tolerance) * self.center.norm())
        return (points - self.center).norm(dim=-1) <= self._radius + allowed

    def project(self, points: Tensor) -> Tensor:
        offsets = points - self.center
        length = offsets.norm(dim=-1, keepdim=True)
        return self.center + offsets * torch.where(length > self._radius, self._radius / length, 1.0)

    def tied_to_definition(self, points: Tensor) -> Tensor:
        return _scaled_along(self, self._sources, self._radius, points)


class Diamond(ConvexSet):
    """The ball of the 1-norm."""

    facets = 1

    def __init__(self, center: Any, radius: float) -> None:
        super().__init__(as_tensor("center", center))
        self._radius, self._sources = _checked(radius), (center, radius)
        self.extent, self._shares = (self.center - self._radius, self.center + self._radius), Simplex(self.size)

    def __repr__(self) -> str:
        return f"Ball(shape={self.shape}, norm=1)"

    @cached_property
    def basis(self) -> Tensor:
        return identity(self.center, check_dense(self)) * self.typical_widths

    @property
    def dimension(self) -> int:
        return self.size

    def _slack(self, points: Tensor) -> Tensor:
        return self._radius - (points - self.center).abs().sum(-1)

    def inside(self, points: Tensor) -> Tensor:
        return self._slack(points) > 0

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        slack = self._slack(points)
        return -slack.log(), (points - self.center).sign() / slack[:, None]

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        unit, log_jacobian = squash(free, free.abs().sum(-1) + 1e-15)
        return self.center + self._radius * unit, log_jacobian

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        return self.center - self._radius * slopes.sign() * self._shares.minimize_linear(-slopes.abs())

    def project(self, points: Tensor) -> Tensor:
        offsets = points - self.center
        surface = self.center + self._radius * offsets.sign() * self._shares.project(offsets.abs() / self._radius)
        return torch.where(self.inside(points)[:, None], points, surface)

    def support_formula(self, losses: Tensor) -> Tensor:
        return losses @ self.center.to(losses) + self._radius * losses.abs().amax(-1)

    def draw_uniform(self, count: int, generator: Generator) -> Tensor:
        shares = -torch.log1p(-uniform(self.center, generator, count, self.size + 1))
        signs = normal(self.center, generator, count, self.size).sign()
        return self.center + self._radius * signs * (shares / shares.sum(-1, keepdim=True))[:, 1:]

    @property
    def typical_widths(self) -> Tensor:
        return torch.full_like(self.center, self._radius / self.size**0.5)

    def along_hull(self, ways: Tensor) -> Tensor:
        return ways

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        return -self._slack(points) <= tolerance * (self._radius + offset_share(tolerance) * self.center.abs().sum())

    def graph_description(self) -> Description:
        center, radius = self.center.cpu().numpy(), self._radius
        return Description(
            center - radius,
            center + radius,
            inequalities=lambda z: [absolute(z - center).sum(-1) - radius],
            span=lambda M: (M @ center - radius * np.abs(M).max(1), M @ center + radius * np.abs(M).max(1)),
        )

    def tied_to_definition(self, points: Tensor) -> Tensor:
        return _scaled_along(self, self._sources, self._radius, points)
