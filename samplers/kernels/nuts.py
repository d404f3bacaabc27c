"""The no-U-turn sampler with multinomial selection, all chains as one tensor.

Every chain runs the same number of doublings, and one that has turned is masked, so the host is never asked.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..core.errors import check_count
from ..core.tensors import normal, uniform
from ..densities.potentials import Potential
from .base import DIVERGENCE, Info, Kernel, State, Tuning
from .integrators import kinetic, leapfrog

# One more doubling doubles the cost for all chains, so it must serve a good share of them.
DEEPEN_ABOVE = 0.5
SHORTEN_BELOW = 0.2  # the last doubling is dropped once it serves fewer
LEAST_LEGS = 3


@dataclass(frozen=True)
class NUTS(Kernel):
    """Settings for `kernel="nuts"`. A trajectory has at most 2^`max_depth` points, and reflects off flat faces."""

    name = "nuts"
    target_acceptance = 0.8
    max_depth: int = 8

    def __post_init__(self) -> None:
        check_count("max_depth", self.max_depth)

    def reflects(self, potential: Potential) -> bool:
        return _has_faces(potential)

    def plan(self, dimension: int, tuning: Tuning, form: str) -> tuple[int, float]:
        """The most doublings of a compiled step, which needs no budget, and the size of its leapfrog steps."""
        return self.max_depth, tuning.step

    def tuning(self, dimension: int) -> Tuning:
        return Tuning(super().tuning(dimension).step, min(3, self.max_depth))

    def step(self, state: State, potential: Potential, tuning: Tuning, generator: Generator) -> tuple[State, Info]:
        count = len(state.position)
        momentum = normal(state.position, generator, *state.position.shape)
        start = state.value + kinetic(momentum)
        # `near` is the end that grows next. Each chain swaps its ends when its direction flips.
        near, near_momentum, far, far_momentum = state, momentum, state, momentum
        total, log_weight = momentum, torch.zeros_like(start)
        step = torch.full_like(start, tuning.step)[:, None]
        alive, divergent = torch.ones_like(start, dtype=torch.bool), torch.zeros_like(start, dtype=torch.bool)
        accepted, visited, needed = torch.zeros_like(start), torch.zeros_like(start), torch.zeros_like(start)
        for depth in range(tuning.depth):
            flip = uniform(start, generator, count) < 0.5
            near, far = near.where(flip, far), far.where(flip, near)
            both = near_momentum, far_momentum
            near_momentum, far_momentum = (torch.where(flip[:, None], *pair) for pair in (both[::-1], both))
            step = torch.where(flip[:, None], -step, step)
            tree = _grow(near, near_momentum, potential, step, depth, start, generator)
            needed, divergent = needed + alive, divergent | (alive & tree.divergent)
            accepted, visited = accepted + alive * tree.accepted, visited + alive * tree.visited
            alive = alive & tree.valid
            taken = alive & (uniform(start, generator, count).log() < tree.log_weight - log_weight)
            state, log_weight = state.where(taken, tree.choice), torch.logaddexp(log_weight, tree.log_weight)
            near, near_momentum, total = tree.end, tree.momentum, total + tree.total
            alive = alive & ~_turned(total, near_momentum, far_momentum)
        return state, Info(accepted / visited, divergent, needed + alive)

    def adapt(self, tuning: Tuning, info: Info, rate: float = 1.0) -> Tuning:
        assert info.depth is not None
        depth = tuning.depth
        if (info.depth > depth).double().mean() > DEEPEN_ABOVE:
            depth += 1
        elif (info.depth >= depth).double().mean() < SHORTEN_BELOW:
            depth -= 1
        return Tuning(super().adapt(tuning, info, rate).step, min(max(depth, 2), self.max_depth))


@dataclass(frozen=True)
class _Tree:
    """A subtree of each chain's trajectory: its far end, and its multinomial choice among its states."""

    end: State
    momentum: Tensor
    total: Tensor  # of the momenta
    choice: State
    log_weight: Tensor
    valid: Tensor
    divergent: Tensor
    accepted: Tensor
    visited: Tensor  # leaves up to the first that ended the tree


def _has_faces(potential: Potential) -> bool:
    return potential.form == "indicator" and potential.space.can("faces")


def _turned(total: Tensor, first: Tensor, last: Tensor) -> Tensor:
    between = total - (first + last) / 2
    return torch.minimum((between * first).sum(-1), (between * last).sum(-1)) <= 0


def _grow(
    end: State, momentum: Tensor, potential: Potential, step: Tensor, depth: int, start: Tensor, generator: Generator
) -> _Tree:
    """2^depth leapfrog steps, checking every balanced subtree for a U-turn as it completes."""
    choice, total = end, torch.zeros_like(momentum)
    log_weight, accepted, visited = torch.full_like(start, -torch.inf), torch.zeros_like(start), torch.zeros_like(start)
    valid, divergent = torch.ones_like(start, dtype=torch.bool), torch.zeros_like(start, dtype=torch.bool)
    opened: dict[int, tuple[Tensor, Tensor]] = {}  # for each height: its first momentum, and the total before it
    # A step that runs out of bounces ends the tree, so the step size settles where the budget is enough.
    budget = LEAST_LEGS + momentum.shape[1] // 4 if _has_faces(potential) else 0
    for leaf in range(2**depth):
        end, momentum, legs = leapfrog(end, momentum, potential, step, budget)
        error = (end.value + kinetic(momentum) - start).nan_to_num(torch.inf, torch.inf, -torch.inf)
        error = error if legs is None else torch.where(legs > budget, torch.inf, error)
        divergent = divergent | (valid & (error > DIVERGENCE) & error.isfinite())
        accepted, visited = accepted + valid * (-error).clamp_max(0).exp(), visited + valid
        valid = valid & (error <= DIVERGENCE)
        log_weight = torch.logaddexp(log_weight, -error)
        choice = choice.where(uniform(start, generator, len(start)).log() < -error - log_weight, end)
        before, total = total, total + momentum
        for height in range(1, depth + 1):
            if leaf % 2**height == 0:
                opened[height] = momentum, before
            elif (leaf + 1) % 2**height == 0:
                valid = valid & ~_turned(total - opened[height][1], opened[height][0], momentum)
    return _Tree(end, momentum, total, choice, log_weight, valid, divergent, accepted, visited)
