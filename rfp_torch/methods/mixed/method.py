"""The double oracle (McMahan, Gordon and Blum, 2003), for payoffs that are not convex-concave.

Keep a finite support for each player. Solve the matrix game on the supports, search for each player's best responses to
the other's mixture, and add them. When they gain nothing, a fresh and larger search, the audit, gives the gap. The
search policy sizes all of this.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.core.errors import check_count

from ...analysis.structure import Structure
from ...certificates.empirical import audit_effort, provisional
from ...context import Context
from ...games.placed import PlacedGame
from ...responses.minima import APART, Minima, distances
from ...responses.policy import Effort
from ...responses.response import found_response
from ...results.status import Status
from ...results.strategy import Strategy
from ..base import Method, Step, Warm, searched_steps
from ..extragradient import ExtragradientState
from .opening import first_opening, has_stalled, is_stationary, opened
from .supports import Equilibrium, across_jumps, extended, merged, thinned

STEPS = 24  # of descent, in a round's search
AUDIT_BELOW = 0.5  # of eps: the audit will find more than a round's search did
AUDIT_BELOW_WITH_JUMPS = 0.9  # where each further round would make the supports much larger
REFUTED_ABOVE = 2.0  # of eps: an audit stops on finding this much, and has then not measured the pair
AUDIT_SHARE = 0.8  # of the evaluations left
MOST_BARREN = 4  # rounds in a row that can add no point
JUMPS_PATIENCE = 10  # times the usual: beside a jump, a point that is unused now is soon needed again
KEPT_VALLEYS = 8
# If the payoff has moved by less than this share of its spread, the last run's valleys still map it. They are then
# descended again, and the fresh part of the audit is smaller, until it finds a valley that the map lacks.
FAMILIAR = 0.1
FAMILIAR_SHARE = 0.25
LEAST_MAPPED = 24  # dimensions, from which audits are dear enough that one which nearly passed serves as such a map too
KEPT_SURPRISES = 3
ROUND_SHARE = 0.1  # of `max_evaluations`, that must buy a proper search for the rounds' surprises to mean much

Pair = tuple[Strategy, ...]


@dataclass(frozen=True)
class MixedState:
    """The restricted game, the best pair so far, and what the searches have learnt."""

    supports: tuple[Tensor, ...]
    idle: tuple[Tensor, ...]  # the rounds for which each point has gone unused
    table: Tensor | None = None
    explore: bool = True  # whether the next round sends out fresh chains, or only refines the supports
    best: Pair = ()
    replies: tuple[Tensor, ...] = ()  # the best that were found to that pair
    best_gap: float = math.inf  # if it has been audited
    valleys: tuple[Tensor, ...] = ()  # each player's best local minima
    familiar: bool = False
    jumps: bool = False  # whether the payoff was seen to have any
    barren: int = 0
    surprises: tuple[float, ...] = ()  # the gaps that the last few searches with fresh chains found
    value: float = math.nan  # of the last round's restricted game
    opening: ExtragradientState | None = None  # while descent-ascent goes on


@dataclass(frozen=True)
class Mixed(Method):
    """Settings for `method="mixed"`. Each round's search sends out `chains` tempered chains for each player."""

    name = "mixed"
    State = MixedState
    assumes_convexity, needs_batches = False, False
    chains: int = 16

    def __post_init__(self) -> None:
        check_count("chains", self.chains, 4)

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        return None if structure.differentiable and game.both_can("project") else super().unfit(game, structure)

    def round_limit(self, context: Context) -> int:
        return context.search.double_oracle.most_rounds

    def init(self, context: Context, warm: Warm | None) -> MixedState:
        oracle, count = context.oracle, context.search.double_oracle.first_points
        supports = tuple(
            space.spread_points(count if space.dimension else 1, context.generator) for space in context.game.spaces
        )
        old, familiar = warm and warm.state, False
        if old and old.table is not None and old.valleys:
            table = oracle.table(*supports)
            familiar = bool(
                (oracle.table(*old.supports) - old.table).abs().max() < FAMILIAR * (table.max() - table.min())
            )
        supports = (warm.x.points, warm.y.points) if warm else supports
        return MixedState(
            supports,
            idle=tuple(support.new_zeros(len(support)) for support in supports),
            table=oracle.table(*supports),
            explore=not warm,
            valleys=old.valleys if old and familiar else supports,
            familiar=familiar,
            opening=None if warm else first_opening(context),
        )

    def taking_over(self, context: Context, last: Warm) -> MixedState:
        """That pair may be stationary already, so the opening starts there."""
        state = self.init(context, None)
        if state.opening:
            return replace(state, opening=first_opening(context, last))
        return _joined(context, state, [own.points[0] for own in (last.x, last.y)])

    def step(self, context: Context, state: MixedState) -> tuple[MixedState, Step]:
        if state.opening:
            return _after_opening(context, state, *opened(context, state.opening))
        assert state.table is not None
        eps, rounding, spread = (
            context.eps,
            context.oracle.noise(state.table),
            float(state.table.max() - state.table.min()),
        )
        equilibrium = Equilibrium.of(state.supports, state.table)
        is_fresh = state.explore
        state, found = self._explore(context, state, equilibrium.pair)

        close = max(AUDIT_BELOW * eps, 100 * rounding)
        pair, audited = equilibrium.pair, _gap(found) <= (AUDIT_BELOW_WITH_JUMPS * eps if state.jumps else close)
        if audited:
            pair = pair if state.jumps else _simplified(context, state, pair, found, close / 4)
            state, found = self._audit(context, state, pair, found, equilibrium.value)
        if is_fresh or audited:
            state = replace(state, surprises=(*state.surprises, _gap(found))[-KEPT_SURPRISES:])
        measured = audited and _gap(found) <= max(REFUTED_ABOVE * eps, close)

        state = _grown(context, _with_valleys(context, state, found, audited), equilibrium, found, rounding)
        state = replace(state, familiar=state.familiar or (measured and context.game.dimension >= LEAST_MAPPED))
        state, step = _offer(context, state, pair, found, measured)
        exhausted = state.barren >= MOST_BARREN or (audited and _gap(found) <= 100 * rounding + 1e-9 * spread)
        return state, replace(step, stop=Status.PRECISION_LIMIT if exhausted else None)

    def _explore(self, context: Context, state: MixedState, pair: Pair) -> tuple[MixedState, list[Minima]]:
        """Both players' responses, by a light search. Fresh chains go out every other round."""
        effort = Effort(steps=STEPS)
        if state.explore:
            effort = Effort(chains=self.chains, offspring=context.game.dimension + 8, generations=1, steps=STEPS)
        starts = [own.points for own in pair]
        if state.jumps:  # the supports are large, and descent has little to add to them
            starts = [own[:: math.ceil(len(own) / context.search.double_oracle.first_points)] for own in starts]
        sides = zip(context.costs(*pair), starts, state.valleys or starts)
        found = [context.search.explore(cost, own, valleys, effort, context.eps) for cost, own, valleys in sides]
        looks_for_jumps = state.jumps or not state.best
        state = replace(state, explore=not (state.explore or state.familiar))
        return _with_jumps(context, state, pair, found) if looks_for_jumps else (state, found)

    def _audit(
        self, context: Context, state: MixedState, pair: Pair, found: list[Minima], value: float
    ) -> tuple[MixedState, list[Minima]]:
        """What the round has `found`, joined with the minima of a fresh, larger search."""
        dimension, eps = context.game.dimension, context.eps
        chains = max(audit_effort(dimension).chains, 2 * self.chains)
        effort = audit_effort(dimension, int(chains * FAMILIAR_SHARE) if state.familiar else chains)
        costs = context.costs(*pair)
        found = [Minima(minima.points, cost(minima.points)) for cost, minima in zip(costs, found)]
        for index, cost in enumerate(costs):
            if _gap(found) > context.search.double_oracle.refuting_gap * eps:
                break
            known = context.with_counterexample(index, torch.cat([pair[index].points, found[index].points[:1]]))
            known = torch.cat([known, state.valleys[index]]) if state.familiar else known
            own_effort = replace(effort, budget_share=AUDIT_SHARE / (2 - index))
            starts, enough = (
                Minima(known, cost(known)).distinct(cost.space).points,
                cost.player.sign * value - REFUTED_ABOVE * eps,
            )
            found[index] = found[index].joined(context.search.minima(cost, starts, own_effort, eps, enough), cost.space)
        return _with_jumps(context, state, pair, found)

    def with_replies(self, context: Context, state: MixedState, replies: Sequence[Tensor]) -> MixedState:
        return replace(_joined(context, state, replies), replies=(), best_gap=math.inf)

    def resume(self, context: Context, stored: MixedState) -> MixedState:
        table = context.oracle.table(*stored.supports)
        if stored.table is not None and (table - stored.table).abs().max() <= context.oracle.noise(table):
            return stored
        return replace(stored, table=table, replies=(), best_gap=math.inf, familiar=False)

    def closing_evaluations(self, context: Context, state: MixedState) -> float:
        if state.best_gap < math.inf:
            return 0
        opponents = [len(own.weights) for own in state.best[::-1]] or [1, 1]
        effort = audit_effort(context.game.dimension)
        return sum(count * context.search.points(effort, space) for count, space in zip(opponents, context.game.spaces))

    def last_steps(self, context: Context, state: MixedState | None, last: Step, bounded: bool) -> Iterator[Step]:
        if state is None:
            yield from searched_steps(context, last.x, last.y)
        elif state.best_gap == math.inf:
            costs, share = context.costs(last.x, last.y), ROUND_SHARE * context.budget.limits.evaluations
            has_searched = all(context.search.coverage(cost, share) == 1 for cost in costs)
            surprise = max(state.surprises, default=math.inf) if has_searched else math.inf
            replies = zip(costs, state.replies)
            known = [found_response(Minima(point[None], cost(point[None]))) for cost, point in replies]
            yield from searched_steps(context, last.x, last.y, known, surprise)


