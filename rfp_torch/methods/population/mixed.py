"""The double oracle (McMahan, Gordon and Blum, 2003), for payoffs that are not convex-concave.

It is the population loop with an LP on the payoff table for its meta-solver, and searches for its responders. When a
light search gains nothing, a fresh and larger one, the audit, gives the gap. The search policy sizes all of this.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.core.errors import check_count

from ...analysis.structure import Structure
from ...certificates.empirical import audit_effort, growing_searches, provisional
from ...context import Context
from ...games.placed import PlacedGame
from ...responses.minima import APART, Minima, distances
from ...responses.policy import Effort
from ...responses.response import found_response
from ...results.status import Status
from ...results.strategy import Profile
from ..base import SEARCHES, Step, Warm
from ..extragradient import ExtragradientState
from .loop import MetaSolution, Population, PopulationMethod, Replies, Turnover
from .opening import first_opening, has_stalled, is_stationary, opened
from .supports import across_jumps, merged, nash_of_table, thinned
from .table import PayoffTable


@dataclass(frozen=True)
class _Settings:
    """The method's knobs that do not depend on the search policy. Gaps are in units of eps."""

    steps: int = 24  # of descent, in a round's search
    audit_below: float = 0.5  # since the audit will find more than a round's search did
    audit_below_with_jumps: float = 0.9  # since each further round would make the supports much larger
    refuted_above: float = 2.0  # an audit stops on finding this much, and has then not measured the profile
    audit_share: float = 0.8  # of the evaluations left
    most_stalled_rounds: int = 4
    patience_with_jumps: int = 10  # times the usual: beside a jump, a point that is unused now is soon needed again
    kept_minima: int = 8
    # An audit may start from the local minima that are known, with fewer fresh chains, until it finds a new one.
    reuse_minima_within: float = 0.1  # of its spread, that the payoff may have moved since a warm start's run
    fresh_share_with_reuse: float = 0.25
    kept_gaps: int = 3
    round_share: float = 0.1  # of `max_evaluations`, that must buy a proper search for those gaps to mean much


SETTINGS = _Settings()


@dataclass(frozen=True)
class MixedState:
    """The restricted game, the best profile so far, and what the searches have learnt."""

    population: Population
    explore: bool = True  # whether the next round sends out fresh chains, or only refines the supports
    best: Profile = ()
    replies: tuple[Tensor, ...] = ()  # the best that were found to that profile
    best_gap: float = math.inf  # if it has been audited
    minima: tuple[Tensor, ...] = ()  # each player's best local minima
    reuses_minima: bool = False
    jumps: bool = False  # whether the payoff was seen to have any
    recent_gaps: tuple[float, ...] = ()  # that the last few searches with fresh chains found
    value: float = math.nan  # of the last round's restricted game
    opening: ExtragradientState | None = None  # while descent-ascent goes on

    @property
    def payoffs(self) -> Tensor:
        assert self.population.table
        return self.population.table.costs[0]


