"""What a method is: immutable settings with `init` and `step`. The loop is the driver's."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from samplers.geometry.convex_set import MOST_DENSE

from ..analysis.structure import Structure
from ..certificates.certify import certify, glance, measure
from ..certificates.empirical import audit, growing_searches
from ..certificates.graph import subgradient_responses
from ..context import Context
from ..games.placed import PlacedGame
from ..oracles.budget import Workload
from ..responses.response import Response
from ..results.status import Status
from ..results.strategy import Strategy, mean_point, pure

ACCURACY = 0.25  # of eps, for a best response that has no closed form
LONGEST_BLOCK = 256  # cheap iterations in one round, between two chances to report, stop or save


@dataclass(frozen=True)
class Step:
    """What a round offers the driver: a pair, and both players' responses if they were bounded."""

    x: Strategy
    y: Strategy
    responses: Sequence[Response] = ()
    stop: Status | None = None
    beta: float | None = None
    acceptance: float | None = None
    value: float | None = None  # the pair's payoff, if the method knows it already
    overrules: bool = False  # its bounds come from a search that has seen all that earlier ones did
    final: bool = False  # the pair is held fixed, and these are its bounds: once confirmed, they end the run
    retracts: bool = False  # the bounds of its earlier rounds are not to be trusted
    hands_over: bool = False  # a later method of the plan may do better, whatever the reason to `stop`
    note: str = ""

    @classmethod
    def of(cls, pair: Sequence[Tensor], responses: Sequence[Response] = (), **details: Any) -> Step:
        return cls(pure(pair[0]), pure(pair[1]), responses, **details)


@dataclass(frozen=True)
class Warm:
    """An earlier solution's strategies, which lie in the sets, and its state if the method and sets were the same."""

    x: Strategy
    y: Strategy
    state: Any = None
    gap: float = math.inf  # of the pair, if an earlier method of this run has bounded it

    @property
    def means(self) -> tuple[Tensor, Tensor]:
        return mean_point(self.x), mean_point(self.y)


@dataclass(frozen=True)
class Method:
    """`init` makes a state, and each `step` takes one and returns the next, so a cut round loses nothing."""

    name: ClassVar[str]
    State: ClassVar[type]  # a dataclass of tensors and numbers, from which a checkpoint resumes
    assumes_convexity: ClassVar[bool] = True
    calls_payoff: ClassVar[bool] = True  # False if it works from the graph or the matrix alone
    needs_batches: ClassVar[bool] = True  # False if it can do with a few points at a time
    tests_by_secants: ClassVar[bool] = False  # its own planes test convexity, so that few calls need go to that
    needs_matrix: ClassVar[bool] = False
    needs_linearity: ClassVar[bool] = False  # in x
    takes_incumbent: ClassVar[bool] = True  # whether a sole player ends at the best point that was evaluated
    most_rounds: ClassVar[int] = 2000

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        """Why the method cannot take this game. By default, it needs to sample both sets."""
        if game.is_implicit:
            return "it would read the whole of an ImplicitMatrix"
        if not game.both_can("inside"):
            return "it needs a membership test for both sets"
        if max(space.size for space in game.spaces) > MOST_DENSE:
            return f"sampling is limited to {MOST_DENSE:,} coordinates for each player"
        return None

    def workload(self, game: PlacedGame, structure: Structure) -> Workload:
        """Estimate the least that the method needs. The planner leaves it out if that breaks a limit."""
        return Workload()

    def init(self, context: Context, warm: Warm | None) -> Any:
        raise NotImplementedError

    def taking_over(self, context: Context, last: Warm) -> Any:
        """The first state, after an earlier method has met a counterexample to convexity. `last` was its pair."""
        return self.init(context, None)

    def step(self, context: Context, state: Any) -> tuple[Any, Step]:
        """A bounded amount of work."""
        raise NotImplementedError

    def round_limit(self, context: Context) -> int:
        """Where the caller sets no limit of rounds or of time."""
        return self.most_rounds

    def stored(self, state: Any) -> Any:
        """The `State` to save, where the live one also holds what no file should: a graph, or a tree of boxes."""
        return state

    def resume(self, context: Context, stored: Any) -> Any:
        """The live state again, with any values of the payoff that bounds would rest on worked out anew."""
        return stored

    def measured(self, context: Context, state: Any, x: Strategy, y: Strategy) -> Step:
        """Fresh bounds for a pair that was stored or moved, or for one as good."""
        return Step(x, y, measure(context, x, y) if self.assumes_convexity else audit(context, x, y))

    def with_replies(self, context: Context, state: Any, replies: Sequence[Tensor]) -> Any:
        """The state with a better reply of each player taken in; None if the method has no use for them."""
        return None

    # For a run that stops short.

    def closing_evaluations(self, context: Context, state: Any) -> float:
        """About how many `last_steps` would need now, and a budget should keep back."""
        return 0

    def last_steps(self, context: Context, state: Any, last: Step, bounded: bool) -> Iterator[Step]:
        """Ever better bounds, cheapest first, in case time runs out between them. `state` is None before any round."""
        if not bounded:
            if self.assumes_convexity and (planes := subgradient_responses(context, last.x, last.y)):
                yield Step(last.x, last.y, planes, value=last.value)
            yield from self.first_bounds(context, last.x, last.y)
        if state is not None and (step := self.finish(context, state, last)):
            yield step

    def first_bounds(self, context: Context, x: Strategy, y: Strategy) -> Iterator[Step]:
        """Where no round has given any."""
        if self.assumes_convexity:
            yield Step(x, y, [glance(cost, own.points) for cost, own in zip(context.costs(x, y), (x, y))])
        else:
            yield from searched_steps(context, x, y)

    def finish(self, context: Context, state: Any, last: Step) -> Step | None:
        """Tight bounds for the last pair; None if the rounds' own are as good."""
        x, y = last.x.points[0], last.y.points[0]
        return Step.of((x, y), certify(context, x, y, thorough=True))


def searched_steps(
    context: Context, x: Strategy, y: Strategy, known: Sequence[Response] = (), surprise: float = math.inf
) -> Iterator[Step]:
    """Empirical bounds, from ever larger searches."""
    return (Step(x, y, responses) for responses, _ in growing_searches(context, x, y, known, surprise=surprise))


def block(done: int) -> int:
    """How many cheap iterations to run next: a fifth more each round, so a stop is never late by much."""
    return min(max(8, done // 5), LONGEST_BLOCK)


def look_is_due(done: int, before: int, growth: float = 1.3) -> bool:
    """Whether a count has passed a power of `growth` since `before`: costly certificates are spaced this way."""
    return before == 0 or int(math.log(done, growth)) > int(math.log(before, growth))
