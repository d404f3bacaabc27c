"""What `gap` runs where a player is a module, or its set is unbounded: each reply is trained from the player's point.

A player on a bounded set of points is audited as usual. The bounds are the best replies so far, in every round.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.core.tensors import normal

from ..analysis.structure import Structure
from ..certificates.empirical import audit_effort, provisional
from ..context import Context
from ..games.placed import PlacedGame
from ..oracles.players import Cost
from ..responses.local import has_projected_gradients
from ..responses.local.adam import Adam
from ..responses.local.base import LocalSolver, descend
from ..responses.minima import Minima
from ..responses.response import found_response
from ..responses.training import RATES, STEPS, Schedule, tuned
from ..results.strategy import Strategy
from .base import Step, Warm
from .fixed_pair import FixedPairMethod

PATIENCE = 2  # rounds in a row in which a reply must gain something, or it is settled
SETTLED = 0.005  # of a reply's gain so far, that counts as nothing
RESTART_NOISE = 0.05  # of the point's size, by which a module's reply restarts
RESTARTS = 16  # for a plain point, with from that much noise to a hundred times as much
MOST_ROUNDS = 8  # some 2,500 steps for each player, where the caller sets no budget


@dataclass(frozen=True)
class _Reply:
    """One player's best point so far, its `first` cost, and the rounds in a row that have gained nothing."""

    best: Minima
    first: float
    schedule: Schedule | None = None
    idle: int = 0


@dataclass(frozen=True)
class _State:
    """The pair, both replies, and the rounds so far."""

    pair: tuple[Strategy, Strategy]
    replies: tuple[_Reply, ...]
    rounds: int = 0


@dataclass(frozen=True)
class TrainReplies(FixedPairMethod):
    """Empirical bounds. After the first, a round trains one player, in turn."""

    name = "train_replies"
    assumes_convexity = False
    most_rounds = 2 * MOST_ROUNDS
    chains: int | None = None

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        able = all(space.can("project") for space in game.spaces if space.unbounded_coordinates is not None)
        return None if able and structure.differentiable else "it needs the payoff's gradients, and a projection"

    def init(self, context: Context, warm: Warm | None) -> _State:
        assert warm
        pair = warm.x, warm.y
        starts = [Minima(own.points, cost(own.points)).ordered()[:1] for cost, own in zip(context.costs(*pair), pair)]
        return _State(pair, tuple(_Reply(start, start.least) for start in starts))

    def step(self, context: Context, state: _State) -> tuple[_State, Step]:
        replies, turn = list(state.replies), state.rounds % 2
        turn = 1 - turn if replies[turn].idle >= PATIENCE else turn
        for index in (turn,) if state.rounds else (0, 1):
            replies[index] = self._improved(
                context, context.costs(*state.pair)[index], state.pair[index], replies[index]
            )
        responses = [found_response(each.best) for each in replies]
        final = all(each.idle >= PATIENCE for each in replies)
        responses = responses if final else provisional(responses, context.eps)
        return _State(state.pair, tuple(replies), state.rounds + 1), Step(
            *state.pair, responses, overrules=True, final=final
        )

    def _improved(self, context: Context, cost: Cost, own: Strategy, reply: _Reply) -> _Reply:
        if _is_trained(context, cost):
            return _trained(context, cost, reply)
        effort = replace(audit_effort(cost.space.dimension, self.chains), budget_share=0.25)
        found = context.search.audit(cost, own.points, effort, context.eps)
        return replace(reply, best=found.ordered()[:1], idle=PATIENCE)


def _is_trained(context: Context, cost: Cost) -> bool:
    given = (context.game.given.X, context.game.given.Y)[cost.player.index]
    is_free = given.point_context() is not None or given.unbounded_coordinates is not None
    return is_free and has_projected_gradients(cost)


def _trained(context: Context, cost: Cost, reply: _Reply) -> _Reply:
    """After one more round. Both players' rounds so far must fit the budget, so each takes at most a share."""
    affordable = context.budget.evaluations_left / len(cost.opponents) / 3
    trials, nothing = [reply.best], max(context.eps, SETTLED * (reply.first - reply.best.least))

    def cost_after(solver: LocalSolver, starts: Tensor = reply.best.points) -> float:
        with (
            context.oracle.without_memo(),
            context.oracle.estimating(math.inf if isinstance(solver, Adam) else 100 * nothing),
        ):
            points = descend(solver, cost, starts).points
        trials.append(Minima(points, cost.attempt(points)).ordered()[:1])
        return trials[-1].least

    if reply.schedule is None:
        schedule = tuned(cost_after, affordable)
    elif reply.idle:  # it may be held by a shallow valley, or by a symmetry of the weights
        schedule, starts = reply.schedule, _restarts(cost, reply.best.points)
        cost_after(Adam(int(max(min(STEPS, affordable / len(starts)), 2)), RATES[1]), starts)
    else:
        solver = reply.schedule.solver(affordable)
        schedule = reply.schedule.after(solver, reply.best.least - cost_after(solver))
    best = min(trials, key=lambda trial: trial.least)
    has_gained = reply.best.least - best.least > nothing
    return _Reply(best, reply.first, schedule, 0 if has_gained else reply.idle + 1)


def _restarts(cost: Cost, point: Tensor) -> Tensor:
    """Random restarts: Π(z + σ ξ), with ξ ~ N(0, I) and σ on a logarithmic scale."""
    count = 1 if cost.oracle.game.has_module else RESTARTS
    sizes = RESTART_NOISE * (1 + point.abs().mean()) * torch.logspace(0, 2, count).to(point)[:, None]
    return cost.space.project(point + sizes * normal(point, cost.generator, count, point.shape[1]))
