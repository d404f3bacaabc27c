"""`gap`: how good is a pair that came from anywhere?"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from samplers.core.errors import check_count
from samplers.core.tensors import as_tensor, own_autograd, show
from samplers.geometry.convex_set import ConvexSet, is_near

from ..certificates.certify import certify, respond
from ..certificates.empirical import audit, audit_effort
from ..certificates.violations import NotConvexConcave
from ..certificates.watch import confirm, probe
from ..games.game import Game, as_game
from ..games.problem import Player, Problem
from ..games.structured import Unstored
from ..responses.response import bracket
from ..results.bounds import Bounds
from ..results.strategy import Strategy


def gap(
    payoff: Callable[..., Any] | Game,
    X: Any = None,
    Y: Any = None,
    x: Any = None,
    y: Any = None,
    *,
    eps: float = 1e-6,
    chains: int | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
) -> Bounds:
    """Bound the gap of x and y, each a point in its set's shape or a mixed `Strategy`. `gap(game, x, y)` works too.

    For a convex-concave payoff the bounds are proved or statistical, and overstate the gap by at most about a quarter
    of it or of `eps`. Otherwise they are empirical, from a search with `chains` chains for each player.

        gap(lambda x, y: x @ y, Box([-1], [1]), Box([-1], [1]), [0.5], [0.0]).gap   # 0.5
    """
    if isinstance(payoff, Game) and x is None and y is None and not isinstance(X, ConvexSet):
        X, Y, x, y = None, None, X, Y
    with own_autograd():
        problem = Problem(as_game(payoff, X, Y), eps, seed=seed, device=device)
        if isinstance(problem.function, Unstored):
            raise ValueError("gap would read the whole of an ImplicitMatrix; use the bounds that solve returns")
        effort = audit_effort(problem, None if chains is None else check_count("chains", chains, 4))
        pair = [_strategy(name, player, given) for name, player, given in zip("xy", problem.players, (x, y))]
        bounds = _convex_bounds(problem, *pair)
        if bounds is None:
            bounds = bracket(*audit(problem, pair[0], pair[1], effort))
        value = problem.expected(*pair)
    return replace(bounds, lower=min(bounds.lower, value), upper=max(bounds.upper, value))


def _convex_bounds(problem: Problem, x: Strategy, y: Strategy) -> Bounds | None:
    try:
        probe(problem)
        if len(x.weights) == len(y.weights) == 1:
            responses = certify(problem, x.points[0], y.points[0], thorough=True)
        else:  # a mixture of convex costs is convex
            responses = [
                respond(player.cost(other), own.points, problem.eps / 8)
                for player, own, other in zip(problem.players, (x, y), (y, x))
            ]
        bounds = bracket(*responses)
        return bounds if confirm(problem, x, y, bounds) else None
    except NotConvexConcave:
        return None


def _strategy(name: str, player: Player, given: Any) -> Strategy:
    space = player.space
    if given is None:
        raise ValueError(f"{name} is missing: call gap(payoff, X, Y, x, y)")
    mixed = isinstance(given, Strategy)
    original = given.points if mixed else given
    points = as_tensor(name, original)
    weights = as_tensor("weights", given.weights if mixed else [1.0])
    if points.shape[mixed:] != space.shape:
        raise ValueError(
            f"{name} has shape {tuple(points.shape[mixed:])}, but its set has points of shape {space.shape}"
        )
    if (weights < 0).any() or abs(float(weights.sum()) - 1) > 1e-5:
        raise ValueError(f"the weights of {name} must be non-negative and sum to 1")
    points = points.reshape(len(weights), -1).to(player.problem.device)
    # People hand over float32 results and rounded figures, so the test is looser than `contains`.
    inside = is_near(space, points, 1e-6)
    if not inside.all():
        raise ValueError(f"{name} = {show(points[~inside][0])} is outside its set; project it onto the set first")
    if space.can("project"):
        points = space.project(points)
    if not player.problem.bilinear:  # the payoff may be undefined on the boundary itself
        points = torch.where(space.inside(points)[:, None], points, points.lerp(space.center, 1e-14))
    return Strategy(points, (weights / weights.sum()).to(points))
