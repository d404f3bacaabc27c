"""Best responses to any payoff, by tempered chains, breeding and descent."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.chains.annealing import MOST_COOLINGS, cool, particle_count
from samplers.core.tensors import uniform
from samplers.geometry.convex_set import along_hull, reach, scatter, widths_of
from samplers.kernels.hmc import HMC

from ..games.players import Cost
from .attack import attack, can_attack, kicked, sortie
from .descent import descend, inward, slides
from .jumps import around_jumps, exact_points

STAGES, COOLING = 3, 4.0  # β rises by this factor at each stage of the tempered chains
SHORT_HMC = HMC(max_steps=3)  # the chains need only to find valleys, not to forget their start
COOLED_HMC = HMC(max_steps=4)  # where the cost has several valleys, no trajectory is long enough to mix them
DISTINCT = 0.02  # points nearer than this share of the set's width count as one
APART = 0.2  # and points farther than this are likely to lie in different valleys
SCREENED = 16  # points evaluated for each one that starts a descent
COARSE_STEPS, COARSE_REACH, FINE_REACH = 16, 0.2, 0.02
SHARPENED, REACHES = 3, (3e-3, 1e-3, 1e-4, 1e-5, 1e-6)
FINE_EPS, MOST_COOLED = 3e-4, 16  # descent alone is not trusted with a smaller share of the spread of the costs
LEAST_ATTACKED, MOST_ROUNDED = 12, 48  # dimensions from which `attack` joins the search, and past which it is all of it
ATTACKS, ATTACK_STEPS = 8, 100
FINALISTS = 6  # one in so many chains goes on to the fine descent

Minima = tuple[Tensor, Tensor]  # distinct points and their costs, best first


@dataclass(frozen=True)
class Effort:
    chains: int  # tempered, from scratch
    brood: int  # bred from the best minima, in each generation
    generations: int
    steps: int  # of fine descent
    thorough: bool = False


def search(cost: Cost, known: Tensor, effort: Effort, enough: float = -math.inf) -> Minima:
    """Local minima from the `known` points, from tempered chains and from their offspring.

    It returns early on finding a cost below `enough`.
    """
    if cost.player.space.dimension > MOST_ROUNDED and can_attack(cost):
        return _attacked(cost, known, effort, enough)
    starts = known
    if effort.chains:
        starts = torch.cat([known, _finalists(cost, _tempered(cost, effort.chains))])
    minima = distinct(cost, *descend(cost, starts, effort.steps, FINE_REACH))
    for _ in range(effort.generations if effort.brood else 0):
        if minima[1][0] < enough:
            break
        parents = minima[0][: 2 * len(known) + 8]
        found = descend(cost, _finalists(cost, _bred(cost, parents, effort.brood), minima[0]), effort.steps, FINE_REACH)
        minima = joined(cost, minima, found)
    if effort.thorough and minima[1][0] >= enough and cost.player.space.dimension:
        if cost.player.space.dimension >= LEAST_ATTACKED and can_attack(cost):
            minima = joined(cost, minima, attack(cost, kicked(cost, minima[0][0], ATTACKS), ATTACK_STEPS))
        minima = joined(cost, minima, _sharpened(cost, minima[0][:SHARPENED]))
    return minima


def _attacked(cost: Cost, known: Tensor, effort: Effort, enough: float) -> Minima:
    count = min(effort.chains, ATTACKS)
    minima = distinct(cost, *attack(cost, known, 2 * effort.steps, 0.1))
    for _ in range((1 + effort.thorough * max(effort.chains // 32, 1)) * bool(count)):
        if minima[1][0] < enough:
            break
        minima = joined(cost, minima, sortie(cost, minima[0][0], 32 * count))
    return joined(cost, minima, attack(cost, minima[0][:1], ATTACK_STEPS, 0.05))


def at_jumps(cost: Cost, minima: Minima) -> Minima:
    """Points that only a jump makes good, best first; none for a continuous cost."""
    space = cost.player.space
    if not space.dimension:
        return minima[0][:0], minima[1][:0]
    sides, exact = around_jumps(cost, minima[0][0]), exact_points(cost, minima[0])
    values = cost.attempt(exact)
    if not len(sides):  # an exact point counts only if the cost just beside it is clearly higher
        beside = cost(exact.lerp(scatter(space, len(exact), cost.problem.generator), 2 * cost.problem.function.nudge))
        apart = values < beside - max(cost.problem.eps / 100, 100 * cost.noise(beside))
        return exact[apart][values[apart].argsort()], values[apart].sort().values
    points, values = torch.cat([sides, exact]), torch.cat([cost(sides), values])
    order = values.argsort(stable=True)[: int(values.isfinite().sum())]
    return points[order], values[order]


def with_jumps(cost: Cost, minima: Minima) -> Minima:
    points, values = at_jumps(cost, minima)
    return joined(cost, minima, (points[:1], values[:1]))


def _sharpened(cost: Cost, best: Tensor) -> Minima:
    """Descent stalls at kinks and in corners, so the best minima get more of it, in shorter moves."""
    values, space = cost(best), cost.player.space
    for length in REACHES if slides(cost) else ():
        (best, values), before = descend(cost, best, 2 * COARSE_STEPS, length), values
        if (before - values).max() < cost.problem.eps / 100:
            break
    spread = float(cost(scatter(space, 16, cost.problem.generator)).std())
    if slides(cost) and (cost.problem.eps > FINE_EPS * spread or space.dimension > MOST_COOLED):
        return best, values
    return joined(cost, (best, values), _cooled(cost))


def _cooled(cost: Cost) -> Minima:
    """The best of a population cooled from the whole set. It is dear, but neither kinks nor corners slow it."""
    space, problem = cost.player.space, cost.problem
    sampler = cost.player.sampler()
    if problem.kernel == "auto" and type(sampler.kernel) is HMC:
        sampler = replace(sampler, kernel=COOLED_HMC)
    ensemble = sampler.start(particle_count(space.dimension), problem.generator)
    for _ in range(MOST_COOLINGS):
        ensemble = cool(sampler, ensemble, cost, problem.generator)
        points = sampler.points(ensemble)
        values = cost(points)
        if values.mean() - values.min() < max(problem.eps / 20, 100 * cost.noise(values)):
            break
    return points[values.argmin()][None], values.min()[None]


def _tempered(cost: Cost, count: int) -> Tensor:
    """Chains that follow exp(−β·cost) as β rises. They are never resampled, so separate modes stay alive."""
    sampler, generator = cost.player.sampler(exact=True), cost.problem.generator
    if cost.problem.kernel == "auto" and type(sampler.kernel) is HMC:
        sampler = replace(sampler, kernel=SHORT_HMC)
    ensemble = sampler.scatter(count, generator)
    spread = max(float(cost(sampler.points(ensemble)).std()), 1e-3 * cost.problem.eps)
    for stage in range(STAGES):
        ensemble = sampler.advance(replace(ensemble, beta=COOLING**stage / spread), cost, generator)
    # Some starts skip the tempering: it favours wide valleys, and the deepest may be narrow.
    return torch.cat([sampler.points(ensemble), _screened(cost, count // 2)])


def _screened(cost: Cost, count: int) -> Tensor:
    """The best of many points, far apart. Most lie on the boundary, where a network tends to have its extremes."""
    space, generator = cost.player.space, cost.problem.generator
    points = scatter(space, SCREENED * count, generator)
    if space.can("project"):
        far = space.center + (points - space.center) * 10 ** uniform(points, generator, len(points), 1)
        points = inward(cost, space.project(far))
    values = cost(points)
    best = values.argsort()[: 4 * count]
    return distinct(cost, points[best], values[best], APART)[0][:count]


def _bred(cost: Cost, parents: Tensor, count: int) -> Tensor:
    """Mix the coordinates of good minima with each other's, or with random ones.

    On ReLU networks of 32 inputs, these starts reach an unknown deep valley about five times as often as fresh ones.
    """
    space, generator = cost.player.space, cost.problem.generator
    first, second = parents[torch.randint(len(parents), (2, count), generator=generator, device=parents.device)]
    second = torch.where(uniform(first, generator, count, 1) < 0.6, second, scatter(space, count, generator))
    ways = torch.where(uniform(first, generator, *first.shape) < 0.5, first, second) - space.center
    ways = along_hull(space, ways)
    return space.center + ways * (0.999 * reach(space, space.center.expand_as(ways), ways, 6).clamp_max(1))[:, None]


def _finalists(cost: Cost, starts: Tensor, known: Tensor | None = None) -> Tensor:
    """The best after a coarse descent, with those last that have only come back to a `known` minimum."""
    points, _ = distinct(cost, *descend(cost, starts, COARSE_STEPS, COARSE_REACH), APART / 2)
    if known is not None:
        points = points[(distances(cost, points, known).amin(-1) < 3 * DISTINCT).int().argsort(stable=True)]
    return points[: len(starts) // FINALISTS + 2]


def distances(cost: Cost, first: Tensor, second: Tensor) -> Tensor:
    """Between each pair, as a share of the set's width."""
    space = cost.player.space
    first, second = ((points - space.center) / widths_of(space) for points in (first, second))
    return torch.cdist(first, second) / space.size**0.5


def distinct(cost: Cost, points: Tensor, values: Tensor, spacing: float = DISTINCT) -> Minima:
    order = values.argsort(stable=True)
    points, values = points[order], values[order]
    kept = ~(distances(cost, points, points) < spacing).tril(-1).any(-1)
    return points[kept], values[kept]


def joined(cost: Cost, first: Minima, second: Minima) -> Minima:
    return distinct(cost, torch.cat([first[0], second[0]]), torch.cat([first[1], second[1]]))
