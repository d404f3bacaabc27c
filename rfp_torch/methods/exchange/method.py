"""The exchange method for min over x of max over y, with one x.

Keep a finite set of y's. Search for the x's that do best against all of them, find each one's worst case, and add it.
Where the worst case moves with x, no finite set is enough, so the best x's also descend with their worst cases in tow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.densities.convexity import MARGIN
from samplers.geometry.convex_set import scatter

from ...certificates.empirical import audit_effort, unsettled
from ...games.players import Cost, WorstCost
from ...games.problem import Problem
from ...responses.descent import slides
from ...responses.response import Response
from ...responses.search import APART, Effort, Minima, distinct, search, with_jumps
from ...responses.settling import frugal_search
from ...results.bounds import Certificate
from ...results.strategy import Strategy, pure
from ..base import Method, Step, Warm
from ..mixed import Mixed
from .bundle import FOLLOWERS, SAME, Design, descended, followed

FIRST_CASES, CANDIDATES, TRIALS, RIVAL_TRIALS = 4, 3, 60, 20
MOST_CASES, MOST_SEARCHED = 400, 96  # kept; and that number times the dimension of x, in a search with gradients
BARREN = 5  # rounds that find no better x, after which the best one stands even if the y's do not cover X
MOST_SHOWN = 16
LIGHT = Effort(chains=8, brood=0, generations=0, steps=16)


@dataclass(frozen=True)
class ExchangeState:
    x: Tensor
    cases: Tensor  # the newest first
    hints: Tensor  # x's to look at in the next round
    barren: int = 0


@dataclass(frozen=True)
class Exchange(Method):
    name = "exchange"
    State = ExchangeState
    assumes_convexity = False
    frugal = True
    most_rounds = 500

    def unfit(self, problem: Problem) -> str | None:
        return Mixed().unfit(problem)

    def init(self, problem: Problem, warm: Warm | None) -> ExchangeState:
        X, Y = problem.spaces
        hints = warm.x.points if warm else scatter(X, 1, problem.generator)
        cases = torch.cat([*([warm.y.points] if warm else []), scatter(Y, FIRST_CASES, problem.generator)])
        return ExchangeState(hints[0], cases, hints)

    def step(self, problem: Problem, state: ExchangeState) -> tuple[ExchangeState, Step]:
        player, eps = problem.players[0], problem.eps
        smooth = slides(player.cost(state.cases[0])) and bool(player.space.dimension)
        best = searched(problem, followed(problem, state.x, state.cases), LIGHT)
        before, cases, stationary = best.worst, _joined(problem, best, state.cases), False
        if smooth:
            best, stationary = descended(problem, best, RIVAL_TRIALS if problem.frugal else TRIALS)
            cases = _joined(problem, best, cases)
        most = max(MOST_SEARCHED // player.space.size, 8) if smooth and not problem.verify else MOST_CASES
        model = WorstCost(player, torch.cat([best.cases[: most // 2], cases[:most]]).unique(dim=0))
        points, values = _minima(model, torch.cat([best.x[None], state.hints]), LIGHT)
        if values[0] >= best.worst - eps / 2:
            points, values = _minima(model, points[:4], audit_of(problem))
        least, rivals = float(values[0]), []
        for point in distinct(model, points, values, APART / 2)[0][: CANDIDATES if least < best.worst - eps / 2 else 0]:
            rivals.append(followed(problem, point, cases))
            cases = _joined(problem, rivals[-1], cases)
        if rivals:
            rival = min(rivals, key=lambda design: design.worst)
            rival = descended(problem, rival, RIVAL_TRIALS, best.worst)[0] if smooth else rival
            rival = searched(problem, rival, LIGHT) if rival.worst < best.worst else rival
            best, cases = min(best, rival, key=lambda design: design.worst), _joined(problem, rival, cases)
        barren = state.barren + 1 if stationary and best.worst > before - eps / 4 else 0
        settled = least >= best.worst - eps / 2 or (barren >= BARREN and not problem.verify)
        if settled:
            audited = searched(problem, best, audit_of(problem))
            least, settled = best.worst - eps / 2, audited.worst <= best.worst + eps / 4
            best, barren, cases = audited, barren * settled, _joined(problem, audited, cases)
        return ExchangeState(best.x, cases, points[:1], barren), offered(problem, best, least, settled)

    def told(self, problem: Problem, state: ExchangeState, replies: Sequence[Tensor]) -> ExchangeState:
        return replace(state, cases=torch.cat([replies[1][None], state.cases]), hints=replies[0][None], barren=0)

    def finish(self, problem: Problem, state: ExchangeState, last: Step) -> Step:
        return last


def audit_of(problem: Problem) -> Effort:
    """Smaller than for a mixture, since every round has searched at much the same x."""
    return audit_effort(problem, 24 + min(problem.dimension, 96) // 2)


def _minima(cost: Cost, known: Tensor, effort: Effort) -> Minima:
    if not cost.problem.frugal:
        minima = search(cost, known, effort)
        return with_jumps(cost, minima) if effort.thorough else minima
    return frugal_search(
        cost, known, min(cost.problem.remaining / 4, math.inf if effort.thorough else 12 * len(cost.opponents))
    )


def searched(problem: Problem, design: Design, effort: Effort) -> Design:
    """With what a fresh search of Y adds to its worst cases."""
    found = _minima(problem.players[1].cost(design.x), design.cases[:FOLLOWERS], effort)[0]
    return followed(problem, design.x, torch.cat([found[:MOST_SHOWN], design.cases]))


def _joined(problem: Problem, design: Design, cases: Tensor) -> Tensor:
    """The kept y's, with a design's peaks in front."""
    cost = problem.players[1].cost(design.x)
    both = torch.cat([distinct(cost, design.cases, -design.payoffs, APART / 2)[0][:2], cases])
    return distinct(cost, both, torch.arange(len(both)).to(both), SAME)[0][:MOST_CASES]


def offered(problem: Problem, design: Design, least: float, settled: bool) -> Step:
    """y's strategy holds the distinct cases that come within eps of the worst."""
    cases, values = distinct(problem.players[1].cost(design.x), design.cases, -design.payoffs, APART / 4)
    cases = cases[values <= values[0] + problem.eps][:MOST_SHOWN]
    responses = [
        Response(design.x, design.worst, min(least, design.worst), Certificate.EMPIRICAL),
        Response(
            cases[0], -design.worst, -design.worst - MARGIN * problem.function.error(values), Certificate.EMPIRICAL
        ),
    ]
    y = Strategy(cases, cases.new_full((len(cases),), 1 / len(cases)))
    return Step(
        pure(design.x), y, responses if settled else unsettled(problem, responses), value=design.worst, overrules=True
    )
