"""One call of the library: a traced potential, its frame and its faces, packed as the structs of `cpp/`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.clock import OutOfTime, seconds_left
from ..densities.energy import Energy
from ..densities.potentials import BARRIER_POWER, Potential
from ..geometry.frame import Frame, LowRankFrame
from ..kernels.base import DIVERGENCE, Info, Kernel, State, Tuning
from ..kernels.hit_and_run import CoordinateHitAndRun, HitAndRun
from ..kernels.hmc import HMC, TIMID, WALL_KICK, FittedHMC
from ..kernels.nuts import NUTS
from ..kernels.reflective import ReflectiveHMC
from .charts import TracedPotential
from .library import packed

# The enum `Kind`. A kernel reflects if it is given faces.
KINDS: dict[type, int] = {HMC: 0, FittedHMC: 0, ReflectiveHMC: 0, NUTS: 1, HitAndRun: 2, CoordinateHitAndRun: 3}
# The bits of the enum `Outcome`.
UNDEFINED = 1
NO_MEMORY = 2
OUT_OF_TIME = 4
MOST_TABLED = 8000  # faces, whose cosines then take 512 MB
FACE_PADDING = 32  # the billiard reads four vectors at a time, of up to eight numbers
MOST_LEGS = 10**5
THREAD_WORK = 5e5  # numbers read, which take about thrice as long as starting a thread


@dataclass(frozen=True)
class Block:
    """Which steps to take. `points`, chains × count × size, is filled with their draws."""

    seed: int = 0
    first: int = 0
    count: int = 0
    points: Tensor | None = None


@dataclass(frozen=True)
class Steps:
    """`info` sums the acceptance over the steps, and has each step's divergences."""

    state: State
    info: Info
    evaluations: int
    met_nan: bool


class Binding:
    """Runs a kernel on one traced potential. What depends on the energy or the frame is kept while that stays."""

    def __init__(self, traced: TracedPotential, library: Any, threads: int) -> None:
        self._traced, self._advance, self._threads = traced, library.advance, threads
        self._kept: dict[str, tuple[object, Any]] = {}

    def run(self, kernel: Any, position: Tensor, potential: Potential, tuning: Tuning, block: Block) -> Steps:
        chains, dimension = position.shape
        leaps, size = kernel.plan(dimension, tuning, potential.form)
        faces, face_count = self._faces(kernel, potential)
        place, gradient = position.numpy().copy(), np.empty(position.shape)
        (value, acceptance, depth, evaluations), divergent = np.empty((4, chains)), np.empty((chains, block.count))
        work = chains * block.count * leaps * (self._traced.program.work + dimension * face_count)
        threads = int(min(self._threads, 1 + work // THREAD_WORK))
        stride = 0 if block.points is None else block.points.stride(0)
        run = packed(
            [place, value, gradient, acceptance, depth, evaluations, divergent, block.points],
            [KINDS[type(kernel)], chains, block.first, block.count, stride, leaps, block.seed, threads],
            [size, TIMID, WALL_KICK, DIVERGENCE, seconds_left() if block.count else math.inf],
        )
        outcome = self._advance(self._target(potential), faces, run)
        if outcome & OUT_OF_TIME:
            raise OutOfTime
        if outcome & NO_MEMORY:
            raise MemoryError("the compiled steps ran out of memory; pass compile=False, or use fewer threads")
        slopes = torch.from_numpy(gradient) if kernel.uses_gradient else None
        # No chain runs out of bounces here, whatever the budget that eager steps need.
        depth = depth if isinstance(kernel, NUTS) else np.minimum(depth, tuning.depth)
        return Steps(
            state=State(torch.from_numpy(place), torch.from_numpy(value), slopes),
            info=Info(*map(torch.from_numpy, (acceptance, divergent > 0, depth))),
            evaluations=int(evaluations.sum()) if block.count else chains,
            met_nan=bool(outcome & UNDEFINED),
        )

    def _while_same(self, name: str, key: object, make: Callable[[], Any]) -> Any:
        if name not in self._kept or self._kept[name][0] is not key:
            self._kept[name] = key, make()
        return self._kept[name][1]

    def _target(self, potential: Potential) -> bytes:
        program, energy, frame = self._traced.program, potential.energy, potential.frame
        constants, weights = self._while_same("energy", energy, lambda: self._constants(energy))
        arrays, sizes = self._while_same("frame", frame, lambda: self._frame(frame))
        barrier = BARRIER_POWER if potential.form == "barrier" else 0.0
        return packed(
            [*program.arrays, constants, weights, *arrays],
            [*program.sizes, *constants.shape[::-1], *program.outputs, program.is_flat and not barrier, *sizes],
            [potential.beta, barrier],
        )

    def _constants(self, energy: Energy) -> tuple[Any, ...]:
        (rows, weights), parameter = energy.parameter_values(), self._traced.parameter
        return self._traced.program.constants({parameter: rows} if parameter else {}), np.ascontiguousarray(
            weights, float
        )

    def _frame(self, frame: Frame | LowRankFrame) -> tuple[list[Any], list[int]]:
        if isinstance(frame, LowRankFrame):
            parts = (frame.scales, frame.directions, frame.stretches - 1)
            arrays = [frame.origin.contiguous(), None, *(part.contiguous() for part in parts)]
            return arrays, [frame.dimension, frame.dimension, len(frame.directions), False]
        origin, axes = (
            np.ascontiguousarray(part.numpy()[..., self._traced.free].T) for part in (frame.origin, frame.axes)
        )
        is_triangular = len(axes) == frame.dimension and not np.triu(axes, 1).any()
        return [origin, axes, None, None, None], [*axes.shape, 0, is_triangular]

    def _faces(self, kernel: Kernel, potential: Potential) -> tuple[bytes, int]:
        def laid_out() -> tuple[list[Any], int, int]:
            A, b = potential.faces.A.contiguous(), potential.faces.b.contiguous()
            stride = FACE_PADDING * math.ceil(len(b) / FACE_PADDING)
            cosines = A @ pad(A, (0, 0, 0, stride - len(b))).T if len(b) <= MOST_TABLED else None
            return [A, b, cosines], len(b), stride

        reflects = kernel.reflects(potential)
        arrays, count, stride = self._while_same("faces", potential.frame, laid_out) if reflects else ([None] * 3, 0, 0)
        return packed(arrays, [count, stride, MOST_LEGS], []), count
