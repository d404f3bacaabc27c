"""The end of a run: the best pair, with the truest bounds that the time left allows."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from samplers.core.clock import OutOfCalls, OutOfTime
from samplers.functions.batched import Probe
from samplers.functions.conventions import conventions
from samplers.functions.guard import CallGuard

from ..certificates.graph import is_verified
from ..certificates.rounding import is_covered
from ..context import Context
from ..games.game import Game, on_points
from ..methods.base import Method, Step, Warm, searched_steps
from ..methods.mixed.method import Mixed
from ..planning.planner import Plan
from ..responses.violations import NotConvexConcave
from ..results.bounds import Certificate, brief
from ..results.plain import to_plain
from ..results.solution import Record, Solution
from ..results.status import SUCCESSES, Status
from ..results.strategy import pure, reshaped
from .run import Answer, Run, no_bounds
from .verdict import after_violation, answer_of, at_incumbent, is_confirmed


def limit_of(cause: OutOfTime) -> Status:
    return Status.ITERATION_LIMIT if isinstance(cause, OutOfCalls) else Status.TIME_LIMIT


def conclude(
    context: Context, plan: Plan, run: Run, best: Answer, status: Status, screened: bool
) -> tuple[Run, Status, Answer]:
    """The run is left as it was, so that it can resume, unless the payoff turns out not to be convex-concave.

    `screened` says that the payoff has passed the first tests of that. If it has not, only a search may bound it.
    """
    method = plan.methods[run.stage]
    takes_incumbent = method.takes_incumbent
    if status in SUCCESSES:
        is_mixed = len(best.x.weights) * len(best.y.weights) > 1
        return run, status, at_incumbent(context, best) if is_mixed and takes_incumbent else best
    if context.oracle.ranks.size > 1 and status == Status.INTERRUPTED:  # they were stopped at different places
        return run, status, best
    if run.violation and run.violation.of_set:  # no search can be trusted to stay within it
        return run, status, best
    state, passed = run.state, False
    if method.assumes_convexity and (run.violation or not screened) and not context.verify:
        method, state = Mixed(), None
    has_proof = method.assumes_convexity or context.verify
    try:
        for step in _last_steps(context, method, state, run, best):
            answer = answer_of(context, method, step)
            # A later search has seen more, while of two proofs the tighter holds.
            is_better = answer.bounds.gap < best.bounds.gap or context.ending(answer.bounds)
            best = answer if not has_proof or is_better else best
        if best.bounds.gap == math.inf and _may_search(context, method):
            for step in searched_steps(context, best.x, best.y):
                best, has_proof = answer_of(context, Mixed(), step), False
        passed = (best.bounds.gap == math.inf and not context.ending(best.bounds)) or is_confirmed(context, best)
        best = best if passed else replace(best, bounds=no_bounds(context, method))
    except NotConvexConcave as caught:
        run = replace(after_violation(context, plan, run, caught.violation), method=run.method)
        best = replace(best, bounds=no_bounds(context, Mixed()))
        return conclude(context, plan, run, best, run.stop or status, screened)
    except (OutOfTime, KeyboardInterrupt):
        pass
    if not has_proof:
        best = replace(best, bounds=replace(best.bounds, certificate=Certificate.EMPIRICAL, verified=False))
    best = at_incumbent(context, best) if takes_incumbent else best
    return run, (context.ending(best.bounds) if has_proof and passed else None) or status, best


def _may_search(context: Context, method: Method) -> bool:
    """Where no proof was reached, a search's bounds are better than none."""
    return method.assumes_convexity and not (context.verify or context.game.is_unbounded or context.game.is_declared)


def _last_steps(context: Context, method: Method, state: object, run: Run, best: Answer) -> Iterator[Step]:
    if context.game.is_implicit or (state is None and run.best):  # nothing could be added to what is known
        return
    last = run.last if run.last and method.assumes_convexity and not context.verify else best
    yield from method.last_steps(context, state, Step(last.x, last.y, value=last.value), bounded=run.best is not None)


def first_answer(context: Context, method: Method, warm: Warm | None) -> Answer:
    """Before any round has ended: the pair that was given, or the centres, or else the first that was evaluated."""
    x, y = (warm.x, warm.y) if warm else (pure(context.game.any_point(index)) for index in (0, 1))
    value, first = math.nan, context.budget.guard.first_call
    try:
        value = context.oracle.expected(x, y)
    except OutOfTime:
        if not context.oracle.adapter:
            value = float(x.weights @ context.oracle.function.value_and_grad([x.points, y.points[:1]], [])[0])
        elif first and method.takes_incumbent:
            (x, y), value = (pure(rows[0]) for rows in first[0]), first[1]
    return Answer(x, y, value, no_bounds(context, method))


