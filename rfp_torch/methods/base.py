"""What a method is: immutable settings with `init` and `step`. The loop is the driver's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from samplers.geometry.convex_set import MOST_DENSE

from ..certificates.certify import certify
from ..games.problem import Problem
from ..games.structured import Unstored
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

    @classmethod
    def of(cls, pair: Sequence[Tensor], responses: Sequence[Response] = (), **details: Any) -> Step:
        return cls(pure(pair[0]), pure(pair[1]), responses, **details)


@dataclass(frozen=True)
class Warm:
    """An earlier solution's strategies, which lie in the sets, and its state if the method and sets were the same."""

    x: Strategy
    y: Strategy
    state: Any = None

    @property
    def means(self) -> tuple[Tensor, Tensor]:
        return mean_point(self.x), mean_point(self.y)


@dataclass(frozen=True)
class Method:
    name: ClassVar[str]
    State: ClassVar[type]  # a dataclass of tensors and numbers, from which a checkpoint resumes
    assumes_convexity: ClassVar[bool] = True
    calls_payoff: ClassVar[bool] = True  # False if it works from the graph alone
    frugal: ClassVar[bool] = False  # whether it can do without batches
    most_rounds: ClassVar[int] = 2000  # unless the caller sets a limit

    def unfit(self, problem: Problem) -> str | None:
        """Why the method cannot take this game. By default, it needs to sample both sets."""
        if isinstance(problem.function, Unstored):
            return "it would read the whole of an ImplicitMatrix"
        if not all(player.space.can("inside") for player in problem.players):
            return "it needs a membership test for both sets"
        if max(space.size for space in problem.spaces) > MOST_DENSE:
            return f"sampling is limited to {MOST_DENSE:,} coordinates for each player"
        return None

    def init(self, problem: Problem, warm: Warm | None) -> Any:
        raise NotImplementedError

    def step(self, problem: Problem, state: Any) -> tuple[Any, Step]:
        raise NotImplementedError

    def resume(self, problem: Problem, state: Any) -> Any:
        """A stored state, with any values of the payoff that bounds would rest on worked out again."""
        return state

    def told(self, problem: Problem, state: Any, replies: Sequence[Tensor]) -> Any:
        """The state with a better reply of each player taken in; None if the method has no use for them."""
        return None

    def finish(self, problem: Problem, state: Any, last: Step) -> Step:
        """Tight bounds for a run that stops short."""
        x, y = last.x.points[0], last.y.points[0]
        return Step.of((x, y), certify(problem, x, y, thorough=True))


def block(done: int) -> int:
    """How many cheap iterations to run next: a fifth more each round, so a stop is never late by much."""
    return min(max(8, done // 5), LONGEST_BLOCK)


def look_is_due(done: int, before: int, growth: float = 1.3) -> bool:
    """Whether a count has passed a power of `growth` since `before`: costly certificates are spaced this way."""
    return before == 0 or int(math.log(done, growth)) > int(math.log(before, growth))
