"""Local minima in few evaluations: spectral projected gradient, with chains dropped as soon as they are hopeless."""

import math

import torch
from torch import Tensor

from samplers.core.tensors import uniform
from samplers.geometry.convex_set import along_hull, metric_of, scatter, widths_of

from ..games.players import Cost
from .attack import can_attack, sortie
from .descent import descend, inward, slides
from .search import ATTACK_STEPS, LEAST_ATTACKED, Minima, distances, distinct, joined

FIRST_MOVE, TOGETHER = 0.6, 0.03  # as shares of the set's half-width
SORTIES = 12  # in a row that gain nothing, in many dimensions
STARTS, OPTIMISM = 12, 4.0  # for each dimension, in a fresh search; and how much a start there may hope to gain


def settle(
    cost: Cost, points: Tensor, steps: int, tolerance: float, optimism: float = math.inf
) -> tuple[Tensor, Tensor]:
    """A chain stops once its next step promises under `tolerance`, or `optimism` times too little to take the lead."""
    space = cost.player.space
    if not space.dimension or not slides(cost):
        return descend(cost, points, steps)
    metric, nudge = metric_of(space), cost.problem.function.nudge
    radius = (widths_of(space) / metric).norm() * (space.size**0.5 if space.dimension < space.size else 1)
    values, slopes = cost.value_and_grad(points)
    points, slopes = points.clone(), slopes.nan_to_num(0, 0, 0)
    rate = FIRST_MOVE * radius / (along_hull(space, slopes) * metric).norm(dim=-1).clamp_min(1e-100)
    going = torch.ones_like(values, dtype=torch.bool)
    for _ in range(steps):
        trial = space.project(points - rate[:, None] * slopes * metric**2).lerp(space.center, nudge)
        promised = ((points - trial) * slopes).sum(-1)
        beaten = (torch.cdist(points / metric, points / metric) < TOGETHER * radius) & (
            values[:, None] > values + tolerance
        )
        going &= (promised > tolerance) & (values - optimism * promised < values.min()) & ~beaten.any(-1)
        if not going.any():
            break
        at = going.nonzero()[:, 0]
        found, turned = cost.value_and_grad(trial[at])
        turned, move = turned.nan_to_num(0, 0, 0), trial[at] - points[at]
        bend, better = ((turned - slopes[at]) * move).sum(-1), found < values[at]
        spectral = torch.where(bend > 0, (move / metric).square().sum(-1) / bend, torch.inf)
        rate[at] = torch.minimum(spectral, rate[at] * torch.where(better, 4.0, 0.4))
        at = at[better]
        points[at], values[at], slopes[at] = trial[at], found[better], turned[better]
    return points, values


def far_starts(cost: Cost, count: int, known: Tensor) -> Tensor:
    """Points far from the `known` ones and from each other, mostly on the boundary.

    Choosing them costs no evaluation.
    """
    space, generator = cost.player.space, cost.problem.generator
    pool = scatter(space, 3 * count + 2, generator)
    if space.can("project"):
        pool = inward(
            cost, space.project(space.center + (pool - space.center) * 4 ** uniform(pool, generator, len(pool), 1))
        )
    apart, chosen = distances(cost, pool, known).amin(-1), []
    for _ in range(count):
        chosen.append(int(apart.argmax()))
        apart = torch.minimum(apart, distances(cost, pool, pool[chosen[-1:]])[:, 0])
    return pool[chosen]


def frugal_search(cost: Cost, known: Tensor, evaluations: float) -> Minima:
    """A fresh search that takes about so many evaluations at most, and no more than the set's dimension warrants."""
    space, tolerance = cost.player.space, cost.problem.eps / 20
    room = evaluations / len(cost.opponents)
    minima = distinct(cost, *settle(cost, known, int(min(12, room / 4)), tolerance, 8.0))
    if not space.dimension:
        return minima
    if space.dimension >= LEAST_ATTACKED and can_attack(cost):
        for _ in range(int(min(max(room // ATTACK_STEPS, 1), SORTIES))):
            level = minima[1][0]
            minima = joined(cost, minima, sortie(cost, minima[0][0], int(min(ATTACK_STEPS, room))))
            if minima[1][0] < level - cost.problem.eps:
                break
        return minima
    count = int(max(min(STARTS * space.dimension + 2, room / (4 if slides(cost) else 36 * space.dimension)), 1))
    fresh = far_starts(cost, count, minima[0])
    return distinct(cost, *settle(cost, torch.cat([minima[0], fresh]), 12, tolerance, OPTIMISM))
