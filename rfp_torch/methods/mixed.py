"""Mixed equilibria, for payoffs that are not convex-concave.

Keep a finite support for each player. Solve the matrix game on the supports, draw each player's Gibbs response to the
other's mixture, and add the best distinct ones. When they gain nothing, a fresh and larger search gives the gap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from samplers.core.errors import check_count
from samplers.geometry.convex_set import scatter

from ..certificates.empirical import audit, audit_effort, found_response
from ..games.bilinear_program import solve_matrix
from ..games.players import Cost
from ..games.problem import Problem
from ..responses.jumps import on_lattice
from ..responses.response import gap_of
from ..responses.search import APART, DISTINCT, Effort, Minima, at_jumps, distances, distinct, joined, search
from ..results.status import Status
from ..results.strategy import Strategy
from .base import Method, Step, Warm

FIRST_POINTS, STEPS = 8, 24
MOST_ADDED = 24  # to each support in a round
PATIENCE = 6  # rounds that an unused point is kept
AUDIT_BELOW = 0.5  # of eps: the audit will find more than a round's search did
MOST_SPARED = 4  # points in a row that cannot be dropped, after which the heavier ones are not tried
MOST_BARREN = 4
SPACINGS, KEPT_GAIN = [2.0**-k for k in (*range(3, 12), 14, 18, 24)], 0.25
LEAST_WEIGHT = 1e-9
# If the payoff has moved by less than this share of its spread, the last audit's valleys still map it. They are then
# descended again, and the fresh part of the audit is smaller, until it finds a valley that the map lacks.
FAMILIAR, FAMILIAR_SHARE, KEPT_VALLEYS = 0.1, 0.25, 8


@dataclass(frozen=True)
class MixedState:
    supports: tuple[Tensor, ...]
    idle: tuple[Tensor, ...]
    table: Tensor
    explore: bool = True  # whether the next round sends out fresh chains, or only refines the supports
    best: tuple[Strategy, ...] = ()
    best_gap: float = math.inf
    valleys: tuple[Tensor, ...] = ()  # each player's best local minima in the last audit
    familiar: bool = False
    jumps: bool = False  # whether the payoff was seen to have any
    barren: int = 0  # rounds in a row that could add no point


@dataclass(frozen=True)
class Mixed(Method):
    """Settings for `method="mixed"`. Each round's search sends out `chains` tempered chains for each player."""

    name = "mixed"
    State = MixedState
    assumes_convexity = False
    most_rounds = 1000
    chains: int = 16

    def __post_init__(self) -> None:
        check_count("chains", self.chains, 4)

    def unfit(self, problem: Problem) -> str | None:
        attacked = problem.function.differentiable and all(space.can("project") for space in problem.spaces)
        return None if attacked else super().unfit(problem)

    def told(self, problem: Problem, state: MixedState, replies: Sequence[Tensor]) -> MixedState:
        supports = tuple(torch.cat([old, new[None]]) for old, new in zip(state.supports, replies))
        idle = tuple(torch.cat([age, age.new_zeros(1)]) for age in state.idle)
        return replace(state, supports=supports, idle=idle, table=problem.table(*supports), best=(), best_gap=math.inf)

    def init(self, problem: Problem, warm: Warm | None) -> MixedState:
        supports = tuple(scatter(player.space, FIRST_POINTS, problem.generator) for player in problem.players)
        table, valleys = problem.table(*supports), ()
        if warm:
            old = warm.state
            if old and (problem.table(*old.supports) - old.table).abs().max() < FAMILIAR * (table.max() - table.min()):
                valleys = old.valleys
            supports = warm.x.points, warm.y.points
            table = problem.table(*supports)
        idle = tuple(support.new_zeros(len(support)) for support in supports)
        return MixedState(supports, idle, table, explore=not warm, valleys=valleys, familiar=bool(valleys))

    def step(self, problem: Problem, state: MixedState) -> tuple[MixedState, Step]:
        weights = [torch.from_numpy(w).to(state.table) for w in solve_matrix(state.table.cpu().numpy())]
        used = [w > LEAST_WEIGHT for w in weights]
        x, y = (Strategy(s[u], w[u] / w[u].sum()) for s, w, u in zip(state.supports, weights, used))
        value = float(weights[0] @ state.table @ weights[1])
        rounding = problem.function.error(state.table)
        close = max(AUDIT_BELOW * problem.eps, 100 * rounding)
        effort = Effort(self.chains, problem.dimension + 8, 1, STEPS) if state.explore else Effort(0, 0, 0, STEPS)
        costs = [player.cost(other) for player, other in zip(problem.players, (y, x))]
        starts = [own.points for own in (x, y)]
        if state.jumps:  # the supports are large, and descent has little to add to them
            starts = [own[:: math.ceil(len(own) / FIRST_POINTS)] for own in starts]
        found = [search(cost, own, effort) for cost, own in zip(costs, starts)]
        if state.jumps or len(state.table) == FIRST_POINTS:
            state, found = _with_jumps(state, costs, found)
        seen = gap_of([found_response(minima) for minima in found])
        responses, settled = [], seen <= (0.9 * problem.eps if state.jumps else close)
        if settled:
            if not state.jumps:
                rivals = [torch.cat([minima[0], support]) for minima, support in zip(found, state.supports)]
                x, y = (_merged(*parts, close / 4) for parts in zip(costs, (x, y), rivals[::-1]))
                x, y = (_thinned(*parts, close / 4) for parts in zip(costs, (x, y), rivals[::-1]))
                costs = [player.cost(other) for player, other in zip(problem.players, (y, x))]
            state, found = _with_jumps(state, costs, self._audit(problem, state, (x, y), found, value))
            seen = gap_of([found_response(minima) for minima in found])
            # A search that stopped early has refuted the pair, but has not measured it.
            if seen < 2 * problem.eps or seen <= close:
                responses = [found_response(minima) for minima in found]
            valleys = tuple(distinct(cost, *minima, APART)[0][:KEPT_VALLEYS] for cost, minima in zip(costs, found))
            familiar = state.familiar and all(
                distances(cost, new[:1], torch.cat([old, support])).min() < APART
                for cost, new, old, support in zip(costs, valleys, state.valleys, state.supports)
            )
            state = replace(state, valleys=valleys, familiar=familiar)

        kept, idle, added = [], [], []
        for cost, age, use, (points, values) in zip(costs, state.idle, used, found):
            age, level = (age + 1) * ~use, cost.player.sign * value - rounding
            kept.append(age <= (10 * PATIENCE if state.jumps else PATIENCE))
            better = points[values < level]
            added.append(_across_jumps(cost, better, level) if state.jumps and len(better) else better[:MOST_ADDED])
            idle.append(torch.cat([age[kept[-1]], age.new_zeros(len(added[-1]))]))
        xs, ys = (support[keep] for support, keep in zip(state.supports, kept))
        table = state.table[kept[0]][:, kept[1]]
        if len(added[0]):
            table, xs = torch.cat([table, problem.table(added[0], ys)]), torch.cat([xs, added[0]])
        if len(added[1]):
            table, ys = torch.cat([table, problem.table(xs, added[1])], 1), torch.cat([ys, added[1]])
        if seen < state.best_gap:
            state = replace(state, best=(x, y), best_gap=seen)
        spread = float(state.table.max() - state.table.min())
        barren = 0 if any(map(len, added)) else state.barren + 1
        exhausted = barren >= MOST_BARREN or (settled and seen <= 100 * rounding + 1e-9 * spread)
        stop = Status.PRECISION_LIMIT if exhausted else None
        explore = not (state.explore or state.familiar)
        state = replace(state, supports=(xs, ys), idle=tuple(idle), table=table, explore=explore, barren=barren)
        return state, Step(x, y, responses, stop)

    def _audit(
        self, problem: Problem, state: MixedState, pair: tuple[Strategy, Strategy], found: list[Minima], value: float
    ) -> list[Minima]:
        """What the round has `found`, joined with the minima of a fresh, larger search."""
        chains = max(audit_effort(problem).chains, 2 * self.chains)
        effort = audit_effort(problem, int(chains * FAMILIAR_SHARE) if state.familiar else chains)
        results = []
        for player, own, other, (points, _) in zip(problem.players, pair, pair[::-1], found):
            cost, beaten = player.cost(other), player.sign * value - 2 * problem.eps
            known = torch.cat([own.points, *state.valleys[player.index : player.index + state.familiar]])
            known = distinct(cost, known, cost(known))[0]
            results.append(joined(cost, (points, cost(points)), search(cost, known, effort, beaten)))
        return results

    def resume(self, problem: Problem, state: MixedState) -> MixedState:
        table = problem.table(*state.supports)
        same = (table - state.table).abs().max() <= problem.function.error(table)
        return state if same else replace(state, table=table, best=(), best_gap=math.inf, familiar=False)

    def finish(self, problem: Problem, state: MixedState, last: Step) -> Step:
        x, y = state.best or (last.x, last.y)
        return Step(x, y, audit(problem, x, y))


