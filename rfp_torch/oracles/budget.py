"""What a call may spend: seconds and evaluations."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from samplers.core.clock import OutOfCalls, OutOfTime, seconds_left, until
from samplers.core.errors import memory_limit
from samplers.functions.cost import CallCost
from samplers.functions.guard import CallGuard

from .ranks import ONE_RANK, Ranks

GRACE = 0.07  # of `max_seconds`, that bounding the last pair may take after the rounds have ended
LEAST_SECONDS = 0.4  # in all, so that even the shortest limit gets a cheap payoff its bounds
FEW_CALLS = 200  # that a deadline allows, below which no search by populations ends, however large its batches
NOMINAL_RATE = 5e10  # flops a second, that a fast core reaches in dense products
NEGLIGIBLE_BYTES = 2**24  # of workspace, which is granted whatever the limit
GRADIENT_COST = 3.0  # in evaluations of the value alone


@dataclass(frozen=True)
class Workload:
    """The least that a method needs to be of use: its peak memory, and its floating-point operations."""

    bytes: float = 0.0
    flops: float = 0.0


@dataclass(frozen=True)
class Limits:
    """The caller's budgets, counted from `started`, a reading of `time.perf_counter`."""

    started: float
    seconds: float = math.inf
    evaluations: float = math.inf
    memory: float | None = None

    @property
    def deadline(self) -> float:
        """When the rounds end."""
        return self.started + self.seconds

    @property
    def last_moment(self) -> float:
        """When everything ends."""
        return self.started + max((1 + GRACE) * self.seconds, LEAST_SECONDS)

    def obstacle(self, work: Workload) -> str | None:
        """Say which limit the work would break, if any. It goes by a nominal speed, so a seed gives one answer."""
        allowed = max(self.memory or memory_limit() / 2, NEGLIGIBLE_BYTES)
        if work.bytes > allowed:
            source = "`memory`" if self.memory else "half of this machine's memory"
            return f"it needs about {work.bytes / 2**20:,.0f} MiB, and {source} is {allowed / 2**20:,.0f} MiB"
        if (seconds := work.flops / NOMINAL_RATE) > max(self.seconds, LEAST_SECONDS):
            return f"it needs at least {seconds:,.0f} s, which is over `max_seconds`"
        return None

    def affordable(self, cost: CallCost) -> float:
        """About how many evaluations these allow. Cheap rows are not timed, since they will be batched."""
        if cost.is_costly or self.seconds < FEW_CALLS * cost.fixed:
            return min(self.evaluations, self.seconds / cost.seconds())
        return self.evaluations


class Budget:
    """The deadline and the evaluations left, and the `cost` of a call.

    Two counts keep to the limit: `guard.calls`, of the rows that the user's function has been given, probes and all;
    and `spent`, which also has the work that stands in for calls, such as Newton steps.
    """

    def __init__(self, limits: Limits, ranks: Ranks = ONE_RANK, guard: CallGuard | None = None) -> None:
        self.limits, self._ranks, self.guard = limits, ranks, guard or CallGuard(limits.evaluations)
        self.spent, self.cost = 0, CallCost()
        self.last_moment = limits.last_moment  # Ctrl-C brings it forward
        self._deadline = math.inf

    @contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """Ranks must stop at the same place, so they look at the clock only together, in `spend`."""
        before, self._deadline = self._deadline, deadline
        try:
            with until(deadline if self._ranks.size == 1 else math.inf):
                yield
        finally:
            self._deadline = before

    @contextmanager
    def keeping(self, evaluations: float) -> Iterator[None]:
        """Work within this leaves so many for later."""
        before, self.guard.limit = self.guard.limit, self.guard.limit - evaluations
        try:
            yield
        finally:
            self.guard.limit = before

    def spend(self, evaluations: int) -> None:
        """Raises `OutOfTime` or `OutOfCalls`, in which case nothing is spent."""
        if self._deadline < math.inf and self._ranks.any(time.perf_counter() > self._deadline):
            raise OutOfTime
        if self.spent + evaluations > self.guard.limit:
            raise OutOfCalls
        self.spent += evaluations

    def check(self) -> None:
        self.spend(0)

    @property
    def used(self) -> int:
        return max(self.spent, self.guard.calls)

    @property
    def evaluations_left(self) -> float:
        """With gradients. Infinite if neither limit counts."""
        timed = seconds_left() / self.cost.per_row / GRADIENT_COST if self.cost.is_costly else math.inf
        return min(self.guard.limit - self.used, timed)

    def hurry(self) -> None:
        """Leave only the grace that a time limit of now would have left."""
        elapsed = time.perf_counter() - self.limits.started
        self.last_moment = min(self.last_moment, time.perf_counter() + max(LEAST_SECONDS, GRACE * elapsed))