@dataclass(frozen=True)
class Mixed(PopulationMethod):
    """Settings for `method="mixed"`. Each round's search sends out `chains` tempered chains for each player."""

    name = "mixed"
    State = MixedState
    needs = SEARCHES
    chains: int = 16

    def __post_init__(self) -> None:
        check_count("chains", self.chains, 4)

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        return None if structure.differentiable and game.both_can("project") else super().unfit(game, structure)

    def round_limit(self, context: Context) -> int:
        return context.search.double_oracle.most_rounds

    def init(self, context: Context, warm: Warm | None) -> MixedState:
        oracle, count = context.oracle, context.search.double_oracle.first_points
        members = tuple(
            space.spread_points(count if space.dimension else 1, context.generator) for space in context.game.spaces
        )
        old, reuses_minima = warm and warm.state, False
        if old and old.minima:
            spread, moved = _spread(oracle.table(*members)), oracle.table(*old.population.members) - old.payoffs
            reuses_minima = bool(moved.abs().max() < SETTINGS.reuse_minima_within * spread)
        members = tuple(strategy.points for strategy in warm.profile) if warm else members
        return MixedState(
            _tabled(context, members),
            explore=not warm,
            minima=old.minima if old and reuses_minima else members,
            reuses_minima=reuses_minima,
            opening=None if warm else first_opening(context),
        )

    def taking_over(self, context: Context, last: Warm) -> MixedState:
        """Start the opening at the last profile, which may be stationary already."""
        state = self.init(context, None)
        if state.opening:
            return replace(state, opening=first_opening(context, last))
        return _joined(context, state, [strategy.points[0] for strategy in last.profile])

    def step(self, context: Context, state: MixedState) -> tuple[MixedState, Step]:
        if state.opening:
            return _after_opening(context, state, *opened(context, state.opening))
        return super().step(context, state)

    def meta_solve(self, context: Context, state: MixedState) -> tuple[MixedState, MetaSolution]:
        return state, nash_of_table(state.population)

    def turnover(self, context: Context, state: MixedState) -> Turnover:
        patience = context.search.double_oracle.patience * (SETTINGS.patience_with_jumps if state.jumps else 1)
        return Turnover(patience=patience, most_stalled_rounds=SETTINGS.most_stalled_rounds)

    def find_replies(self, context: Context, state: MixedState, solution: MetaSolution) -> tuple[MixedState, Replies]:
        eps, rounding, profile, is_fresh = (
            context.eps,
            context.oracle.noise(state.payoffs),
            solution.profile,
            state.explore,
        )
        state, found = self._explore(context, state, profile)
        close = max(SETTINGS.audit_below * eps, 100 * rounding)
        if audited := _gap(found) <= (SETTINGS.audit_below_with_jumps * eps if state.jumps else close):
            profile = profile if state.jumps else _simplified(context, state, profile, found, close / 4)
            state, found = self._audit(context, state, profile, found, solution.costs)
        if is_fresh or audited:
            state = replace(state, recent_gaps=(*state.recent_gaps, _gap(found))[-SETTINGS.kept_gaps :])
        measured = audited and _gap(found) <= max(SETTINGS.refuted_above * eps, close)
        state = _with_minima(context, state, found, audited)
        added = _improving(context, state, solution, found, rounding)
        # While the restricted game's value stands still it is degenerate. Unused points may then be what holds the
        # opponent's weights in place, and dropping them makes the rounds cycle.
        has_moved = not abs(solution.costs[0] - state.value) <= rounding
        state, step = _offer(context, replace(state, value=solution.costs[0]), profile, found, measured)
        is_exhausted = audited and _gap(found) <= 100 * rounding + 1e-9 * _spread(state.payoffs)
        return state, Replies(added, replace(step, stop=Status.PRECISION_LIMIT if is_exhausted else None), has_moved)

    def _explore(self, context: Context, state: MixedState, profile: Profile) -> tuple[MixedState, list[Minima]]:
        """Find every player's responses by a light search. Fresh chains go out every other round."""
        effort = Effort(steps=SETTINGS.steps)
        if state.explore:
            effort = replace(effort, chains=self.chains, offspring=context.game.dimension + 8, generations=1)
        starts = [strategy.points for strategy in profile]
        if state.jumps:  # the supports are large, and descent has little to add to them
            starts = [each[:: math.ceil(len(each) / context.search.double_oracle.first_points)] for each in starts]
        sides = zip(context.costs(*profile), starts, state.minima or starts)
        found = [context.search.explore(cost, support, known, effort, context.eps) for cost, support, known in sides]
        looks_for_jumps = state.jumps or not state.best
        state = replace(state, explore=not (state.explore or state.reuses_minima))
        return _with_jumps(context, state, profile, found) if looks_for_jumps else (state, found)

    def _audit(
        self, context: Context, state: MixedState, profile: Profile, found: list[Minima], levels: Sequence[float]
    ) -> tuple[MixedState, list[Minima]]:
        """Join what the round has `found` with the minima of a fresh, larger search. `levels` are the costs to beat."""
        dimension, eps, costs = context.game.dimension, context.eps, context.costs(*profile)
        chains = max(audit_effort(dimension).chains, 2 * self.chains)
        effort = audit_effort(
            dimension, int(chains * SETTINGS.fresh_share_with_reuse) if state.reuses_minima else chains
        )
        found = [Minima(minima.points, cost(minima.points)) for cost, minima in zip(costs, found)]
        for index, cost in enumerate(costs):
            if _gap(found) > context.search.double_oracle.refuting_gap * eps:
                break
            known = context.with_counterexample(index, torch.cat([profile[index].points, found[index].points[:1]]))
            known = torch.cat([known, state.minima[index]]) if state.reuses_minima else known
            starts = Minima(known, cost(known)).distinct(cost.space).points
            effort = replace(effort, budget_share=SETTINGS.audit_share / (len(costs) - index))
            fresh = context.search.minima(cost, starts, effort, eps, levels[index] - SETTINGS.refuted_above * eps)
            found[index] = found[index].joined(fresh, cost.space)
        return _with_jumps(context, state, profile, found)

    def with_replies(self, context: Context, state: MixedState, replies: Sequence[Tensor]) -> MixedState:
        return replace(_joined(context, state, replies), replies=(), best_gap=math.inf)

    def resume(self, context: Context, stored: MixedState) -> MixedState:
        table = PayoffTable.of(context.oracle, stored.population.members)
        if (table.costs[0] - stored.payoffs).abs().max() <= context.oracle.noise(table.costs):
            return stored
        population = replace(stored.population, table=table)
        return replace(stored, population=population, replies=(), best_gap=math.inf, reuses_minima=False)

    def closing_evaluations(self, context: Context, state: MixedState) -> float:
        if state.best_gap < math.inf:
            return 0
        opponents = [len(strategy.weights) for strategy in state.best[::-1]] or [1, 1]
        effort = audit_effort(context.game.dimension)
        return sum(count * context.search.points(effort, space) for count, space in zip(opponents, context.game.spaces))

    def last_steps(self, context: Context, state: MixedState | None, last: Step) -> Iterator[Step]:
        if state and state.best_gap == math.inf:
            costs, share = context.costs(*last.profile), SETTINGS.round_share * context.budget.limits.evaluations
            has_searched = all(context.search.coverage(cost, share) == 1 for cost in costs)
            recent_gap = max(state.recent_gaps, default=math.inf) if has_searched else math.inf
            known = [
                found_response(Minima(point[None], cost(point[None]))) for cost, point in zip(costs, state.replies)
            ]
            for responses, _ in growing_searches(context, last.profile, known, recent_gap=recent_gap):
                yield Step(last.profile, responses)


