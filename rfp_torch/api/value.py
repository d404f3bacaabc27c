"""`value`: differentiate through a game."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, Unpack

import torch
from torch import Tensor

from samplers.core.clock import OutOfTime, until
from samplers.core.gradients import first_order_only, refusing_gradient
from samplers.core.tensors import needing_grad, own_autograd
from samplers.functions.batched import MEMORY, PROBE_POINTS, Batched, Probe
from samplers.functions.guard import CallGuard
from samplers.geometry.convex_set import ConvexSet

from ..games.game import PAYOFF, BareModule, Game, as_game, on_points
from ..games.payoffs import Bilinear, ImplicitMatrix
from ..games.placed import PlacedGame
from ..planning.goals import SaddlePoint
from ..planning.options import Options, SolveOptions, warned
from ..results.strategy import all_pairs
from ..running.pipeline import run

FEW_PAIRS = 32  # up to which batching saves less than finding it costs
RESERVED_SHARE = 0.1  # of `max_evaluations`, for the answer's pairs to be evaluated with their graph


def value(
    payoff: Callable[..., Any] | Game,
    X: ConvexSet | None = None,
    Y: ConvexSet | None = None,
    **options: Unpack[SolveOptions],
) -> Tensor:
    """The game's value as a float64 scalar whose gradient reaches the payoff's parameters. It takes `solve`'s options.

    By Danskin's theorem the gradient is that of the payoff with both strategies held fixed, pure or mixed. That needs
    a unique solution, and a payoff that is smooth in its parameters there; a second derivative raises.
    It also reaches the tensors that define a `Box`, `Ball` or `Ellipsoid`; through any other set's, `backward` raises.
    The result's `.solution` is the `Solution`, for the next call's `warm_start`.

        loss = value(network, X, Y, warm_start=last)
        loss.backward()
        last = loss.solution
    """
    started, game, checked = time.perf_counter(), as_game(payoff, X, Y), Options.of("value", options)
    if isinstance(game.X, BareModule) or isinstance(game.Y, BareModule):
        raise ValueError("value takes sets as players; for a module's weights, give Parameters(module)")
    if checked.threshold is not None:
        raise ValueError("value takes no threshold, which would stop short of the value; use solve")
    declared, guard = isinstance(game.payoff, Bilinear | ImplicitMatrix), CallGuard()
    live = cache(partial(_live_payoff, game, checked, guard))
    if not declared:
        with suppress(OutOfTime), until(checked.limits(started).deadline):
            last_call = live().cost.seconds()  # made now, so that its calls come out of the budgets
            if last_call < checked.seconds < math.inf:
                checked = replace(checked, max_seconds=checked.seconds - last_call)
        if most := checked.max_evaluations:
            checked = replace(checked, max_evaluations=max(int((1 - RESERVED_SHARE) * most) - guard.calls, 1))
    outcome = run(game, checked, SaddlePoint(may_train=False), started)
    solution = warned(outcome.solution, checked)
    x, y = solution.x_strategy, solution.y_strategy
    xs, ys = (strategy.points.reshape(len(strategy.weights), -1) for strategy in (x, y))
    xs, ys = game.X.tied_to_definition(xs), game.Y.tied_to_definition(ys)
    if declared:
        result: Any = game.payoff(x.weights @ xs, y.weights @ ys)
    else:
        function, known = live(), outcome.adapter
        if type(known) is Batched and known.probed > Probe.NONE and len(xs) * len(ys) > 1:
            function.batch_like(known)
        elif len(xs) * len(ys) > FEW_PAIRS:
            with own_autograd():
                function.probe(PlacedGame.of(game, checked.device).examples(PROBE_POINTS))
        pairs, weights = all_pairs(xs, ys), torch.outer(x.weights, y.weights).flatten()
        if function.defies_autograd or (known and known.defies_autograd):  # no graph could carry a set's gradient
            result = weights @ function.with_graph(pairs[0].detach(), pairs[1].detach())
            result = refusing_gradient(result, needing_grad(xs, ys), "a set, under a payoff with no gradient")
        else:
            result = weights @ function.with_graph(*pairs)
    result = first_order_only(result, "a game's value")
    result.solution = solution
    return result


def _live_payoff(game: Game, options: Options, guard: CallGuard) -> Batched:
    """Unlike a solve's own adapter, it calls the user's very module, so that gradients reach its parameters."""
    with own_autograd():
        placed, memory = PlacedGame.of(game, options.device), options.memory or MEMORY
        if lacking := next((space for space in placed.spaces if not space.can("inside")), None):
            raise ValueError(f"{lacking!r} has no membership test, so it needs a payoff declared as Bilinear")
        shapes = [space.shape for space in placed.spaces]
        return Batched(
            on_points(game), placed.examples(1), shapes, PAYOFF, memory=memory, live=True, lazy=True, guard=guard
        )
