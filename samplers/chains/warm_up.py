"""Everything that `sample` does before it keeps a draw: rounding, annealing, tuning and the choice of kernel."""

import copy
import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..densities.energy import Energy
from ..geometry.convex_set import ConvexSet
from ..kernels.base import Kernel
from ..kernels.hmc import HMC, LongHMC
from ..kernels.reflective import ReflectiveHMC
from .annealing import cool
from .ensemble import Ensemble, Sampler, correlation

COOLING_ROUNDS = 1000
WINDOWS = (6, 10, 16)  # steps between fits of the frame
POOL_PER_DIMENSION = 200  # positions that a fit needs; more only cost memory
SETTLING_STEPS, TRIAL_STEPS = 12, 6
LEAST_CROWD = {True: 32, False: 12}  # particles, for a kernel that is batched and for one that is not
# A step that suits the bulk can diverge in a steep tail, and is then shortened.
DIVERGENT_SHARE, SHORTENING, SHORTENINGS = 0.003, 0.75, 6
SLUGGISH = 0.6  # the correlation left after a trial's steps, past which `auto` tries reflecting instead


def warm_up(
    kernel: str | Kernel, space: ConvexSet, energy: Energy, chains: int, generator: Generator
) -> tuple[Sampler, Ensemble]:
    sampler = Sampler.choose(kernel, space, energy, exact=True)
    if kernel in ("auto", "hmc") and sampler.form == "bijection":
        sampler = replace(sampler, kernel=LongHMC())
    ensemble, memory = _tuned(sampler, energy, chains, generator)
    if kernel == "auto" and sampler.kernel.name == "exact" and not energy.zero and ensemble.acceptance < 0.9:
        curved = copy.copy(energy)  # it only looked linear, at the points that were probed
        curved.affine = False
        return warm_up(kernel, space, curved, chains, generator)
    # A bijection bends a narrow, straight valley into a funnel, and reflecting keeps it straight.
    if kernel == "auto" and sampler.form == "bijection" and space.can("faces") and memory > SLUGGISH:
        other = Sampler.choose(ReflectiveHMC(), space, energy, exact=True)
        rival, left = _tuned(other, energy, chains, generator)
        sampler, ensemble = (other, rival) if left < memory / 2 else (sampler, ensemble)
    return sampler, replace(ensemble, position=ensemble.position[:chains])


def _tuned(sampler: Sampler, energy: Energy, chains: int, generator: Generator) -> tuple[Ensemble, float]:
    """The frame and the step, and how much the slowest coordinate remembers after a trial."""
    dimension = sampler.space.dimension
    count = max(chains, LEAST_CROWD[sampler.kernel.batched], 4 * dimension)
    # Finding and rounding the target is the same job under any kernel, and Pyro's take one chain at a time.
    ensemble = _rounded(sampler if sampler.kernel.batched else replace(sampler, kernel=HMC()), energy, count, generator)
    if not dimension:
        return ensemble, 0.0
    for step in range(SETTLING_STEPS):
        ensemble = sampler.advance(ensemble, energy, generator, rate=2 / (step + 2))
    for _ in range(SHORTENINGS):
        position, divergent = _trial(sampler, ensemble, energy, generator)
        ensemble, memory = replace(ensemble, position=position), float(correlation(ensemble.position, position).max())
        if divergent <= DIVERGENT_SHARE:
            break
        ensemble = replace(ensemble, tuning=replace(ensemble.tuning, step=ensemble.tuning.step * SHORTENING))
    return ensemble, memory


def _rounded(sampler: Sampler, energy: Energy, count: int, generator: Generator) -> Ensemble:
    """Anneal from the uniform density, which finds a target of any sharpness, then fit the frame to it."""
    dimension, ensemble = sampler.space.dimension, sampler.start(count, generator)
    if not dimension:
        return ensemble
    for _ in range(0 if energy.zero else COOLING_ROUNDS):
        ensemble = cool(sampler, ensemble, energy, generator, limit=1.0)
        if ensemble.beta == 1:
            break
    ensemble = replace(ensemble, beta=1.0)
    for window in WINDOWS:
        pool: list[Tensor] = []
        for _ in range(window):
            ensemble = sampler.advance(ensemble, energy, generator, rate=0.5)
            pool = [*pool, ensemble.position][-math.ceil(POOL_PER_DIMENSION * dimension / len(ensemble.position)) :]
        ensemble = sampler.refit(ensemble, torch.cat(pool))
    return ensemble


def _trial(sampler: Sampler, ensemble: Ensemble, energy: Energy, generator: Generator) -> tuple[Tensor, float]:
    """Where a few steps with the tuning fixed lead, and the share of them that diverged."""
    potential, divergent = sampler.potential(ensemble, energy), 0.0
    state = sampler.kernel.init(ensemble.position, potential)
    for _ in range(TRIAL_STEPS):
        state, info = sampler.step(state, potential, ensemble.tuning, generator)
        divergent += 0.0 if info.divergent is None else float(info.divergent.double().mean()) / TRIAL_STEPS
    return state.position, divergent
