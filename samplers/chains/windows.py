"""Warm-up in many dimensions: a few chains, whose draws are pooled over windows of time, as in Stan.

Particles enough to span the space would cost its dimension for each step. Through a bijection the frame is first
diagonal, then gains a few directions, and becomes dense only if it needs many. Between walls it is dense throughout,
and starts from John's ellipsoid.

In few dimensions `warm_up.py` anneals particles instead. They find a target of any sharpness without gradients, and
they stop by their effective sample size, which a few chains do not have.
"""

import math
from collections.abc import Generator as Yielding, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..densities.energy import Energy
from ..densities.potentials import first_frame
from ..geometry.frame import Frame, LowRankFrame
from ..geometry.john import john_frame
from ..geometry.low_rank import PROPOSED, fitted_directions, fitted_scales
from .descent import descended
from .ensemble import Ensemble, Sampler, correlation
from .settling import carried_downhill, check_proper, where_finite


@dataclass(frozen=True)
class _Settings:
    """The lengths of the windows, and when a frame counts as steady."""

    short_window: int = 64  # moves of all the chains together, here and below
    most_short_windows: int = 60
    # The root mean square of the scales' logarithmic changes; no one may change by eight times that.
    steady: float = 0.25
    long_window: int = 400
    most_long_windows: int = 6
    steady_stretch: float = 1.5  # the most that a fit may widen the frame, beyond the noise of its sample
    # Up to this many dimensions a dense frame is worth learning, where a bijection offers a cheaper one.
    most_dense: int = 1000
    dense_windows: tuple[int, ...] = (2, 3, 5, 8, 8, 12, 12)  # moves for each dimension
    least_steps: int = 8  # in a window
    burn_in: float = 0.2  # of a window


SETTINGS = _Settings()


@dataclass(frozen=True)
class _Pool:
    """A window's positions and gradients, and the share of their number that they are worth to a covariance."""

    positions: Tensor
    gradients: Tensor
    efficiency: float


Stage = Yielding[Ensemble, None, Ensemble]


def in_windows(sampler: Sampler, energy: Energy, count: int, generator: Generator) -> Iterator[Ensemble]:
    """Chains at β = 1, for a kernel that has gradients. It yields after each step."""
    if sampler.form == "indicator":
        ensemble = yield from _within_walls(sampler, energy, count, generator)
    else:
        ensemble = yield from _diagonal(sampler, energy, count, generator)
        ensemble = yield from _low_rank(sampler, ensemble, energy, generator)
    if isinstance(ensemble.frame, Frame):
        ensemble = yield from _dense(sampler, ensemble, energy, generator)
    yield ensemble


def _within_walls(sampler: Sampler, energy: Energy, count: int, generator: Generator) -> Stage:
    space, frame = sampler.space, first_frame(sampler.space, sampler.form)
    if space.creased:
        frame = john_frame(*space.faces(), frame)
    ensemble = where_finite(sampler, energy, count, generator, frame)
    yield ensemble
    return ensemble


def _diagonal(sampler: Sampler, energy: Energy, count: int, generator: Generator) -> Stage:
    ones = sampler.space.center.new_ones(sampler.space.dimension)
    ensemble = where_finite(sampler, energy, count, generator, LowRankFrame.diagonal(0 * ones, ones))
    yield ensemble
    position, scales = descended(sampler.potential(ensemble, energy), ensemble.position, generator)
    ensemble = _reframed(replace(ensemble, position=position), LowRankFrame.diagonal(position.mean(0), scales))
    for _ in range(SETTINGS.most_short_windows):
        ensemble, pool = yield from _window(sampler, ensemble, energy, generator, SETTINGS.short_window, rate=2.0)
        before = _low_rank_frame(ensemble)
        frame = fitted_scales(before, pool.positions, pool.gradients)
        changes = (frame.scales / before.scales).log()
        ensemble = _reframed(ensemble, frame)
        if sampler.space.unbounded_coordinates is not None:
            ensemble = carried_downhill(sampler, ensemble, energy)
        if (
            changes.square().mean() < SETTINGS.steady**2
            and changes.abs().max() < 8 * SETTINGS.steady
            and ensemble.acceptance > 0
        ):
            break
        first = sampler.kernel.tuning(len(ones))  # a step shrinks far sooner than it grows
        ensemble = replace(ensemble, tuning=max(first, ensemble.tuning, key=lambda tuning: tuning.step))
    return ensemble


