"""`gap`: how good is a pair that came from anywhere?"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from samplers.core.clock import until
from samplers.core.errors import check_count, check_positive
from samplers.core.tensors import as_tensor, own_autograd, show
from samplers.functions.batched import revision_of
from samplers.geometry.convex_set import ConvexSet, admits, is_near, mend, scatter

from ..certificates.certify import measure
from ..certificates.empirical import audit, audit_effort
from ..certificates.graph import graph_holds, graph_response, is_verified, path_fault
from ..certificates.verification import check_verifiable, verified_responses
from ..certificates.violations import NotConvexConcave
from ..certificates.watch import confirm, probe
from ..games.game import Game, as_game
from ..games.players import Player
from ..games.problem import Problem
from ..games.structured import Unstored
from ..responses.response import bracket
from ..responses.search import Effort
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
    verify: bool = False,
    max_seconds: float | None = None,
    memory: float | None = None,
) -> Bounds:
    """Bound the gap of x and y, each a point in its set's shape or a mixed `Strategy`. `gap(game, x, y)` works too.

    For a convex-concave payoff the bounds are proved or statistical, and overstate the gap by at most about a quarter
    of it or of `eps`. Otherwise they are empirical, from a search with `chains` chains for each player.
    With `verify` they are verified, to within `eps` or as far as branch and bound gets in `max_seconds`.

        gap(lambda x, y: x @ y, Box([-1], [1]), Box([-1], [1]), [0.5], [0.0]).gap   # 0.5
    """
    if isinstance(payoff, Game) and x is None and y is None and not isinstance(X, ConvexSet):
        X, Y, x, y = None, None, X, Y
    deadline = time.perf_counter() + (math.inf if max_seconds is None else check_positive("max_seconds", max_seconds))
    with own_autograd():
        problem = Problem(as_game(payoff, X, Y), eps, seed=seed, device=device, memory=memory, verify=verify)
        if isinstance(problem.function, Unstored):
            raise ValueError("gap would read the whole of an ImplicitMatrix; use the bounds that solve returns")
        effort = audit_effort(problem, None if chains is None else check_count("chains", chains, 4))
        pair = [_strategy(name, player, given) for name, player, given in zip("xy", problem.players, (x, y))]
        pair = _where_defined(problem, *pair)
        revision = None
        while revision != revision_of(problem.functions):  # a function that fell back had misled the bounds
            revision = revision_of(problem.functions)
            bounds = _bounds(problem, pair[0], pair[1], effort, deadline)
        value, verified = problem.expected(*pair), is_verified(problem, pair[0], pair[1], bounds)
    lower, upper = min(bounds.lower, value), max(bounds.upper, value)
    return replace(bounds, lower=lower, upper=upper, notes=problem.notes, verified=verified)


def _bounds(problem: Problem, x: Strategy, y: Strategy, effort: Effort, deadline: float) -> Bounds:
    if problem.endless:
        return _whole_bounds(problem, x, y)
    if not problem.verify:
        return _convex_bounds(problem, x, y) or bracket(*audit(problem, x, y, effort))
    check_verifiable(problem)
    bounds = _convex_bounds(problem, x, y) if problem.shown else None
    if bounds and is_verified(problem, x, y, bounds):
        return bounds
    problem.study()
    with until(deadline):
        responses = verified_responses(problem, x, y, ())
    graph_holds(problem, x, y)
    return bracket(*responses)


def _whole_bounds(problem: Problem, x: Strategy, y: Strategy) -> Bounds:
    """Infinite on a side where the best response runs off, or cannot be bounded."""
    if not problem.shown or path_fault(problem) or len(x.weights) * len(y.weights) > 1:
        raise ValueError(
            "on an unbounded set, gap needs two points and a payoff that is read to be convex-concave; use a Box"
        )
    return bracket(*(graph_response(problem, x.points[0], y.points[0], index) for index in (0, 1)))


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
