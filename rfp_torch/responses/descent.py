"""Take many chains to their own local minima at once: the zero-temperature end of a search."""

import math

import torch
from torch import Tensor

from samplers.core.tensors import identity, normal
from samplers.geometry.convex_set import ConvexSet, along_hull, metric_of, reach, scatter

from ..games.players import Cost

MOMENTUM = 0.8  # averages the slopes on the two sides of a kink
FIRST_STEP, LAST_STEP = 0.1, 1e-4  # as shares of the set's width
EVOLUTION_STEPS = 3  # for each step of `effort`, times the dimension


def slides(cost: Cost) -> bool:
    return cost.differentiable and cost.player.space.can("project")


def descend(cost: Cost, points: Tensor, effort: int, reach: float = FIRST_STEP) -> tuple[Tensor, Tensor]:
    """The best point that each chain met, and its cost. The first moves are about `reach` of the set's width."""
    space = cost.player.space
    if not space.dimension:
        return points, cost(points)
    if slides(cost):
        return _slide(cost, points, effort, reach)
    return _evolve(cost, points, EVOLUTION_STEPS * effort * max(1, space.dimension // 2), reach)


def _slide(cost: Cost, points: Tensor, steps: int, reach: float) -> tuple[Tensor, Tensor]:
    """Projected descent with momentum, in moves whose length falls geometrically whatever the slope."""
    space = cost.player.space
    assert space.extent is not None
    metric = metric_of(space)
    width = ((space.extent[1] - space.extent[0]) / metric).norm()
    anchor, nudge = inward(cost, space.center[None]), cost.problem.function.nudge

    def size(moves: Tensor) -> Tensor:
        return (moves / metric).norm(dim=-1, keepdim=True).clamp_min(1e-100)

    values, slopes = cost.value_and_grad(points)
    best, least, velocity = points, values, slopes.nan_to_num(0, 0, 0) * metric**2
    rate = reach * width / size(velocity)
    for step in range(steps):
        length = width * reach * min(LAST_STEP / reach, 0.01) ** ((step / steps) ** 1.5)
        # Walls absorb part of a move, so the rate is set by how far the projected move goes.
        rate = rate * (length / size(space.project(points - rate * velocity) - points)).clamp(0.25, 2.0)
        rate = torch.minimum(rate, 1e3 * width / size(velocity))
        points = space.project(points - rate * velocity).lerp(anchor, nudge)
        values, slopes = cost.value_and_grad(points)
        velocity = (slopes.nan_to_num(0, 0, 0) * metric**2).lerp(velocity, MOMENTUM)
        best, least = torch.where((values < least)[:, None], points, best), torch.minimum(values, least)
    return best, least


def _evolve(cost: Cost, points: Tensor, steps: int, reach: float) -> tuple[Tensor, Tensor]:
    """A (1+1) evolution strategy. Each chain learns the shape of its own valley, and of the walls that it meets."""
    space, generator = cost.player.space, cost.problem.generator
    count, dimension = len(points), space.dimension
    values = cost(points)
    shape = identity(points, dimension).expand(count, -1, -1) * (2 * reach)
    path, wall = points.new_zeros(2, count, dimension)
    anchor, nudge = space.center, cost.problem.function.nudge
    fade, learn = 2 / (dimension + 2), 2 / (dimension**2 + 6)
    for _ in range(steps):
        draw = normal(points, generator, count, dimension)
        trial = points + (draw[:, None] @ shape)[:, 0] @ space.basis
        if space.can("project"):
            trial = space.project(trial).lerp(anchor, nudge)
        inside = space.inside(trial)
        tried = cost(torch.where(inside[:, None], trial, points))
        better = (inside & (tried < values))[:, None]
        points, values = torch.where(better, trial, points), torch.where(better[:, 0], tried, values)
        path = torch.where(better, (1 - fade) * path + math.sqrt(fade * (2 - fade)) * draw, path)
        wall = torch.where(inside[:, None], wall, wall.lerp(draw, 1 / (dimension + 2)))
        # Stretch along the path of successes, shrink across a wall, and hold the rate of success near a fifth.
        across = wall / wall.norm(dim=-1, keepdim=True).clamp_min(1e-100)
        axis = torch.where(better, path, across)
        gain = torch.where(better, learn / 2, torch.where(inside[:, None], 0.0, -0.3 / (dimension + 2)))
        scale = torch.where(better, 0.8, torch.where(inside[:, None], -0.2, 0.0)) / (1 + dimension / 2)
        shape = (shape + (gain * axis)[:, :, None] * (axis[:, None] @ shape)) * scale.exp()[:, :, None].to(shape)
        shape = shape / shape.flatten(1).norm(dim=-1).clamp_min(dimension)[:, None, None] * dimension
    return points, values


def inward(cost: Cost, points: Tensor) -> Tensor:
    """The points, moved by a few roundings toward random interior ones.

    A payoff may be undefined on the boundary, and autograd's slope can be wrong exactly on a kink.
    """
    targets = scatter(cost.player.space, len(points), cost.problem.generator)
    return points.lerp(targets, cost.problem.function.nudge)


def into(space: ConvexSet, points: Tensor) -> Tensor:
    """The nearest points of the set, or where the rays from its centre leave it."""
    if space.can("project"):
        return space.project(points)
    ways = along_hull(space, points - space.center)
    return (
        space.center + ways * (reach(space, space.center.expand_as(ways), ways, 24).clamp_max(1) * (1 - 1e-12))[:, None]
    )