def _gap(found: Sequence[Minima]) -> float:
    return -sum(minima.least for minima in found)


def _spread(payoffs: Tensor) -> float:
    return float(payoffs.max() - payoffs.min())


def _tabled(context: Context, members: Sequence[Tensor]) -> Population:
    return Population.of(members, PayoffTable.of(context.oracle, members))


def _after_opening(
    context: Context, state: MixedState, opening: ExtragradientState, step: Step
) -> tuple[MixedState, Step]:
    """A stationary pair is the whole of the first supports, and goes straight to the audit."""
    members = tuple(strategy.points for strategy in step.profile)
    if is_stationary(context, opening):
        return MixedState(_tabled(context, members), explore=False, minima=members), step
    if not has_stalled(opening):
        return replace(state, opening=opening), step
    return replace(_joined(context, state, [points[0] for points in members]), opening=None), step


def _joined(context: Context, state: MixedState, points: Sequence[Tensor]) -> MixedState:
    """Add one point to each support."""
    population = state.population
    for player, point in enumerate(points):
        population = population.extended(context.oracle, player, point[None])
    return replace(state, population=population)


def _with_jumps(
    context: Context, state: MixedState, profile: Profile, found: list[Minima]
) -> tuple[MixedState, list[Minima]]:
    """Add the points at jumps. They are not thinned out, since two on either side of a jump differ as much as any."""
    found = [minima.ordered() for minima in found]
    extra = [context.search.at_jumps(cost, minima, context.eps) for cost, minima in zip(context.costs(*profile), found)]
    return replace(state, jumps=state.jumps or any(extra)), [(old + new).ordered() for old, new in zip(found, extra)]


