"""`sample`: draws from exp(−energy) on a set."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Generator, Tensor
from tqdm import tqdm

from ..chains.warm_up import warm_up
from ..core.errors import SamplingWarning, UnboundedSetError, check_count
from ..core.tensors import as_device, make_generator, own_autograd
from ..densities.energy import Energy, FunctionEnergy
from ..densities.potentials import FORMS, Potential, first_frame
from ..functions.batched import notes_of, revision_of
from ..functions.conventions import home_device
from ..geometry.convex_set import ConvexSet, check_set, endless, functions_of
from ..kernels.base import Kernel
from ..reports.diagnostics import diagnose
from ..reports.samples import Samples, troubles

MOST_NUMBERS = 2**35
BLOCK = 2**17  # numbers mapped from positions to points at once, in place


def sample(
    energy: Callable[..., Any] | None,
    space: ConvexSet,
    *,
    draws: int = 1000,
    chains: int = 64,
    kernel: str | Kernel = "auto",
    seed: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    progress: bool | None = None,
) -> Samples:
    """Draw from the density ∝ exp(−energy) on `space`, or uniformly if `energy` is None.

    `energy` takes a point or a batch, in torch or NumPy, and should be convex. Rounding and adaptation end before any
    draw is kept. Chains that are stuck or unmixed raise a `SamplingWarning`. `progress=None` shows a bar on a terminal.

        result = sample(lambda z: -2 * z.log().sum(-1), Simplex(10), seed=0)   # Dirichlet(3)
        result.points.shape   # (64, 1000, 10)
    """
    check_count("draws", draws)
    check_count("chains", chains)
    where = as_device(device or home_device(energy))
    generator, started = make_generator(seed, where), _now(where)
    bar = tqdm(
        total=draws, desc="warm-up", unit="draw", leave=False, disable=None if progress is None else not progress
    )
    with own_autograd(), bar:
        space, target = _prepare(energy, space, where, dtype)
        if chains * draws * space.size > MOST_NUMBERS:
            raise ValueError(f"{chains:,} chains of {draws:,} draws would not fit in memory; ask for fewer")
        functions = [*functions_of(space), *([target.function] if isinstance(target, FunctionEnergy) else [])]
        revision = None
        while revision != revision_of(functions):  # a function that fell back had given wrong values before
            revision = revision_of(functions)
            bar.reset()
            result = _draw(kernel, space, target, (chains, draws), generator, bar, started)
    result = replace(result, notes=notes_of(functions))
    for trouble in troubles(result, movable=space.dimension > 0):
        warnings.warn(trouble, SamplingWarning, stacklevel=2)
    return result


def potential(energy: Callable[..., Any] | None, space: ConvexSet, *, form: str = "auto") -> Potential:
    """exp(−energy) on `space` as a `potential_fn` for Pyro's kernels.

    `form` is "bijection", "barrier" or "indicator". "auto" is exact: the bijection if the set has one.

        target = potential(lambda z: 2 * z[0], Box([0], [1]))
        mcmc = MCMC(NUTS(potential_fn=target), 500, initial_params=target.initial_params)
        mcmc.run()
        points = target.to_points(mcmc.get_samples()["z"])
    """
    with own_autograd():
        space, target = _prepare(energy, space, as_device(home_device(energy)), torch.float64)
    offered = [name for name in FORMS if name == "indicator" or space.can(name)]
    if form == "auto":
        form = "bijection" if space.can("bijection") else "indicator"
    if form not in offered:
        raise ValueError(f"{space!r} has no {form!r} form; choose from {', '.join(offered)}")
    return Potential(target, space, form, first_frame(space, form))


def _draw(
    kernel: str | Kernel,
    space: ConvexSet,
    target: Energy,
    size: tuple[int, int],
    generator: Generator,
    bar: tqdm,
    started: float,
) -> Samples:
    (chains, draws), where = size, generator.device
    sampler, ensemble = warm_up(kernel, space, target, chains, generator)
    bar.set_description(sampler.kernel.name)
    warm = _now(where)
    potential = _Counted(target, space, sampler.form, ensemble.frame)
    points = space.center.expand(chains, draws, -1).clone()
    divergent = torch.zeros_like(points[:, :, 0], dtype=torch.bool)
    accepted = points.new_full((chains,), 0.0 if space.dimension else draws)
    state = sampler.kernel.init(ensemble.position, potential)
    for draw in range(draws if space.dimension else 0):
        state, info = sampler.step(state, potential, ensemble.tuning, generator)
        points[:, draw, : space.dimension] = state.position
        accepted += info.acceptance
        if info.divergent is not None:
            divergent[:, draw] = info.divergent
        bar.update()
    for block in points.split(max(1, BLOCK // (chains * space.size)), 1) if space.dimension else ():
        block.copy_(potential.points(block[..., : space.dimension].flatten(0, 1)).reshape(block.shape))
    ended = _now(where)
    ess, r_hat = diagnose(points)
    return Samples(
        points=points.reshape(chains, draws, *space.shape),
        ess=ess.reshape(space.shape),
        r_hat=r_hat.reshape(space.shape),
        divergent=divergent,
        acceptance=float(accepted.mean()) / draws,
        kernel=sampler.kernel.name,
        evaluations=sum(potential.counts),
        seconds=ended - warm,
        warmup_seconds=warm - started,
    )


def _prepare(
    energy: Callable[..., Any] | None, space: ConvexSet, device: torch.device, dtype: torch.dtype
) -> tuple[ConvexSet, Energy]:
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    space = check_set("space", space).to(device, dtype)
    if endless(space) is not None:
        raise UnboundedSetError(f"{space!r} is unbounded, and only a bounded set can be sampled; use a wide Box")
    if energy is None or not space.can("inside"):
        return space, Energy()
    return space, FunctionEnergy.adapt(energy, space, "energy", allow_infinite=True)


def _now(device: torch.device) -> float:
    """CUDA runs ahead of the clock unless it is waited for."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


@dataclass(frozen=True)
class _Counted(Potential):
    counts: list[int] = field(default_factory=lambda: [0])

    def _chart(self, position: Tensor, gradient: bool) -> tuple[Tensor, Tensor, Any, Any]:
        self.counts[0] += len(position)
        return super()._chart(position, gradient)
