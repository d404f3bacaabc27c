"""A local minimum of the worst case, for an x of many dimensions, such as a network's weights.

Where the payoff is linear in y, the reply is exact, and a proximal term around the last reply smooths the maximum: an
augmented Lagrangian, which Adam and L-BFGS descend in turn. Otherwise Adam descends against a reply that climbs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor

from ...analysis.structure import Structure
from ...context import Context
from ...games.placed import PlacedGame
from ...responses.local import economical_solver
from ...responses.local.adam import Adam
from ...responses.local.base import LocalSolver, descend
from ...responses.training import Schedule, tuned
from ..base import SEARCHES, Method, Step, Warm
from .design import Design, design_audit, followed, offered, searched


@dataclass(frozen=True)
class _Settings:
    """The method's knobs."""

    ascents: int = 3  # of y, for each step of x
    smoothing: float = 2.0  # times their mean: a difference in the slopes that moves a reply by its own size
    # of their first size; constraints that are nearly met would otherwise make the maximum a kink again
    least_slopes: float = 0.1
    drift: float = 0.05  # of the way to each reply, that the anchor moves under Adam
    patience: int = 6  # rounds that must gain eps between them
    kept_cases: int = 8


SETTINGS = _Settings()


@dataclass(frozen=True)
class LocalState:
    """Where the descent is, with y's reply there; and the best x so far, with its worst cases."""

    x: Tensor
    reply: Tensor
    best: Tensor
    cases: Tensor
    linear: bool
    worsts: tuple[float, ...] = ()  # the best so far, in each round
    schedule: Schedule | None = None  # until Adam's rate has been tuned
    first_slopes: float = 0.0  # their mean size, in y
    rate: float = 0.0  # unused, but files of version 2 hold these two
    stuck: bool = True


@dataclass(frozen=True)
class Local(Method):
    """It claims only a local minimum."""

    name = "local"
    State = LocalState
    needs = SEARCHES
    most_rounds = 200

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        able = structure.differentiable and game.spaces[0].can("project")
        return None if able else "it needs the payoff's gradients, and a projection for X"

    def init(self, context: Context, warm: Warm | None) -> LocalState:
        (X, Y), oracle = context.game.spaces, context.oracle
        x, reply = warm.means if warm else (X.center, Y.center)
        if not warm and not context.game.x_is_module:  # a module's own weights have broken their symmetry already
            x = x.lerp(X.spread_points(1, context.generator)[0], 0.1)
        cases = Y.spread_points(3, context.generator)
        slopes = oracle.evaluate(x[None], cases, [1])[1][0]
        linear = bool((slopes - slopes[0]).abs().max() <= 100 * oracle.function.roundoff * slopes.abs().max())
        return LocalState(
            x,
            reply,
            x,
            cases,
            linear and Y.can("project") and Y.can("minimize_linear"),
            first_slopes=float(slopes.abs().mean()),
        )

    def step(self, context: Context, state: LocalState) -> tuple[LocalState, Step]:
        eps, affordable = context.eps, context.budget.evaluations_left / (1.5 if state.linear else 4 * SETTINGS.ascents)
        schedule = state.schedule or tuned(partial(_worst_after, context, state), affordable)
        solver = schedule.solver(affordable, is_smooth=state.linear)
        x, reply = _descended(context, state, solver)
        cases = torch.cat([reply[None], state.cases])
        tried, best = (_judged(context, point, cases, state.linear) for point in (x, state.best))
        gain = best.worst - tried.worst
        best = tried if gain > 0 else best
        worsts = (*state.worsts, best.worst)[-SETTINGS.patience - 1 :]
        passed = len(worsts) > SETTINGS.patience and worsts[0] - worsts[-1] < eps / 2
        if passed and not state.linear:
            audited = searched(context, best, design_audit(context))
            passed, best = audited.worst <= best.worst + eps / 4, audited
            worsts = worsts if passed else (best.worst,)
        # No bound is known, so the lower one is what the last rounds gained, taken once more.
        least = best.worst - (worsts[0] - worsts[-1] if len(worsts) > 1 else abs(gain)) - eps / 4
        state = replace(
            state,
            x=x,
            reply=reply,
            best=best.x,
            cases=best.cases[: SETTINGS.kept_cases],
            worsts=worsts,
            schedule=schedule.after(solver, gain),
        )
        return state, offered(context, best, least, passed)

    def closing_evaluations(self, context: Context, state: LocalState) -> float:
        return 0 if state.linear else context.search.points(design_audit(context), context.game.spaces[1])

    def last_steps(self, context: Context, state: LocalState | None, last: Step) -> Iterator[Step]:
        """Audit the best x, since a reply that only climbs may have missed the worst case."""
        if state and not state.linear:
            best = searched(context, followed(context, state.best, state.cases), design_audit(context))
            yield offered(context, best, 2 * state.worsts[-1] - state.worsts[0], audited=False)


