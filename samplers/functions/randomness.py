"""Give a user's function random numbers of its own, so that a draw can be repeated and no global generator moves."""

import random
import re
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, lru_cache
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode
from tqdm import TMonitor

from ..core.process import LENDING
from ..core.tensors import make_generator
from .watching import OperatorMode, tensors_in, untraced

T = TypeVar("T")
DRAWING = re.compile(
    "rand|normal|uniform|dropout|bernoulli|nomial|poisson|gamma|dirichlet|exponential|cauchy|geometric|gumbel|rrelu|"
    "attention|transformer|lstm|gru|rnn|fractional"
)


class _Nudge:
    """A seeding shows as a change of state, so a global generator that has just been seeded is moved on for the time.

    It is put back only when the last call has left, since to another thread that would look like a seeding.
    """

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0
        self._states: tuple[Tensor, Tensor] | None = None  # before and after

    def enter(self) -> Tensor:
        with self._lock:
            self._calls += 1
            if _is_just_seeded(state := torch.get_rng_state()):
                with untraced():
                    torch.rand((), device="cpu")
                self._states = state, (state := torch.get_rng_state())
            return state

    def leave(self) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls and self._states:
                if torch.equal(self._states[1], torch.get_rng_state()):
                    torch.set_rng_state(self._states[0])
                self._states = None


_NUDGE = _Nudge()


class Seeded(TorchFunctionMode):
    """Within this, the thread's random torch functions draw from generators that start at `seed`.

    Entering again goes on where the last entry stopped. Code that brings its own generator keeps it, and so does code
    that seeds the global one to fix its draws.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._operators = _SeededOperators(seed)

    @property
    def has_drawn(self) -> bool:
        return self._operators.has_drawn

    def __enter__(self) -> Self:
        self._operators.watch(_NUDGE.enter())
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        _NUDGE.leave()

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Watching every operator would double the time of a small network.
        if not _may_draw(getattr(func, "__name__", "")):
            return func(*args, **kwargs) if kwargs else func(*args)
        with self._operators:
            return func(*args, **(kwargs or {}))


class _SeededOperators(OperatorMode):
    """Hands each random operator the generator for its device."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._generator_on = cache(lambda device: make_generator(seed, device))

    @property
    def has_drawn(self) -> bool:
        return self._generator_on.cache_info().currsize > 0

    def watch(self, global_state: Tensor) -> None:
        self.global_state, self._is_reseeded = global_state, False

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if torch.Tag.nondeterministic_seeded not in func.tags or self._has_reseeded():
            return func(*args, **kwargs)
        device = kwargs.get("device") or next((tensor.device for tensor in tensors_in(args)), torch.device("cpu"))
        if func is torch.ops.aten.native_dropout.default and args[2] is not False:  # it takes no generator
            kept = torch.empty_like(args[0]).bernoulli_(1 - args[1], generator=self._generator_on(device))
            return args[0] * kept / ((1 - args[1]) or 1), kept.bool()
        given = next((each for each in (*args, *kwargs.values()) if isinstance(each, Generator)), None)
        if not (overload := _taking_generator(func)) or (given and not _is_global(given)):
            return func(*args, **kwargs)
        args = [each for each in args if each is not given] if given else args
        return overload(*args, **{**kwargs, "generator": self._generator_on(device)})

    def _has_reseeded(self) -> bool:
        """Say whether the global generator has been set since the entry, and not just drawn from by another thread."""
        has_moved = not torch.equal(state := torch.get_rng_state(), self.global_state)
        self._is_reseeded = has_moved and (self._is_reseeded or _is_just_seeded(state) or _is_alone())
        return self._is_reseeded


@cache
def _may_draw(name: str) -> bool:
    return DRAWING.search(name) is not None


def _is_global(generator: Any) -> bool:
    """The dispatcher wraps a generator anew, so it is known by what it wraps."""
    default: Any = torch.default_generator
    return bool(generator._cdata == default._cdata)


def _is_just_seeded(state: Tensor) -> bool:
    return torch.equal(state, _first_state(torch.initial_seed()))


@lru_cache(8)
def _first_state(seed: int) -> Tensor:
    return Generator().manual_seed(seed).get_state()


def _is_alone() -> bool:
    """Say whether no other thread could be drawing. The one that tqdm keeps for its bars does not."""
    return all(each is threading.current_thread() or isinstance(each, TMonitor) for each in threading.enumerate())


@cache
def _taking_generator(operator: Any) -> Any:
    """Find the overload that has the operator's arguments and a generator, such as `randn.generator` for `randn`."""

    def signature(overload: Any) -> dict[str, str]:
        return {argument.name: str(argument.type) for argument in overload._schema.arguments}

    packet, wanted = operator.overloadpacket, {"generator": "Optional[Generator]", **signature(operator)}
    overloads = (getattr(packet, name) for name in packet.overloads())
    return next((overload for overload in overloads if signature(overload) == wanted), None)


class GlobalStates:
    """The states of the global generators of torch, NumPy and Python, as they are when this is made."""

    def __init__(self) -> None:
        self._torch, self._numpy, self._python = torch.get_rng_state(), np.random.get_state(), random.getstate()

    @property
    def torch_has_moved(self) -> bool:
        return not torch.equal(self._torch, torch.get_rng_state())

    @property
    def others_have_moved(self) -> bool:
        return random.getstate() != self._python or not all(map(np.array_equal, np.random.get_state(), self._numpy))

    def rewind_others(self) -> None:
        np.random.set_state(self._numpy)
        random.setstate(self._python)

    def rewind_if_alone(self) -> None:
        """Undo what a user's function has drawn. With another thread at work, that could make its draws repeat."""
        if _is_alone():
            torch.set_rng_state(self._torch)
            self.rewind_others()


def seeded_draws(draw: Callable[[], T], count: int, seed: int, are_equal: Callable[[T, T], bool]) -> list[T]:
    """Call a sampler so many times, with the same results for the same seed.

    NumPy and Python have no generator for a single thread. So theirs are seeded and put back, but only for a sampler
    that is seen to depend on them.
    """

    def draws(number: int) -> list[T]:
        with Seeded(seed):
            return [draw() for _ in range(number)]

    with LENDING:  # the sampler may be a Pyro model
        before = GlobalStates()
        try:
            found = draws(count)
            # Another thread may be what moved them. Then a second pass tells whether the sampler depends on them.
            if not before.others_have_moved or (not _is_alone() and all(map(are_equal, found, draws(count)))):
                return found
            with ExitStack() as stack:
                stack.callback(before.rewind_others)
                np.random.seed(seed % 2**32)
                random.seed(seed)
                return draws(count)
        finally:
            before.rewind_if_alone()
