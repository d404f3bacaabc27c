"""Hit-and-run: Metropolis moves along lines. It needs only values and membership."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..core.tensors import identity, normal, uniform
from ..densities.potentials import Potential
from ..geometry.convex_set import ConvexSet
from .base import Info, Kernel, State, Tuning, metropolis

LEAST_MOVES = 3  # in one step, so that even one dimension forgets most of its start
# In whitened units. Directions that walls confine accept any reach, and would hide one that needs a short one.
MOST_REACH = 8.0


@dataclass(frozen=True)
class HitAndRun(Kernel):
    """One step is a sweep: a move along a random line for each dimension.

    Where the set has exact chords, a proposal is uniform on the part of the chord within reach, so none is wasted
    outside; with no energy the reach grows to span nearly every chord, as in the classical walk.
    """

    name = "hit_and_run"
    uses_gradient = False
    target_acceptance = 0.4

    def form(self, space: ConvexSet, exact: bool) -> str:
        return "indicator"

    def tuning(self, dimension: int) -> Tuning:
        return Tuning(3.0)

    def adapt(self, tuning: Tuning, info: Info, rate: float = 1.0) -> Tuning:
        return Tuning(min(super().adapt(tuning, info, rate).step, MOST_REACH))

    def plan(self, dimension: int, tuning: Tuning, form: str) -> tuple[int, float]:
        """The moves in a step, and their reach."""
        return max(dimension, LEAST_MOVES), tuning.step

    def directions(self, position: Tensor, moves: int, generator: Generator) -> Tensor:
        """moves × K × dimension, each of length 1."""
        directions = normal(position, generator, moves, *position.shape)
        return directions / directions.norm(dim=-1, keepdim=True)

    def step(self, state: State, potential: Potential, tuning: Tuning, generator: Generator) -> tuple[State, Info]:
        count, dimension = state.position.shape
        (moves, reach), chances = self.plan(dimension, tuning, potential.form), []
        shares = uniform(state.position, generator, moves, count)
        for direction, share in zip(self.directions(state.position, moves, generator), shares):
            correction: Tensor | float = 0.0
            if potential.space.can("chord"):
                low, high = potential.space.chord(
                    potential.frame.lift(state.position), potential.frame.offsets(direction)
                )
                near, far = low.clamp_min(-reach), high.clamp_max(reach)
                shift = near.lerp(far, share)
                back = (high - shift).clamp_max(reach) - (low - shift).clamp_min(-reach)
                correction = ((far - near) / back).log()
            else:
                shift = (share - 0.5) * (2 * reach)
            position = torch.addcmul(state.position, shift[:, None], direction)
            proposal = State(position, potential.value(position))
            state, chance = metropolis(state, proposal, state.value - proposal.value + correction, generator)
            chances.append(chance)
        return state, Info(torch.stack(chances).mean(0))


@dataclass(frozen=True)
class CoordinateHitAndRun(HitAndRun):
    """The same, along each axis of the rounded coordinates in turn."""

    name = "coordinate_hit_and_run"

    def directions(self, position: Tensor, moves: int, generator: Generator) -> Tensor:
        count, dimension = position.shape
        return identity(position, dimension).repeat(moves // dimension + 1, 1)[:moves, None].expand(-1, count, -1)