def unstarted(game: Game, guard: CallGuard, method: str, status: Status) -> Solution:
    """The budget ran out while the sets or the payoff were being made ready: any pair, with no bounds."""
    pair, value = guard.first_call or _any_pair(game, guard)
    return Solution(
        x_strategy=reshaped(pure(pair[0][0]), game.X.shape),
        y_strategy=reshaped(pure(pair[1][0]), game.Y.shape),
        value=value,
        lower=-math.inf,
        upper=math.inf,
        certificate=Certificate.EMPIRICAL,
        status=status,
        method=method,
        evaluations=guard.calls,
        seconds=0.0,
        notes=("the budget ran out while the game was being made ready, before any search or bound",),
    )


def _any_pair(game: Game, guard: CallGuard) -> tuple[list[Tensor], float]:
    pair = [space.any_member()[None] for space in (game.X, game.Y)]
    for way in conventions(on_points(game), [game.X.shape, game.Y.shape], pair[0], True, guard):
        with suppress(Exception, OutOfCalls), guard.discovering():  # a wrong guess can fail in any way
            return pair, float(way(pair))
    return pair, math.nan


def to_solution(
    context: Context, plan: Plan, run: Run, answer: Answer, status: Status, history: Sequence[Record], seconds: float
) -> Solution:
    (X, Y), method = context.game.spaces, plan.methods[run.stage]
    stored = replace(run, state=None if run.state is None else method.stored(run.state))
    no_extent = [answer.x.weights[:0]] * 2
    return Solution(
        x_strategy=reshaped(answer.x, X.shape),
        y_strategy=reshaped(answer.y, Y.shape),
        value=answer.value,
        lower=answer.bounds.lower,
        upper=answer.bounds.upper,
        certificate=answer.bounds.certificate,
        status=status,
        method=run.method,
        evaluations=context.oracle.evaluations + _counted_probes(context),
        seconds=seconds,
        history=tuple(history),
        notes=(
            *context.notes,
            *plan.notes,
            *run.notes,
            *_notes_on_rounding(context, answer),
            *_notes_on_curvature(context, answer),
            *(_notes_on(run, answer) if run.game else ()),
        ),
        violation=run.violation,
        _run=to_plain(stored) if run.game else None,
        _extents=tuple(
            torch.stack(space.extent if space.size == 2 and space.extent else no_extent) for space in (X, Y)
        ),
        _pinned=(not X.dimension, not Y.dimension) if context.sole_player else (),
        verified=is_verified(context, answer.x, answer.y, answer.bounds),
    )


def _counted_probes(context: Context) -> int:
    """Where evaluations are scarce, the calls that analysis made count too."""
    budget, adapter = context.budget, context.oracle.adapter
    scarce = budget.limits.evaluations < math.inf or (adapter and adapter.probed == Probe.QUICK)
    return budget.used - budget.spent if scarce else 0


def _notes_on_rounding(context: Context, answer: Answer) -> Iterator[str]:
    traced = context.structure.traced
    if traced and answer.bounds.verified and not is_covered(context, answer.x, answer.y, answer.bounds.gap):
        size = f"may reach {traced.rounding:.2g}" if traced.rounding < math.inf else "has no bound"
        yield f"the bounds are the graph's, and not verified, since the payoff's own rounding {size} on these sets"
        if answer.bounds.gap > context.eps:
            yield "the rounding near the answer, which may be far less, is bounded only for a gap within eps"


def _notes_on_curvature(context: Context, answer: Answer) -> Iterator[str]:
    """Where convexity was tested and held, so that another way of writing the payoff might be verified."""
    structure, is_assumed = context.structure, answer.bounds.certificate != Certificate.EMPIRICAL and not context.verify
    if is_assumed and structure.traced and not structure.has_convex_graph and not structure.declared:
        yield structure.traced.where_rules_fail()


def _notes_on(run: Run, answer: Answer) -> Iterator[str]:
    if run.violation:
        yield brief(run.violation) + ("; auto turned to mixed strategies" if run.method == "mixed" else "")
    if len(answer.x.weights) > 1:
        yield "x is a mixture, and its value is not what any one x can guarantee; for one x, use `rfp.minimax`"
    if run.stop == Status.UNBOUNDED and run.last:
        is_y = run.last.y.points.abs().max() > run.last.x.points.abs().max()
        yield "the multipliers diverge: the constraints are infeasible" if is_y else "the value falls without limit"
    if run.method == "local":
        yield "the minimum is local: `upper` is this x's worst case, and `lower` only extends the last gains"
