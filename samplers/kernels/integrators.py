"""The leapfrog step, flying free or bouncing off a polytope's faces. Both are reversible and preserve volume."""

import torch
from torch import Tensor

from ..densities.potentials import Potential
from ..geometry.faces import Faces
from .base import State


def kinetic(momentum: Tensor) -> Tensor:
    return momentum.square().sum(-1) / 2


def leapfrog(
    state: State, momentum: Tensor, potential: Potential, step: Tensor, budget: int = 0
) -> tuple[State, Tensor, Tensor | None]:
    """With a `budget` of straight legs, it bounces. The last result counts the legs: budget + 1 if they ran out."""
    assert state.gradient is not None
    momentum, legs = torch.addcmul(momentum, step, state.gradient, value=-0.5), None
    if budget:
        position, velocity, legs = _fly(state.position, momentum * step.sign(), step.abs(), potential.faces, budget)
        momentum = velocity * step.sign()
    else:
        position = torch.addcmul(state.position, step, momentum)
    value, gradient = potential.value_and_grad(position)
    return State(position, value, gradient), torch.addcmul(momentum, step, gradient, value=-0.5), legs


def _fly(
    position: Tensor, velocity: Tensor, duration: Tensor, faces: Faces, budget: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Move in straight legs, mirroring at each wall.

    Only the slacks and their rates are followed. Each bounce's kick is recorded, and all are applied at the end.
    """
    tiny = torch.finfo(position.dtype).tiny ** 0.5
    slack = torch.addmm(faces.b, position, faces.A.T, alpha=-1).clamp_min_(tiny)
    rate, left, bounces = velocity @ faces.A.T, duration, []
    for _ in range(budget):
        urgency, wall = (rate / slack).max(-1, keepdim=True)
        time = torch.minimum(urgency.clamp_min_(tiny).reciprocal_(), left)
        slack.addcmul_(time, rate, value=-1).clamp_min_(tiny)
        left = left - time
        kick = rate.gather(1, wall).mul_(left.sign())
        rate.addcmul_(kick, faces.cosines(wall[:, 0]), value=-2)
        bounces.append((wall, kick, left))
    struck, kicks, lefts = (torch.cat(column, 1) for column in zip(*bounces))
    turn, shift = (torch.zeros_like(rate).scatter_add_(1, struck, sizes) @ faces.A for sizes in (kicks, kicks * lefts))
    return position + duration * velocity - 2 * shift, velocity - 2 * turn, 1 + lefts.sign().sum(-1)
