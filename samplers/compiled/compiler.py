"""Decide whether a kernel's steps run compiled, and run them so.

The potential is traced anew in each call of `sample` or `solve`, and reaches the library as data, so none can be stale.
No decision here looks at the clock, so that a seed gives one answer.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..core.process import SharedSetting
from ..core.tensors import draw_seed
from ..densities.potentials import Potential
from ..graphs.expressions import Untraceable
from ..graphs.traced_function import WHOLE_ENTRIES
from ..kernels.base import Kernel, Tuning
from .binding import KINDS, Binding, Block, Steps
from .charts import TracedPotential
from .library import NoLibrary, NotCompiled, library

AUTO_ENTRIES = 2**22  # that `auto` lets a trace write out, which takes a few tenths of a second
# A program that outgrows the cache is read again for each few chains, where torch reads its weights once for all.
LARGE_WORK = 2**20
MANY_CHAINS = 32
CHECKED_CHAINS = 8
FIRST_CHECK = 16  # the call from which running chains are held to the eager potential
FIRST_AGREEMENT = 1e-6  # of the log density, at the chains' starts
DRIFT = 1e-3  # the same while they run: a density that is off by less moves no estimate by a standard error
# A thread that starts in the moment for which the count is 1 must not take that for the user's choice.
THREAD_COUNT = SharedSetting(lambda: nullcontext(torch.get_num_threads()))


def check_compile(mode: object) -> None:
    if not (mode is True or mode is False or mode == "auto"):
        raise ValueError(f"compile must be True, False or 'auto', not {mode!r}")


class Compiler:
    """Traces each energy once, and runs a kernel's steps on it in C++. What it cannot take stays eager, with a note.

    `notes` has every reason, and `faults` those of the installation.
    """

    def __init__(self, mode: bool | str) -> None:
        self.is_auto, self.used = mode == "auto", False
        self.notes: list[str] = []
        self.faults: list[str] = []
        self._bindings: dict[object, Binding | None] = {}
        self._calls: Counter[object] = Counter()
        self._threads, self._hold, self._seed = torch.get_num_threads(), ExitStack(), 0

    @contextmanager
    def holding_threads(self) -> Iterator[None]:
        """Torch has one thread while steps are compiled, since its sums round differently on more."""
        with self._hold:
            self._threads = self._hold.enter_context(THREAD_COUNT.held())
            if self._threads > 1:
                self._hold.callback(torch.set_num_threads, self._threads)
                torch.set_num_threads(1)
                # That has also set the count that new threads start with, which only another thread can put back.
                (helper := threading.Thread(target=torch.set_num_threads, args=(self._threads,))).start()
                helper.join()
            yield

    def steps(
        self, kernel: Kernel, position: Tensor, potential: Potential, tuning: Tuning, generator: Generator,
        count: int = 1, points: Tensor | None = None, taken: int = 0,
    ) -> Steps | None:  # fmt: skip
        """None if they are to be taken eagerly. `points`, chains × count × size, is filled with the draws.

        With steps already `taken`, the last call goes on, and gives what one longer call would have.
        """
        key = id(potential.space), potential.form, type(kernel), potential.energy.source
        if key not in self._bindings:
            self._bindings[key] = self._attempt(kernel, position, potential, tuning)
        if not (binding := self._bindings[key]):
            return None
        self._seed = draw_seed(generator) if count and not taken else self._seed
        found = binding.run(kernel, position, potential, tuning, Block(self._seed, taken, count, points))
        if found.met_nan and potential.space.unbounded_coordinates is None:  # or else it is overflow, and rejected
            self._bindings[key] = None  # for good: steps that were compiled only where they met no NaN would be biased
            self._fall_back(f"{kernel.name} went on eagerly, since the potential's graph is NaN within the set")
            return None
        self._calls[key] += 1
        if self._is_check_due(key, count, taken) and not _gives_eager_values(found, potential, DRIFT):
            self._bindings[key] = None
            self._fall_back(f"{kernel.name} went on eagerly, since the potential's graph loses digits where it samples")
            return None
        self.used = True
        potential.energy.charge(found.evaluations)
        return found

    def _is_check_due(self, key: object, count: int, taken: int) -> bool:
        """The chains may have moved to where no check has looked, so one is made whenever their steps have doubled."""
        if taken:
            return (taken + count).bit_length() > taken.bit_length()
        return self._calls[key] >= FIRST_CHECK and self._calls[key].bit_count() == 1

    def _fall_back(self, note: str) -> None:
        self.notes.append(note)
        self._hold.close()

    def _attempt(self, kernel: Kernel, position: Tensor, potential: Potential, tuning: Tuning) -> Binding | None:
        if kernel.name == "exact":  # it has no steps to speak of
            return None
        try:
            return self._bound(kernel, position, potential, tuning)
        except (NotCompiled, Untraceable) as reason:
            cause = f"the potential uses {reason}" if isinstance(reason, Untraceable) else reason
            self._fall_back(f"{kernel.name} was not compiled, since {cause}")
            self.faults += self.notes[-1:] if isinstance(reason, NoLibrary) else []
            return None

    def _bound(self, kernel: Kernel, position: Tensor, potential: Potential, tuning: Tuning) -> Binding:
        if type(kernel) not in KINDS:
            raise NotCompiled("it has no compiled form")
        if position.device.type != "cpu" or position.dtype != torch.float64:
            raise NotCompiled("compiled steps are for float64 on the CPU")
        traced = TracedPotential.of(potential, position[:3], AUTO_ENTRIES if self.is_auto else WHOLE_ENTRIES)
        is_large = traced.program.work * len(potential.energy.parameter_values()[1]) > LARGE_WORK
        if self.is_auto and is_large and len(position) > MANY_CHAINS and not kernel.reflects(potential):
            raise NotCompiled("torch is as quick on so large an energy; compile=True insists")
        binding = Binding(traced, library(), self._threads)
        # Held to the eager potential before it is trusted, at a β that shows the energy.
        warm = replace(potential, beta=potential.beta or 1.0)
        found = binding.run(kernel, position[:CHECKED_CHAINS], warm, tuning, Block())
        if found.met_nan or not _gives_eager_values(found, warm, FIRST_AGREEMENT):
            raise NotCompiled("its graph does not give the potential's values")
        return binding


def _gives_eager_values(found: Steps, potential: Potential, tolerance: float) -> bool:
    """Compare a few chains' potentials with the eager ones. The two may differ by a constant."""
    position, values = found.state.position[:CHECKED_CHAINS], found.state.value[:CHECKED_CHAINS]
    plain = Potential(potential.energy, potential.space, potential.form, potential.frame, potential.beta)  # uncounted
    expected = plain.value(position)
    # Far out, an eager bijection rounds onto the boundary, where the graph still has digits.
    misses = (values - expected)[potential.space.inside(potential.points(position)) & values.isfinite()]
    rounding = 1e-8 * expected.nan_to_num(0, 0, 0).abs().max() + potential.beta * potential.energy.noise(0 * expected)
    return not len(misses) or bool((misses - misses[0]).abs().max() <= tolerance + rounding)
