"""`verify=True` for a payoff with no known curvature: another method proposes a pair, and branch and bound judges it.

Bounds come first, for the pair that the run starts from. A better reply that the trees find goes back to that method,
so verifying also improves the answer. A sole player's one tree grows throughout, with a search now and then.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch

from samplers.core.clock import OutOfTime, seconds_left

from ..analysis.structure import Structure
from ..certificates.certifiers import ByConvexity, Request
from ..context import Context
from ..games.placed import PlacedGame
from ..oracles.budget import Workload
from ..responses.response import gap_of
from ..results.status import Status
from ..verification.pair import GROWTHS, Verification, has_stalled
from .base import Method, Needs, Step, Warm
from .population.exchange import ExchangeState

FIRST_SEARCH = 4  # the round in which a sole player's tree first gets help
SEARCH_SHARE = 0.6  # of the time, after which the pair in hand is verified as it is


@dataclass(frozen=True)
class _Proof:
    """The inner method's state, and the trees of its last pair. Those are never stored: no bound outlives its call."""

    inner: Any
    seconds_reserved: float
    trees: Verification | None = None
    gaps: tuple[float, ...] = ()
    rounds: int = 0
    start: Step | None = None  # the pair that is bounded before any search
    final: Status | None = None  # set once the pair can no longer change


@dataclass(frozen=True)
class Verifying(Method):
    """It runs under the name of the `inner` method, and stores that one's state."""

    inner: Method
    most_rounds = 3000

    def __post_init__(self) -> None:
        for name in (
            "name",
            "State",
        ):
            object.__setattr__(self, name, getattr(self.inner, name))
        needs = Needs(convexity=self.inner.needs.convexity, batches=self.inner.needs.batches)
        object.__setattr__(self, "needs", needs)

    def workload(self, game: PlacedGame, structure: Structure) -> Workload:
        return self.inner.workload(game, structure)

    def init(self, context: Context, warm: Warm | None) -> _Proof:
        start = Step(warm.profile) if warm else Step.of([space.center for space in context.game.spaces])
        return _Proof(self.inner.init(context, warm), (1 - SEARCH_SHARE) * seconds_left(), start=start)

    def stored(self, state: _Proof) -> Any:
        return self.inner.stored(state.inner)

    def resume(self, context: Context, stored: Any) -> _Proof:
        return _Proof(self.inner.resume(context, stored), (1 - SEARCH_SHARE) * seconds_left())

    def step(self, context: Context, state: _Proof) -> tuple[_Proof, Step]:
        late = seconds_left() < state.seconds_reserved < math.inf
        state = replace(state, rounds=state.rounds + 1)
        is_due = state.rounds.bit_count() == 1
        is_alone = context.game.sole_player is not None and not self.inner.needs.convexity
        if state.start and not is_alone:
            return replace(state, start=None), self._cheaply_bounded(context, state, state.start)
        if state.start:
            state = replace(state, start=None, trees=self._trees(context, state.inner, state.start))
        if state.trees and is_alone and is_due and state.rounds >= FIRST_SEARCH:
            inner, step = self.inner.step(replace(context, eps=context.eps / 2), state.inner)
            state.trees.offer(step.profile)
            state = replace(state, inner=inner)
        if state.trees:
            return self._judged(context, state, state.trees, late)
        inner, step = self.inner.step(replace(context, eps=context.eps / 2), state.inner)
        if step.request != Request.NOTHING:
            step = replace(step, responses=ByConvexity().responses(context, step.profile, step.request))
        close = bool(step.responses) and gap_of(step.responses) <= context.eps / 2
        if not (late or step.stop or close):  # not yet worth a proof
            state = replace(state, inner=inner)
            return state, self._cheaply_bounded(context, state, step) if is_due else replace(
                step, responses=(), request=Request.NOTHING
            )
        trees = self._trees(context, inner, step)
        state = replace(state, inner=inner, trees=trees, gaps=(), final=None if close else step.stop)
        return self._judged(context, state, trees, late)

    def _cheaply_bounded(self, context: Context, state: _Proof, step: Step) -> Step:
        """The roots' bounds; or, if this pair may decide a threshold, those of work in proportion to the run's."""
        trees = self._trees(context, state.inner, step)
        for _ in range(GROWTHS * state.rounds):
            trees.grow()
            if not trees.decider or trees.exhausted:
                break
        return Step(*trees.result())

    def _judged(self, context: Context, state: _Proof, trees: Verification, late: bool) -> tuple[_Proof, Step]:
        """Grow the trees. A reply that refutes the pair goes back to the method, unless it is too `late` for that."""
        for _ in range(GROWTHS if state.rounds > 1 else 1):
            if trees.refuted and not state.final:
                trees.pursue()
                replies = [response.point for response in trees.responses]
                inner = None if late else self.inner.with_replies(context, state.inner, replies)
                if inner is not None:
                    return replace(state, inner=inner, trees=None), Step(*trees.result())
                state = replace(state, final=Status.TIME_LIMIT if late else Status.NOT_CONVEX_CONCAVE)
            trees.grow(measuring=trees.refuted)
            if trees.has_decided:
                break
        state = replace(state, gaps=(*state.gaps, gap_of(trees.responses)))
        ended = (trees.exhausted and (state.final or not trees.refuted)) or has_stalled(state.gaps)
        return state, Step(*trees.result(), stop=(state.final or Status.PRECISION_LIMIT) if ended else None)

    def last_steps(self, context: Context, state: _Proof | None, last: Step) -> Iterator[Step]:
        trees = (state and state.trees) or self._trees(context, state and state.inner, last)
        value = context.oracle.expected(*trees.result()[0])
        with suppress(OutOfTime):
            for _ in range(GROWTHS):
                trees.grow(measuring=trees.refuted)
        (profile, responses), sole = trees.result(), context.sole_player
        yield Step(profile, responses, value=sole.sign * responses[sole.index].value if sole else value)

    def _trees(self, context: Context, inner: Any, step: Step) -> Verification:
        assert context.structure.traced
        known = inner.cases if isinstance(inner, ExchangeState) else step.profile[1].points
        cases = torch.cat([step.profile[1].points, known]).unique(dim=0)
        return Verification(
            context.structure.traced,
            context.players,
            step.profile,
            context.eps,
            found=step.responses,
            cases=cases if context.one_design else None,
            sole=context.game.sole_player,
            threshold=context.threshold,
        )
