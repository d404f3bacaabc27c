"""The one way from arguments to a verdict, which every entry point takes:

game → reductions → analysis → a plan of stages → { propose a profile → certify it } → verdict → Solution
"""

import math
import time
from dataclasses import dataclass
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
from ..games.game import Game
from ..games.placed import PlacedGame
from ..oracles.budget import Budget
from ..oracles.oracle import Oracle
from ..oracles.ranks import ONE_RANK, Ranks
from ..oracles.sampling import Sampling
from ..planning.goals import Goal, OneDesign, SaddlePoint
from ..planning.inquiry import inquiry_for
from ..planning.options import Options, starts_of
from ..planning.planner import plan
from ..results.solution import Solution
from .annotations import NOTE_EVALUATIONS, annotated
from .concluding import limit_of
from .driver import Driver
from .radii import may_gain_by_radii, within_radii
from .reporting import unstarted
from .resuming import begin

COARSE_EPS = 1e-4  # from which a heavy model is left in float32


@dataclass(frozen=True)
class Outcome:
    """A solution, with the last method's state and the adapter that called the payoff, where there were any."""

    solution: Solution
    state: Any = None
    adapter: Batched | None = None


def run(game: Game, options: Options, goal: Goal, started: float | None = None) -> Outcome:
    """Solve the game as it is, or else within radii. The budgets count from `started`; by default, from now."""
    started = time.perf_counter() if started is None else started
    whole = attempt(game, options, goal, started)
    solves = isinstance(goal, SaddlePoint | OneDesign)
    if whole and not (solves and may_gain_by_radii(game, whole.solution, options)):
        return whole
    boxed_goal = OneDesign() if game.X.point_context() else goal  # a module's weights are never mixed

    def solved(boxed: Game, boxed_options: Options) -> Solution | None:
        outcome = attempt(boxed, boxed_options, boxed_goal, started, whole_Y=game.Y)
        return outcome.solution if outcome else None

    with own_autograd():
        return Outcome(within_radii(solved, game, options, whole.solution if whole else None))


def attempt(
    game: Game, options: Options, goal: Goal, started: float, whole_Y: ConvexSet | None = None
) -> Outcome | None:
    """Run a plan on the game with no reduction, or return None if no method can take it so.

    `started` is a reading of `time.perf_counter`. `whole_Y` is the caller's set, if the game has only a box of it.
    """
    limits, guard = options.limits(started), _guard(options)
    with own_autograd():
        try:
            with until(math.inf if options.distributed else limits.last_moment):
                placed = PlacedGame.of(game, options.device, is_truncated=whole_Y is not None)
                ranks = Ranks.joined(placed.device) if options.distributed else ONE_RANK
                oracle = Oracle(placed, Budget(limits, ranks, guard), ranks, options.memory or MEMORY)
                with oracle.budget.keeping(0 if whole_Y is None else NOTE_EVALUATIONS):
                    found = _until_unrefuted(oracle, options, goal)
        except OutOfTime as cause:
            name = options.method if isinstance(options.method, str) else options.method.name
            return Outcome(unstarted(game, guard, name, limit_of(cause), time.perf_counter() - started))
        if not found:
            return None
        driver, solution = found
        if isinstance(goal, SaddlePoint | OneDesign):
            solution = annotated(driver.context, solution, whole_Y)
            driver.save(lambda: solution)
    return Outcome(solution, driver.run.state, oracle.adapter)


def _until_unrefuted(oracle: Oracle, options: Options, goal: Goal) -> tuple[Driver, Solution] | None:
    """Analyse, plan and run. A finding that is refuted voids the run, and gives a new plan. Each can fall only once."""
    game, checkpoint, distrusted = oracle.game, options.checkpoint, None
    inquiry, start = inquiry_for(game, options, goal), starts_of(options.start, game.spaces)
    sampling = _sampling(game, options, oracle.ranks)
    while True:
        structure = analyse(oracle, inquiry, distrusted)
        if not (chosen := plan(game, structure, options, goal)).stages:
            return None
        context = Context(
            game=game,
            structure=structure,
            oracle=oracle,
            budget=oracle.budget,
            sampling=sampling,
            search=chosen.search,
            convexity=chosen.stages[0].convexity,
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


def _guard(options: Options) -> CallGuard:
    accepts_random = options.named_method and options.named_method.needs.only_values and not options.verify
    return CallGuard(
        options.max_evaluations or math.inf,
        coarse=options.eps >= COARSE_EPS and not options.verify,
        random_seed=draw_seed(make_generator(options.seed, torch.device("cpu"))) if accepts_random else None,
    )


def _sampling(game: PlacedGame, options: Options, ranks: Ranks) -> Sampling:
    generator = make_generator(options.seed, game.device)
    if options.distributed and options.seed is None:
        generator.manual_seed(ranks.largest(draw_seed(generator)))
    compiles = options.compile and not options.distributed
    compilers = tuple(Compiler(options.compile) if compiles else None for _ in game.spaces)
    return Sampling(generator, options.kernel, compilers)