def _with_jumps(state: MixedState, costs: list[Cost], found: list[Minima]) -> tuple[MixedState, list[Minima]]:
    """Not thinned out, since two points on either side of a jump are as different as can be."""
    extra = [at_jumps(cost, minima) for cost, minima in zip(costs, found)]
    both = [(torch.cat([old[0], new[0]]), torch.cat([old[1], new[1]])) for old, new in zip(found, extra)]
    ordered = [(points[values.argsort(stable=True)], values.sort().values) for points, values in both]
    return replace(state, jumps=state.jumps or any(len(points) for points, _ in extra)), ordered


def _across_jumps(cost: Cost, points: Tensor, level: float) -> Tensor:
    """Replies on the coarsest lattice that keeps a fair share of their gain, and the best one on the finest.

    The best replies lie hard by the opponent's points, and supports made of those alone crowd into clumps.
    """
    best = on_lattice(cost.player.space, points[:MOST_ADDED])
    values = cost(best)
    best, gain = best[values.argmin()][None], level - float(values.min())
    if not gain > 0:
        return best[:0]
    for spacing in SPACINGS:
        rounded = on_lattice(cost.player.space, points, spacing).unique(dim=0)
        gains = level - cost(rounded)
        if gains.max() > KEPT_GAIN * gain:
            chosen = rounded[gains.argsort(descending=True)[: min(4 * MOST_ADDED, int((gains > 0).sum()))]]
            return torch.cat([chosen, best]).unique(dim=0)
    return best


