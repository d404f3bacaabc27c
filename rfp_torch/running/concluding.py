"""The end of a solve: the best pair, with the truest bounds that the time left allows."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch

from samplers.core.clock import OutOfCalls, OutOfTime, until
from samplers.functions.care import Care
from samplers.functions.conventions import conventions
from samplers.geometry.convex_set import member_of

from ..certificates.certify import glance_at
from ..certificates.empirical import audit
from ..certificates.graph import is_verified
from ..certificates.violations import NotConvexConcave
from ..games.game import Game, on_points
from ..games.problem import Problem
from ..games.structured import Unstored
from ..methods.base import Method, Step
from ..methods.mixed import Mixed
from ..methods.verifying import Verifying
from ..responses.search import Effort
from ..results.bounds import Certificate, brief
from ..results.plain import to_plain
from ..results.solution import Record, Solution
from ..results.status import Status
from ..results.strategy import pure, reshaped
from .run import Answer, Run, unbounded
from .verdict import answer_of, at_best_seen, confirmed, refuted

QUICK_SEARCH = Effort(chains=8, brood=0, generations=0, steps=12)


def conclude(problem: Problem, plan: list[Method], run: Run, status: Status) -> tuple[Run, Status, Answer]:
    """The run is left as it was, so that it can resume, unless the payoff turns out not to be convex-concave."""
    if run.best and status == Status.CONVERGED:
        single = len(run.best.x.weights) == len(run.best.y.weights) == 1
        return run, status, run.best if single else at_best_seen(problem, run.best)
    method = plan[run.stage]
    best = run.best or run.last or _first_answer(problem, method)
    if problem.distributed and status == Status.INTERRUPTED:  # the ranks were stopped at different places
        return run, status, best
    if isinstance(method, Verifying):
        with suppress(OutOfTime, KeyboardInterrupt):
            answer = answer_of(problem, method, method.finish(problem, run.state, Step(best.x, best.y)))
            best = answer if answer.bounds.gap <= best.bounds.gap else best
            status = Status.CONVERGED if best.bounds.gap <= problem.eps and confirmed(problem, best) else status
        return run, status, best
    convex, passed = method.assumes_convexity and not run.violation, False
    try:
        for step in _last_looks(problem, method, run, best, convex):
            answer = answer_of(problem, method if convex else Mixed(), step)
            if not convex or answer.bounds.gap < best.bounds.gap:
                best = answer
        passed = not convex or best.bounds.gap == math.inf or confirmed(problem, best)
        best = best if passed else replace(best, bounds=unbounded(problem, method))
    except NotConvexConcave as caught:
        run = replace(refuted(problem, plan, run, caught.violation), method=run.method)
        return conclude(problem, plan, run, Status.NOT_CONVEX_CONCAVE if plan[-1].assumes_convexity else status)
    except (OutOfTime, KeyboardInterrupt):
        pass
    if not convex and not problem.verify:
        best = replace(best, bounds=replace(best.bounds, certificate=Certificate.EMPIRICAL, verified=False))
    best = at_best_seen(problem, best)
    return run, Status.CONVERGED if convex and passed and best.bounds.gap <= problem.eps else status, best


def _last_looks(problem: Problem, method: Method, run: Run, best: Answer, convex: bool) -> Iterator[Step]:
    """Ever better bounds, cheapest first, in case time runs out between them."""
    if isinstance(problem.function, Unstored):
        return
    x, y = best.x, best.y
    if not run.best and not (convex and not method.calls_payoff):
        yield Step(x, y, glance_at(problem, x.points[0], y.points[0]) if convex else audit(problem, x, y, QUICK_SEARCH))
    if run.state is not None and run.last and convex == method.assumes_convexity:
        if convex or not (run.best or problem.pure or problem.weights):
            yield method.finish(problem, run.state, Step(run.last.x, run.last.y))
    elif not convex:
        yield Step(x, y, audit(problem, x, y))
    elif not method.calls_payoff:
        yield method.finish(problem, method.init(problem, None), Step(x, y))


def _first_answer(problem: Problem, method: Method) -> Answer:
    """Before any round has ended."""
    centers = [player.any_point() for player in problem.players]
    value = math.nan
    with until(math.inf), suppress(OutOfCalls):
        value = float(problem.function.value_and_grad([center[None] for center in centers], [])[0])
    return Answer(pure(centers[0]), pure(centers[1]), value, unbounded(problem, method))


def unstarted(game: Game, method: str, status: Status, seconds: float) -> Solution:
    """The budget ran out while the sets or the payoff were being made ready: any pair, with no bounds."""
    x, y = (member_of(space)[None] for space in (game.X, game.Y))
    value = math.nan
    care = Care()
    for way in (
        conventions(on_points(game), [game.X.shape, game.Y.shape], x, True, care) if status == Status.TIME_LIMIT else ()
    ):
        with suppress(Exception), care.discovering():  # a wrong guess can fail in any way
            value = float(way([x, y]))
            break
    pair = reshaped(pure(x[0]), game.X.shape), reshaped(pure(y[0]), game.Y.shape)
    note = "the budget ran out while the game was being made ready, so this pair is only a point of each set"
    return Solution(*pair, value, -math.inf, math.inf, Certificate.EMPIRICAL, status, method, 1, seconds, notes=(note,))


def to_solution(
    problem: Problem, run: Run, answer: Answer, status: Status, history: list[Record], seconds: float
) -> Solution:
    X, Y = problem.game.X, problem.game.Y
    notes = list(problem.notes)
    if run.violation:
        turned = "; auto turned to mixed strategies" if run.method == "mixed" else ""
        notes.append(f"{brief(run.violation)}{turned}")
    if len(answer.x.weights) > 1:
        notes.append("x is a mixture, and its value is not what any one x can guarantee; for one x, use `rfp.minimax`")
    if run.method == "local":
        notes.append("the minimum is local: `upper` is this x's worst case, and `lower` only extends the last gains")
    # Where evaluations are scarce, the probes count too.
    counted = problem.adapter and (problem.frugal or problem.max_evaluations < math.inf)
    probes = max(problem.adapter.care.calls - problem.spent, 0) if problem.adapter and counted else 0
    return Solution(
        x_strategy=reshaped(answer.x, X.shape),
        y_strategy=reshaped(answer.y, Y.shape),
        value=answer.value,
        lower=answer.bounds.lower,
        upper=answer.bounds.upper,
        certificate=answer.bounds.certificate,
        status=status,
        method=run.method,
        evaluations=problem.evaluations + probes,
        seconds=seconds,
        history=tuple(history),
        notes=tuple(notes),
        violation=run.violation,
        _run=to_plain(run),
        _extents=tuple(
            torch.stack(space.extent if space.extent and space.size == 2 else [answer.x.weights[:0]] * 2)
            for space in problem.spaces
        ),
        verified=is_verified(problem, answer.x, answer.y, answer.bounds),
    )