def _gap(found: Sequence[Minima]) -> float:
    return -sum(minima.least for minima in found)


def _after_opening(
    context: Context, state: MixedState, opening: ExtragradientState, step: Step
) -> tuple[MixedState, Step]:
    """A stationary pair is the whole of the first supports, and goes straight to the audit."""
    pair = step.x.points, step.y.points
    if is_stationary(context, opening):
        idle = tuple(own.new_zeros(1) for own in pair)
        return MixedState(pair, idle, context.oracle.table(*pair), explore=False, valleys=pair), step
    if not has_stalled(opening):
        return replace(state, opening=opening), step
    return replace(_joined(context, state, [own[0] for own in pair]), opening=None), step


def _joined(context: Context, state: MixedState, points: Sequence[Tensor]) -> MixedState:
    """With one more point in each support."""
    assert state.table is not None
    supports, table = extended(context.oracle, state.supports, state.table, [point[None] for point in points])
    return replace(
        state, supports=supports, idle=tuple(torch.cat([age, age.new_zeros(1)]) for age in state.idle), table=table
    )


def _with_jumps(
    context: Context, state: MixedState, pair: Pair, found: list[Minima]
) -> tuple[MixedState, list[Minima]]:
    """Not thinned out, since two points on either side of a jump are as different as can be."""
    found = [minima.ordered() for minima in found]
    extra = [context.search.at_jumps(cost, minima, context.eps) for cost, minima in zip(context.costs(*pair), found)]
    return replace(state, jumps=state.jumps or any(extra)), [(old + new).ordered() for old, new in zip(found, extra)]


