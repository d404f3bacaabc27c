"""Unbounded sets on which no method can bound the payoff: wider and wider boxes, until the answer has room in one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from samplers.geometry.convex_set import ConvexSet

from ..games.game import Game, on_points
from ..planning.options import Options, starts_of
from ..results.bounds import WITHIN_RADIUS
from ..results.solution import Solution
from ..results.status import Status
from ..results.strategy import Strategy

RADII = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6)
ROOMY = 0.5  # of the radius: an answer within this is not held back by it
NEARLY_SOLVED = 1e-6  # a relative gap on the whole set, that no bound on a box would improve
MEETS = "x meets the constraints that the multipliers price"
SOLVED = (Status.CONVERGED, Status.PRECISION_LIMIT)


@dataclass(frozen=True)
class Truncation:
    """The reduction of a game on unbounded sets to one on the boxes of a `radius` within them.

    If x `trains`, it is a module that needs no box, and starts from its own weights.
    """

    radius: float
    trains: bool = False

    def apply(self, game: Game, options: Options, spent: int) -> tuple[Game, Options]:
        """Return the game on the boxes, and the options for it once so many evaluations have been `spent`."""
        Y = game.Y.truncated_to(self.radius)
        boxed = (
            Game(game.payoff, game.X, Y) if self.trains else Game(on_points(game), game.X.truncated_to(self.radius), Y)
        )
        starts = zip((boxed.X, boxed.Y), starts_of(options.start, (game.X, game.Y)))
        fits = all(point is None or box.holds_to_tolerance(point[None], 0) for box, point in starts)
        return boxed, replace(
            options,
            checkpoint=None,
            warm_start=None,
            start=options.start if fits else None,
            max_evaluations=options.max_evaluations and max(options.max_evaluations - spent, 1),
            verify=False,
            threshold=None,  # bounds within a radius decide nothing
        )

    def invert(self, solution: Solution) -> Solution:
        """Return what a solution on the boxes says of the whole game."""
        notes = (*solution.notes, f"{WITHIN_RADIUS} {self.radius:g} on the unbounded coordinates")
        status = Status.RADIUS_LIMIT if solution.status in SOLVED else solution.status
        return replace(solution, status=status, verified=False, notes=notes, _run=None)


def may_gain_by_radii(game: Game, whole: Solution, options: Options) -> bool:
    """Say whether a run on unbounded sets has stalled, and not for a budget of the caller's."""
    is_unbounded = any(space.unbounded_coordinates is not None for space in (game.X, game.Y))
    stalled = whole.status == Status.ITERATION_LIMIT or (
        whole.status == Status.PRECISION_LIMIT and whole.gap == math.inf
    )
    limited = options.max_rounds or options.max_evaluations or whole.method == "population"
    return is_unbounded and stalled and not limited and not whole.gap < NEARLY_SOLVED * (1 + abs(whole.value))


def within_radii(
    solved: Callable[[Game, Options], Solution | None], game: Game, options: Options, whole: Solution | None
) -> Solution:
    """Solve on wider and wider boxes. `whole` is what a run on the whole sets found, if there was one."""
    spent, values, last = whole.evaluations if whole else 0, list[float](), None
    may_train = not whole and game.X.point_context() and not game.Y.point_context()
    for radius in RADII:
        reductions = [Truncation(radius, trains=True), Truncation(radius)][not may_train :]
        solution = next(filter(None, (solved(*each.apply(game, options, spent)) for each in reductions)))
        spent += solution.evaluations
        if last and solution.gap == math.inf:
            last = replace(last, status=Truncation(radius).invert(solution).status)  # the last box's bounds stand
            break
        last, values = Truncation(radius).invert(solution), [*values, solution.value]
        cramped = _is_cramped(game.X, solution.x_strategy, radius) or _is_cramped(game.Y, solution.y_strategy, radius)
        if not cramped or solution.status not in SOLVED:
            break
    assert last
    if may_train and not cramped and _meets_constraints(solution):
        return replace(solution, evaluations=spent, _run=None)
    trend = _trend(values, whole, options.eps) if len(values) == len(RADII) and cramped else ()
    return replace(last, evaluations=spent, notes=(*last.notes, *trend))


def _meets_constraints(solution: Solution) -> bool:
    """A local minimum that breaks no constraint has no worse case at any larger multipliers, so no radius limits it."""
    return solution.method == "local" and solution.status == Status.CONVERGED and MEETS in solution.notes


def _trend(values: Sequence[float], whole: Solution | None, eps: float) -> tuple[str, ...]:
    """Note a value that still moves at the widest box. It may stop doing so farther out, so it is not `unbounded`."""
    rises = np.diff(values[-3:])
    has_limit = whole and math.isfinite(whole.upper if rises[1] > 0 else whole.lower)
    if has_limit or not abs(rises[1]) > max(abs(rises[0]) / 2, 10 * eps):
        return ()
    cause = "rises with the radius: the constraints look infeasible" if rises[1] > 0 else "falls with the radius"
    return (f"the value still {cause}",)


def _is_cramped(space: ConvexSet, strategy: Strategy, radius: float) -> bool:
    free = space.unbounded_coordinates
    offsets = (strategy.points.reshape(len(strategy.weights), -1).cpu() - space.center).abs()
    return free is not None and bool(offsets[:, free].max() > ROOMY * radius)
