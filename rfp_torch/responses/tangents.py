"""Tangent planes of a cost, and the test that they lie below it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.densities.convexity import MARGIN, SCALES, segment_counterexample
from samplers.functions.batched import Batched
from samplers.functions.probing import NOT_FINITE

from ..oracles.players import Cost
from .violations import refuse

FEW_SCALES = 3  # at which a counterexample is sought, where every point takes a call of its own
WATCHED = 256  # planes compared with each other, which costs their number squared


@dataclass(frozen=True)
class Planes:
    """values + slopes · (z − points), a row for each plane."""

    points: Tensor
    values: Tensor
    slopes: Tensor

    @classmethod
    def at(cls, cost: Cost, points: Tensor) -> Planes:
        values, slopes = cost.value_and_grad(points)
        function = cost.oracle.function
        if isinstance(function, Batched) and len(points) >= 4 and not slopes.isfinite().all(-1).any():
            function.lose_gradients(NOT_FINITE)
        return cls(points, values, slopes)

    def __add__(self, other: Planes) -> Planes:
        return Planes(*(torch.cat(pair) for pair in zip(vars(self).values(), vars(other).values())))

    def __getitem__(self, index: Tensor | slice) -> Planes:
        return Planes(self.points[index], self.values[index], self.slopes[index])

    def usable(self) -> Planes:
        """Autograd gives NaN at some kinks, such as a norm's."""
        return self[self.slopes.isfinite().all(-1)]

    def heights(self, anchor: Tensor) -> Tensor:
        return self.values + ((anchor - self.points) * self.slopes).sum(-1)

    def rounding(self, cost: Cost, weights: Tensor) -> float:
        """In the values, and in the points at which they were taken."""
        leverage = float(weights @ (self.slopes * self.points).abs().sum(-1))
        return cost.noise(weights @ self.values.abs()) + 4 * cost.oracle.function.roundoff * leverage


def lie_below(cost: Cost, planes: Planes) -> bool:
    """Whether the planes lie below the cost at each other's points. Raises if the cost is shown not to be convex.

    False means that a slope is wrong, as autograd's can be at a kink; no bound may then rest on these planes.
    """
    if cost.affine or not len(planes.values):
        return True
    planes = planes[:: math.ceil(len(planes.values) / WATCHED)]
    anchor = planes.points[0]
    offsets = planes.points - anchor
    excess = planes.heights(anchor)[:, None] + planes.slopes @ offsets.T - planes.values
    size = planes.slopes.abs() @ (offsets.abs().amax(0) + anchor.abs())
    allowed = MARGIN * (cost.noise(planes.values) + cost.oracle.function.roundoff * size[:, None])
    excess = (excess - allowed).nan_to_num(0, 0, 0)
    if excess.max() <= 0:
        return True
    plane, point = divmod(int(excess.argmax()), len(excess))
    refuse(cost, segment_counterexample(cost, planes.points[plane], planes.points[point], scales_for(cost)))
    return False


def scales_for(cost: Cost) -> int:
    """Return the number of lengths at which a suspect segment is searched for a counterexample."""
    return SCALES if cost.oracle.function.rows > 1 and cost.oracle.budget.evaluations_left > 12 * SCALES else FEW_SCALES