def _merged(cost: Cost, strategy: Strategy, rivals: Tensor, allowed: float) -> Strategy:
    """The matrix game straddles a best point with two near ones; join them if the `rivals` gain no more by it."""
    leaders = (distances(cost, strategy.points, strategy.points) < 5 * DISTINCT).int().argmax(-1)
    groups = (leaders == leaders.unique()[:, None]) * strategy.weights
    if len(groups) == len(leaders):
        return strategy
    merged = Strategy(groups @ strategy.points / groups.sum(-1, keepdim=True), groups.sum(-1))
    before, after = ((s.weights @ cost.player.table(s.points, rivals)).max() for s in (strategy, merged))
    return merged if after <= before + allowed else strategy


def _thinned(cost: Cost, strategy: Strategy, rivals: Tensor, allowed: float) -> Strategy:
    """Drop the lightest points, and weigh the rest again, while the `rivals` gain no more than is `allowed`."""
    if len(strategy.weights) == 1:
        return strategy
    table, weights, spared = cost.player.table(strategy.points, rivals).cpu().numpy(), strategy.weights.cpu().numpy(), 0
    most = (weights @ table).max() + allowed
    for at in weights.argsort()[:-1]:
        others = np.flatnonzero((weights > LEAST_WEIGHT) & (np.arange(len(weights)) != at))
        if spared >= MOST_SPARED or not len(others):
            break
        # A small change of the weights is tried first, since the rivals are not all that the opponent has.
        trial = np.bincount(others, weights[others] / weights[others].sum(), len(weights))
        if (trial @ table).max() > most:
            trial = np.bincount(others, solve_matrix(table[others])[0], len(weights))
        passes = (trial @ table).max() <= most and np.abs(trial - weights).sum() <= 4 * weights[at]
        weights, spared = (trial, 0) if passes else (weights, spared + 1)
    kept = torch.from_numpy(weights).to(strategy.weights)
    return Strategy(strategy.points[kept > 0], kept[kept > 0])
