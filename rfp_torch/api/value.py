"""`value`: differentiate through a game."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from samplers.core.gradients import refusing_gradient
from samplers.core.tensors import needing_grad, own_autograd
from samplers.functions.batched import PROBE_POINTS
from samplers.geometry.convex_set import ConvexSet, following

from ..games.game import Game, as_game
from ..games.payoffs import Bilinear, ImplicitMatrix
from ..games.problem import Problem
from ..results.strategy import all_pairs
from .solve import solve

FEW_PAIRS = 32  # up to which batching saves less than finding it costs


def value(
    payoff: Callable[..., Any] | Game, X: ConvexSet | None = None, Y: ConvexSet | None = None, **options: Any
) -> Tensor:
    """The game's value as a float64 scalar whose gradient reaches the payoff's parameters. It takes `solve`'s options.

    By Danskin's theorem the gradient is that of the payoff with both strategies held fixed, pure or mixed. That needs
    a unique solution, and a payoff that is smooth in its parameters there; second derivatives are not the value's.
    It also reaches the tensors that define a `Box`, `Ball` or `Ellipsoid`; through any other set's, `backward` raises.
    The result's `.solution` is the `Solution`, for the next call's `warm_start`.

        loss = value(network, X, Y, warm_start=last)
        loss.backward()
        last = loss.solution
    """
    game = as_game(payoff, X, Y)
    solution = solve(game, **options)
    x, y = solution.x_strategy, solution.y_strategy
    xs, ys = (strategy.points.reshape(len(strategy.weights), -1) for strategy in (x, y))
    xs, ys = following(game.X, xs), following(game.Y, ys)
    if isinstance(game.payoff, Bilinear | ImplicitMatrix):
        result = game.payoff(x.weights @ xs, y.weights @ ys)
    else:
        with own_autograd():
            problem = Problem(game, 1.0, device=xs.device, memory=options.get("memory"), live=True)
            live = problem.adapter
            assert live
            live.study(problem.examples(PROBE_POINTS), frugal=len(xs) * len(ys) <= FEW_PAIRS)
        pairs, weights = all_pairs(xs, ys), torch.outer(x.weights, y.weights).flatten()
        if not live.differentiable:  # it has no graph to carry a set's gradient
            pairs = pairs[0].detach(), pairs[1].detach()
        result = weights @ live.with_graph(*pairs)
        if not live.differentiable:
            result = refusing_gradient(result, needing_grad(xs, ys), "a set, under a payoff with no gradient")
    result.solution = solution  # type: ignore[attr-defined]
    return result
