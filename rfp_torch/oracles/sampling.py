"""A run's source of chance."""

from dataclasses import dataclass

from torch import Generator

from samplers.compiled.compiler import Compiler
from samplers.kernels.base import Kernel

from .budget import Workload

ENSEMBLE_MATRICES = 64  # dense n × n matrices, that an ensemble in n dimensions is as large as
FEWEST_FITS = 100  # products of two such matrices, before there is a first bound


def ensemble_workload(*sizes: int) -> Workload:
    """Estimate the cost of annealing an ensemble on a set of each size. Its particles grow in number with the size."""
    return Workload(8 * ENSEMBLE_MATRICES * sum(n**2 for n in sizes), FEWEST_FITS * sum(n**3 for n in sizes))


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
        return tuple(dict.fromkeys(note for of_player in notes for note in of_player))
