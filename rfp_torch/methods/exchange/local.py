"""A local minimum of the worst case, for an x of many dimensions, such as a network's weights.

Where the payoff is linear in y, the reply is exact, and a proximal term around the last reply smooths the maximum: an
augmented Lagrangian, which L-BFGS descends. Otherwise, and where that sticks, Adam descends against a reply that
climbs.
"""

import math
from dataclasses import dataclass

import torch
from scipy.optimize import minimize
from torch import Tensor

from samplers.core.tensors import Array
from samplers.geometry.convex_set import dresser_of, scatter, widths_of

from ...games.problem import Problem
from ...responses.settling import settle
from ..base import Method, Step, Warm
from .bundle import Design, followed
from .method import audit_of, offered, searched

STEPS, ASCENTS = (
    100,
    3,
)  # in a first round, and more later, since L-BFGS starts afresh in each; and of y, for each step of x
SMOOTHING = 2.0  # times their mean: a difference in the slopes that moves a reply by its own size
FIRST_RATE, RATE_DECAY = 0.08, 0.5
FIRST_ROUNDS = 3  # of Adam, whose long steps find a better valley
PATIENCE = 6  # rounds that must gain eps between them


@dataclass(frozen=True)
class LocalState:
    x: Tensor
    reply: Tensor
    best: Tensor
    cases: Tensor
    linear: bool
    worsts: tuple[float, ...] = ()  # the best so far, in each round
    rate: float = 0.0
    stuck: bool = True  # whether Adam has the next round


