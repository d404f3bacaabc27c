"""`sample`: draws from exp(−energy) on a set."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any, TypedDict

import torch
from torch import Generator
from tqdm import tqdm

from ..chains.drawing import draw
from ..chains.warm_up import Stage, warm_up
from ..compiled.compiler import Compiler, check_compile
from ..core.clock import OutOfTime, seconds_left, until
from ..core.errors import SamplingWarning, UnboundedSetError, check_count, check_positive
from ..core.tensors import as_device, make_generator, own_autograd
from ..densities.energy import Energy, FunctionEnergy
from ..densities.potentials import FORMS, Potential, first_frame
from ..functions.batched import notes_of, revision_of
from ..functions.conventions import home_device
from ..geometry.convex_set import ConvexSet, check_set
from ..kernels.base import Kernel
from ..reports.diagnostics import diagnose
from ..reports.modes import doubts_of_convexity
from ..reports.samples import Samples, troubles

MOST_NUMBERS = 2**35
WARM_UP_SHARE = 0.6  # of `max_seconds`


class SampleOptions(TypedDict, total=False):
    """The keyword options of `sample`, which says what each means."""

    draws: int
    chains: int
    kernel: str | Kernel
    seed: int | None
    device: torch.device | str | None
    dtype: torch.dtype
    progress: bool | None
    max_seconds: float | None
    compile: bool | str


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
    max_seconds: float | None = None,
    compile: bool | str = "auto",
) -> Samples:
    """Draw from the density ∝ exp(−energy) on `space`, or uniformly if `energy` is None.

    The set may be unbounded, and a density that is caught being improper raises `UnboundedSetError`.

    `energy` takes a point or a batch, in torch or NumPy, and should be convex. Rounding and adaptation end before any
    draw is kept. Chains that are stuck or unmixed, and an energy that is caught not being convex, raise a
    `SamplingWarning`. `progress=None` shows a bar on a terminal.
    At `max_seconds`, or on Ctrl-C, it returns the draws so far, and `status` says so. The steps run in C++, on
    `torch.get_num_threads()` threads, where the energy can be read; `notes` says why not. `compile=False` keeps them
    in torch, and True compiles even a very large energy.

        result = sample(lambda z: -2 * z.log().sum(-1), Simplex(10), seed=0)   # Dirichlet(3)
        result.points.shape   # (64, 1000, 10)
    """
    result, found = sample_quietly(
        energy, space, draws, chains, kernel, seed, device, dtype, progress, max_seconds, compile
    )
    for trouble in found:
        warnings.warn(trouble, SamplingWarning, stacklevel=2)
    return result


def sample_quietly(
    energy: Callable[..., Any] | None,
    space: ConvexSet,
    draws: int = 1000,
    chains: int = 64,
    kernel: str | Kernel = "auto",
    seed: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    progress: bool | None = None,
    max_seconds: float | None = None,
    compile: bool | str = "auto",
) -> tuple[Samples, list[str]]:
    """Do what `sample` does, but return its warnings. Catching them would touch the filters of every thread."""
    check_compile(compile)
    check_count("draws", draws)
    check_count("chains", chains)
    where = as_device(device or home_device(energy))
    generator, started = make_generator(seed, where), _now(where)
    bar = tqdm(
        total=draws, desc="warm-up", unit="draw", leave=False, disable=None if progress is None else not progress
    )
    seconds = math.inf if max_seconds in (None, math.inf) else check_positive("max_seconds", max_seconds)
    compiler, result, functions, doubts = Compiler(compile) if compile else None, None, [], []
    with own_autograd(), bar, suppress(OutOfTime), until(started + seconds):
        space, target = _prepare(energy, space, where, dtype)
        if chains * draws * space.size > MOST_NUMBERS:
            raise ValueError(f"{chains:,} chains of {draws:,} draws would not fit in memory; ask for fewer")
        functions = [*space.user_functions(), *([target.function] if isinstance(target, FunctionEnergy) else [])]
        revision = None
        while revision != revision_of(functions):  # a function that fell back had given wrong values before
            revision = revision_of(functions)
            bar.reset()
            stages = warm_up(kernel, space, target, chains, generator, compiler)
            with compiler.holding_threads() if compiler else nullcontext():
                result = _draw(stages, target, (chains, draws), generator, bar, started)
        doubts = doubts_of_convexity(target, space, result) if result else []
    late = _now(where) - started
    result = result or _nothing(space, chains, "time_limit" if late > WARM_UP_SHARE * seconds else "interrupted", late)
    result = replace(result, notes=(*notes_of(functions), *dict.fromkeys(compiler.notes if compiler else ())))
    return result, troubles(result, movable=result.points.numel() > 0 and space.dimension > 0) + doubts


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
    stages: Stage, target: Energy, size: tuple[int, int], generator: Generator, bar: tqdm, started: float
) -> Samples | None:
    """None if warm-up was stopped before it had any chains."""
    (chains, draws), where, tuned, stop = size, generator.device, None, ""
    try:
        with until(time.perf_counter() + WARM_UP_SHARE * seconds_left()):
            for stage in stages:
                tuned = stage
    except (OutOfTime, KeyboardInterrupt) as cause:
        stop = "time_limit" if isinstance(cause, OutOfTime) else "interrupted"
    if not tuned:
        return None
    sampler, ensemble = tuned
    bar.set_description(sampler.kernel.name)
    warm, shape = _now(where), sampler.space.shape
    ensemble = replace(
        ensemble, position=ensemble.position.repeat(math.ceil(chains / len(ensemble.position)), 1)[:chains], beta=1.0
    )
    drawn = draw(sampler, ensemble, target, 0 if stop == "interrupted" else draws, generator, bar)
    ended, points = _now(where), drawn.points[:, : drawn.count]
    ess, r_hat = diagnose(points)
    return Samples(
        points=points.reshape(chains, drawn.count, *shape),
        ess=ess.reshape(shape),
        r_hat=r_hat.reshape(shape),
        divergent=drawn.divergent[:, : drawn.count],
        acceptance=float(drawn.accepted.mean()) / max(drawn.count, 1),
        kernel=sampler.kernel.name,
        evaluations=drawn.evaluations,
        seconds=ended - warm,
        warmup_seconds=warm - started,
        status=drawn.status if drawn.status != "complete" else stop or drawn.status,
        warmed_up=not stop,
        compiled=bool(sampler.compiler and sampler.compiler.used),
    )


def _nothing(space: ConvexSet, chains: int, status: str, seconds: float) -> Samples:
    points = torch.empty(chains, 0, *space.shape, dtype=torch.float64, device="cpu")
    unknown, none = points.new_full(space.shape, torch.nan), points.new_zeros(chains, 0, dtype=torch.bool)
    return Samples(points, unknown, unknown, none, 0.0, "none", 0, 0.0, seconds, status=status, warmed_up=False)


def _prepare(
    energy: Callable[..., Any] | None, space: ConvexSet, device: torch.device, dtype: torch.dtype
) -> tuple[ConvexSet, Energy]:
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    space = check_set("space", space).to(device, dtype)
    if energy is None and space.unbounded_coordinates is not None:
        raise UnboundedSetError(f"{space!r} is unbounded, so its uniform density is improper; give an energy")
    if energy is None or not space.can("inside"):
        return space, Energy()
    return space, FunctionEnergy.adapt(energy, space, "energy", allow_infinite=True)


def _now(device: torch.device) -> float:
    """CUDA runs ahead of the clock unless it is waited for."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
