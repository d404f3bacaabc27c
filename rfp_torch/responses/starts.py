"""Where descents start."""

from dataclasses import replace

import torch
from torch import Tensor

from samplers.chains.annealing import MOST_COOLINGS, cool, particle_count
from samplers.chains.ensemble import Sampler
from samplers.core.tensors import uniform
from samplers.kernels.hmc import HMC

from ..oracles.players import Cost
from .local.base import inward
from .minima import APART, Minima, distances

TEMPERATURES = 3  # through which tempered chains pass
COOLING = 4.0  # the factor by which β rises at each
SHORT_HMC = HMC(max_steps=3)  # the chains need only to find basins, not to forget their start
COOLED_HMC = HMC(max_steps=4)  # where the cost has several basins, no trajectory is long enough to mix them
SCREENED = 16  # points evaluated for each one that starts a descent
MATED_SHARE = 0.6  # of the offspring, whose second parent is a minimum and not a random point
PERTURBED_LENGTH = 6.0  # times a uniform number squared: about three perturbations in five redraw every coordinate


def tempered(cost: Cost, count: int, eps: float) -> Tensor:
    """Chains that follow exp(−β·cost) as β rises. They are never resampled, so separate modes stay alive."""
    sampler = _sampler(cost, SHORT_HMC, exact=True)
    ensemble = sampler.scatter(count, cost.generator)
    spread = max(float(cost(sampler.points(ensemble)).std()), 1e-3 * eps)
    for stage in range(TEMPERATURES):
        ensemble = sampler.advance(replace(ensemble, beta=COOLING**stage / spread), cost, cost.generator)
    return sampler.points(ensemble)


def annealed(cost: Cost, eps: float) -> Minima:
    """The best of a population cooled from the whole set. It is expensive, but neither kinks nor corners slow it."""
    sampler = _sampler(cost, COOLED_HMC, exact=False)
    ensemble = sampler.start(particle_count(cost.space.dimension), cost.generator)
    for _ in range(MOST_COOLINGS):
        ensemble = cool(sampler, ensemble, cost, cost.generator)
        points = sampler.points(ensemble)
        values = cost(points)
        if values.mean() - values.min() < max(eps / 20, 100 * cost.noise(values)):
            break
    return Minima(points, values).ordered()[:1]


def _sampler(cost: Cost, short: HMC, exact: bool) -> Sampler:
    sampler = cost.player.sampler(exact=exact)
    if sampler.compiler and sampler.compiler.is_auto:  # a search takes too few steps to repay a trace
        sampler = replace(sampler, compiler=None)
    ours_to_choose = cost.player.sampling.kernel == "auto" and type(sampler.kernel) is HMC
    return replace(sampler, kernel=short) if ours_to_choose else sampler


def toward_boundary(cost: Cost, count: int, stretch: float) -> Tensor:
    """Random points, pushed outward by up to `stretch`. A network tends to have its extremes on the boundary."""
    space = cost.space
    points = space.spread_points(count, cost.generator)
    if not space.can("project"):
        return points
    far = space.center + (points - space.center) * stretch ** uniform(points, cost.generator, count, 1)
    return inward(cost, space.project(far))


def screened(cost: Cost, count: int) -> Tensor:
    """The best of many points, far apart."""
    points = toward_boundary(cost, SCREENED * count, stretch=10)
    return Minima(points, cost(points)).ordered()[: 4 * count].distinct(cost.space, APART).points[:count]


def farthest(cost: Cost, count: int, known: Tensor) -> Tensor:
    """Farthest-point sampling: far from the `known` points and from each other. It costs no evaluation."""
    pool = toward_boundary(cost, 3 * count + 2, stretch=4)
    apart, chosen = distances(cost.space, pool, known).amin(-1), []
    for _ in range(count):
        chosen.append(int(apart.argmax()))
        apart = torch.minimum(apart, distances(cost.space, pool, pool[chosen[-1:]])[:, 0])
    return pool[chosen]


def offspring(cost: Cost, parents: Tensor, count: int) -> Tensor:
    """Uniform crossover of good minima, with each other or with random points.

    On ReLU networks of 32 inputs, these starts reach an unknown deep basin about five times as often as fresh ones.
    """
    space, generator = cost.space, cost.generator
    first, second = parents[torch.randint(len(parents), (2, count), generator=generator, device=parents.device)]
    second = torch.where(
        uniform(first, generator, count, 1) < MATED_SHARE, second, space.spread_points(count, generator)
    )
    ways = space.along_hull(torch.where(uniform(first, generator, *first.shape) < 0.5, first, second) - space.center)
    shares = 0.999 * space.ray_exit_step(space.center.expand_as(ways), ways, 6).clamp_max(1)
    return space.center + ways * shares[:, None]


def perturbed(cost: Cost, best: Tensor, count: int) -> Tensor:
    """Copies of a point, each with a run of its coordinates, or all of them, drawn afresh.

    That keeps what the other coordinates have found, which a fresh start throws away.
    """
    space, generator = cost.space, cost.generator
    places = torch.linspace(0, 1, space.size + 1, dtype=best.dtype, device=best.device)[1:]
    start, share = uniform(best, generator, 2, count, 1)
    redrawn = (places - start) % 1 < PERTURBED_LENGTH * share**2 + 0.05
    return inward(cost, space.project(torch.where(redrawn, space.spread_points(count, generator), best)))
