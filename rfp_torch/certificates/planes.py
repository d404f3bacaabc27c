"""Proved bounds from tangent planes: any mixture of them lies below a convex cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.core.tensors import identity
from samplers.densities.convexity import MARGIN, SCALES, bulge_between
from samplers.functions.batched import Batched
from samplers.functions.probing import NOT_FINITE
from samplers.geometry.convex_set import ConvexSet, dual_basis, linear_minimum

from ..games.players import Cost, Player
from ..responses.response import Response, best_of
from .violations import refuse

BALANCING_STEPS = 12
FEW_SCALES = 3  # at which a bulge is sought, where evaluations are scarce
WATCHED = 256  # planes compared with each other, which costs their number squared


@dataclass(frozen=True)
class Planes:
    points: Tensor
    values: Tensor
    slopes: Tensor

    @classmethod
    def at(cls, cost: Cost, points: Tensor) -> Planes:
        values, slopes = cost.value_and_grad(points)
        function = cost.problem.function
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
        return cost.noise(weights @ self.values.abs()) + 4 * cost.problem.function.roundoff * leverage


def provable(player: Player) -> bool:
    space = player.space
    described = space.can("minimize_linear") or (space.can("barrier") and space.extent is not None)
    return player.problem.function.differentiable and described


def holds(cost: Cost, planes: Planes) -> bool:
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
    allowed = MARGIN * (cost.noise(planes.values) + cost.problem.function.roundoff * size[:, None])
    excess = (excess - allowed).nan_to_num(0, 0, 0)
    if excess.max() <= 0:
        return True
    plane, point = divmod(int(excess.argmax()), len(excess))
    refuse(
        cost,
        bulge_between(cost, planes.points[plane], planes.points[point], FEW_SCALES if cost.problem.frugal else SCALES),
    )
    return False


def mixture_bound(cost: Cost, planes: Planes, weights: Tensor) -> Response:
    """The least value, on a set with a linear minimiser, of one mixture of the planes."""
    anchor, slope = planes.points[0], weights @ planes.slopes
    least = float(weights @ planes.heights(anchor) - slope @ anchor) + linear_minimum(cost.player.space, slope)[1]
    return with_bound(cost, planes, weights, least)


def with_bound(cost: Cost, planes: Planes, weights: Tensor, least: float) -> Response:
    rounding, best = planes.rounding(cost, weights), best_of(planes.points, planes.values)
    if not least <= best.value + MARGIN * rounding + 1e-9 * float(
        planes.values.max() - best.value
    ):  # a point below the bound shows a wrong plane
        return best
    return replace(best, bound=min(least, best.value) - rounding, rounding=rounding)


def balanced_bound(cost: Cost, planes: Planes, pull: float) -> Response:
    """A bound from Gibbs particles, with no LP.

    Under exp(−β·cost − a·barrier) the slopes of cost + pull·barrier, pull = a/β, average to zero. Weights that make
    this exact on the sample cancel the Monte Carlo error, which the set's width would otherwise multiply. The bound is
    then about (dimension + a·facets)/β below the mean cost, as on an interior-point method's central path.
    """
    space = cost.player.space
    usable = planes.usable()
    if not len(usable.values):
        return best_of(planes.points, planes.values)
    pushes = space.barrier(usable.points)[1].nan_to_num(0, 0, 0) if space.can("barrier") else 0 * usable.slopes
    tilted = replace(usable, slopes=usable.slopes + pull * pushes)
    weights = _balance(tilted.slopes @ space.basis.T)
    if space.can("minimize_linear"):
        return mixture_bound(cost, usable, weights)
    # Each barrier slope b at p gives the cut b·(z − p) ≤ facets, and `pull` is its multiplier.
    anchor = usable.points[0]
    least = float(weights @ tilted.heights(anchor)) - pull * space.facets
    return with_bound(cost, usable, weights, least + _box_bound(space, weights @ tilted.slopes, anchor))


def _box_bound(space: ConvexSet, slope: Tensor, anchor: Tensor) -> float:
    """A lower bound on slope · (z − anchor), from the box around the set."""
    assert space.extent is not None
    along = dual_basis(space) @ (space.basis @ slope)  # the part normal to the hull is constant on it
    return float(torch.minimum(along * (space.extent[0] - anchor), along * (space.extent[1] - anchor)).sum())


def _balance(rows: Tensor) -> Tensor:
    """Weights as even as possible under which the rows average to zero: Newton's method on log Σ exp(row · θ)."""
    logits = rows.new_zeros(len(rows))
    U, sizes, _ = torch.linalg.svd(rows / rows.norm(dim=0).clamp_min(1e-300), full_matrices=False)
    rows = U[:, sizes > 1e-14] * math.sqrt(len(rows))
    shares = 0.5 ** rows.new_ones(8, 1).cumsum(0) * 2
    for _ in range(BALANCING_STEPS):
        weights = logits.softmax(0)
        mean = weights @ rows
        if mean.norm() < 1e-14:
            break
        centred = rows - mean
        hessian = (centred.T * weights) @ centred + 1e-12 * identity(rows, len(mean))
        trials = logits - shares * (rows @ torch.linalg.solve(hessian, mean))
        logits = trials[0] if mean.norm() < 1e-5 else trials[trials.logsumexp(-1).argmin()]
    return logits.softmax(0)
