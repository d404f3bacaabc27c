"""The end of a run: the best profile, with the truest bounds that the budget allows."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from samplers.core.clock import OutOfCalls, OutOfTime

from ..certificates.certifiers import BySearch
from ..context import Context
from ..methods.base import Step, Warm
from ..oracles.budget import GRADIENT_COST
from ..planning.plan import Plan, Stage
from ..responses.violations import NotConvexConcave
from ..results.bounds import Certificate
from ..results.regrets import Regrets, zero_sum_costs
from ..results.status import SUCCESSES, Status
from ..results.strategy import is_pure, pure
from .run import Answer, Run
from .verdict import after_violation, answer_of, at_incumbent, tested


def limit_of(cause: OutOfTime) -> Status:
    return Status.ITERATION_LIMIT if isinstance(cause, OutOfCalls) else Status.TIME_LIMIT


def cost_of_tests(context: Context, stage: Stage) -> tuple[float, float]:
    """Estimate the seconds and the evaluations that testing a last answer's convexity will take."""
    structure, test, budget = context.structure, stage.convexity, context.budget
    if not stage.certifier.assumes_convexity or structure.is_convex_concave or structure.bilinear:
        return 0.0, 0.0
    searched = 0.0 if budget.limits.evaluations == math.inf else 2 * test.search_share * budget.limits.evaluations
    return GRADIENT_COST * test.calls * budget.cost.seconds(), test.spot_evaluations + searched


def conclude(
    context: Context, plan: Plan, run: Run, best: Answer, status: Status, screened: bool
) -> tuple[Run, Status, Answer]:
    """Bound and test the best profile. The run is left as it was, so that it can resume, unless convexity fails.

    `screened` says that the payoff has passed the first tests of convexity. If not, only a search may bound it.
    """
    stage = plan.stages[run.stage]
    if status in SUCCESSES:
        return run, status, at_incumbent(context, best) if plan.takes_incumbent and not is_pure(best.profile) else best
    if context.oracle.ranks.size > 1 and status == Status.INTERRUPTED:  # they were stopped at different places
        return run, status, best
    if run.violation and run.violation.of_set:  # no search can be trusted to stay within it
        return run, status, best
    is_convex = stage.certifier.assumes_convexity and not stage.certifier.verifies
    searches = is_convex and (run.violation is not None or not screened)
    try:
        with suppress(OutOfTime):
            for answer in () if searches else _last_answers(context, stage, run, best):
                # A later search has seen more, while of two proofs the tighter holds.
                if stage.certifier.is_empirical or answer.gap < best.gap or context.ending(answer.regrets):
                    best = answer
        can_search = is_convex and not (context.game.is_unbounded or context.game.is_declared)
        if searches or (can_search and best.gap == math.inf):  # a search's bounds are better than none
            best, stage = best.unbounded(Certificate.EMPIRICAL), replace(stage, certifier=BySearch())
            for responses in stage.certifier.first_responses(context, best.profile):
                best = answer_of(context, stage, Step(best.profile, responses))
        elif best.gap < math.inf or context.ending(best.regrets):
            best = tested(context, best)
            best = best if best.is_tested else best.unbounded(stage.certifier.certificate(context))
    except NotConvexConcave as caught:
        run = replace(after_violation(context, plan, run, caught.violation), method=run.method)
        return conclude(context, plan, run, best.unbounded(Certificate.EMPIRICAL), run.stop or status, screened)
    except (OutOfTime, KeyboardInterrupt):
        pass
    best = at_incumbent(context, best) if plan.takes_incumbent else best
    has_proof = best.is_tested and not stage.certifier.is_empirical
    return run, (context.ending(best.regrets) if has_proof else None) or status, best


def _last_answers(context: Context, stage: Stage, run: Run, best: Answer) -> Iterator[Answer]:
    """Yield ever better bounds. Once there are any, the work leaves what their tests need, or half of what there is."""
    if context.game.is_implicit or (run.state is None and run.best):  # nothing could be added to what is known
        return
    certifier, budget = stage.certifier, context.budget
    last = run.last if run.last and certifier.assumes_convexity and not certifier.verifies else best
    for responses in () if run.best else certifier.first_responses(context, last.profile):
        yield answer_of(context, stage, Step(last.profile, responses, value=last.value))
    seconds, evaluations = cost_of_tests(context, stage)
    seconds = min(seconds, (budget.last_moment - time.perf_counter()) / 2)
    if evaluations >= budget.guard.limit - budget.used:
        return
    with budget.until(budget.last_moment - max(seconds, 0.0)), budget.keeping(evaluations):
        for step in stage.method.last_steps(context, run.state, Step(last.profile, value=last.value)):
            yield answer_of(context, stage, step)


def first_answer(context: Context, plan: Plan, stage: Stage, warm: Warm | None) -> Answer:
    """Before any round has ended: the profile that was given, or the centres, or else the first that was evaluated."""
    profile = warm.profile if warm else tuple(pure(context.game.any_point(player.index)) for player in context.players)
    value, first, oracle = math.nan, context.budget.guard.first_call, context.oracle
    try:
        value = oracle.expected(*profile)
    except OutOfTime:
        if context.game.is_declared:
            x, y = profile
            value = float(x.weights @ oracle.function.value_and_grad([x.points, y.points[:1]], [])[0])
        elif first and plan.takes_incumbent:
            profile, value = tuple(pure(rows[0]) for rows in first[0]), first[1]
    no_bounds = (-math.inf,) * len(profile)
    return Answer(profile, Regrets(zero_sum_costs(value), no_bounds, stage.certifier.certificate(context)))
