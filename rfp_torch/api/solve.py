"""`solve`: a saddle point, or a mixed equilibrium."""

import os
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

from samplers.geometry.convex_set import ConvexSet
from samplers.kernels.base import Kernel

from ..games.game import Game, as_game
from ..methods.base import Method
from ..planning.goals import SaddlePoint
from ..planning.options import Options, warned
from ..results.solution import Record, Solution
from ..running.pipeline import run


def solve(
    payoff: Callable[..., Any] | Game,
    X: ConvexSet | nn.Module | None = None,
    Y: ConvexSet | nn.Module | None = None,
    *,
    eps: float = 1e-4,
    method: str | Method = "auto",
    kernel: str | Kernel = "auto",
    seed: int | None = None,
    max_seconds: float | None = None,
    max_rounds: int | None = None,
    device: torch.device | str | None = None,
    progress: bool | None = None,
    callback: Callable[[Record], Any] | None = None,
    warm_start: Solution | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    distributed: bool = False,
    verify: bool = False,
    start: Any = None,
    max_evaluations: int | None = None,
    compile: bool | str = "auto",
    threshold: float | None = None,
    batches: Iterable[Any] | None = None,
    held_out: Iterable[Any] | None = None,
) -> Solution:
    """Solve min over x in X, max over y in Y, of payoff(x, y), to a gap of `eps` in the payoff's own units.

        A = torch.tensor([[1.0, 2.0], [3.0, 1.0]])
        solve(lambda x, y: x @ A @ y, Simplex(2), Simplex(2), eps=1e-6).value   # 5/3

    Args:
        payoff: a function or module of two points (or batches) in the sets' shapes, in torch or NumPy; or a `Game`.
        X, Y: convex sets, or modules. A module starts from its own weights and is never changed; the payoff gets a
            copy, and so does the result. A payoff with gradients may be random, and the bounds are then on its mean.
        method, kernel: a name, or a settings object such as `Annealed(particles=512)` or `HMC(length=1.0)`.
        seed: makes the run repeatable. The global random state is never used.
        max_seconds, max_rounds: budgets. Stopping short warns, and returns the best pair with its true bounds.
        device: where to sample and search; by default where a module payoff lives, or the CPU.
        progress: whether to show a bar on stderr; by default only on a terminal.
        callback: called with each round's `Record`. Returning True stops the run, as Ctrl-C does.
        warm_start: an earlier solution, of this game or a similar one. An unfinished run of this game goes on.
        checkpoint: a file that is kept up to date, and resumed from if it exists.
        memory: the bytes that a chunk of evaluations may take, 512 MiB by default. If given, also a method's step.
        distributed: split each batch over the ranks of `torch.distributed`. Every rank must make the same call.
        verify: report only bounds that rest on the payoff's graph alone, by branch and bound if need be.
        start: a point of X to begin from, or a pair (x, y) with None for either.
        max_evaluations: a budget for a costly payoff, probes included. Probes and searches are sized to fit it.
        compile: run the samplers' steps in C++ where they can be. True also notes why not; False never does.
        threshold: stop, as `decided`, once `lower` is above it or `upper` below it. `eps` still applies.
        batches: an iterable that can be gone through again. The payoff gets a batch as its last argument.
        held_out: batches to measure the bounds on. Without it, a fifth of `batches` is set aside for that.
    """
    options = Options(
        eps=eps,
        method=method,
        kernel=kernel,
        seed=seed,
        max_seconds=max_seconds,
        max_rounds=max_rounds,
        device=device,
        progress=progress,
        callback=callback,
        warm_start=warm_start,
        checkpoint=checkpoint,
        memory=memory,
        distributed=distributed,
        verify=verify,
        start=start,
        max_evaluations=max_evaluations,
        compile=compile,
        threshold=threshold,
        batches=batches,
        held_out=held_out,
    )
    return warned(run(as_game(payoff, X, Y), options, SaddlePoint()).solution, options)
