"""What `gap` runs where a player is a module, or its set is unbounded: each reply is trained from the player's point.

It is the population loop with a meta-solver that keeps the given profile, and with each player's best reply so far for
its population. Those give the bounds in every round. A player on a bounded set of points is audited as usual.

This is for a payoff that repeats, where L-BFGS finds the bottom of a basin. `AuditLearners` is for the rest.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.core.errors import PayoffError
from samplers.core.tensors import normal

from ...analysis.structure import Structure
from ...certificates.empirical import audit_effort, provisional
from ...context import Context
from ...games.placed import PlacedGame
from ...oracles.players import Cost
from ...responses.local import has_projected_gradients
from ...responses.local.adam import Adam
from ...responses.local.base import LocalSolver, descend
from ...responses.minima import Minima
from ...responses.response import Response
from ...responses.training import RATES, STEPS, Schedule, tuned
from ...results.bounds import Certificate
from ...results.status import Status
from ...results.strategy import Profile
from ..base import Step, Warm
from ..fixed_pair import FixedPairMethod
from .loop import MetaSolution, Population, PopulationMethod, Replies, Turnover


@dataclass(frozen=True)
class _Settings:
    """The method's knobs."""

    patience: int = 2  # rounds in a row in which a reply must gain something, or it is settled
    negligible_gain: float = 0.005  # as a share of the reply's gain so far
    restart_noise: float = 0.05  # of the point's size, by which a module's reply restarts
    restarts: int = 16  # for a plain point, with from that much noise to a hundred times as much
    most_rounds: int = 8  # for each player, which is some 2,500 steps, where the caller sets no budget


SETTINGS = _Settings()


@dataclass(frozen=True)
class _Training:
    """The `first` and the `least` cost of one player's reply, and the rounds in a row that have gained nothing."""

    first: float
    least: float
    schedule: Schedule | None = None
    stalled_rounds: int = 0

    @property
    def is_settled(self) -> bool:
        return self.stalled_rounds >= SETTINGS.patience


@dataclass(frozen=True)
class _State:
    """The profile, the best replies and their training, and the rounds so far."""

    profile: Profile
    population: Population
    trainings: tuple[_Training, ...]
    rounds: int = 0


@dataclass(frozen=True)
class TrainReplies(FixedPairMethod, PopulationMethod):
    """Gives empirical bounds. After the first, a round trains one player, in turn."""

    name = "train_replies"
    most_rounds = 2 * SETTINGS.most_rounds
    chains: int | None = None

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        able = all(space.can("project") for space in game.spaces if space.unbounded_coordinates is not None)
        return None if able and structure.differentiable else "it needs the payoff's gradients, and a projection"

    def init(self, context: Context, warm: Warm | None) -> _State:
        assert warm
        sides = zip(context.costs(*warm.profile), warm.profile)
        starts = [Minima(strategy.points, cost(strategy.points)).ordered()[:1] for cost, strategy in sides]
        trainings = tuple(_Training(start.least, start.least) for start in starts)
        return _State(warm.profile, Population.of([start.points for start in starts]), trainings)

    def turnover(self, context: Context, state: _State) -> Turnover:
        return Turnover(capacities=[1] * len(state.profile))

    def meta_solve(self, context: Context, state: _State) -> tuple[_State, MetaSolution]:
        return state, MetaSolution(state.profile)

    def find_replies(self, context: Context, state: _State, solution: MetaSolution) -> tuple[_State, Replies]:
        replies, trainings, count = list(state.population.members), list(state.trainings), len(state.profile)
        turns = [(state.rounds + later) % count for later in range(count)]
        waiting = [index for index in turns if not trainings[index].is_settled]
        for index in waiting[:1] if state.rounds else turns:
            cost = context.costs(*solution.profile)[index]
            if _is_trained(context, cost):
                replies[index], trainings[index] = _trained(context, cost, replies[index], trainings[index])
            else:
                effort = replace(audit_effort(cost.space.dimension, self.chains), budget_share=0.25)
                found = context.search.audit(cost, solution.profile[index].points, effort, context.eps).ordered()[:1]
                replies[index] = found.points
                trainings[index] = replace(trainings[index], least=found.least, stalled_rounds=SETTINGS.patience)
        responses = [
            Response(reply[0], each.least, each.least, Certificate.EMPIRICAL) for reply, each in zip(replies, trainings)
        ]
        if all(each.is_settled for each in trainings):
            step = Step(solution.profile, responses, stop=Status.CONVERGED)
        else:
            step = Step(solution.profile, provisional(responses, context.eps))
        return replace(state, trainings=tuple(trainings), rounds=state.rounds + 1), Replies(replies, step)


def _is_trained(context: Context, cost: Cost) -> bool:
    given = (context.game.given.X, context.game.given.Y)[cost.player.index]
    is_free = given.point_context() is not None or given.unbounded_coordinates is not None
    return is_free and has_projected_gradients(cost)


def _trained(context: Context, cost: Cost, reply: Tensor, training: _Training) -> tuple[Tensor, _Training]:
    """Train the reply for one more round. All players' rounds must fit the budget, so each takes at most a share."""
    affordable = context.budget.evaluations_left / len(cost.opponents) / 3
    trials = [Minima(reply, reply.new_tensor([training.least]))]
    negligible = max(context.eps, SETTINGS.negligible_gain * (training.first - training.least))

    def cost_after(solver: LocalSolver, starts: Tensor = reply) -> float:
        accuracy = math.inf if isinstance(solver, Adam) else 100 * negligible
        with context.oracle.without_memo(), context.oracle.estimating(accuracy):
            points = _descended(solver, cost, starts)
        trials.append(Minima(points, cost.attempt(points)).ordered()[:1])
        return trials[-1].least

    if training.schedule is None:
        schedule = tuned(cost_after, affordable)
    elif training.stalled_rounds:  # it may be held by a shallow minimum, or by a symmetry of the weights
        schedule, starts = training.schedule, _restarts(cost, reply)
        cost_after(Adam(int(max(min(STEPS, affordable / len(starts)), 2)), RATES[1]), starts)
    else:
        solver = training.schedule.solver(affordable)
        schedule = training.schedule.after(solver, training.least - cost_after(solver))
    best = min(trials, key=lambda trial: trial.least)
    stalled_rounds = 0 if training.least - best.least > negligible else training.stalled_rounds + 1
    return best.points, _Training(training.first, best.least, schedule, stalled_rounds)


def _descended(solver: LocalSolver, cost: Cost, starts: Tensor) -> Tensor:
    """A reply may saturate a network until a logarithm is infinite. The run then ends at a point from before that."""
    finite = starts
    with suppress(PayoffError):
        if not isinstance(solver, Adam):
            return descend(solver, cost, starts).points
        state = solver.init(cost, starts)
        for iteration in range(solver.steps):
            finite, state = state.best, solver.step(cost, state, iteration)
        return state.best
    return finite


def _restarts(cost: Cost, point: Tensor) -> Tensor:
    """Random restarts: Π(z + σ ξ), with ξ ~ N(0, I) and σ on a logarithmic scale."""
    count = 1 if cost.oracle.game.has_module else SETTINGS.restarts
    sizes = SETTINGS.restart_noise * (1 + point.abs().mean()) * torch.logspace(0, 2, count).to(point)[:, None]
    return cost.space.project(point + sizes * normal(point, cost.generator, count, point.shape[1]))
