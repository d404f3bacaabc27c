"""Independent draws, where a closed form exists."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..densities.energy import Energy
from ..densities.potentials import Potential
from ..geometry.convex_set import ConvexSet
from .base import Info, Kernel, State, Tuning, metropolis


@dataclass(frozen=True)
class Exact(Kernel):
    """A linear energy on a box, or no energy on a simplex, ellipsoid or spectraplex.

    The draws pass a Metropolis test. It accepts all of them if the energy is linear, and keeps the target right if
    the energy only looked so.
    """

    name = "exact"
    uses_gradient = False

    def unfit(self, space: ConvexSet, energy: Energy) -> str | None:
        if (energy.zero and space.can("draw_uniform")) or (energy.affine and space.can("draw_tilted")):
            return None
        return "it needs a linear energy on a box, or no energy on a set with uniform draws in closed form"

    def form(self, space: ConvexSet, exact: bool) -> str:
        return "indicator"

    def step(self, state: State, potential: Potential, tuning: Tuning, generator: Generator) -> tuple[State, Info]:
        count, frame = len(state.position), potential.frame
        if potential.energy.zero:
            points = potential.space.draw_uniform(count, generator)
            slopes = torch.zeros_like(points)
        else:
            slopes = potential.beta * _slopes(potential.energy, potential.space, count)
            points = potential.space.draw_tilted(slopes, generator)
        position = frame.lower(points)
        proposal = State(position, potential.value(position))
        expected = (slopes * frame.offsets(position - state.position)).sum(-1)
        state, chance = metropolis(state, proposal, state.value - proposal.value + expected, generator)
        return state, Info(chance)


def _slopes(energy: Energy, space: ConvexSet, count: int) -> Tensor:
    center = space.center.expand(count, -1)
    if energy.differentiable:
        return energy.value_and_grad(center)[1]
    middle = energy(center)
    return (
        2 * torch.stack([energy(center + axis / 2) - middle for axis in space.basis], -1) @ space.basis_pseudoinverse.T
    )
