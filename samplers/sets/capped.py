"""Weights with a cap: the set behind CVaR."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import helmert
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..core.errors import EmptySetError, check_positive, check_size
from ..core.tensors import identity, normal, precision_of
from ..geometry.convex_set import ConvexSet, check_dense, chord_of_slacks
from ..geometry.description import Description
from ..geometry.linear import LinearSystem


class CappedSimplex(ConvexSet):
    """The n weights that sum to 1 and are each at most `cap`. For the worst share α of n losses, cap = 1 / (α n).

    CappedSimplex(1000, 1 / 100)   # CVaR of the worst tenth
    """

    creased = True

    def __init__(self, n: int, cap: float) -> None:
        super().__init__(np.full(check_size("n", n), 1 / n))
        self._cap, self._sources = min(check_positive("cap", cap), 1.0), (cap,)
        rounding = 4 * precision_of(cap)
        if self._cap * n < 1 - rounding:
            raise EmptySetError(
                f"the set is empty: {n} weights of at most {self._cap:g} cannot sum to 1; use cap ≥ 1/{n}"
            )
        self._single = self._cap * n <= 1 + rounding
        self._cap, self.facets = (1 / n, 0) if self._single else (self._cap, 2 * n)
        self._count = min(math.ceil(1 / self._cap - 1e-9), n)  # of weights that a vertex uses
        self._even = abs(self._count * self._cap - 1) < 1e-14
        floor = self._cap if self._single else 0.0
        self.extent = (torch.full_like(self.center, floor), torch.full_like(self.center, self._cap))

    @cached_property
    def basis(self) -> Tensor:
        return torch.from_numpy(helmert(check_dense(self))[: self.dimension] * self._room)

    @property
    def _room(self) -> float:
        return min(1 / self.size, self._cap - 1 / self.size)

    @property
    def dimension(self) -> int:
        return 0 if self._single else self.size - 1

    def _slack(self, points: Tensor) -> Tensor:
        return torch.cat([points, self._cap + self._single - points], -1)

    def inside(self, points: Tensor) -> Tensor:
        return self._slack(points).amin(-1) > 0

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        slack = self._slack(points)
        below, above = slack.reciprocal().chunk(2, -1)
        return -slack.log().sum(-1), above - below

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        return chord_of_slacks(self._slack(points), torch.cat([-directions, directions], -1))

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        count = self._count
        chosen = slopes.topk(count, largest=False, sorted=False)
        weights = torch.full_like(chosen.values, self._cap)
        weights.scatter_(-1, chosen.values.argmax(-1, keepdim=True), 1 - (count - 1) * self._cap)
        return torch.zeros_like(slopes).scatter_(-1, chosen.indices, weights)

    def project(self, points: Tensor) -> Tensor:
        return onto_capped(points, points.new_zeros(()), points.new_full((), self._cap))

    def inequalities(self) -> LinearSystem:
        assert self.extent is not None
        box = LinearSystem.box(*(corner.cpu().numpy() for corner in self.extent))
        return box if self._single else box.with_equalities(np.ones((1, self.size)), np.ones(1))

    def faces(self) -> tuple[Tensor, Tensor]:
        eye = identity(self.center, check_dense(self))
        return torch.cat([-eye, eye]), self._slack(torch.zeros_like(self.center))

    def differentiable_support(self, losses: Tensor) -> Tensor:
        top = losses.topk(self._count, sorted=False).values
        if self._even:
            return top.mean(-1)
        shares = torch.full_like(top, self._cap, dtype=torch.promote_types(top.dtype, torch.float32))
        shares = shares.scatter(-1, top.argmin(-1, keepdim=True), 1 - (self._count - 1) * self._cap)
        return (shares * top).sum(-1).to(top.dtype)

    def support_formula(self, losses: Tensor) -> Tensor:
        top = losses.topk(self._count).values
        return self._cap * top[..., :-1].sum(-1) + (1 - (self._count - 1) * self._cap) * top[..., -1]

    def graph_description(self) -> Description:
        return replace(Description.of_system(self.inequalities()), span=lambda M: (M.min(1), M.max(1)))

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        allowed = tolerance * self._cap
        within = (points.amin(-1) >= -allowed) & (points.amax(-1) <= self._cap + allowed)
        return within & ((points.sum(-1) - 1).abs() <= tolerance)

    def along_hull(self, ways: Tensor) -> Tensor:
        return torch.zeros_like(ways) if self._single else ways - ways.mean(-1, keepdim=True)

    def _random_directions(self, count: int, generator: Generator) -> Tensor:
        return self.along_hull(normal(self.center, generator, count, self.size)) * self._room

    @property
    def typical_widths(self) -> Tensor:
        return torch.full_like(self.center, 1.0 if self._single else self._room)


def onto_capped(points: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The nearest points that sum to 1 within a box: the sum is piecewise linear in the shift, with sorted breaks."""
    points = points - points.amax(-1, keepdim=True)
    low, high = low.expand_as(points), high.expand_as(points)
    breaks, order = torch.cat([low - points, high - points], -1).sort(-1)
    rates = torch.where(order < points.shape[-1], 1.0, -1.0).to(points).cumsum(-1)
    sums = pad((rates[:, :-1] * breaks.diff(dim=-1)).cumsum(-1), (1, 0)) + low.sum(-1, keepdim=True)
    at = ((sums <= 1).sum(-1, keepdim=True) - 1).clamp_min(0)
    shift = breaks.gather(1, at) + (1 - sums.gather(1, at)) / rates.gather(1, at).clamp_min(1)
    nearest = (points + shift).clamp(low, high)
    # Far points lose digits in the shift, so what is left over is shared by the room that each weight has.
    short = 1 - nearest.sum(-1, keepdim=True)
    room = torch.where(short > 0, high - nearest, nearest - low)
    return nearest + short * room / room.sum(-1, keepdim=True).clamp_min(torch.finfo(points.dtype).tiny)
