"""What a kernel is: immutable settings, with `init`, `step` and `adapt`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from ..core.tensors import uniform
from ..densities.energy import Energy
from ..densities.potentials import Potential
from ..geometry.convex_set import ConvexSet

DIVERGENCE = 1000.0  # an energy error that no stable trajectory has; Stan's threshold
STEP_RANGE = (1e-6, 1e3)  # in whitened units


@dataclass(frozen=True)
class State:
    """All chains: positions K × dimension, the potential there, and its gradient if the kernel uses one."""

    position: Tensor
    value: Tensor
    gradient: Tensor | None = None

    def where(self, taken: Tensor, other: State) -> State:
        """`other` for the chains in `taken`."""
        gradient = None
        if self.gradient is not None and other.gradient is not None:
            gradient = torch.where(taken[:, None], other.gradient, self.gradient)
        position = torch.where(taken[:, None], other.position, self.position)
        return State(position, torch.where(taken, other.value, self.value), gradient)


@dataclass(frozen=True)
class Tuning:
    """What a kernel carries from one target to the next, beside the frame."""

    step: float
    depth: int = 0  # the fixed budget (doublings, bounces) that lets a trajectory run without asking the host


@dataclass(frozen=True)
class Info:
    """One step, for each chain."""

    acceptance: Tensor
    divergent: Tensor | None = None
    depth: Tensor | None = None  # how much of the budget was needed; more than all of it, if it ran out


@dataclass(frozen=True)
class Kernel:
    """A Markov kernel: immutable settings with `step` and `adapt`, on all chains at once in whitened coordinates."""

    name: ClassVar[str]
    uses_gradient: ClassVar[bool] = True
    batched: ClassVar[bool] = True  # False for Pyro's, which move one chain at a time and cannot reflect
    target_acceptance: ClassVar[float] = 0.75

    def unfit(self, space: ConvexSet, energy: Energy) -> str | None:
        """Why the kernel cannot take this target."""
        if self.uses_gradient and not energy.differentiable:
            return "it needs gradients, and autograd gives none that agree with the function's values"
        return None

    def form(self, space: ConvexSet, exact: bool) -> str:
        """The best form of potential. Only `exact=False` allows the barrier's change of measure."""
        if exact and self.batched and space.creased and space.can("faces"):
            return "indicator"
        options = ("bijection",) if exact else ("barrier", "bijection")
        return next((form for form in options if space.can(form)), "indicator")

    def reflects(self, potential: Potential) -> bool:
        """Whether its flights bounce off this potential's faces."""
        return False

    def tuning(self, dimension: int) -> Tuning:
        return Tuning(0.5 * max(dimension, 1) ** -0.25)

    def init(self, position: Tensor, potential: Potential) -> State:
        if self.uses_gradient:
            return State(position, *potential.value_and_grad(position))
        return State(position, potential.value(position))

    def step(self, state: State, potential: Potential, tuning: Tuning, generator: Generator) -> tuple[State, Info]:
        raise NotImplementedError

    def adapt(self, tuning: Tuning, info: Info, rate: float = 1.0) -> Tuning:
        step = tuning.step * math.exp(rate * (float(info.acceptance.mean()) - self.target_acceptance))
        return replace(tuning, step=min(max(step, STEP_RANGE[0]), STEP_RANGE[1]))


def metropolis(state: State, proposal: State, log_ratio: Tensor, generator: Generator) -> tuple[State, Tensor]:
    """Accept or reject each chain's proposal; also the probabilities of acceptance."""
    chance = log_ratio.clamp_max(0).exp().nan_to_num(0)
    return state.where(uniform(chance, generator, len(chance)) < chance, proposal), chance
