"""`solve`: check the arguments, and hand them to the driver."""

import itertools
import math
import os
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from samplers.core.clock import OutOfTime, until
from samplers.core.errors import check_count, check_positive
from samplers.core.tensors import own_autograd
from samplers.geometry.convex_set import ConvexSet
from samplers.kernels.base import Kernel

from ..formats.writing import check_writable
from ..games.expected import ExpectedPayoff, scope_note
from ..games.game import Game, as_game
from ..games.landscape import landscape
from ..games.problem import Problem
from ..methods import check_method, plan
from ..methods.base import Method
from ..results.solution import Record, Solution
from ..results.status import REMEDIES, ConvergenceWarning, Status
from ..running.concluding import unstarted
from ..running.driver import Driver, Misled, last_moment
from ..running.run import Settings


def solve(
    payoff: Callable[..., Any] | Game,
    X: ConvexSet | None = None,
    Y: ConvexSet | None = None,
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
) -> Solution:
    """Solve min over x in X, max over y in Y, of payoff(x, y), to a gap of `eps` in the payoff's own units.

        A = torch.tensor([[1.0, 2.0], [3.0, 1.0]])
        solve(lambda x, y: x @ A @ y, Simplex(2), Simplex(2), eps=1e-6).value   # 5/3

    Args:
        payoff: a function or module of two points (or batches) in the sets' shapes, in torch or NumPy; or a `Game`.
        method, kernel: a name, or a settings object such as `Annealed(particles=512)` or `HMC(length=1.0)`.
        seed: makes the run repeatable. The global random state is never used.
        max_seconds, max_rounds: budgets. Stopping short warns, and returns the best pair with its true bounds.
        device: where to work; by default where a module payoff lives, or the CPU.
        progress: whether to show a bar on stderr; by default only on a terminal.
        callback: called with each round's `Record`. Returning True stops the run, as Ctrl-C does.
        warm_start: an earlier solution, of this game or a similar one. An unfinished run of this game goes on.
        checkpoint: a file that is kept up to date, and resumed from if it exists.
        memory: the bytes that one chunk of payoff evaluations may take; 512 MiB by default.
        distributed: split each batch over the ranks of `torch.distributed`. Every rank must make the same call.
    """
    started, game = time.perf_counter(), as_game(payoff, X, Y)
    check_method(method)
    seconds = math.inf if max_seconds in (None, math.inf) else check_positive("max_seconds", max_seconds)
    rounds = None if max_rounds is None else check_count("max_rounds", max_rounds)
    if callback is not None and not callable(callback):
        raise ValueError("callback must be a function of one Record")
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise ValueError("warm_start must be a Solution; read a saved one with rfp.load(path)")
    if checkpoint is not None:
        check_writable(checkpoint)
    eps, settings = check_positive("eps", eps), Settings(repr(method), repr(kernel), str(seed))
    with own_autograd():
        try:
            with until(math.inf if distributed else last_moment(started, seconds)):
                problem = Problem(game, eps, kernel, seed, device, memory, distributed)
                for attempt in itertools.count():
                    driver = Driver(
                        problem,
                        plan(method, problem),
                        settings,
                        started,
                        seconds,
                        rounds,
                        progress,
                        callback,
                        checkpoint,
                    )
                    with suppress(Misled):
                        solution = driver.solve(warm_start, resume=not attempt)
                        break
                    problem.seen = None
        except OutOfTime:
            solution = unstarted(game, getattr(method, "name", str(method)), time.perf_counter() - started)
        else:
            solution = _annotated(problem, solution)
            driver.save(lambda: solution)
    if solution.status != Status.CONVERGED:
        cause = f" ({solution.violation})" if solution.status == Status.NOT_CONVEX_CONCAVE else ""
        message = f"stopped at {solution.status} with a gap of {solution.gap:.3g}, for eps = {eps:g}{cause}"
        warnings.warn(f"{message}; {REMEDIES[solution.status]}", ConvergenceWarning, stacklevel=2)
    return solution


def _annotated(problem: Problem, solution: Solution) -> Solution:
    """With what only a plot or a note needs, as far as time allows."""
    with suppress(OutOfTime), problem.until(problem.last_moment):
        if isinstance(problem.game.payoff, ExpectedPayoff):
            solution = replace(solution, notes=(*solution.notes, scope_note(problem.game.payoff, solution)))
        if not problem.distributed:
            solution = replace(solution, _landscape=landscape(problem))
    return solution
