"""Find and round a target on an unbounded set, where there is no uniform density to anneal from.

The particles move at β = 1, and the frame is refitted to them until it stops changing. In equilibrium E[∇U] = 0, so a
cloud whose mean gradient is large is far out in a tail, and is carried downhill whole. One that spreads for ever
shows a density with no finite integral.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..core.errors import UnboundedSetError
from ..densities.energy import Energy
from ..geometry.frame import Frame, LowRankFrame
from .ensemble import Ensemble, Sampler

MOST_ROUNDS = 150  # in which even a cloud that only diffuses passes the farthest point
STEPS = 5  # in a round
STEADY = 1.4  # the most that a round may stretch or shrink the frame, beyond the noise of the fit
STEADY_ROUNDS = 2
OFF_CENTRE = 3.0  # times the gradients' spread, from which their mean moves the cloud
FARTHEST = 0.8  # as a power of 1 / roundoff: about 3e12 in float64, where a unit's detail is nearly lost
STRAGGLING = 6.0  # times 1 + √dimension, which bounds the spread of a log-concave potential
PLATEAU = 2.0  # the cloud's whitened spread, from which the gradients at an edge hide a flat stretch beyond it
SCOUTS = 4  # particles that try each length of that move


def settled(sampler: Sampler, energy: Energy, count: int, generator: Generator) -> Iterator[Ensemble]:
    """It yields each round. Raises `UnboundedSetError` if the density is improper."""
    ensemble, steady = where_finite(sampler, energy, count, generator), 0
    allowed = math.log(STEADY * (1 + math.sqrt(sampler.space.dimension / count)))
    sloped = sampler.fits_by_gradients and energy.differentiable
    for _ in range(MOST_ROUNDS):
        before = ensemble
        ensemble = sampler.advance(_without_stragglers(sampler, ensemble, energy), energy, generator, STEPS, rate=2.0)
        gradients = sampler.potential(ensemble, energy).value_and_grad(ensemble.position)[1] if sloped else None
        check_proper(sampler, ensemble)
        ensemble = sampler.refit(ensemble, gradients=gradients)
        ensemble = carried_downhill(sampler, ensemble, energy)
        yield ensemble
        stretches = torch.linalg.svdvals(ensemble.frame.dense().axes @ before.frame.dense().inverse).log().abs()
        drift = ensemble.frame.lower(before.frame.lift(before.position)).mean(0) - ensemble.position.mean(0)
        steady = steady + 1 if stretches.max() < allowed and drift.square().mean() < allowed**2 else 0
        if steady and sloped and ensemble.position.std(0).max() > PLATEAU:
            sloped, steady = False, 0
        if steady == STEADY_ROUNDS:
            return


def where_finite(
    sampler: Sampler, energy: Energy, count: int, generator: Generator, frame: Frame | LowRankFrame | None = None
) -> Ensemble:
    ensemble = replace(sampler.scatter(count, generator, frame), beta=1.0)
    finite = ensemble.position[sampler.potential(ensemble, energy).value(ensemble.position).isfinite()]
    if not len(finite):
        raise ValueError("the energy is infinite at every point tried; describe where it is finite by the set instead")
    return replace(ensemble, position=finite[torch.arange(count, device=finite.device) % len(finite)])


def _without_stragglers(sampler: Sampler, ensemble: Ensemble, energy: Energy) -> Ensemble:
    """One that is left far uphill would take for ever in the others' frame, so it restarts from a better one."""
    values = sampler.potential(ensemble, energy).value(ensemble.position)
    is_far = values > values.median() + STRAGGLING * (1 + math.sqrt(sampler.space.dimension))
    better_half = ensemble.position[values.argsort()[: len(values) // 2 + 1]].repeat(2, 1)[: len(values)]
    return replace(ensemble, position=torch.where(is_far[:, None], better_half, ensemble.position))


def carried_downhill(sampler: Sampler, ensemble: Ensemble, energy: Energy) -> Ensemble:
    """In a frame that whitens a Gaussian, a move of −E[∇U] lands on its mean."""
    if not energy.differentiable:
        return ensemble
    potential, position = sampler.potential(ensemble, energy), ensemble.position
    values, gradients = potential.value_and_grad(position)
    mean = gradients.mean(0)
    if not mean.norm() > OFF_CENTRE * gradients.std(0).norm():
        return ensemble
    moves = -torch.logspace(-6, 1, 15, dtype=mean.dtype, device=mean.device)[:, None] * mean
    scouted = potential.value((position[:SCOUTS] + moves[:, None]).flatten(0, 1)).reshape(len(moves), -1)
    moved: Tensor = position + moves[scouted.sum(-1).argmin()]
    return replace(ensemble, position=torch.where((potential.value(moved) < values)[:, None], moved, position))


def check_proper(sampler: Sampler, ensemble: Ensemble) -> None:
    free, points = sampler.space.unbounded_coordinates, sampler.points(ensemble)
    if free is None:
        return
    reach = torch.where(free.to(points.device), points.abs().median(0).values, 0)
    if reach.max() > torch.finfo(points.dtype).eps ** -FARTHEST:
        raise UnboundedSetError(
            f"the density looks improper: the chains ran off past {float(reach.max()):.0e} in coordinate "
            f"{int(reach.argmax())}. Add a prior that makes the energy grow that way, bound the set, or rescale it"
        )
