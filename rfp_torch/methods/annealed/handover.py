"""Particles for a pair whose gap an earlier method has bounded, so that annealing need not start from β = 0.

The pair at β has a gap of at most N/β, so β = N/gap gives up nothing. There a particle's cost is about n/β above the
least, for n dimensions: uniform particles are drawn toward the pair until theirs is, and then equilibrate.
"""

from dataclasses import replace

import torch
from torch import Tensor

from samplers.chains.ensemble import Ensemble, Sampler

from ...context import Context
from ...oracles.players import Cost
from .rungs import Rung, samplers_of

HEADROOM = 30.0  # in β, left before eps or the noise, so that many rounds mix the particles before a bound ends the run
MOST_HALVINGS = 40
EQUILIBRATIONS = 3  # each refits the frame, so a cloud that was drawn in too far can spread again


def rung_near(context: Context, uniform: Rung, pair: tuple[Tensor, ...], gap: float) -> Rung:
    """`uniform` is the rung at β = 0, and is kept if the gap is no better than its own, or the kernel has a chart."""
    dimension, costs, samplers = context.game.dimension, context.costs(*pair), samplers_of(context)
    noise = max(cost.noise(values) for cost, values in zip(costs, uniform.costs))
    beta = dimension / max(gap, HEADROOM * context.eps, HEADROOM * dimension * noise)
    is_walked = all(sampler.form == "indicator" for sampler in samplers if sampler.space.dimension)
    if not is_walked or beta * max(float(values.std()) for values in uniform.costs) <= 1:
        return uniform
    ensembles = tuple(_drawn_in(context, *each, beta) for each in zip(samplers, uniform.ensembles, costs, pair))
    values = tuple(cost(sampler.points(ensemble)) for cost, sampler, ensemble in zip(costs, samplers, ensembles))
    return Rung(ensembles, pair, values)


def _drawn_in(
    context: Context, sampler: Sampler, ensemble: Ensemble, cost: Cost, center: Tensor, beta: float
) -> Ensemble:
    ensemble = replace(ensemble, beta=beta)
    if not sampler.space.dimension:
        return ensemble
    points, level = sampler.points(ensemble), cost(center[None]) + sampler.space.dimension / beta
    for _ in range(MOST_HALVINGS):
        if not (is_high := cost(points) > level).any():
            break
        points = torch.where(is_high[:, None], (points + center) / 2, points)
    ensemble = replace(ensemble, position=ensemble.frame.lower(points))
    for _ in range(EQUILIBRATIONS):
        ensemble = sampler.equilibrate(ensemble, cost, context.generator)
    return ensemble