def _simplified(context: Context, state: MixedState, pair: Pair, found: list[Minima], allowed: float) -> Pair:
    """With as few points as serve against every reply that is known."""
    rivals = [torch.cat([minima.points, support]) for minima, support in zip(found, state.supports)][::-1]
    sides = zip(context.costs(*pair), pair, rivals)
    return tuple(thinned(cost, merged(cost, own, others, allowed), others, allowed) for cost, own, others in sides)


def _with_valleys(context: Context, state: MixedState, found: list[Minima], audited: bool) -> MixedState:
    """A familiar map is kept until an audit has had the chance to find it lacking."""
    if state.familiar and not audited:
        return state
    spaces = context.game.spaces
    valleys = tuple(
        minima.distinct(space, APART / 2).points[: KEPT_VALLEYS + len(support) // 2]
        for space, minima, support in zip(spaces, found, state.supports)
    )
    familiar = state.familiar and all(
        distances(space, new[:1], torch.cat([old, support])).min() < APART
        for space, new, old, support in zip(spaces, valleys, state.valleys, state.supports)
    )
    return replace(state, valleys=valleys, familiar=familiar)


def _grown(
    context: Context, state: MixedState, equilibrium: Equilibrium, found: list[Minima], rounding: float
) -> MixedState:
    """Drop the points that have long been idle, and add the replies that beat the restricted game's value.

    While that value stands still the game is degenerate: unused points may be what holds the opponent's weights in
    place, and dropping them makes the rounds cycle. So they age only in rounds that move it.
    """
    assert state.table is not None
    has_moved = not abs(equilibrium.value - state.value) <= rounding
    sizes, kept, idle, added = context.search.double_oracle, [], [], []
    for cost, age, used, minima in zip(context.costs(*equilibrium.pair), state.idle, equilibrium.used, found):
        age, level = torch.where(used, 0, age + has_moved), cost.player.sign * equilibrium.value - rounding
        kept.append(age <= (JUMPS_PATIENCE if state.jumps else 1) * sizes.patience)
        better = minima.points[minima.values < level - sizes.least_gain * max(level - minima.least, 0)]
        crosses = state.jumps and len(better)
        added.append(across_jumps(cost, better, level, sizes.most_added) if crosses else better[: sizes.most_added])
        idle.append(torch.cat([age[kept[-1]], age.new_zeros(len(added[-1]))]))
    remaining = [support[keep] for support, keep in zip(state.supports, kept)]
    supports, table = extended(context.oracle, remaining, state.table[kept[0]][:, kept[1]], added)
    barren = 0 if any(map(len, added)) else state.barren + 1
    return replace(state, supports=supports, idle=tuple(idle), table=table, barren=barren, value=equilibrium.value)


def _offer(
    context: Context, state: MixedState, pair: Pair, found: list[Minima], measured: bool
) -> tuple[MixedState, Step]:
    """This round's pair, or the best earlier one if that still looks better against the new replies too.

    A light search finds less than an audit does, so only a pair that has been audited displaces another.
    """
    accepted = measured and _gap(found) <= context.search.double_oracle.accepted_gap * context.eps
    if state.replies and not accepted and not context.sole_player:
        replies = [torch.stack([old, new.points[0]]) for old, new in zip(state.replies, found)]
        earlier = [Minima(own, cost(own)).ordered() for cost, own in zip(context.costs(*state.best), replies)]
        was_measured = state.best_gap < math.inf and _gap(earlier) <= REFUTED_ABOVE * context.eps
        if (not was_measured, _gap(earlier)) < (not measured, _gap(found)):
            pair, found, measured = state.best, earlier, was_measured
    responses = list(map(found_response, found))
    state = replace(
        state,
        best=pair,
        replies=tuple(response.point for response in responses),
        best_gap=_gap(found) if measured else math.inf,
    )
    unseen = 0.0 if measured else max(state.surprises, default=0.0)
    return state, Step(
        pair[0], pair[1], responses if accepted else provisional(responses, context.eps, unseen), overrules=True
    )