def _descended(context: Context, state: LocalState, solver: LocalSolver) -> tuple[Tensor, Tensor]:
    """A round's descent: the new x, and y's last reply."""
    by_adam = isinstance(solver, Adam)
    with context.oracle.without_memo(), context.oracle.estimating(math.inf if by_adam else context.eps):
        objective = (
            _Smoothed(context, state, SETTINGS.drift if by_adam else 0.0) if state.linear else _Climbing(context, state)
        )
        points = descend(solver, objective, state.x[None]).points
        if not by_adam:  # its last call may have been a trial that it did not take
            objective(points)
    return points[0], objective.reply


def _worst_after(context: Context, state: LocalState, solver: LocalSolver) -> float:
    x, reply = _descended(context, state, solver)
    return _judged(context, x, reply[None], state.linear).worst


def _judged(context: Context, x: Tensor, cases: Tensor, linear: bool) -> Design:
    Y, oracle = context.game.spaces[1], context.oracle
    if not linear:
        return followed(context, x, torch.cat([cases, Y.spread_points(2, context.generator)]))
    worst = Y.minimize_linear(-oracle.evaluate(x[None], cases[:1], [1])[1][0])
    return Design(x, worst, oracle.evaluate(x[None], worst)[0])


class _WorstCase:
    """ψ(x) = max over y of F(x, y) as an objective of one chain. Each call leaves the y that it found in `reply`."""

    differentiable = True

    def __init__(self, context: Context, state: LocalState) -> None:
        self._context, self.space, self.reply = context, context.game.spaces[0], state.reply
        self.generator: Generator = context.generator
        self.nudge = context.oracle.function.nudge

    def __call__(self, points: Tensor) -> Tensor:
        return self.value_and_grad(points)[0]

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class _Smoothed(_WorstCase):
    """max over y of F(x, y) + lean · y − τ/2 ‖y − anchor‖², for an F that is linear in y.

    The lean, toward Y's centre, is worth under eps. It makes a constraint hold with room to spare, since breaking one
    by as little costs the whole range of its multiplier.
    """

    def __init__(self, context: Context, state: LocalState, drift: float) -> None:
        super().__init__(context, state)
        self._anchor, self._Y, self._drift = state.reply[None], context.game.spaces[1], drift
        slopes = context.oracle.evaluate(state.x[None], self._anchor, [1])[1][0]
        width = float(self._Y.typical_widths.mean().clamp_max(1 + self._anchor.abs().mean()))
        size = max(float(slopes.abs().mean()), SETTINGS.least_slopes * state.first_slopes if drift else 0.0)
        self._tau = max(SETTINGS.smoothing * size / width, context.eps / width**2)
        self._lean = context.eps / 4 / (1 + self._anchor.abs().sum()) * (self._Y.center - self._anchor).sign()

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        def proximal_step(slopes: Tensor) -> Tensor:
            return self._Y.project(self._anchor + (slopes + self._lean) / self._tau)

        reply, value, gradient = self._context.oracle.against_reply(points, self._anchor, proximal_step)
        move = reply - self._anchor
        self.reply, self._anchor = reply[0], self._anchor.lerp(reply, self._drift)
        return value + (move * (self._lean - self._tau / 2 * move)).sum(), gradient.nan_to_num(0, 0, 0)


class _Climbing(_WorstCase):
    """A few cases climb a few steps at each call, and the worst gives the gradient (Danskin)."""

    def __init__(self, context: Context, state: LocalState) -> None:
        super().__init__(context, state)
        self._cases = torch.cat([state.reply[None], state.cases[:2]])

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        cost = self._context.players[1].cost(points)
        climbed = descend(economical_solver(cost, SETTINGS.ascents, self._context.eps / 20), cost, self._cases)
        self._cases, self.reply = climbed.points, climbed.points[climbed.values.argmin()]
        values, (gradient,) = self._context.oracle.evaluate(points, self.reply[None], [0])
        return values, gradient.nan_to_num(0, 0, 0)
