"""Bring chains down to where the density is, by Rprop (Riedmiller and Braun, 1993).

HMC would turn their height into speed, and fling them far up the flat tails of a bijection. A coordinate stops once its
gradient is usual for its curvature, so no chain goes on to the mode, which may lie in the neck of a funnel.
"""

import torch
from torch import Generator, Tensor

from ..core.clock import tick
from ..core.tensors import normal
from ..densities.potentials import Potential

MOST_STEPS = 150
FIRST_STEP = 0.3
GROWTH = 1.4  # of a coordinate's step while its gradient keeps its sign
CUT = 0.5  # when the sign turns
USUAL = 2.0  # |gradient| / √curvature, which for a Gaussian is the distance from the mean in standard deviations
PROBES = 4  # random moves for each chain, whose changes of gradient show the curvatures
PROBE = 1e-2  # their length
LARGEST_SCALE = 3.0  # that so local a curvature is trusted to give


def descended(potential: Potential, position: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """The new positions, and a scale for each coordinate from the curvature there."""
    steps, last = torch.full_like(position, FIRST_STEP), torch.zeros_like(position)
    gradient = potential.value_and_grad(position)[1]
    for _ in range(MOST_STEPS):
        tick()
        curvature = _curvature(potential, position, gradient, generator).clamp_min(LARGEST_SCALE**-2)
        signs = torch.where(gradient.square() > USUAL**2 * curvature, gradient.sign(), 0)
        if not signs.any():
            break
        steps = steps * torch.where(signs * last > 0, GROWTH, torch.where(signs * last < 0, CUT, 1))
        values, gradients = potential.value_and_grad(position - signs * steps)
        is_finite = values.isfinite()[:, None]
        position, gradient = position - is_finite * signs * steps, torch.where(is_finite, gradients, gradient)
        steps, last = torch.where(is_finite, steps, CUT * steps), torch.where(signs != 0, signs, last)
    return position, curvature.mean(0).rsqrt()


def _curvature(potential: Potential, position: Tensor, gradient: Tensor, generator: Generator) -> Tensor:
    """For each chain, about the length of each row of the Hessian."""
    moves = PROBE * normal(position, generator, PROBES, *position.shape).sign()
    changes = potential.value_and_grad((position + moves).flatten(0, 1))[1].reshape(moves.shape) - gradient
    return changes.square().mean(0).sqrt() / PROBE
