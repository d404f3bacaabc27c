"""The end of a solve: the best pair, with the truest bounds that the time left allows."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from samplers.core.clock import OutOfTime

from ..certificates.certify import glance_at
from ..certificates.empirical import audit
from ..certificates.violations import NotConvexConcave
from ..games.problem import Problem
from ..games.structured import Unstored
from ..methods.base import Method, Step
from ..responses.search import Effort
from ..results.bounds import Certificate
from ..results.plain import to_plain
from ..results.solution import Record, Solution
from ..results.status import Status
from ..results.strategy import pure, reshaped
from .run import Answer, Run, unbounded
from .verdict import answer_of, confirmed, refuted

# A run that is out of time or interrupted gets this long, or a tenth of its time, to bound the pair that it has.
GRACE_SECONDS = 0.5
QUICK_SEARCH = Effort(chains=8, brood=0, generations=0, steps=12)


def conclude(
    problem: Problem, plan: list[Method], run: Run, status: Status, started: float, max_seconds: float
) -> tuple[Run, Status, Answer]:
    """The run is left as it was, so that it can resume, unless the payoff turns out not to be convex-concave."""
    if run.best and status == Status.CONVERGED:
        return run, status, run.best
    problem.deadline, method = math.inf, plan[run.stage]
    best = run.best or run.last or _first_answer(problem, method)
    if problem.distributed and status == Status.INTERRUPTED:  # the ranks were stopped at different places
        return run, status, best
    if status in (Status.TIME_LIMIT, Status.INTERRUPTED) or max_seconds < math.inf:
        now = time.perf_counter()
        left = started + max_seconds if status != Status.INTERRUPTED else now
        problem.deadline = max(left, now + max(GRACE_SECONDS, (now - started) / 10))
    convex = method.assumes_convexity and not run.violation
    with suppress(OutOfTime, KeyboardInterrupt):
        try:
            for step in _last_looks(problem, method, run, best, convex):
                answer = answer_of(problem, method, step)
                if not convex or answer.bounds.gap < best.bounds.gap:
                    best = answer
            if convex and best.bounds.gap < math.inf and not confirmed(problem, best):
                best = replace(best, bounds=unbounded(problem, method))
        except NotConvexConcave as caught:
            run = replace(refuted(problem, plan, run, caught.violation), method=run.method)
            status = Status.NOT_CONVEX_CONCAVE if len(plan) == 1 else status
            return conclude(problem, plan, run, status, started, max_seconds)
        if best.bounds.gap <= problem.eps and convex:
            return run, Status.CONVERGED, best
    if not convex:
        best = replace(best, bounds=replace(best.bounds, certificate=Certificate.EMPIRICAL))
    return run, status, best


def _last_looks(problem: Problem, method: Method, run: Run, best: Answer, convex: bool) -> Iterator[Step]:
    """Ever better bounds, cheapest first, in case time runs out between them."""
    if isinstance(problem.function, Unstored):
        return
    x, y = best.x, best.y
    if not run.best:
        yield Step(x, y, glance_at(problem, x.points[0], y.points[0]) if convex else audit(problem, x, y, QUICK_SEARCH))
    if run.state is not None and run.last and convex == method.assumes_convexity:
        if convex or not run.best:
            yield method.finish(problem, run.state, Step(run.last.x, run.last.y))
    elif not convex:
        yield Step(x, y, audit(problem, x, y))


def _first_answer(problem: Problem, method: Method) -> Answer:
    """Before any round has ended."""
    centers = [player.any_point() for player in problem.players]
    value = float(problem.function.value_and_grad([center[None] for center in centers], [])[0])
    return Answer(pure(centers[0]), pure(centers[1]), value, unbounded(problem, method))


def to_solution(
    problem: Problem, run: Run, answer: Answer, status: Status, history: list[Record], seconds: float
) -> Solution:
    X, Y = problem.game.X, problem.game.Y
    notes = []
    if run.violation:
        turned = "; auto turned to mixed strategies" if run.method == "mixed" else ""
        notes.append(f"{run.violation}{turned}")
    return Solution(
        x_strategy=reshaped(answer.x, X.shape),
        y_strategy=reshaped(answer.y, Y.shape),
        value=answer.value,
        lower=answer.bounds.lower,
        upper=answer.bounds.upper,
        certificate=answer.bounds.certificate,
        status=status,
        method=run.method,
        evaluations=problem.evaluations,
        seconds=seconds,
        history=tuple(history),
        notes=tuple(notes),
        violation=run.violation,
        _run=to_plain(run),
    )
