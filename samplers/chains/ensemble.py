"""Particles that follow a changing target, keeping their positions, step size and mass from one to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..compiled.compiler import Compiler
from ..core.clock import tick
from ..core.tensors import normal, uniform
from ..densities.energy import Energy
from ..densities.potentials import Potential, first_frame
from ..geometry.convex_set import ConvexSet
from ..geometry.frame import Frame, LowRankFrame
from ..kernels import choose_kernel
from ..kernels.base import Info, Kernel, State, Tuning

MEMORY = 0.5  # particles are moved until they keep no more than this correlation with where they were
FORGOTTEN = 0.2  # below this, they have mixed whatever the test of their balance says
# In equilibrium E[(z − mean) · ∇U] / dimension is 1. It falls when β has outrun the particles.
LEAST_VIRIAL = 0.9
# Copies of a stuck particle multiply at each resampling, so past this share of them the step is tuned for them alone.
MOST_UNMOVED = 0.25
SINKING = 0.5  # standard errors by which the mean potential may fall in the last step
MANY_DIMENSIONS = 12
MOST_STEPS = 40
ROUNDING_ROUNDS = 60


@dataclass(frozen=True)
class Ensemble:
    """Chains at one β: their positions in a frame's whitened coordinates, and their kernel's tuning."""

    position: Tensor
    frame: Frame | LowRankFrame
    tuning: Tuning
    beta: float = 0.0
    acceptance: float = 1.0


@dataclass(frozen=True)
class Sampler:
    """A kernel and a form of potential, on a set. It holds no state: every method returns a new ensemble."""

    space: ConvexSet
    kernel: Kernel
    form: str
    tick: Callable[[], None] = tick  # before each step; it may raise, to keep a deadline
    compiler: Compiler | None = None

    @classmethod
    def choose(cls, kernel: str | Kernel, space: ConvexSet, energy: Energy, *, exact: bool) -> Sampler:
        chosen = choose_kernel(kernel, space, energy, exact)
        return cls(space, chosen, chosen.form(space, exact))

    @property
    def fits_by_gradients(self) -> bool:
        """Walls add a term that the gradient does not show, so only a smooth bijection's gradients can fit a frame."""
        return self.form == "bijection" and not self.space.creased

    def potential(self, ensemble: Ensemble, energy: Energy) -> Potential:
        return Potential(energy, self.space, self.form, ensemble.frame, ensemble.beta)

    def points(self, ensemble: Ensemble) -> Tensor:
        return self.potential(ensemble, Energy()).points(ensemble.position)

    def scatter(self, count: int, generator: Generator, frame: Frame | LowRankFrame | None = None) -> Ensemble:
        """Particles spread over the set, in no exact distribution."""
        frame, dimension = frame or first_frame(self.space, self.form), self.space.dimension
        if self.form == "bijection":
            position = normal(frame.origin, generator, count, dimension)
        else:
            position = frame.lower(self.space.spread_points(count, generator))
        return self._repair(Ensemble(position, frame, self.kernel.tuning(dimension)))

    def start(self, count: int, generator: Generator) -> Ensemble:
        """Particles at β = 0, in a frame that rounds the set."""
        *_, ensemble = self.starting(count, generator)
        return ensemble

    def starting(self, count: int, generator: Generator) -> Iterator[Ensemble]:
        ensemble = self.refit(self.scatter(count, generator))
        yield ensemble
        exact = self.form == "indicator" and self.space.can("draw_uniform")
        for _ in range(ROUNDING_ROUNDS if self.space.dimension and not exact else 0):
            ensemble = self.equilibrate(ensemble, Energy(), generator)
            yield ensemble
            # A cloud that still spreads has not yet found the set's far ends.
            noise = (1 + math.sqrt(self.space.dimension / count)) ** 2
            if torch.linalg.eigvalsh(ensemble.position.T.cov().reshape(self.space.dimension, -1))[-1] < 1.5 * noise:
                break

    def refit(
        self, ensemble: Ensemble, sample: Tensor | None = None, gradients: Tensor | None = None, efficiency: float = 1.0
    ) -> Ensemble:
        """Whiten the frame by the particles, or by a larger sample of positions and perhaps the gradients there."""
        if not self.space.dimension:
            return ensemble
        frame, position = ensemble.frame.dense().refit(
            ensemble.position if sample is None else sample, ensemble.position, gradients, efficiency
        )
        return self._repair(replace(ensemble, frame=frame, position=position))

    def resample(self, ensemble: Ensemble, weights: Tensor, beta: float, generator: Generator) -> Ensemble:
        """Systematic resampling toward the target at a new β."""
        count = len(weights)
        marks = (torch.ones_like(weights).cumsum(0) - uniform(weights, generator, 1)) / count
        chosen = torch.searchsorted(weights.cumsum(0), marks).clamp_max(count - 1)
        return replace(ensemble, position=ensemble.position[chosen], beta=beta)

    def init(self, position: Tensor, potential: Potential, tuning: Tuning, generator: Generator) -> State:
        found = self.compiler and self.compiler.steps(self.kernel, position, potential, tuning, generator, count=0)
        return found.state if found else self.kernel.init(position, potential)

    def step(self, state: State, potential: Potential, tuning: Tuning, generator: Generator) -> tuple[State, Info]:
        self.tick()
        found = self.compiler and self.compiler.steps(self.kernel, state.position, potential, tuning, generator)
        if found:
            assert found.info.divergent is not None
            return found.state, replace(found.info, divergent=found.info.divergent[:, 0])
        with potential.energy.deferred():
            return self.kernel.step(state, potential, tuning, generator)

    def advance(
        self, ensemble: Ensemble, energy: Energy, generator: Generator, steps: int = 1, rate: float = 1.0
    ) -> Ensemble:
        """A fixed number of kernel steps in the present frame, adapting the tuning at `rate`."""
        if not self.space.dimension:
            return ensemble
        potential, tuning = self.potential(ensemble, energy), ensemble.tuning
        state = self.init(ensemble.position, potential, tuning, generator)
        for _ in range(steps):
            state, info = self.step(state, potential, tuning, generator)
            tuning = self.kernel.adapt(tuning, info, rate) if rate else tuning
        return replace(ensemble, position=state.position, tuning=tuning, acceptance=float(info.acceptance.mean()))

    def equilibrate(self, ensemble: Ensemble, energy: Energy, generator: Generator, memory: float = MEMORY) -> Ensemble:
        """Refit the frame, then move the particles until they have mixed and pass the equilibrium guard."""
        return self.mix(self.refit(ensemble), energy, generator, memory)

    def mix(self, ensemble: Ensemble, energy: Energy, generator: Generator, memory: float) -> Ensemble:
        if not self.space.dimension:
            return ensemble
        potential, tuning = self.potential(ensemble, energy), ensemble.tuning
        state = first = self.init(ensemble.position, potential, tuning, generator)
        for _ in range(MOST_STEPS + (0 if self.kernel.uses_gradient else 2 * self.space.dimension)):
            before = state.value
            state, info = self.step(state, potential, tuning, generator)
            kept = float(correlation(first.position, state.position).mean())
            if not self.kernel.uses_gradient and self.space.dimension > MANY_DIMENSIONS:
                # In many dimensions the energy forgets last, and here there is no gradient to show that it lags.
                kept = max(kept, float(correlation(first.value[:, None], state.value[:, None])))
            unmoved = (state.position == first.position).all(-1)
            if kept < memory and unmoved.double().mean() > MOST_UNMOVED:
                tuning = self.kernel.adapt(tuning, replace(info, acceptance=info.acceptance[unmoved]))
                continue
            tuning = self.kernel.adapt(tuning, info)
            # Steep kinks act as walls that few particles touch, and hold the guard low however well they have mixed.
            if kept < memory and (kept < FORGOTTEN or self._balanced(state)) and not self._sinking(before, state):
                break
        return replace(ensemble, position=state.position, tuning=tuning, acceptance=float(info.acceptance.mean()))

    def _sinking(self, before: Tensor, state: State) -> bool:
        """With no gradient to show a lag: particles can forget their start and still be on their way down."""
        if self.kernel.uses_gradient:
            return False
        fall = (before - state.value).nan_to_num(0, 0, 0)
        return bool(fall.mean() > SINKING * fall.std() / math.sqrt(len(fall)))

    def _balanced(self, state: State) -> bool:
        if state.gradient is None or self.form == "indicator":  # walls add a term that the gradient does not show
            return True
        terms = ((state.position - state.position.mean(0)) * state.gradient).mean(-1)
        return bool(terms.mean() + terms.std() / math.sqrt(len(terms)) > LEAST_VIRIAL)

    def _repair(self, ensemble: Ensemble) -> Ensemble:
        """A change of frame can round a particle across the boundary; it then restarts from another."""
        inside = self.space.inside(self.points(ensemble))
        spare = ensemble.position[inside.int().argmax()[None]] * inside.any()
        return replace(ensemble, position=torch.where(inside[:, None], ensemble.position, spare))


def correlation(before: Tensor, after: Tensor) -> Tensor:
    """Over the particles, for each column; zero for a column that does not vary."""
    a, b = before - before.mean(0), after - after.mean(0)
    return ((a * b).sum(0) / (a.norm(dim=0) * b.norm(dim=0))).nan_to_num(0, 0, 0)


def effective_share(weights: Tensor) -> float:
    """The effective sample size of normalised weights, as a share of their number."""
    return float(1 / (weights.square().sum() * len(weights)))
