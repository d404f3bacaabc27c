"""Everything that `sample` does before it keeps a draw: rounding, annealing, tuning and the choice of kernel.

Each stage yields as it goes, so that a run that is cut short has the best tuning so far.
"""

import copy
import math
from collections.abc import Generator as Yielding, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..compiled.compiler import Compiler
from ..core.errors import UnboundedSetError
from ..densities.energy import Energy
from ..geometry.convex_set import ConvexSet
from ..geometry.frame import LowRankFrame
from ..kernels.base import Kernel
from ..kernels.exact import Exact
from ..kernels.hmc import HMC, FittedHMC
from ..kernels.reflective import ReflectiveHMC
from .annealing import cool
from .ensemble import Ensemble, Sampler, correlation
from .settling import settled
from .windows import in_windows


@dataclass(frozen=True)
class _Settings:
    """The knobs of the warm-up."""

    # Past this many dimensions, a few chains warm up sooner than particles enough to span the space.
    most_by_particles: int = 64
    most_annealed: int = 96  # the same for an energy between walls, whose gradients cannot tell those chains its scale
    few_chains: int = 8  # that share a processor's vectors; eager steps cost as much for `least_particles`
    most_rescued: int = 400  # dimensions in which particles, which are surer, take over from chains that have not mixed
    stuck: float = 0.75  # the correlation left after a trial's steps that shows it
    most_rivalled: int = 512  # dimensions, past which reflecting is too expensive to be tried unasked
    most_tuned: int = 128  # chains on which the step is tuned, unless more were asked for
    trial_chains: int = 32  # for which the counts of steps below are meant; fewer take more
    cooling_rounds: int = 1000
    windows: tuple[int, ...] = (6, 10, 16)  # steps between fits of the frame
    pool_per_dimension: int = 200  # positions that a fit needs; more only cost memory
    settling_steps: int = 12  # in which the step size settles, at a falling rate
    trial_steps: int = 6  # with the tuning fixed, by which it is judged
    least_particles: int = 32  # enough to fit a frame
    least_unbatched: int = 12  # for Pyro's kernels, which pay for each particle
    # A step that suits the bulk can diverge in a steep tail, and is then shortened.
    divergent_share: float = 0.003
    shortening: float = 0.75
    shortenings: int = 6
    sluggish: float = 0.6  # the correlation left after a trial's steps, past which `auto` tries reflecting instead
    oblique: float = 4.0  # it also tries that in a valley so many times longer than it is wide
    normal_quartiles: float = 1.349  # the interquartile range of a standard normal
    lengths: tuple[float, ...] = (1.5, 2.2, 3.3, 5.0, 7.5)  # of a trajectory, tried in turn while they pay
    length_moves: int = 400  # of all chains together, on which each length is judged
    compiled_numbers: int = 200_000  # in such a trial, where its steps are cheap
    step_overhead: float = 3.0  # of a draw, in leapfrog steps: its momentum, its point and its diagnostics
    worth_lengthening: float = 1.1  # a smaller gain is within the noise of a trial


SETTINGS = _Settings()

Stage = Iterator[tuple[Sampler, Ensemble]]


def warm_up(
    kernel: str | Kernel, space: ConvexSet, energy: Energy, chains: int, generator: Generator, compiler: Compiler | None
) -> Stage:
    sampler = replace(Sampler.choose(kernel, space, energy, exact=True), compiler=compiler)
    if kernel in ("auto", "hmc") and sampler.form == "bijection":
        sampler = replace(sampler, kernel=FittedHMC())
    for tuned in _tuned(sampler, energy, chains, generator):
        yield tuned
    sampler, ensemble = tuned
    if kernel == "auto" and sampler.kernel.name == "exact" and not energy.zero and ensemble.acceptance < 0.9:
        curved = copy.copy(energy)  # it only looked linear, at the points that were probed
        curved.affine = False
        yield from warm_up(kernel, space, curved, chains, generator, compiler)
    elif (
        kernel == "auto"
        and sampler.form == "bijection"
        and space.can("faces")
        and 0 < space.dimension <= SETTINGS.most_rivalled
        and space.unbounded_coordinates is None
    ):
        yield _better_of_bijection_and_reflection(sampler, ensemble, energy, chains, generator)


def _better_of_bijection_and_reflection(
    sampler: Sampler, ensemble: Ensemble, energy: Energy, chains: int, generator: Generator
) -> tuple[Sampler, Ensemble]:
    """A bijection bends a narrow, straight valley into a funnel, and reflecting keeps it straight.

    A short trial misses a funnel, whose neck traps few chains at a time. So the valley itself is looked for.
    """
    memory, points = _memory(sampler, ensemble, energy, generator)
    in_valley = _obliqueness(points, energy) > SETTINGS.oblique
    if not in_valley and memory <= SETTINGS.sluggish:
        return sampler, ensemble
    reflecting = Sampler.choose(ReflectiveHMC(), sampler.space, energy, exact=True)
    *_, rival = _tuned(replace(reflecting, compiler=sampler.compiler), energy, chains, generator)
    to_beat = max(memory, SETTINGS.sluggish) if in_valley else memory / 2
    return rival if _memory(*rival, energy, generator)[0] < to_beat else (sampler, ensemble)


