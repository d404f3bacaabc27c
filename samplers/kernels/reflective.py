"""HMC that reflects off a polytope's faces. With no energy it is the billiard walk."""

import math
from dataclasses import dataclass

import torch
from torch import Generator

from ..core.tensors import normal
from ..densities.energy import Energy
from ..densities.potentials import Potential
from ..geometry.convex_set import ConvexSet
from .base import DIVERGENCE, Info, State, Tuning, metropolis
from .hmc import HMC
from .integrators import kinetic, leapfrog

# The budget of bounces covers this share of the chains. The rest are rejected, as their reverse paths would be.
COVERED = 0.95
MOST_BOUNCES = 4096  # past which a shorter flight is the better remedy


@dataclass(frozen=True)
class ReflectiveHMC(HMC):
    """HMC whose flights bounce off a polytope's faces; for a uniform density, the billiard walk."""

    name = "reflective_hmc"
    length: float = 2.0

    def unfit(self, space: ConvexSet, energy: Energy) -> str | None:
        return super().unfit(space, energy) if space.can("faces") else "it needs a set with flat faces"

    def form(self, space: ConvexSet, exact: bool) -> str:
        return "indicator"

    def reflects(self, potential: Potential) -> bool:
        return True

    def tuning(self, dimension: int) -> Tuning:
        return Tuning(super().tuning(dimension).step, 4 + dimension // 2)

    def step(self, state: State, potential: Potential, tuning: Tuning, generator: Generator) -> tuple[State, Info]:
        count, step = self.schedule(state.position, tuning, potential.form, generator)
        momentum = normal(step, generator, *state.position.shape)
        start, proposal = state.value + kinetic(momentum), state
        needed = torch.zeros_like(start)
        for _ in range(count):
            proposal, momentum, legs = leapfrog(proposal, momentum, potential, step, tuning.depth)
            assert legs is not None
            needed = torch.maximum(needed, legs)
        error = proposal.value + kinetic(momentum) - start
        finished = needed <= tuning.depth
        state, chance = metropolis(state, proposal, torch.where(finished, -error, -torch.inf), generator)
        return state, Info(chance, finished & (error > DIVERGENCE) & error.isfinite(), needed)

    def adapt(self, tuning: Tuning, info: Info, rate: float = 1.0) -> Tuning:
        assert info.depth is not None
        finished = info.depth <= tuning.depth
        short = 1 - float(finished.double().mean())
        if short > 1 - COVERED:
            depth = tuning.depth + math.ceil(tuning.depth * short * rate)
        else:
            depth = math.ceil(tuning.depth + rate * (float(info.depth.quantile(COVERED)) - tuning.depth) / 2)
        # Running out of bounces is no fault of the step size, until the budget can grow no more.
        judged = Info(info.acceptance / (1 - short)) if short < 1 and depth < MOST_BOUNCES else info
        return Tuning(super().adapt(tuning, judged, rate).step, min(depth, MOST_BOUNCES))
