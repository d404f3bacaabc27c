"""Hamiltonian Monte Carlo, all chains as one tensor."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..core.errors import check_count, check_positive
from ..core.tensors import normal, uniform
from ..densities.potentials import Potential
from .base import DIVERGENCE, Info, Kernel, State, Tuning, metropolis
from .integrators import kinetic

# Against a bare wall, rejections come from a trajectory's length; with few steps, the step size controls that.
WALLED_STEPS = 2
# This share of the chains take far shorter steps. A chain hard by a wall rejects every usual one, and resampling
# would multiply it until the ensemble had collapsed.
TIMID = 0.08
WALL_KICK = 2.0  # about what reverses a chain; a cold kink in an energy gives far more


@dataclass(frozen=True)
class HMC(Kernel):
    """Settings for `kernel="hmc"`.

    `length` is a trajectory's duration in whitened units (π/2 gives a Gaussian independent draws), and `max_steps`
    caps its leapfrog steps.
    """

    name = "hmc"
    target_acceptance = 0.65  # the optimum for many dimensions (Beskos and others, 2013)
    length: float = 1.5
    max_steps: int = 16

    def __post_init__(self) -> None:
        check_positive("length", self.length)
        check_count("max_steps", self.max_steps)

    def plan(self, dimension: int, tuning: Tuning, form: str) -> tuple[int, float]:
        """How many leapfrog steps, and of what size before the jitter."""
        most = WALLED_STEPS if form == "indicator" and self.name == "hmc" else self.max_steps
        count = min(most, math.ceil(self.length / tuning.step))
        return count, min(tuning.step, self.length / count)

    def schedule(self, position: Tensor, tuning: Tuning, form: str, generator: Generator) -> tuple[int, Tensor]:
        """With each chain's own step size. Jitter breaks resonance."""
        count, size = self.plan(position.shape[1], tuning, form)
        shares = uniform(position, generator, len(position), 1)
        return count, (shares + 0.5) * (shares / TIMID).clamp_max(1).square() * size

    def step(self, state: State, potential: Potential, tuning: Tuning, generator: Generator) -> tuple[State, Info]:
        count, step = self.schedule(state.position, tuning, potential.form, generator)
        momentum = normal(step, generator, *state.position.shape)
        start, position = state.value + kinetic(momentum), state.position
        wall = WALL_KICK + 2 * step * math.sqrt(position.shape[1])
        assert state.gradient is not None
        momentum = torch.addcmul(momentum, step, state.gradient, value=-0.5)
        for leap in range(count):
            position = torch.addcmul(position, step, momentum)
            value, gradient = potential.value_and_grad(position)
            if leap < count - 1:
                # A kick this hard would fling the chain away, so it is mirrored instead. The choice depends on the
                # position alone, which keeps the map reversible and volume-preserving.
                size = gradient.norm(dim=-1, keepdim=True)
                mirror = 2 * (momentum * gradient).sum(-1, keepdim=True) / size.square()
                momentum = torch.addcmul(momentum, torch.where(size * step > wall, mirror, step), gradient, value=-1)
        proposal, momentum = State(position, value, gradient), torch.addcmul(momentum, step, gradient, value=-0.5)
        error = proposal.value + kinetic(momentum) - start
        state, chance = metropolis(state, proposal, -error, generator)
        return state, Info(chance, (error > DIVERGENCE) & error.isfinite())

    def adapt(self, tuning: Tuning, info: Info, rate: float = 1.0) -> Tuning:
        adapted = super().adapt(tuning, info, rate)
        return Tuning(min(adapted.step, self.length), adapted.depth)


@dataclass(frozen=True)
class FittedHMC(HMC):
    """For draws that are kept, whose length warm-up fits. Particles need only to forget their start."""

    target_acceptance = 0.85  # above the optimum for means, since a steep tail then holds chains, which squares feel
    max_steps: int = 32

    def plan(self, dimension: int, tuning: Tuning, form: str) -> tuple[int, float]:
        """The step is the one that was tuned, whatever the length."""
        return min(max(round(self.length / tuning.step), 1), self.max_steps), tuning.step
