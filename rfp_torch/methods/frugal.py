"""Mixed equilibria on a budget of evaluations: `mixed` with a few chains that are kept from round to round.

The problem remembers every pair, so a point pays only for the opponent's points that it has not met.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.geometry.convex_set import scatter

from ..certificates.empirical import audit, found_response, unsettled
from ..games.bilinear_program import solve_matrix
from ..games.players import Cost
from ..games.problem import Problem
from ..responses.attack import can_attack, sortie
from ..responses.search import APART, ATTACK_STEPS, LEAST_ATTACKED, Minima, distinct, joined
from ..responses.settling import far_starts, frugal_search, settle
from ..results.strategy import Strategy
from .base import Method, Step, Warm
from .mixed import LEAST_WEIGHT, Mixed

FIRST_POINTS, MOST_ADDED, PATIENCE, KEPT_VALLEYS = 3, 2, 2, 8
STEPS, OPTIMISM = 3, 3.0
AUDIT_BELOW, PASSED_BELOW = 0.5, 0.75  # of eps: a small search finds less than there is


@dataclass(frozen=True)
class FrugalState:
    supports: tuple[Tensor, ...]
    idle: tuple[Tensor, ...]
    valleys: tuple[Tensor, ...]
    best: tuple[Strategy, ...] = ()
    replies: tuple[Tensor, ...] = ()  # the best that were found to that pair


@dataclass(frozen=True)
class Frugal(Method):
    name = "mixed"
    State = FrugalState
    assumes_convexity = False
    frugal = True
    most_rounds = 300

    def unfit(self, problem: Problem) -> str | None:
        return Mixed().unfit(problem)

    def init(self, problem: Problem, warm: Warm | None) -> FrugalState:
        supports = (
            (warm.x.points, warm.y.points)
            if warm
            else tuple(
                scatter(space, FIRST_POINTS if space.dimension else 1, problem.generator) for space in problem.spaces
            )
        )
        return FrugalState(supports, tuple(support.new_zeros(len(support)) for support in supports), supports)

    def step(self, problem: Problem, state: FrugalState) -> tuple[FrugalState, Step]:
        table = problem.table(*state.supports)
        weights = [torch.from_numpy(w).to(table) for w in solve_matrix(table.cpu().numpy())]
        used, value = [w > LEAST_WEIGHT for w in weights], float(weights[0] @ table @ weights[1])
        pair = tuple(Strategy(s[u], w[u] / w[u].sum()) for s, w, u in zip(state.supports, weights, used))
        costs = [player.cost(other) for player, other in zip(problem.players, pair[::-1])]
        found = [_explore(cost, own, valleys) for cost, own, valleys in zip(costs, pair, state.valleys)]
        if _seen(found) <= AUDIT_BELOW * problem.eps:
            for at in (0, 1):
                if _seen(found) <= PASSED_BELOW * problem.eps:
                    found[at] = frugal_search(costs[at], found[at][0], 0.8 * problem.remaining / (2 - at))
            if _seen(found) <= PASSED_BELOW * problem.eps:
                return state, Step(pair[0], pair[1], list(map(found_response, found)), value=value, overrules=True)
        supports, idle = [], []
        for cost, support, age, use, (points, values) in zip(costs, state.supports, state.idle, used, found):
            age, level = (age + 1) * ~use, cost.player.sign * value
            added = points[values < level - (level - values[0]) / 3][:MOST_ADDED]
            supports.append(torch.cat([support[age <= PATIENCE], added]))
            idle.append(torch.cat([age[age <= PATIENCE], age.new_zeros(len(added))]))
        valleys = tuple(distinct(cost, *minima, APART / 2)[0][:KEPT_VALLEYS] for cost, minima in zip(costs, found))
        state = replace(state, supports=tuple(supports), idle=tuple(idle), valleys=valleys)
        return _offer(problem, state, pair, found)

    def told(self, problem: Problem, state: FrugalState, replies: Sequence[Tensor]) -> FrugalState:
        return replace(state, valleys=tuple(torch.cat([new[None], old]) for new, old in zip(replies, state.valleys)))

    def finish(self, problem: Problem, state: FrugalState, last: Step) -> Step:
        return Step(last.x, last.y, audit(problem, last.x, last.y))


def _seen(found: Sequence[Minima]) -> float:
    return -sum(float(values[0]) for _, values in found)


def _explore(cost: Cost, own: Strategy, valleys: Tensor) -> Minima:
    known = torch.cat([own.points, valleys]).unique(dim=0)
    if cost.player.space.dimension >= LEAST_ATTACKED and can_attack(cost):
        minima = distinct(cost, known, cost(known))
        steps = min(ATTACK_STEPS, cost.problem.remaining - 2) / len(cost.opponents)
        return joined(cost, minima, sortie(cost, minima[0][0], max(int(steps), 4)))
    known = torch.cat([known, far_starts(cost, 1, known)]) if cost.player.space.dimension else known
    return distinct(cost, *settle(cost, known, STEPS, cost.problem.eps / 20, OPTIMISM))


def _offer(
    problem: Problem, state: FrugalState, pair: tuple[Strategy, ...], found: list[Minima]
) -> tuple[FrugalState, Step]:
    """This round's pair, or the best earlier one if it still looks better against the new replies too."""
    if state.best and not problem.alone:
        costs = [player.cost(other) for player, other in zip(problem.players, state.best[::-1])]
        old = [(reply[None], cost(reply[None])) for cost, reply in zip(costs, state.replies)]
        if _seen(old) < _seen(found):
            old = [joined(cost, own, (new[0][:1], cost(new[0][:1]))) for cost, own, new in zip(costs, old, found)]
            pair, found = (state.best, old) if _seen(old) < _seen(found) else (pair, found)
    state = replace(state, best=pair, replies=tuple(points[0] for points, _ in found))
    return state, Step(pair[0], pair[1], unsettled(problem, list(map(found_response, found))), overrules=True)
