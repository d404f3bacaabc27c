"""What `gap` runs: methods whose pair is held fixed, and whose rounds only tighten its bounds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from samplers.functions.batched import Probe

from ..certificates.certifiers import Request
from ..certificates.empirical import audit, audit_effort, growing_searches
from ..context import Context
from ..responses.response import gap_of
from ..results.status import Status
from ..results.strategy import Profile, Strategy, all_pairs
from ..verification.pair import GROWTHS, Verification, check_branchable, has_stalled
from .base import SEARCHES, Method, Needs, Step, Warm

NUDGE = 1e-14  # of the way to the centre
JUMP = 1e-4  # of the payoff's size: a change that no nudge could make in a continuous payoff


def where_defined(context: Context, profile: Profile) -> Warm:
    """Points of the boundary are moved just inside, where the payoff is sure to be defined, unless it jumps there."""
    x, y = (
        Strategy(strategy.points.to(context.game.device), strategy.weights.to(context.game.device))
        for strategy in profile
    )
    if context.structure.bilinear:
        return Warm((x, y))
    moved = [
        Strategy(
            torch.where(
                space.inside(strategy.points)[:, None], strategy.points, strategy.points.lerp(space.center, NUDGE)
            ),
            strategy.weights,
        )
        for space, strategy in zip(context.game.spaces, (x, y))
    ]
    pair, count = [], 8 if context.search.probe == Probe.FULL else 1
    for player, strategy, near, other in zip(context.players, (x, y), moved, moved[::-1]):
        if not torch.equal(strategy.points, near.points):
            rivals = torch.cat(
                [
                    other.points,
                    player.opponent_space.spread_points(count, context.generator),
                ]
            )
            there, beside = (
                context.oracle.function.attempt(*player.ordered(*all_pairs(each.points, rivals)))
                for each in (strategy, near)
            )
            jumps = there.isfinite().all() and (there - beside).abs().max() > JUMP * beside.abs().max() + context.eps
            strategy = strategy if jumps else near
        pair.append(strategy)
    return Warm(tuple(pair))


@dataclass(frozen=True)
class FixedPairMethod(Method):
    """Its state lasts for one call, and is never stored."""

    State = type(None)
    needs = SEARCHES

    def stored(self, state: Any) -> None:
        return None

    def last_steps(self, context: Context, state: Any, last: Step) -> Iterator[Step]:
        return iter(())


@dataclass(frozen=True)
class MeasurePair(FixedPairMethod):
    """Proposes the pair for proved or statistical bounds, in one round."""

    name = "measure"
    needs = Needs(calls=False, batches=False)  # unless the payoff's graph cannot bound the pair

    def init(self, context: Context, warm: Warm | None) -> Warm | None:
        return warm

    def step(self, context: Context, state: Warm) -> tuple[Warm, Step]:
        return state, Step(state.profile, request=Request.TIGHT, stop=Status.CONVERGED)


@dataclass(frozen=True)
class AuditPair(FixedPairMethod):
    """Gives empirical bounds. Under a budget smaller searches come first, so that there are bounds whenever it ends."""

    name = "audit"
    chains: int | None = None

    def init(self, context: Context, warm: Warm | None) -> Iterator[Step]:
        """Its state is the searches that are still to be made."""
        assert warm
        return self._searches(context, warm.profile)

    def _searches(self, context: Context, profile: Profile) -> Iterator[Step]:
        limits = context.budget.limits
        if min(limits.seconds, limits.evaluations) == math.inf:
            effort = audit_effort(context.game.dimension, self.chains)
            yield Step(profile, audit(context, profile, effort), stop=Status.CONVERGED)
        else:
            for responses, is_last in growing_searches(context, profile, chains=self.chains):
                yield Step(profile, responses, stop=Status.CONVERGED if is_last else None)

    def step(self, context: Context, state: Iterator[Step]) -> tuple[Iterator[Step], Step]:
        return state, next(state)


@dataclass(frozen=True)
class VerifyPair(FixedPairMethod):
    """Verified bounds by branch and bound, to within eps of the true gap. Its state is the trees, and their gaps."""

    name = "branch_and_bound"
    most_rounds = 2**62  # a stall ends it

    def init(self, context: Context, warm: Warm | None) -> tuple[Verification, tuple[float, ...]]:
        assert warm and context.structure.traced
        check_branchable(context.structure.traced, distributed=False)
        return Verification(context.structure.traced, context.players, warm.profile, context.eps), ()

    def step(self, context: Context, state: tuple[Verification, tuple[float, ...]]) -> tuple[Any, Step]:
        trees, gaps = state
        for _ in range(GROWTHS if gaps else 1):
            trees.grow(measuring=True)
        gaps = (*gaps, gap_of(trees.responses))
        stop = Status.CONVERGED if trees.exhausted or has_stalled(gaps) else None
        return (trees, gaps), Step(*trees.result(), stop=stop)

    def last_steps(self, context: Context, state: Any, last: Step) -> Iterator[Step]:
        """The trees hold at every moment, so a round that was cut short still counts."""
        if state is None:
            yield self.step(context, self.init(context, Warm(last.profile)))[1]
        else:
            yield replace(last, responses=state[0].responses)