@dataclass(frozen=True)
class Local(Method):
    name = "local"
    State = LocalState
    assumes_convexity = False
    frugal = True
    most_rounds = 200

    def unfit(self, problem: Problem) -> str | None:
        able = problem.function.differentiable and problem.spaces[0].can("project")
        return None if able else "it needs the payoff's gradients, and a projection for X"

    def init(self, problem: Problem, warm: Warm | None) -> LocalState:
        X, Y = problem.spaces
        x = (
            warm.means[0]
            if warm
            else X.center
            if dresser_of(X)
            else X.center.lerp(scatter(X, 1, problem.generator)[0], 0.1)
        )
        cases = scatter(Y, 3, problem.generator)
        slopes = problem.evaluate(x[None], cases, [1])[1][0]
        linear = bool((slopes - slopes[0]).abs().max() <= 100 * problem.function.roundoff * slopes.abs().max())
        reply = warm.means[1] if warm else Y.center
        return LocalState(x, reply, x, cases, linear and Y.can("project") and Y.can("minimize_linear"), rate=FIRST_RATE)

    def step(self, problem: Problem, state: LocalState) -> tuple[LocalState, Step]:
        steps = int(
            max(
                min(STEPS * (1 + len(state.worsts) // 2), problem.remaining / (1.5 if state.linear else 4 * ASCENTS)), 2
            )
        )
        with problem.unremembered():
            x, reply = (_adam if state.stuck or not state.linear else _quasi_newton)(problem, state, steps)
        cases = torch.cat([reply[None], state.cases])
        tried, best = (_judged(problem, point, cases, state.linear) for point in (x, state.best))
        gain = best.worst - tried.worst
        best = tried if gain > 0 else best
        worsts = (*state.worsts, best.worst)[-PATIENCE - 1 :]
        settled = len(worsts) > PATIENCE and worsts[0] - worsts[-1] < problem.eps / 2
        if settled and not state.linear:
            audited = searched(problem, best, audit_of(problem))
            settled, best = audited.worst <= best.worst + problem.eps / 4, audited
            worsts = worsts if settled else (best.worst,)
        # No bound is known, so the lower one is what the last rounds gained, taken once more.
        least = best.worst - (worsts[0] - worsts[-1] if len(worsts) > 1 else abs(gain)) - problem.eps / 4
        rate = state.rate * (RATE_DECAY if gain <= 0 and (state.stuck or not state.linear) else 1.0)
        stuck = len(worsts) < FIRST_ROUNDS or (not state.stuck and gain < problem.eps)
        state = LocalState(x, reply, best.x, best.cases[:8], state.linear, worsts, rate, stuck)
        return state, offered(problem, best, least, settled)

    def finish(self, problem: Problem, state: LocalState, last: Step) -> Step:
        return last


def _judged(problem: Problem, x: Tensor, cases: Tensor, linear: bool) -> Design:
    if not linear:
        return followed(problem, x, torch.cat([cases, scatter(problem.spaces[1], 2, problem.generator)]))
    worst = problem.spaces[1].minimize_linear(-problem.evaluate(x[None], cases[:1], [1])[1][0])
    return Design(x, worst, problem.evaluate(x[None], worst)[0])


class _Smoothed:
    """max over y of F(x, y) − τ/2 ‖y − anchor‖², for an F that is linear in y, and its gradient."""

    def __init__(self, problem: Problem, x: Tensor, anchor: Tensor) -> None:
        self._problem, self.anchor, self._space = problem, anchor, problem.spaces[1]
        slopes = problem.evaluate(x[None], anchor[None], [1])[1][0]
        reach = widths_of(self._space).mean().clamp_max(1 + anchor.abs().mean())
        self._tau = max(SMOOTHING * float(slopes.abs().mean() / reach), problem.eps / float(reach) ** 2)

    def __call__(self, x: Tensor) -> tuple[float, Tensor, Tensor]:
        reply, value, slope = self._problem.against_reply(x[None], self.anchor[None], self._reply)
        return (
            float(value - self._tau / 2 * (reply - self.anchor).square().sum()),
            slope[0].nan_to_num(0, 0, 0),
            reply[0],
        )

    def _reply(self, slopes: Tensor) -> Tensor:
        return self._space.project(self.anchor + slopes / self._tau)


def _quasi_newton(problem: Problem, state: LocalState, steps: int) -> tuple[Tensor, Tensor]:
    space, smoothed = problem.spaces[0], _Smoothed(problem, state.x, state.reply)

    def objective(array: Array) -> tuple[float, Array]:
        """Outside the set, that of the nearest point, plus the squared distance."""
        free = torch.from_numpy(array).to(state.x)[None]
        inside = space.inside(free)
        value, slope, _ = smoothed(free[0] if inside else space.project(free)[0])
        if not math.isfinite(value):  # a trial step overflowed
            return 1e100, 0 * array
        if not inside:
            with torch.enable_grad():
                nearest = space.project(free.requires_grad_())
                penalty = (free - nearest).square().sum()
                slope = torch.autograd.grad(penalty + nearest[0] @ slope, free)[0][0]
            value += float(penalty.detach())
        return value, slope.cpu().numpy()

    options = {"maxfun": steps, "maxiter": steps, "ftol": 0, "gtol": 0, "maxcor": 20}
    found = minimize(objective, state.x.cpu().numpy(), jac=True, method="L-BFGS-B", options=options).x
    x = space.project(torch.from_numpy(found).to(state.x)[None])[0]
    return x, smoothed(x)[2]


def _adam(problem: Problem, state: LocalState, steps: int) -> tuple[Tensor, Tensor]:
    space, x, reply = problem.spaces[0], state.x, state.reply
    smoothed = _Smoothed(problem, x, reply) if state.linear else None
    mean, square, scale = torch.zeros_like(x), torch.zeros_like(x), widths_of(space).clamp_max(1 + x.abs().mean())
    cases = torch.cat([reply[None], state.cases[:2]])
    for step in range(1, steps + 1):
        if smoothed:
            _, slope, reply = smoothed(x)
        else:
            cases, values = settle(problem.players[1].cost(x), cases, ASCENTS, problem.eps / 20)
            reply = cases[values.argmin()]
            slope = problem.evaluate(x[None], reply[None], [0])[1][0][0].nan_to_num(0, 0, 0)
        mean, square = mean.lerp(slope, 0.1), square.lerp(slope.square(), 0.01)
        move = mean / (1 - 0.9**step) / ((square / (1 - 0.99**step)).sqrt() + 1e-300)
        x = space.project((x - state.rate * min(step / 5, 1) * scale * move)[None])[0]
    return x, reply