def _obliqueness(points: Tensor, energy: Energy) -> float:
    """The most, over the coordinates, of spread(zᵢ) · spread(∂E/∂zᵢ), by interquartile ranges.

    For a Gaussian this is zᵢ's marginal spread over its conditional one: 1 if the coordinates are independent, and
    large in a narrow valley that lies across the axes.
    """
    gradients = energy.value_and_grad(points)[1].nan_to_num(0, 0, 0)
    quartiles = points.new_tensor([0.25, 0.75])
    ranges = [
        values.quantile(quartiles, dim=0).diff(dim=0) / SETTINGS.normal_quartiles for values in (points, gradients)
    ]
    return float((ranges[0] * ranges[1]).max())


def _memory(sampler: Sampler, ensemble: Ensemble, energy: Energy, generator: Generator) -> tuple[float, Tensor]:
    """How much the slowest coordinate remembers after a trial, and points from along the way."""
    laps = math.ceil(
        max(min(2 * sampler.space.dimension, SETTINGS.most_tuned), SETTINGS.least_particles) / len(ensemble.position)
    )
    positions = _trial(sampler, ensemble, energy, generator, laps * SETTINGS.trial_steps)[0][:: SETTINGS.trial_steps]
    before, after = positions[:-1].flatten(0, 1), positions[1:].flatten(0, 1)
    return float(correlation(before, after).max()), sampler.points(replace(ensemble, position=after))


def _tuned(sampler: Sampler, energy: Energy, chains: int, generator: Generator) -> Stage:
    """The frame, the step and the length."""
    for ensemble in _framed(sampler, energy, chains, generator):
        yield sampler, ensemble
    if not sampler.space.dimension:
        return
    # Only the frame needed more particles.
    ensemble = replace(ensemble, position=ensemble.position[: max(chains, SETTINGS.most_tuned)])
    if len(ensemble.position) < chains:
        ensemble = replace(ensemble, position=ensemble.position.repeat(chains, 1)[:chains])
    laps = math.ceil(SETTINGS.trial_chains / len(ensemble.position)) if sampler.kernel.batched else 1
    for step in range(laps * SETTINGS.settling_steps):
        ensemble = sampler.advance(ensemble, energy, generator, rate=2 / (step + 2 * laps))
        yield sampler, ensemble
    if isinstance(sampler.kernel, FittedHMC):
        sampler = _with_fitted_length(sampler, ensemble, energy, generator)
    steps = max(
        SETTINGS.trial_steps,
        _moves(sampler, SETTINGS.trial_chains * SETTINGS.trial_steps) // len(ensemble.position)
        if sampler.kernel.batched
        else 0,
    )
    for _ in range(SETTINGS.shortenings):
        positions, divergent = _trial(sampler, ensemble, energy, generator, steps)
        step_size = ensemble.tuning.step * (SETTINGS.shortening if divergent > SETTINGS.divergent_share else 1)
        ensemble = replace(ensemble, position=positions[-1], tuning=replace(ensemble.tuning, step=step_size))
        yield sampler, ensemble
        if divergent <= SETTINGS.divergent_share:
            break


def _framed(sampler: Sampler, energy: Energy, chains: int, generator: Generator) -> Iterator[Ensemble]:
    """Find the target, and fit a frame to it. That is the same job under any kernel, so the best one for it serves."""
    space, kernel = sampler.space, sampler.kernel
    if isinstance(kernel, Exact):  # independent draws need no frame
        frame = LowRankFrame.diagonal(space.center, space.typical_widths)
        yield replace(sampler.scatter(max(chains, SETTINGS.least_particles), generator, frame), beta=1.0)
    elif _suits_few_chains(sampler, energy):
        try:
            mixes = yield from _by_few_chains(sampler, energy, chains, generator)
        except UnboundedSetError:
            if space.dimension > SETTINGS.most_rescued:
                raise
            mixes = False
        if not mixes and space.dimension <= SETTINGS.most_rescued:
            yield from _by_particles(sampler, energy, chains, generator)
    else:
        yield from _by_particles(sampler, energy, chains, generator)


