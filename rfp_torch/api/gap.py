"""`gap`: how good is a pair that came from anywhere?"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from samplers.core.errors import check_count
from samplers.core.tensors import as_tensor, own_autograd, show
from samplers.functions.batched import revision_of
from samplers.geometry.convex_set import ConvexSet, admits, is_near, mend, scatter

from ..certificates.certify import measure
from ..certificates.empirical import audit, audit_effort
from ..certificates.graph import is_verified
from ..certificates.violations import NotConvexConcave
from ..certificates.watch import confirm, probe
from ..games.game import Game, as_game
from ..games.problem import Player, Problem
from ..games.structured import Unstored
from ..responses.response import bracket
from ..results.bounds import Bounds
from ..results.strategy import Strategy, all_pairs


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
        pair = _where_defined(problem, *pair)
        revision = None
        while revision != revision_of(problem.functions):  # a function that fell back had misled the bounds
            revision = revision_of(problem.functions)
            bounds = _convex_bounds(problem, *pair) or bracket(*audit(problem, pair[0], pair[1], effort))
        value, verified = problem.expected(*pair), is_verified(problem, pair[0], pair[1], bounds)
    lower, upper = min(bounds.lower, value), max(bounds.upper, value)
    return replace(bounds, lower=lower, upper=upper, notes=problem.notes, verified=verified)


def _convex_bounds(problem: Problem, x: Strategy, y: Strategy) -> Bounds | None:
    try:
        probe(problem)
        bounds = bracket(*measure(problem, x, y))
        return bounds if confirm(problem, x, y, bounds) else None
    except NotConvexConcave:
        return None


def _where_defined(problem: Problem, x: Strategy, y: Strategy) -> list[Strategy]:
    """Points of the boundary are moved just inside, where the payoff is sure to be defined, unless it jumps there."""
    if problem.bilinear:
        return [x, y]
    moved = [
        Strategy(
            torch.where(space.inside(own.points)[:, None], own.points, own.points.lerp(space.center, 1e-14)),
            own.weights,
        )
        for space, own in zip((player.space for player in problem.players), (x, y))
    ]
    if all(torch.equal(new.points, old.points) for new, old in zip(moved, (x, y))):
        return moved
    pair = []
    for player, own, near, other in zip(problem.players, (x, y), moved, moved[::-1]):
        rivals = torch.cat([other.points, scatter(problem.players[1 - player.index].space, 8, problem.generator)])
        there, beside = (problem.function.attempt(*player.ordered(*all_pairs(s.points, rivals))) for s in (own, near))
        jumps = there.isfinite().all() and (there - beside).abs().max() > 1e-4 * beside.abs().max() + problem.eps
        pair.append(own if jumps else near)
    return pair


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
    elif not admits(space, points).all():
        points = mend(space, points)
    return Strategy(points, (weights / weights.sum()).to(points))
