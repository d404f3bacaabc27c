"""A run's source of chance."""

from dataclasses import dataclass

from torch import Generator

from samplers.compiled.compiler import Compiler
from samplers.kernels.base import Kernel


@dataclass
class Sampling:
    """The one generator that a run draws from, and the kernel and compilers of its Gibbs chains.

    `looks` counts the statistical bounds tried so far, which share one chance of being wrong.
    """

    generator: Generator
    kernel: str | Kernel = "auto"
    compilers: tuple[Compiler | None, ...] = (None, None)
    looks: int = 0

    @property
    def notes(self) -> tuple[str, ...]:
        """Unless compiling was asked for, a payoff that cannot be compiled is no news."""
        notes = (each.faults if each.is_auto else each.notes for each in self.compilers if each)
        return tuple(dict.fromkeys(note for own in notes for note in own))
