"""The one way from arguments to a verdict, which every entry point takes:

game → analyse → plan → rounds of a method → verdict → Solution
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch

from samplers.compiled.compiler import Compiler
from samplers.core.clock import OutOfTime, until
from samplers.core.tensors import draw_seed, make_generator, own_autograd
from samplers.functions.batched import MEMORY, Batched
from samplers.functions.guard import CallGuard
from samplers.geometry.convex_set import ConvexSet

from ..analysis.analyse import analyse
from ..analysis.structure import Refuted
from ..context import Context
from ..games.expected import ExpectedPayoff, scope_note
from ..games.game import Game
from ..games.placed import PlacedGame
from ..oracles.budget import Budget, Limits
from ..oracles.oracle import Oracle
from ..oracles.ranks import ONE_RANK, Ranks
from ..oracles.sampling import Sampling
from ..planning.goals import Goal, OneDesign, SaddlePoint
from ..planning.inquiry import inquiry_for
from ..planning.options import Options, starts_of
from ..planning.planner import NeedsRadius, plan
from ..results.solution import Solution
from ..results.strategy import Strategy, all_pairs
from .concluding import limit_of, unstarted
from .driver import Driver
from .landscape import landscape
from .radii import NOTE_EVALUATIONS, broken_constraints, may_gain_by_radii, within_radii
from .resuming import begin

LOADING_SHARE = 1e-5  # of the payoff, that rounding its weights may move it by unremarked, as float32 itself does
COARSE_EPS = 1e-4  # from which a heavy model is left in float32


@dataclass(frozen=True)
class Outcome:
    """A solution, with the last method's state and the adapter that called the payoff, where there were any."""

    solution: Solution
    state: Any = None
    adapter: Batched | None = None


def run(game: Game, options: Options, goal: Goal, started: float | None = None) -> Outcome:
    """The budgets count from `started`, a reading of `time.perf_counter`; by default, from now."""
    started = time.perf_counter() if started is None else started
    is_unbounded = any(space.unbounded_coordinates is not None for space in (game.X, game.Y))
    with own_autograd():
        unboxed = None
        with suppress(NeedsRadius):
            whole = _on_given_sets(game, options, goal, started)
            solves = isinstance(goal, SaddlePoint | OneDesign)
            if not (is_unbounded and solves and may_gain_by_radii(whole.solution, options)):
                return whole
            unboxed = whole.solution
        boxed_goal = OneDesign() if game.X.point_context() else goal  # a module's weights are never mixed

        def solved(boxed: Game, own_options: Options) -> Solution:
            return _on_given_sets(boxed, own_options, boxed_goal, started, game.Y).solution

        return Outcome(within_radii(solved, game, options, unboxed))


def _on_given_sets(
    game: Game, options: Options, goal: Goal, started: float, whole_Y: ConvexSet | None = None
) -> Outcome:
    """`whole_Y` is the caller's, if the game has only a box of it."""
    limits = options.limits(started)
    accepts_random = options.named_method and options.named_method.tests_by_secants and not options.verify
    guard = CallGuard(
        limits.evaluations,
        coarse=options.eps >= COARSE_EPS and not options.verify,
        random_seed=draw_seed(make_generator(options.seed, torch.device("cpu"))) if accepts_random else None,
    )
    try:
        with until(math.inf if options.distributed else limits.last_moment):
            placed = PlacedGame.of(game, options.device, is_truncated=whole_Y is not None)
            ranks = Ranks.joined(placed.device) if options.distributed else ONE_RANK
            sampling = _sampling(placed, options, ranks)
            oracle = Oracle(placed, Budget(limits, ranks, guard), ranks, options.memory or MEMORY)
            with oracle.budget.keeping(0 if whole_Y is None else NOTE_EVALUATIONS):
                driver, solution = _until_unrefuted(oracle, sampling, options, goal)
    except OutOfTime as cause:
        return Outcome(_unstarted(game, options, limits, guard, cause))
    if isinstance(goal, SaddlePoint | OneDesign):
        solution = _annotated(driver.context, solution, whole_Y)
        driver.save(lambda: solution)
    return Outcome(solution, driver.run.state, oracle.adapter)


