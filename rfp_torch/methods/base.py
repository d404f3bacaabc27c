"""What a method is: immutable settings with `init` and `step`, which propose profiles. The loop is the driver's."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from samplers.geometry.convex_set import MOST_DENSE

from ..analysis.structure import Structure
from ..certificates.certifiers import Request
from ..context import Context
from ..games.placed import PlacedGame
from ..oracles.budget import Workload
from ..responses.response import Response
from ..results.status import Status
from ..results.strategy import Profile, mean_point, pure

ACCURACY = 0.25  # of eps, for a best response that has no closed form
LONGEST_BLOCK = 256  # cheap iterations in one round, between two chances to report, stop or save


@dataclass(frozen=True)
class Step:
    """What a round proposes: a profile, with a bracket on each player's best response if its own work gives those.

    Otherwise it may `request` them of the plan's certifier. It sets `stop` when it can do no more; a method that holds
    its profile fixed stops at `CONVERGED` once the bounds are final.
    """

    profile: Profile
    responses: Sequence[Response] = ()
    request: Request = Request.NOTHING
    stop: Status | None = None
    beta: float | None = None
    acceptance: float | None = None
    value: float | None = None  # the profile's payoff, if the method knows it already
    standard_error: float = 0.0  # of the gap, for a random payoff
    retracts: bool = False  # the bounds of its earlier rounds are not to be trusted
    hands_over: bool = False  # a later method of the plan may do better, whatever the reason to `stop`
    note: str = ""

    @classmethod
    def of(cls, points: Sequence[Tensor], responses: Sequence[Response] = (), **details: Any) -> Step:
        return cls(tuple(map(pure, points)), responses, **details)


@dataclass(frozen=True)
class Warm:
    """An earlier solution's profile, which lies in the sets, and its state if the method and sets were the same."""

    profile: Profile
    state: Any = None
    gap: float = math.inf  # of the profile, if an earlier method of this run has bounded it

    @property
    def means(self) -> tuple[Tensor, ...]:
        return tuple(map(mean_point, self.profile))


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a method needs of the payoff. Planning turns this into an analysis, a search policy and a certifier."""

    convexity: bool = True
    calls: bool = True  # False if it works from the graph or the matrix alone
    batches: bool = True  # False if it can do with a few points at a time
    only_values: bool = False  # it tests convexity and measures noise by its own secants
    draws: bool = False  # it trains the players, on a payoff that may be random
    matrix: bool = False
    linearity: bool = False  # in x


SEARCHES = Needs(convexity=False, batches=False)


@dataclass(frozen=True)
class Method:
    """`init` makes a state, and each `step` takes one and returns the next, so a cut round loses nothing."""

    name: ClassVar[str]
    State: ClassVar[type]  # a dataclass of tensors and numbers, from which a checkpoint resumes
    needs: ClassVar[Needs] = Needs()
    most_rounds: ClassVar[int] = 2000

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        """Say why the method cannot take this game. By default, it needs to sample both sets."""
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
        """Make the first state, after an earlier method has met a counterexample to convexity at the `last` profile."""
        return self.init(context, None)

    def step(self, context: Context, state: Any) -> tuple[Any, Step]:
        """Do a bounded amount of work."""
        raise NotImplementedError

    def round_limit(self, context: Context) -> int:
        """Return the number of rounds after which it gives up, where the caller sets no limit of rounds or of time."""
        return self.most_rounds

    def stored(self, state: Any) -> Any:
        """Return the `State` to save, where the live one holds what no file should, such as a graph."""
        return state

    def resume(self, context: Context, stored: Any) -> Any:
        """Make the live state again. Any values of the payoff that bounds would rest on are worked out anew."""
        return stored

    def proposed_again(self, context: Context, state: Any, profile: Profile) -> Step:
        """Propose a profile that was stored or moved, or one as good, for fresh bounds."""
        return Step(profile, request=Request.TIGHT)

    def with_replies(self, context: Context, state: Any, replies: Sequence[Tensor]) -> Any:
        """Take in a better reply of each player. Returns None if the method has no use for them."""
        return None

    def notes(self, context: Context, state: Any) -> tuple[str, ...]:
        """Return what the result should say of the method's last state."""
        return ()

    def closing_evaluations(self, context: Context, state: Any) -> float:
        """Estimate the evaluations that `last_steps` would need now, which a budget should keep back."""
        return 0

    def last_steps(self, context: Context, state: Any, last: Step) -> Iterator[Step]:
        """Propose ever better bounds, cheapest first, for a run that stops short. `state` is None before any round."""
        if state is not None:
            yield Step(last.profile, request=Request.TIGHT, value=last.value)


def block(done: int) -> int:
    """Return how many cheap iterations to run next: a fifth more each round, so a stop is never late by much."""
    return min(max(8, done // 5), LONGEST_BLOCK)


def check_is_due(done: int, before: int, growth: float = 1.3) -> bool:
    """Say whether a count has passed a power of `growth` since `before`. Costly certificates are spaced this way."""
    return before == 0 or int(math.log(done, growth)) > int(math.log(before, growth))
