"""The draws that are kept, for as long as the count, the clock and the user allow."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Generator, Tensor

from ..core.clock import OutOfTime, seconds_left, until
from ..densities.energy import Energy
from ..densities.potentials import Potential
from ..kernels.base import State, Tuning
from .ensemble import Ensemble, Sampler

BLOCK_SECONDS = 0.2  # of compiled steps, during which Ctrl-C is not seen
MOST_UNPLACED = 2**17  # numbers
DIAGNOSING = 1.5e-7  # seconds that the diagnostics take for each number, which the clock must leave


@dataclass
class Drawn:
    """The buffers of a run of draws, of which the first `count` are filled."""

    points: Tensor
    divergent: Tensor
    accepted: Tensor
    count: int = 0
    evaluations: int = 0
    status: str = "complete"
    unplaced: list[tuple[int, Tensor]] = field(default_factory=list)  # eager positions, mapped to points in batches


def draw(sampler: Sampler, ensemble: Ensemble, energy: Energy, draws: int, generator: Generator, bar: Any) -> Drawn:
    space, chains = sampler.space, len(ensemble.position)
    points = space.center.new_empty(chains, draws, space.size)
    drawn = Drawn(points, torch.zeros(chains, draws, dtype=torch.bool, device=points.device), points.new_zeros(chains))
    if not space.dimension:
        return replace(drawn, points=points.copy_(space.center), accepted=drawn.accepted + draws, count=draws)
    potential, each = _Counted(energy, space, sampler.form, ensemble.frame), math.inf
    try:
        with until(math.inf):
            state = sampler.kernel.init(ensemble.position, potential)
        while drawn.count < draws:
            at, started = drawn.count, time.perf_counter()
            left = seconds_left() - DIAGNOSING * at * chains * space.size
            if at and left <= 0:
                raise OutOfTime
            count = int(max(min(draws - at, 2 * at + 1, min(left / 4, BLOCK_SECONDS) / each), 1))
            state = _block(sampler, state, potential, ensemble.tuning, generator, drawn, count)
            each = max(time.perf_counter() - started, 1e-9) / (drawn.count - at)
            bar.update(drawn.count - at)
    except OutOfTime:
        drawn.status = "time_limit"
    except KeyboardInterrupt:
        drawn.status = "interrupted"
    _place(drawn.unplaced, points, potential)
    drawn.evaluations += potential.counts[0]
    return drawn


def _block(
    sampler: Sampler, state: State, potential: Potential, tuning: Tuning, generator: Generator, drawn: Drawn, count: int
) -> State:
    """So many compiled steps, or one eager step. Compiled draws do not depend on how they are cut into blocks."""
    at, compiler = drawn.count, sampler.compiler
    found = compiler and compiler.steps(
        sampler.kernel, state.position, potential, tuning, generator, count, drawn.points[:, at:], taken=at
    )
    if found:
        state, info, drawn.evaluations = found.state, found.info, drawn.evaluations + found.evaluations
    else:
        count, (state, info) = 1, sampler.step(state, potential, tuning, generator)
        drawn.unplaced.append((at, state.position))
    if info.divergent is not None:
        drawn.divergent[:, at : at + count] = info.divergent.reshape(-1, count)
    drawn.accepted, drawn.count = drawn.accepted + info.acceptance, at + count
    if len(drawn.unplaced) * state.position.numel() >= MOST_UNPLACED:
        _place(drawn.unplaced, drawn.points, potential)
    return state


def _place(eager: list[tuple[int, Tensor]], points: Tensor, potential: Potential) -> None:
    if eager:
        places, positions = zip(*eager)
        points[:, list(places)] = potential.points(torch.stack(positions, 1).flatten(0, 1)).reshape(
            len(points), len(places), -1
        )
        eager.clear()


@dataclass(frozen=True)
class _Counted(Potential):
    """A potential that counts the points at which it is evaluated."""

    counts: list[int] = field(default_factory=lambda: [0])

    def _chart(self, position: Tensor, gradient: bool) -> tuple[Tensor, Tensor, Any, Any]:
        self.counts[0] += len(position)
        return super()._chart(position, gradient)
