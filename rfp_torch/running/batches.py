"""Many small games at once: the pipeline runs on their sum, whose gap bounds each one's.

A batch that cannot be settled so is halved, until the games at fault stand alone.
"""

import math
import time
from dataclasses import replace

import torch

from samplers.core.errors import PayoffError

from ..games.batch import Batch
from ..methods.side_by_side import SideBySideState
from ..planning.goals import SaddlePoint, Separable
from ..planning.options import Options
from ..results.bounds import Certificate
from ..results.solution import Solution
from ..results.status import Status
from ..results.strategy import Strategy, pure, reshaped
from .pipeline import Outcome, attempt, run

LEAST_BATCH = 4  # games, below which each is solved on its own
LEAST_SECONDS = 1e-3  # that a game is given, once its turn has come


def solved(batch: Batch, options: Options, started: float) -> list[Solution]:
    """`max_seconds` is for all the games, and the other budgets for each."""
    solutions: dict[int, Solution] = {}
    pending, interrupted = [list(range(len(batch)))], False
    while pending:
        chosen = pending.pop()
        options_now, now = replace(options, progress=False), time.perf_counter()
        if interrupted or now > started + options.seconds:
            status, note = (
                Status.INTERRUPTED if interrupted else Status.TIME_LIMIT,
                "the run ended before this game's turn",
            )
            solutions |= {at: _without_answer(batch, at, status, note) for at in chosen}
            continue
        options_now = replace(options_now, max_seconds=max(started + options.seconds - now, LEAST_SECONDS))
        if len(chosen) == 1:
            solutions[chosen[0]] = _alone(batch, chosen[0], options_now)
        elif len(chosen) < LEAST_BATCH:
            pending += [[at] for at in reversed(chosen)]
        elif together := _together(batch[chosen], options_now):
            solutions |= zip(chosen, together)
        else:
            pending += [chosen[len(chosen) // 2 :], chosen[: len(chosen) // 2]]
        interrupted = any(at in solutions and solutions[at].status == Status.INTERRUPTED for at in chosen)
    return [solutions[at] for at in range(len(batch))]


def _alone(batch: Batch, at: int, options: Options) -> Solution:
    try:
        return run(batch.game(at), options, SaddlePoint()).solution
    except PayoffError as error:
        return _without_answer(batch, at, Status.FAILED, str(error))


def _without_answer(batch: Batch, at: int, status: Status, note: str) -> Solution:
    x, y = (reshaped(pure(spaces[at].any_member()), spaces[at].shape) for spaces in batch.spaces)
    return failure(x, y, status, note)


def failure(x: Strategy, y: Strategy, status: Status, note: str) -> Solution:
    return Solution(x, y, math.nan, -math.inf, math.inf, Certificate.EMPIRICAL, status, "auto", 0, 0.0, notes=(note,))


def _together(batch: Batch, options: Options) -> list[Solution] | None:
    """Reduce the batch to its sum, and map the answer back. Returns None if the games cannot be solved as one."""
    if options.method not in ("auto", "central") or options.kernel != "auto" or not batch.can_be_summed:
        return None
    try:
        outcome = attempt(batch.summed(), options, Separable(batch), time.perf_counter())
    except (PayoffError, RuntimeError):  # some game is not finite, or vmap cannot take the payoff
        return None
    if not outcome:
        return None
    whole = outcome.solution
    if isinstance(outcome.state, SideBySideState):
        return _searched(batch, whole, outcome.state, options.eps)
    stalled = whole.status not in (Status.CONVERGED, Status.TIME_LIMIT, Status.INTERRUPTED)
    return None if stalled and not (options.max_rounds or options.max_evaluations) else _summands(batch, outcome)


def _summands(batch: Batch, outcome: Outcome) -> list[Solution]:
    """No game can gain more than all do together."""
    whole, values = outcome.solution, [math.nan] * len(batch)
    if outcome.adapter:
        with torch.no_grad(), outcome.adapter.guard.uncounted():
            values = outcome.adapter.single.applied(batch.payoffs, whole.x, whole.y).tolist()
    below, above = whole.value - whole.lower, whole.upper - whole.value
    return [
        replace(part, value=value, lower=value - below, upper=value + above)
        if math.isfinite(value + whole.value)
        else replace(part, value=value, lower=-math.inf, upper=math.inf)
        for part, value in zip(_parts(batch, whole), values)
    ]


def _searched(batch: Batch, whole: Solution, state: SideBySideState, eps: float) -> list[Solution]:
    """Each game has had its own audit, and so has its own bounds and status."""
    minimises = any(space.dimension for space in batch.spaces[0])
    return [
        replace(
            part,
            value=least if minimises else -least,
            lower=least - gap if minimises else -least,
            upper=least if minimises else gap - least,
            status=Status.CONVERGED if gap <= eps else whole.status,
        )
        for part, least, gap in zip(_parts(batch, whole), state.least.tolist(), state.gaps.tolist())
    ]


def _parts(batch: Batch, whole: Solution) -> list[Solution]:
    """The summed game's solution, with each game's own pair."""
    xs, ys = (
        joined.reshape(len(batch), 1, *spaces[0].shape) for joined, spaces in zip((whole.x, whole.y), batch.spaces)
    )
    one, shared = whole.x_strategy.weights, replace(whole, history=(), violation=None, _extents=())
    return [replace(shared, x_strategy=Strategy(x, one), y_strategy=Strategy(y, one)) for x, y in zip(xs, ys)]