def _until_unrefuted(oracle: Oracle, sampling: Sampling, options: Options, goal: Goal) -> tuple[Driver, Solution]:
    """A finding that is refuted voids the run, and gives a new structure and a new plan. Each can fall only once."""
    game, checkpoint, distrusted = oracle.game, options.checkpoint, None
    inquiry, start = inquiry_for(game, options, goal), starts_of(options.start, game.spaces)
    while True:
        structure = analyse(oracle, inquiry, distrusted)
        chosen = plan(game, structure, options, goal)
        context = Context(
            game=game,
            structure=structure,
            oracle=oracle,
            budget=oracle.budget,
            sampling=sampling,
            search=chosen.search,
            eps=options.eps,
            verify=options.verify,
            one_design=isinstance(goal, OneDesign),
            start=start,
            threshold=options.threshold,
        )
        try:
            driver = Driver(context, chosen, options, begin(context, chosen, options, goal, checkpoint))
            return driver, driver.solve()
        except Refuted as refuted:
            distrusted, checkpoint, oracle.incumbent = refuted.graph or distrusted, None, None


def _sampling(game: PlacedGame, options: Options, ranks: Ranks) -> Sampling:
    generator = make_generator(options.seed, game.device)
    if options.distributed and options.seed is None:
        generator.manual_seed(ranks.largest(draw_seed(generator)))
    compiles = options.compile and not options.distributed
    return Sampling(generator, options.kernel, tuple(Compiler(options.compile) if compiles else None for _ in "xy"))


def _unstarted(game: Game, options: Options, limits: Limits, guard: CallGuard, cause: OutOfTime) -> Solution:
    name = options.method if isinstance(options.method, str) else options.method.name
    solution = unstarted(game, guard, name, limit_of(cause))
    return replace(solution, seconds=time.perf_counter() - limits.started)


def _annotated(context: Context, solution: Solution, whole_Y: ConvexSet | None) -> Solution:
    """With what only a plot or a note needs, as far as the budgets allow."""
    given = context.game.given
    if whole_Y is not None:
        with suppress(OutOfTime), context.budget.until(math.inf):  # this one is worth a call past the deadline
            solution = replace(solution, notes=(*broken_constraints(context, whole_Y, solution), *solution.notes))
    with suppress(OutOfTime), context.budget.until(context.budget.last_moment):
        if isinstance(given.payoff, ExpectedPayoff) and not context.game.has_module:
            solution = replace(solution, notes=(*solution.notes, scope_note(given.payoff, solution)))
        if context.game.has_module:
            solution = replace(solution, notes=(*_notes_on_loading(context, solution), *solution.notes))
        if context.oracle.ranks.size == 1 and not (context.calls_are_dear or context.game.is_unbounded):
            solution = replace(solution, _landscape=landscape(context))
    return solution


def _notes_on_loading(context: Context, solution: Solution) -> list[str]:
    """A module keeps its weights in its own dtype, which may be too coarse for the answer."""
    spaces, strategies = context.game.spaces, (solution.x_strategy, solution.y_strategy)
    x, y = (
        Strategy(torch.stack([space.rounded_as_stored(point.flatten()) for point in own.points]), own.weights)
        for space, own in zip(spaces, strategies)
    )
    stored = float(
        context.oracle.function.attempt(*all_pairs(x.points, y.points)) @ torch.outer(x.weights, y.weights).flatten()
    )
    if abs(stored - solution.value) <= max(context.eps, LOADING_SHARE * abs(stored)):
        return []
    return [f"after `load` rounds the weights, the payoff is {stored:.6g}; call `.double()` on the module to keep them"]
