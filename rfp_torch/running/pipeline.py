"""The one way from arguments to a verdict, which every entry point takes:

game → reductions → analysis → a plan of stages → { propose a profile → certify it } → verdict → Solution

A game that is trained on draws skips the reductions and the analysis, and has an oracle of its own.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch

from samplers.compiled.compiler import Compiler
from samplers.core.clock import OutOfTime, until
from samplers.core.errors import PayoffError, RandomFunction
from samplers.core.tensors import draw_seed, make_generator, own_autograd
from samplers.functions.batched import MEMORY, Batched
from samplers.functions.guard import CallGuard
from samplers.geometry.convex_set import ConvexSet

from ..analysis.analyse import analyse
from ..analysis.structure import Refuted, Structure
from ..context import Context
from ..games.game import Game
from ..games.placed import PlacedGame
from ..oracles.budget import Budget
from ..oracles.oracle import Oracle
from ..oracles.ranks import ONE_RANK, Ranks
from ..oracles.sampling import Sampling
from ..oracles.stochastic import StochasticOracle
from ..planning import training
from ..planning.goals import FixedPair, Goal, OneDesign, SaddlePoint
from ..planning.inquiry import inquiry_for
from ..planning.options import Options, starts_of
from ..planning.plan import Plan
from ..planning.planner import plan
from ..results.solution import Solution
from .annotations import NOTE_EVALUATIONS, annotated
from .concluding import limit_of
from .driver import Driver
from .radii import may_gain_by_radii, within_radii
from .reporting import replies_of, unstarted
from .resuming import begin

ONE_MODEL = (
    "x is one model, as from `minimax`. A mixture needs training on copies, for which the payoff must reach the "
    "weights only through its argument"
)
COARSE_EPS = 1e-4  # from which a heavy model is left in float32


@dataclass(frozen=True)
class Outcome:
    """A solution, with the last method's state, the adapter that called the payoff, and a fixed pair's best replies."""

    solution: Solution
    state: Any = None
    adapter: Batched | None = None
    replies: tuple[Any, ...] = (None, None)


def run(game: Game, options: Options, goal: Goal, started: float | None = None) -> Outcome:
    """Solve the game as it is, or else within radii. The budgets count from `started`; by default, from now."""
    started = time.perf_counter() if started is None else started
    whole = attempt(game, options, goal, started)
    solves = isinstance(goal, SaddlePoint | OneDesign)
    if whole and not (solves and may_gain_by_radii(game, whole.solution, options)):
        return whole
    # Unless a method is named, a module that was not trained faces weights or multipliers, and so stays one model.
    boxed_goal = OneDesign() if game.X.point_context() and not options.named_method else goal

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
                found = _Attempt(placed, Budget(limits, ranks, guard), ranks, options, goal).solved()
        except OutOfTime as cause:
            name = options.method if isinstance(options.method, str) else options.method.name
            return Outcome(unstarted(game, guard, name, limit_of(cause), time.perf_counter() - started))
        if not found:
            return None
        driver, solution = found
        if isinstance(goal, SaddlePoint | OneDesign):
            solution = annotated(driver.context, solution, whole_Y)
            driver.save(lambda: solution)
        replies = replies_of(driver.context, driver.answer) if isinstance(goal, FixedPair) else (None, None)
    return Outcome(solution, driver.run.state, driver.context.oracle.adapter, replies)


@dataclass(frozen=True)
class _Attempt:
    """One game and one budget, and the two ways to solve it."""

    game: PlacedGame
    budget: Budget
    ranks: Ranks
    options: Options
    goal: Goal

    def solved(self) -> tuple[Driver, Solution] | None:
        game, options, goal = self.game, self.options, self.goal
        if training.must_train(game, options, goal):
            return self._trained(self._stochastic_oracle())
        if training.prefers_training(game, options, goal):
            oracle = self._stochastic_oracle()
            if training.is_trainable(oracle) and not training.is_better_analysed(oracle):
                return self._trained(oracle)
        try:
            with self.budget.keeping(NOTE_EVALUATIONS if game.is_truncated else 0):
                return self._analysed(Oracle(game, self.budget, self.ranks, options.memory or MEMORY))
        except PayoffError as error:
            if not (training.may_train(game, options, goal) and (game.has_module or isinstance(error, RandomFunction))):
                raise
            refusal = error
        try:
            oracle = self._stochastic_oracle()
        except (ValueError, TypeError):
            raise refusal from refusal.__cause__
        if not training.survives(refusal, oracle):
            raise refusal
        return self._trained(oracle)

    def _analysed(self, oracle: Oracle) -> tuple[Driver, Solution] | None:
        """Analyse, plan and run. A finding that is refuted voids the run, and gives a new plan. Each falls once."""
        game, options, goal, checkpoint, distrusted = self.game, self.options, self.goal, self.options.checkpoint, None
        inquiry, sampling = inquiry_for(game, options, goal), _sampling(game, options, self.ranks)
        notes: tuple[str, ...] = ()
        while True:
            structure, trainer = analyse(oracle, inquiry, distrusted), None
            if training.turns_to_training(game, structure, options, goal):
                with suppress(PayoffError):  # it reads `Parameters` by a closure, which only analysis can follow
                    trainer = self._stochastic_oracle()
                if trainer and training.is_trainable(trainer):
                    return self._trained(trainer)
                notes = (ONE_MODEL,) if game.x_is_module and isinstance(goal, SaddlePoint) else notes
                goal = OneDesign() if game.x_is_module else goal
            if not (chosen := plan(game, structure, options, goal)).stages:
                return None
            chosen = replace(chosen, notes=(*chosen.notes, *notes))
            try:
                return replace(self, goal=goal).driven(oracle, structure, sampling, chosen, checkpoint)
            except Refuted as refuted:
                distrusted, checkpoint, oracle.incumbent = refuted.graph or distrusted, None, None

    def _stochastic_oracle(self) -> StochasticOracle:
        options = self.options
        seed = self.ranks.largest(draw_seed(make_generator(options.seed, torch.device("cpu"))) % 2**31)
        with self.budget.until(math.inf):  # the first calls are made whatever the clock says, so that there is a result
            return StochasticOracle(
                self.game, self.budget, self.ranks, options.memory or MEMORY, seed, options.batches, options.held_out
            )

    def _trained(self, oracle: StochasticOracle) -> tuple[Driver, Solution]:
        sampling, chosen = (
            _sampling(self.game, self.options, self.ranks),
            training.training_plan(self.options, self.goal),
        )
        return self.driven(oracle, Structure(), sampling, chosen, self.options.checkpoint)

    def driven(
        self, oracle: Oracle, structure: Structure, sampling: Sampling, chosen: Plan, checkpoint: Any
    ) -> tuple[Driver, Solution]:
        options = self.options
        context = Context(
            game=self.game,
            structure=structure,
            oracle=oracle,
            budget=self.budget,
            sampling=sampling,
            search=chosen.search,
            convexity=chosen.stages[0].convexity,
            eps=options.eps,
            verify=options.verify,
            one_design=isinstance(self.goal, OneDesign),
            start=starts_of(options.start, self.game.spaces),
            threshold=options.threshold,
        )
        driver = Driver(context, chosen, options, begin(context, chosen, options, self.goal, checkpoint))
        return driver, driver.solve()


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
