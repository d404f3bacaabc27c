"""Give a user's function random numbers of its own, so that a draw can be repeated and no global generator moves."""

import random
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Generator

from ..core.process import LENDING
from ..core.tensors import make_generator
from .watching import OperatorMode, tensors_in

T = TypeVar("T")


class Seeded(OperatorMode):
    """Within this, the thread's random torch operators draw from generators that start at `seed`.

    An operator that was given a generator keeps it. Entering again goes on where the last entry stopped.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._generator_on = cache(lambda device: make_generator(seed, device))

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if torch.Tag.nondeterministic_seeded not in func.tags or not (overload := _taking_generator(func)):
            return func(*args, **kwargs)
        if any(isinstance(given, Generator) for given in (*args, *kwargs.values())):
            return func(*args, **kwargs)
        device = kwargs.get("device") or next((tensor.device for tensor in tensors_in(args)), torch.device("cpu"))
        return overload(*args, **{**kwargs, "generator": self._generator_on(device)})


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
        if all(thread.daemon or thread is threading.current_thread() for thread in threading.enumerate()):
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
        before, found = GlobalStates(), draws(count)
        if not before.others_have_moved or all(map(are_equal, found, draws(count))):
            return found
        try:
            np.random.seed(seed % 2**32)
            random.seed(seed)
            return draws(count)
        finally:
            before.rewind_others()
