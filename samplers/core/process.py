"""What the threads of a process share, and how a call leaves it as it was.

Saving a global and restoring it is wrong where calls overlap: the last to end puts back what another had set. So a
warning filter here belongs to one thread, a setting is held by a count, and what must be lent is lent under one lock.
"""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

# Held while a user's module has other weights than its own, and while Pyro's one stack of handlers is in use.
LENDING = threading.RLock()


class _ThreadPattern(threading.local):
    """The message pattern of a warning filter. It matches nothing, except in a thread that has given it a `match`."""

    # A built-in, so that no other thread can change the list of filters while the interpreter is walking it.
    match: Callable[[str], object] = frozenset[str]().__contains__


@contextmanager
def silenced(message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings that start with `message`. Other threads keep theirs."""
    pattern, filters = _ThreadPattern(), warnings.filters
    pattern.match = re.compile(message).match
    entry = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, entry)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        del pattern.match
        for held in (filters, warnings.filters):  # a `catch_warnings` elsewhere may have copied the list
            with suppress(ValueError):
                held.remove(entry)  # type: ignore[attr-defined]


class SharedSetting:
    """A setting of the whole process. The first of overlapping calls enters its context, and the last leaves it."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context, self._lock, self._stack = context, threading.Lock(), ExitStack()
        self._holders, self._value = 0, None

    @contextmanager
    def held(self) -> Iterator[Any]:
        """Give what the context gave to the call that entered it."""
        with self._lock:
            if not self._holders:
                self._value = self._stack.enter_context(self._context())
            self._holders += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._stack.close()
