"""Unbounded sets on which no method can bound the payoff: wider and wider boxes, until the answer has room in one."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from samplers.core.tensors import make_generator
from samplers.densities.convexity import MARGIN
from samplers.geometry.convex_set import ConvexSet

from ..context import Context
from ..games.game import Game, on_points
from ..planning.options import Options, starts_of
from ..planning.planner import NeedsRadius
from ..results.bounds import BROKEN, WITHIN_RADIUS
from ..results.solution import Solution
from ..results.status import Status
from ..results.strategy import Strategy

RADII = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6)
ROOMY = 0.5  # of the radius: an answer within this is not held back by it
NOTE_EVALUATIONS = 2  # that `broken_constraints` takes
MOST_NAMED = 5  # broken constraints, in the note on them
NEARLY_SOLVED = 1e-6  # a relative gap on the whole set, that no bound on a box would improve
SOLVED = (Status.CONVERGED, Status.PRECISION_LIMIT)


def may_gain_by_radii(whole: Solution, options: Options) -> bool:
    """Whether the run on the whole sets stalled, and not for a budget of the caller's."""
    stalled = whole.status == Status.ITERATION_LIMIT or (
        whole.status == Status.PRECISION_LIMIT and whole.gap == math.inf
    )
    limited = options.max_rounds or options.max_evaluations
    return stalled and not limited and not whole.gap < NEARLY_SOLVED * (1 + abs(whole.value))


def within_radii(
    solved: Callable[[Game, Options], Solution], game: Game, options: Options, whole: Solution | None
) -> Solution:
    """The bounds cover only the last box. `whole` is what a run on the whole sets found, if there was one."""
    spent = whole.evaluations if whole else 0
    solutions: list[Solution] = []
    for radius in RADII:
        solution = _solved_within(solved, game, options, radius, spent, trains=whole is None)
        spent, covered = spent + solution.evaluations, radius
        if solutions and solution.gap == math.inf:
            covered, solution = RADII[len(solutions) - 1], replace(solutions[-1], status=solution.status)
            break
        solutions.append(solution)
        cramped = _is_cramped(game.X, solution.x_strategy, radius) or _is_cramped(game.Y, solution.y_strategy, radius)
        if not cramped or solution.status not in SOLVED:
            break
    notes = [*solution.notes, f"{WITHIN_RADIUS} {covered:g} on the unbounded coordinates"]
    status = Status.RADIUS_LIMIT if solution.status in SOLVED else solution.status
    rises = np.diff([each.value for each in solutions[-3:]])
    has_limit = whole and len(rises) and math.isfinite(whole.upper if rises[-1] > 0 else whole.lower)
    if (
        len(solutions) == len(RADII)
        and cramped
        and not has_limit
        and abs(rises[1]) > max(abs(rises[0]) / 2, 10 * options.eps)
    ):
        cause = "rises with the radius: the constraints look infeasible" if rises[1] > 0 else "falls with the radius"
        notes.append(f"the value still {cause}")  # which it may stop doing farther out, so it is not `unbounded`
    return replace(solution, status=status, verified=False, evaluations=spent, notes=tuple(notes), _run=None)


def _solved_within(
    solved: Callable[[Game, Options], Solution], game: Game, options: Options, radius: float, spent: int, trains: bool
) -> Solution:
    """A module that `trains` needs no box, and must start from its own weights."""
    if trains and game.X.point_context() and not game.Y.point_context():
        boxed = Game(game.payoff, game.X, game.Y.truncated_to(radius))
        with suppress(NeedsRadius):
            return solved(boxed, _options_within(boxed, game, options, spent))
    boxed = Game(on_points(game), game.X.truncated_to(radius), game.Y.truncated_to(radius))
    return solved(boxed, _options_within(boxed, game, options, spent))


def _options_within(boxed: Game, game: Game, options: Options, spent: int) -> Options:
    starts = zip((boxed.X, boxed.Y), starts_of(options.start, (game.X, game.Y)))
    fits = all(point is None or box.holds_to_tolerance(point[None], 0) for box, point in starts)
    return replace(
        options,
        checkpoint=None,
        warm_start=None,
        start=options.start if fits else None,
        max_evaluations=options.max_evaluations and max(options.max_evaluations - spent, 1),
        verify=False,
        threshold=None,  # bounds within a radius decide nothing
    )


def _is_cramped(space: ConvexSet, strategy: Strategy, radius: float) -> bool:
    free = space.unbounded_coordinates
    offsets = (strategy.points.reshape(len(strategy.weights), -1).cpu() - space.center).abs()
    return free is not None and bool(offsets[:, free].max() > ROOMY * radius)


def broken_constraints(context: Context, given: ConvexSet, solution: Solution) -> list[str]:
    """A note that names them. A multiplier is an unbounded coordinate of y, whose constant slope is the excess."""
    free, box = given.unbounded_coordinates, context.game.spaces[1]
    if free is None or not context.structure.differentiable or len(solution.x_strategy.weights) > 1:
        return []
    x, y = (point.reshape(1, -1).to(box.center) for point in (solution.x, box.center))
    free, elsewhere = free.to(y.device), box.spread_points(1, make_generator(0, y.device))
    slopes, other = context.oracle.evaluate(x, torch.cat([y, torch.where(free, elsewhere, y)]), [1])[1][0]
    noise = MARGIN * context.oracle.noise(slopes)
    has_floor = y[0] > given.center.to(y)  # the box of an orthant lies to one side
    excess = torch.where(free & ((slopes - other).abs() <= noise), torch.where(has_floor, slopes, slopes.abs()), 0)
    count = int((excess > max(noise, context.eps / RADII[0])).sum())
    named = (f"that of y[{at}] by {excess[at]:.3g}" for at in excess.argsort(descending=True)[: min(count, MOST_NAMED)])
    return [f"{BROKEN} {', '.join(named)}"] if count else []
