"""From a game and its options to a solution: make the problem, drive it, and see to sets that are unbounded."""

import itertools
import math
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from samplers.core.clock import OutOfTime, until
from samplers.core.tensors import own_autograd
from samplers.geometry.convex_set import ConvexSet, dresser_of, endless, is_near, within_radius

from ..certificates.verification import check_branchable, check_verifiable
from ..games.expected import ExpectedPayoff, scope_note
from ..games.game import Game, on_points
from ..games.landscape import landscape
from ..games.problem import Problem
from ..methods.base import Method
from ..methods.central import Central
from ..methods.exchange.local import Local
from ..methods.planning import plan, prepare, seeks_locally
from ..results.solution import Solution
from ..results.status import Status
from ..results.strategy import Strategy
from .concluding import unstarted
from .driver import Driver, Misled, last_moment, limit_of
from .options import Options, starts_of
from .run import Settings

RADII = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6)
ROOMY = 0.5  # of the radius: an answer within this is not held back by it


def launch(game: Game, options: Options) -> Solution:
    started = time.perf_counter()
    with own_autograd():
        if all(endless(space) is None for space in (game.X, game.Y)):
            return _driven(game, options, started)
        whole = None
        with suppress(_NeedsRadius):
            whole = _driven(game, options, started)
        if whole and whole.status not in (Status.ITERATION_LIMIT, Status.PRECISION_LIMIT):
            return whole
        limited = whole and (options.max_rounds or options.max_evaluations or whole.gap < 1e-6 * (1 + abs(whole.value)))
        return whole if whole and limited else _within_radii(game, options, started)


class _NeedsRadius(Exception):
    """No method can bound this payoff on the whole of an unbounded set."""


def _driven(game: Game, options: Options, started: float) -> Solution:
    settings = Settings(repr(options.method), repr(options.kernel), str(options.seed), options.pure)
    try:
        with until(math.inf if options.distributed else last_moment(started, options.seconds)):
            problem = Problem(
                game, options.eps, options.kernel, options.seed, options.device, options.memory, options.distributed,
                verify=options.verify, pure=options.pure, max_evaluations=options.max_evaluations or math.inf,
                compile=options.compile,
            )  # fmt: skip
            problem.start = starts_of(options.start, problem.spaces)
            for attempt in itertools.count():
                driver = Driver(problem, _planned(problem, options), settings, started, options)
                with suppress(Misled):
                    solution = driver.solve(options.warm_start, resume=not attempt)
                    break
                problem.seen = None
                problem.kept.clear()
    except OutOfTime as cause:
        name = getattr(options.method, "name", str(options.method))
        return unstarted(game, name, limit_of(cause), time.perf_counter() - started)
    problem.kept.clear()  # now, and not when the problem's cycles are collected
    solution = _annotated(problem, solution)
    driver.save(lambda: solution)
    return solution


def _planned(problem: Problem, options: Options) -> list[Method]:
    if not problem.endless:
        return plan(options.method, problem)
    if options.method in ("auto", "central") and problem.shown and not Central().unfit(problem):
        prepare(problem, Central())
        return [Central()]
    if options.verify:
        check_verifiable(problem)
        check_branchable(problem)
    if options.method == "auto" and endless(problem.spaces[1]) is None and seeks_locally(problem):
        return [Local()]
    raise _NeedsRadius


def _within_radii(game: Game, options: Options, started: float) -> Solution:
    """Wider and wider boxes, until the answer has room in one. Its bounds cover that box alone."""
    solutions: list[Solution] = []
    spent = 0
    for radius in RADII:
        boxes = [within_radius(space, radius) for space in (game.X, game.Y)]
        budget = options.max_evaluations and max(options.max_evaluations - spent, 1)
        fitting = (
            options.start
            if all(
                p is None or is_near(box, p[None], 0)
                for box, p in zip(boxes, starts_of(options.start, (game.X, game.Y)))
            )
            else None
        )
        each = replace(
            options,
            checkpoint=None,
            warm_start=None,
            start=fitting,
            max_evaluations=budget,
            verify=False,
            pure=options.pure or bool(dresser_of(game.X)),
        )
        solution = _driven(Game(on_points(game), *boxes), each, started)
        spent, covered = spent + solution.evaluations, radius
        if solutions and solution.gap == math.inf:
            covered, solution = radius / 10, replace(solutions[-1], status=solution.status)
            break
        solutions.append(solution)
        cramped = any(map(partial(_cramped, radius), (game.X, game.Y), (solution.x_strategy, solution.y_strategy)))
        if not cramped or solution.status not in (Status.CONVERGED, Status.PRECISION_LIMIT):
            break
    notes = [f"the bounds hold only within a radius of {covered:g} on the unbounded coordinates"]
    status = Status.RADIUS_LIMIT if solution.status in (Status.CONVERGED, Status.PRECISION_LIMIT) else solution.status
    rises = np.diff([each.value for each in solutions[-3:]])
    if len(solutions) == len(RADII) and cramped and abs(rises[1]) > max(abs(rises[0]) / 2, 10 * options.eps):
        cause = "rises with the radius: the constraints look infeasible" if rises[1] > 0 else "falls with the radius"
        status, notes = Status.UNBOUNDED, [*notes, f"the value {cause}"]
    return replace(
        solution, status=status, verified=False, evaluations=spent, notes=(*solution.notes, *notes), _run=None
    )


def _cramped(radius: float, space: ConvexSet, strategy: Strategy) -> bool:
    free = endless(space)
    offsets = (strategy.points.reshape(len(strategy.weights), -1).cpu() - space.center).abs()
    return free is not None and bool(offsets[:, free].max() > ROOMY * radius)


def _annotated(problem: Problem, solution: Solution) -> Solution:
    """With what only a plot or a note needs, as far as the budgets allow."""
    with suppress(OutOfTime), problem.until(problem.last_moment):
        if isinstance(problem.game.payoff, ExpectedPayoff) and on_points(problem.game) is problem.game.payoff:
            solution = replace(solution, notes=(*solution.notes, scope_note(problem.game.payoff, solution)))
        if not (problem.distributed or problem.frugal or problem.endless or problem.max_evaluations < math.inf):
            solution = replace(solution, _landscape=landscape(problem))
    return solution
