"""Search in many dimensions, where chains cannot be rounded: Auto-PGD (Croce and Hein, 2020), restarted from kicks.

A kick redraws part of the best point. It keeps what the other coordinates have found, which a fresh start throws away.
"""

import torch
from torch import Tensor

from samplers.core.tensors import uniform
from samplers.densities.energy import Energy
from samplers.geometry.convex_set import ConvexSet, along_hull, scatter, widths_of

from ..games.players import Cost
from .descent import inward, slides

MOMENTUM, SUCCESS = 0.75, 0.75
FIRST_CHECK, SHORTENING, LEAST_WAIT = 0.22, 0.03, 0.06  # as shares of the steps, between chances to halve the step

SCOUTING, SCOUT_STEPS = 0.6, 8  # the share of a sortie that goes to short runs, and their length
FINAL_REACH = 0.5
WHOLE = 6.0  # about three kicks in five redraw every coordinate


def attack(cost: Cost, points: Tensor, steps: int, reach: float = 1.0) -> tuple[Tensor, Tensor]:
    return auto_pgd(cost, cost.player.space, points, steps, reach, cost.problem.function.nudge)


def auto_pgd(
    cost: Energy, space: ConvexSet, points: Tensor, steps: int, reach: float, nudge: float
) -> tuple[Tensor, Tensor]:
    """The best point that each chain met, and its cost. The first moves cross `reach` of the set."""
    values, slopes = cost.value_and_grad(points)
    best, least, best_slopes, before = points, values, slopes, points
    length, gains = points.new_full((len(points), 1), 2 * reach), torch.zeros_like(values)
    wait, waited, checked, halved = FIRST_CHECK, 0, least, torch.zeros_like(values, dtype=torch.bool)
    for step in range(steps - 1):
        ahead = space.project(points + length * _steepest(space, slopes.nan_to_num(0, 0, 0)))
        blend = MOMENTUM if step else 1.0
        moved = space.project(points + blend * (ahead - points) + (1 - blend) * (points - before))
        before, points, last = points, moved.lerp(space.center, nudge), values
        values, slopes = cost.value_and_grad(points)
        better, gains, waited = (values < least)[:, None], gains + (values < last), waited + 1
        best, best_slopes = torch.where(better, points, best), torch.where(better, slopes, best_slopes)
        least = torch.minimum(least, values)
        if waited >= wait * steps:
            halved = (gains < SUCCESS * waited) | (~halved & (least >= checked))
            back = halved[:, None]
            length, points, slopes = (
                length / (1 + back),
                torch.where(back, best, points),
                torch.where(back, best_slopes, slopes),
            )
            wait, waited, checked, gains = max(wait - SHORTENING, LEAST_WAIT), 0, least, 0 * gains
    return best, least


def _steepest(space: ConvexSet, slopes: Tensor) -> Tensor:
    """In the set's own norm: the signs on a box, and the gradient on a ball."""
    ways = along_hull(space, slopes)
    if ((ways == slopes) | (ways == 0)).all():  # the set is solid, but for pinned coordinates
        return space.minimize_linear(slopes) - space.center
    return -ways / ways.norm(dim=-1, keepdim=True).clamp_min(1e-300) * widths_of(space).norm()


def kicked(cost: Cost, best: Tensor, count: int) -> Tensor:
    """Copies of a point, each with a run of its coordinates, or all of them, drawn afresh."""
    space, generator = cost.player.space, cost.problem.generator
    places = torch.linspace(0, 1, space.size + 1, dtype=best.dtype, device=best.device)[1:]
    start, share = uniform(best, generator, 2, count, 1)
    redrawn = (places - start) % 1 < WHOLE * share**2 + 0.05
    return inward(cost, space.project(torch.where(redrawn, scatter(space, count, generator), best)))


def sortie(cost: Cost, best: Tensor, evaluations: int) -> tuple[Tensor, Tensor]:
    """Many short runs from kicks find the valleys, and one longer run goes down the best of them."""
    count = max(int(SCOUTING * evaluations / SCOUT_STEPS), 1)
    points, values = attack(cost, kicked(cost, best, count), min(SCOUT_STEPS, max(evaluations // 2, 1)))
    return attack(cost, points[values.argmin()][None], max(evaluations - count * SCOUT_STEPS, 2), FINAL_REACH)


def can_attack(cost: Cost) -> bool:
    return slides(cost) and cost.player.space.can("minimize_linear")
