"""One deadline for all the work of a call, however deep: kernels, LPs, probes and the user's own function."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE = ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Unwinds a round at the deadline. Like Ctrl-C it is no `Exception`, so that no handler on the way swallows it."""


class OutOfCalls(OutOfTime):
    """The same, when a function's budget of evaluations is spent."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Work within this ends at that reading of `time.perf_counter`, whatever the deadline outside."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    return _DEADLINE.get() - time.perf_counter()


def tick() -> None:
    if seconds_left() < 0:
        raise OutOfTime
