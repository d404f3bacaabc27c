"""Check the end of the path, and tie it to the payoff's tensors.

At the solution G(z, θ) = 0, so by the implicit function theorem dz = −K⁻¹ (∂G/∂θ) dθ. The backward pass is one more
solve with K's factors, and then autograd's own pass through G.
"""

from typing import Any

import torch
from torch import Tensor

from samplers.core.errors import PayoffError
from samplers.core.gradients import first_order_only
from samplers.core.tensors import make_generator, normal

from .games import Games, Stage
from .path import Linearisation

MOST_SENSITIVITY = 1e-4  # of 1/μ: where only the barrier holds an answer in place, it is nearer 0.1
REPLIES = 16  # random ones, for each player
ALLOWED = 1e-6  # of the payoff's scale, by which one may seem to beat the answer


def check_unique(games: Games, end: Linearisation) -> None:
    """By how far a random force moves the answer, which stays finite as μ falls only if the answer is unique."""
    force = normal(end.gradient, make_generator(0, end.gradient.device), 1, len(games.signs)).expand(games.count, -1)
    moves = end.solve(force)
    sensitivity = end.solve(moves / moves.norm(dim=1, keepdim=True)).norm(dim=1)  # a step of the power method
    if (is_loose := ~(sensitivity * games.scales * end.stage.progress < MOST_SENSITIVITY)).any():
        raise PayoffError(
            f"the saddle point{games.which(is_loose)} is not unique, or is unbounded, so it has no gradient. "
            "Give `beta`, or add a strictly convex term for each player, such as an entropy; rfp.value needs neither"
        )


@torch.no_grad()
def check_replies(games: Games, pairs: Tensor, stage: Stage, seed: int) -> None:
    """Curvature has been seen only along the path, so hold the answer to replies from all over the sets."""
    others, own = games.spread(REPLIES, seed), pairs[:, None].expand(-1, REPLIES, -1)
    is_x = torch.arange(pairs.shape[1], device=pairs.device) < games.sizes[0]
    tried = torch.cat([own[:, :1], others.where(is_x, own), own.where(is_x, others)], 1)
    values = games.payoffs(tried)
    if stage.floor:
        values = values + stage.floor * games.barriers(tried, stage) @ pairs.new_tensor([1, -1])
    gains = torch.cat([values[:, :1] - values[:, 1 : REPLIES + 1], values[:, REPLIES + 1 :] - values[:, :1]], 1)
    allowed = ALLOWED * games.scales + 1e-12 * values[:, 0].abs()
    if (is_beaten := gains.amax(1) > allowed).any():
        raise PayoffError(
            f"a reply beats the stationary point{games.which(is_beaten)}, so the payoff is not convex-concave, or "
            "autograd does not follow all of it. Its answer may be mixed; use rfp.solve or rfp.value"
        )


def tied(games: Games, end: Linearisation, step: Tensor) -> Tensor:
    """The solutions, with their gradients. A set that is defined by tensors carries its points along."""

    def carried(pairs: Tensor) -> Tensor:
        return games.by_sets(lambda space, points: space.tied_to_definition(points), pairs)

    if not games.payoffs(here := carried(end.pairs)[:, None]).requires_grad and not here.requires_grad:
        return games.moved(end.pairs, step)
    zeros = torch.zeros_like(step, requires_grad=True)
    total = games.payoffs(carried(games.moved(end.pairs, zeros))[:, None], end.stage.progress).sum()
    (residual,) = torch.autograd.grad(total + 0 * zeros.sum(), zeros, create_graph=True)
    return first_order_only(carried(games.moved(end.pairs, step + _Response.apply(residual, end))), "an equilibrium")


class _Response(torch.autograd.Function):
    """Zero, with the gradient of −K⁻¹ G. K is symmetric."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, end: Linearisation) -> Tensor:
        ctx.end = end
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None]:
        return -ctx.end.solve(weights[0]), None