def _simplified(context: Context, state: MixedState, profile: Profile, found: list[Minima], allowed: float) -> Profile:
    """Keep as few points as serve against every reply that is known."""
    rivals = [torch.cat([minima.points, members]) for minima, members in zip(found, state.population.members)][::-1]
    sides = zip(context.costs(*profile), profile, rivals)
    return tuple(
        thinned(cost, merged(cost, mixture, others, allowed), others, allowed) for cost, mixture, others in sides
    )


def _with_minima(context: Context, state: MixedState, found: list[Minima], audited: bool) -> MixedState:
    """Remember the best local minima. Those that are being reused stay until an audit has had its chance at them."""
    if state.reuses_minima and not audited:
        return state
    spaces, supports = context.game.spaces, state.population.members
    minima = tuple(
        each.distinct(space, APART / 2).points[: SETTINGS.kept_minima + len(support) // 2]
        for space, each, support in zip(spaces, found, supports)
    )
    reuses_minima = state.reuses_minima and all(
        distances(space, new[:1], torch.cat([old, support])).min() < APART
        for space, new, old, support in zip(spaces, minima, state.minima, supports)
    )
    return replace(state, minima=minima, reuses_minima=reuses_minima)


def _improving(
    context: Context, state: MixedState, solution: MetaSolution, found: list[Minima], rounding: float
) -> list[Tensor]:
    """Choose each player's replies that beat its cost in the restricted game."""
    sizes, added = context.search.double_oracle, []
    for cost, restricted_cost, minima in zip(context.costs(*solution.profile), solution.costs, found):
        level = restricted_cost - rounding
        better = minima.points[minima.values < level - sizes.least_gain * max(level - minima.least, 0)]
        crosses = state.jumps and len(better)
        added.append(across_jumps(cost, better, level, sizes.most_added) if crosses else better[: sizes.most_added])
    return added


def _offer(
    context: Context, state: MixedState, profile: Profile, found: list[Minima], measured: bool
) -> tuple[MixedState, Step]:
    """Propose this round's profile, or the best earlier one if that still looks better against the new replies too.

    A light search finds less than an audit does, so only a profile that has been audited displaces another such.
    """
    accepted = measured and _gap(found) <= context.search.double_oracle.accepted_gap * context.eps
    if state.replies and not accepted and not context.sole_player:
        replies = [torch.stack([old, new.points[0]]) for old, new in zip(state.replies, found)]
        earlier = [Minima(points, cost(points)).ordered() for cost, points in zip(context.costs(*state.best), replies)]
        was_measured = state.best_gap < math.inf and _gap(earlier) <= SETTINGS.refuted_above * context.eps
        if (not was_measured, _gap(earlier)) < (not measured, _gap(found)):
            profile, found, measured = state.best, earlier, was_measured
    responses = list(map(found_response, found))
    state = replace(
        state,
        best=profile,
        replies=tuple(response.point for response in responses),
        best_gap=_gap(found) if measured else math.inf,
    )
    unseen = 0.0 if measured else max(state.recent_gaps, default=0.0)
    return state, Step(profile, responses if accepted else provisional(responses, context.eps, unseen))
