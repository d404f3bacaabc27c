"""Let the particles' tangent planes propose a pair, which can be far better than their mean.

Near the answer, F(x′, y′) ≈ f(x′) + (x′ − x)'C(y′ − y) − g(y′), where f and g are the maxima of each player's planes
and C is the coupling. On polytopes the saddle point of that model is one LP. New planes close around it mend the
model, and a piecewise linear payoff is solved exactly in a few steps. The usual certificate judges the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samplers.geometry.linear import LinearSystem

from ...certificates.certify import is_linear, linear_response
from ...certificates.cutting import refined_bound
from ...certificates.planes import provable
from ...context import Context
from ...games.bilinear_program import solve_bilinear
from ...responses.local.base import inward
from ...responses.response import Response, gap_of
from ...responses.tangents import Planes
from .recentring import Cloud


@dataclass(frozen=True)
class _Settings:
    """The knobs of the polish."""

    steps: int = 14  # LPs in one try
    patience: int = 3  # steps that fail to halve the model's error, after which it gives up
    trust: float = 12.0  # standard deviations of the particles, around their mean
    largest: int = 400  # coordinates; past this the dense LP costs more than the rounds that it saves


SETTINGS = _Settings()


def can_polish(context: Context) -> bool:
    small = sum(player.space.size for player in context.players) <= SETTINGS.largest
    return small and all(provable(player) and player.space.can("inequalities") for player in context.players)


def polish(context: Context, clouds: Sequence[Cloud]) -> tuple[list[Tensor], list[Response]] | None:
    """A pair and its responses, if the model came to agree with the payoff."""
    pair, hints = [cloud.center for cloud in clouds], [cloud.points for cloud in clouds]
    radii = [SETTINGS.trust * cloud.points.std(0) for cloud in clouds]
    least, idle = np.inf, 0
    for _ in range(SETTINGS.steps):
        costs = context.costs(*pair)
        planes = [_distinct(Planes.at(cost, points).usable(), own) for cost, points, own in zip(costs, hints, pair)]
        try:
            proposal = _model_saddle(clouds, pair, planes, radii)
        except ValueError:  # HiGHS gave up; the rounds go on without it
            return None
        proposal = [inward(cost, point[None])[0] for cost, point in zip(costs, proposal)]
        errors = [float(cost(at[None]) - p.heights(at).max()) for cost, at, p in zip(costs, proposal, planes)]
        hints = [_around(cloud, at, p) for cloud, at, p in zip(clouds, proposal, planes)]
        pair, error = proposal, sum(errors)
        if error < context.eps / 2:
            costs = context.costs(*pair)
            responses = [
                linear_response(cost)
                if is_linear(cost)
                else refined_bound(cost, Planes.at(cost, points), context.eps / 4, 1)
                for cost, points in zip(costs, hints)
            ]
            error = gap_of(responses)
            if error <= context.eps:
                return pair, responses
            radii = [4 * radius for radius in radii]  # the model was right, so its region was too small
        least, idle = min(least, error), 0 if error < least / 2 else idle + 1
        if idle >= SETTINGS.patience:
            break
    return None


def _distinct(planes: Planes, anchor: Tensor) -> Planes:
    """One plane for each slope."""
    keys = planes.slopes @ torch.linspace(1, 2, planes.slopes.shape[1], dtype=anchor.dtype, device=anchor.device).log()
    order = (keys + planes.slopes[:, 0]).argsort()
    steps = planes.slopes[order].diff(dim=0).abs().amax(-1) > 1e-13 * planes.slopes.abs().max()
    return planes[torch.cat([order[:1], order[1:][steps]])]


def _around(cloud: Cloud, point: Tensor, planes: Planes) -> Tensor:
    """Where to take planes next: the point, the old planes that are highest there, and the cloud shrunk onto it."""
    count = 2 * cloud.white.shape[1] + 8
    highest = planes.points[planes.heights(point).argsort(descending=True)[: 2 * count]]
    generator = cloud.player.sampling.generator
    chosen = cloud.points[torch.randint(len(cloud.points), (count,), generator=generator, device=point.device)]
    shares = torch.logspace(-0.5, -4, count, dtype=point.dtype, device=point.device)[:, None]
    return torch.cat([point[None], highest, point.lerp(chosen, shares)])


def _model_saddle(
    clouds: Sequence[Cloud], pair: list[Tensor], planes: list[Planes], radii: list[Tensor]
) -> list[Tensor]:
    """Each player's variables are its step, in units of its radius, and the height of its planes' maximum."""
    players, (x, y) = [cloud.player for cloud in clouds], pair
    # Regress ∂F/∂y on x over the particles; exact when the coupling is bilinear.
    white = clouds[0].white - clouds[0].white.mean(0)
    slopes = players[0].oracle.evaluate(clouds[0].points, y[None], [1])[1][0].nan_to_num(0, 0, 0)
    coupling = torch.linalg.pinv(clouds[0].axes, rtol=1e-15) @ (white.T @ slopes) / len(white)
    radii = [torch.where(radius > 0, radius, 1.0) for radius in radii]
    unit = max(float((p.slopes * radius).abs().max()) for p, radius in zip(planes, radii)) or 1.0
    systems = []
    for player, own, p, radius in zip(players, pair, planes, radii):
        near = player.space.inequalities().zoomed(own.cpu().numpy(), radius.cpu().numpy())
        rises, heights = (p.slopes * radius / unit).cpu().numpy(), (p.heights(own) / unit).cpu().numpy()
        span = np.abs(rises).sum(-1).max(keepdims=True) + 1
        boxed = LinearSystem(near.A_ub, near.b_ub, near.A_eq, near.b_eq, near.lower.clip(-1, 0), near.upper.clip(0, 1))
        system = LinearSystem.product([boxed, LinearSystem.box(-span, span)])
        systems.append(system.with_rows(np.c_[rises, -np.ones(len(rises))], heights.max() - heights))
    A = np.pad((coupling * radii[0][:, None] * radii[1] / unit).cpu().numpy(), (0, 1))
    optima = solve_bilinear(A, np.eye(len(x) + 1)[-1], -np.eye(len(y) + 1)[-1], systems[0], systems[1])
    steps = [radius * torch.from_numpy(optimum.point[:-1]).to(radius) for radius, optimum in zip(radii, optima)]
    return [_inside(cloud, own + step) for cloud, own, step in zip(clouds, pair, steps)]


def _inside(cloud: Cloud, point: Tensor) -> Tensor:
    """The LP's point, back on the affine hull and drawn toward the particles just far enough to be inside."""
    space = cloud.player.space
    way = (point - cloud.center) @ space.basis_pseudoinverse @ space.basis
    tries = cloud.center + way * (1 - torch.logspace(-14, 0, 15, dtype=way.dtype, device=way.device))[:, None]
    return tries[space.inside(tries).int().argmax()]