def _by_few_chains(
    sampler: Sampler, energy: Energy, chains: int, generator: Generator
) -> Yielding[Ensemble, None, bool]:
    """Returns whether they mix in the frame that they found."""
    kernel, own = (
        sampler.kernel,
        replace(sampler, kernel=FittedHMC() if sampler.form == "bijection" else ReflectiveHMC()),
    )
    count = (
        min(max(chains, SETTINGS.few_chains // 2), SETTINGS.few_chains)
        if sampler.compiler
        else SETTINGS.least_particles
    )
    for ensemble in in_windows(own, energy, count, generator):
        yield ensemble if isinstance(kernel, HMC) else replace(ensemble, tuning=kernel.tuning(sampler.space.dimension))
    if energy.zero or sampler.space.dimension > SETTINGS.most_rescued:
        return True
    return (
        _memory(own, own.advance(ensemble, energy, generator, SETTINGS.settling_steps), energy, generator)[0]
        < SETTINGS.stuck
    )


def _by_particles(sampler: Sampler, energy: Energy, chains: int, generator: Generator) -> Iterator[Ensemble]:
    is_batched = sampler.kernel.batched
    count = max(
        chains, SETTINGS.least_particles if is_batched else SETTINGS.least_unbatched, 4 * sampler.space.dimension
    )
    yield from _rounded(sampler if is_batched else replace(sampler, kernel=HMC()), energy, count, generator)


def _suits_few_chains(sampler: Sampler, energy: Energy) -> bool:
    space = sampler.space
    if space.dimension <= SETTINGS.most_by_particles or not energy.differentiable:
        return False
    is_walled = space.can("faces") and space.unbounded_coordinates is None
    return sampler.form == "bijection" or (is_walled and (energy.zero or space.dimension > SETTINGS.most_annealed))


def _moves(sampler: Sampler, least: int) -> int:
    """Of all the chains together in a trial: up to ten times as many, where they are cheap."""
    is_compiled = sampler.compiler and sampler.compiler.used
    return min(max(SETTINGS.compiled_numbers // sampler.space.dimension, least), 10 * least) if is_compiled else least


def _with_fitted_length(sampler: Sampler, ensemble: Ensemble, energy: Energy, generator: Generator) -> Sampler:
    """ChEES's aim (Hoffman, Radul and Sountsov, 2021): the most change in the chains' squares, for the work."""
    best, most, (chains, dimension) = sampler, 0.0, ensemble.position.shape
    moves = _moves(sampler, SETTINGS.length_moves)
    luck = math.sqrt(2 * math.log(dimension) / moves)  # by which the largest of so many correlations is too large
    for length in SETTINGS.lengths:
        kernel = FittedHMC(length)
        trial = replace(sampler, kernel=kernel)
        positions = _trial(trial, ensemble, energy, generator, math.ceil(moves / chains))[0]
        centred = positions - positions.mean((0, 1))
        # Sizes stand in for the squares, whose heavy tails would make the slowest of many coordinates mere noise.
        kept = max(
            float(correlation(f[:-1].flatten(0, 1), f[1:].flatten(0, 1)).max()) for f in (centred, centred.abs())
        )
        kept -= luck * (1 - kept**2)
        rate = (1 - kept) / (1 + kept) / (kernel.plan(0, ensemble.tuning, sampler.form)[0] + SETTINGS.step_overhead)
        if rate > SETTINGS.worth_lengthening * most:
            best, most = trial, rate
        elif kept < SETTINGS.sluggish:
            break
    return best


def _annealed(sampler: Sampler, energy: Energy, count: int, generator: Generator) -> Iterator[Ensemble]:
    """From the uniform density, which finds a target of any sharpness."""
    for ensemble in sampler.starting(count, generator):
        yield ensemble
    for _ in range(0 if energy.zero or not sampler.space.dimension else SETTINGS.cooling_rounds):
        ensemble = cool(sampler, ensemble, energy, generator, limit=1.0)
        yield ensemble
        if ensemble.beta == 1:
            break


def _rounded(sampler: Sampler, energy: Energy, count: int, generator: Generator) -> Iterator[Ensemble]:
    """Find the target, then fit the frame to it."""
    dimension, is_bounded = sampler.space.dimension, sampler.space.unbounded_coordinates is None
    for ensemble in (
        _annealed(sampler, energy, count, generator)
        if is_bounded
        else settled(sampler, energy, max(count, 2 * SETTINGS.least_particles), generator)
    ):
        yield ensemble
    if not dimension:
        return
    ensemble = replace(ensemble, beta=1.0)
    for window in SETTINGS.windows:
        pool: list[Tensor] = []
        for _ in range(window):
            ensemble = sampler.advance(ensemble, energy, generator, rate=0.5)
            pool = [*pool, ensemble.position][
                -math.ceil(SETTINGS.pool_per_dimension * dimension / len(ensemble.position)) :
            ]
            yield ensemble
        sloped = sampler.fits_by_gradients
        gradients = (
            torch.cat([sampler.potential(ensemble, energy).value_and_grad(p)[1] for p in pool]) if sloped else None
        )
        ensemble = sampler.refit(ensemble, torch.cat(pool), gradients)
        yield ensemble


def _trial(
    sampler: Sampler, ensemble: Ensemble, energy: Energy, generator: Generator, steps: int = SETTINGS.trial_steps
) -> tuple[Tensor, float]:
    """The positions along a few steps with the tuning fixed, and the share of the steps that diverged."""
    potential, divergent, positions = sampler.potential(ensemble, energy), 0.0, [ensemble.position]
    state = sampler.init(ensemble.position, potential, ensemble.tuning, generator)
    for _ in range(steps):
        state, info = sampler.step(state, potential, ensemble.tuning, generator)
        divergent += 0.0 if info.divergent is None else float(info.divergent.double().mean()) / steps
        positions.append(state.position)
    return torch.stack(positions), divergent