def _low_rank(sampler: Sampler, ensemble: Ensemble, energy: Energy, generator: Generator) -> Stage:
    for _ in range(SETTINGS.most_long_windows):
        ensemble, pool = yield from _window(sampler, ensemble, energy, generator, SETTINGS.long_window)
        before = _low_rank_frame(ensemble)
        frame, sample, gradients = before, pool.positions, pool.gradients
        if not len(frame.stretches):
            frame = fitted_scales(frame, sample, gradients)
            sample, gradients = frame.lower(before.lift(sample)), gradients * frame.scales / before.scales
        frame = fitted_directions(frame, sample, gradients)
        ensemble = _reframed(ensemble, frame)
        if len(frame.stretches) > PROPOSED and frame.dimension <= SETTINGS.most_dense:
            return replace(ensemble, frame=frame.dense())
        widening = before.lower(before.origin + frame.offsets(frame.directions)).norm(dim=-1)
        if len(frame.stretches) <= len(before.stretches) and (widening < SETTINGS.steady_stretch).all():
            break
    return ensemble


def _dense(sampler: Sampler, ensemble: Ensemble, energy: Energy, generator: Generator) -> Stage:
    dimension = ensemble.frame.dimension
    for moves in SETTINGS.dense_windows:
        ensemble, pool = yield from _window(sampler, ensemble, energy, generator, moves * dimension)
        gradients = pool.gradients if sampler.fits_by_gradients else None
        before = ensemble.frame.dense()
        ensemble = sampler.refit(ensemble, pool.positions, gradients, pool.efficiency)
        stretches = torch.linalg.svdvals(ensemble.frame.dense().axes @ before.inverse)
        noise = 1 + math.sqrt(dimension / (dimension + pool.efficiency * len(pool.positions)))
        if stretches[0] < SETTINGS.steady_stretch * noise and stretches[-1] * SETTINGS.steady_stretch * noise > 1:
            break
    return ensemble


def _window(
    sampler: Sampler, ensemble: Ensemble, energy: Energy, generator: Generator, moves: int, rate: float = 0.5
) -> Yielding[Ensemble, None, tuple[Ensemble, _Pool]]:
    """Steps in one frame, with the step size adapting at `rate`."""
    potential, states = sampler.potential(ensemble, energy), []
    state = sampler.init(ensemble.position, potential, ensemble.tuning, generator)
    for _ in range(max(math.ceil(moves / len(ensemble.position) / (1 - SETTINGS.burn_in)), SETTINGS.least_steps)):
        state, info = sampler.step(state, potential, ensemble.tuning, generator)
        tuning, acceptance = sampler.kernel.adapt(ensemble.tuning, info, rate), float(info.acceptance.mean())
        ensemble = replace(ensemble, position=state.position, tuning=tuning, acceptance=acceptance)
        states.append(state)
        yield ensemble
    check_proper(sampler, ensemble)
    kept = states[int(SETTINGS.burn_in * len(states)) :]
    positions = torch.cat([state.position for state in kept])
    gradients = torch.cat([state.gradient for state in kept if state.gradient is not None])
    count = len(ensemble.position)
    # For an AR(1) chain with correlation ρ, a covariance has (1 − ρ²) / (1 + ρ²) of the draws' worth.
    memory = float(correlation(positions[:-count], positions[count:]).square().mean())
    return ensemble, _Pool(positions, gradients, (1 - memory) / (1 + memory))


def _low_rank_frame(ensemble: Ensemble) -> LowRankFrame:
    assert isinstance(ensemble.frame, LowRankFrame)
    return ensemble.frame


def _reframed(ensemble: Ensemble, frame: LowRankFrame) -> Ensemble:
    return replace(ensemble, frame=frame, position=frame.lower(ensemble.frame.lift(ensemble.position)))
