"""Between what a method offers and what a run may claim. The bounds of every entry point pass through `answer_of`."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from samplers.densities.convexity import MARGIN
from samplers.geometry.convex_set import ConvexSet

from ..certificates.assumptions import confirm
from ..certificates.graph import check_graph, is_verified, uncharged_deficit
from ..certificates.rounding import cover_nearby, covered_rounding
from ..context import Context
from ..methods.base import Method, Step
from ..planning.planner import Plan
from ..responses.response import bracket
from ..results.bounds import Certificate, Violation
from ..results.status import Status
from ..results.strategy import Strategy, pure
from .run import Answer, Run, no_bounds

ROUNDING_MARGIN = 3  # a gap within this many times its own rounding cannot be improved


def after_step(context: Context, plan: Plan, run: Run, step: Step) -> Run:
    """Weigh a round's pair against the best so far, and move on in the plan if its method is done."""
    method, best = plan.methods[run.stage], run.best
    answer = answer_of(context, method, step)
    would_end = context.ending(answer.bounds) or (
        step.final and (answer.bounds.verified or not context.game.is_unbounded)
    )
    replies = [response.point for response in step.responses if answer.bounds.verified]
    fell = (best and _disagree(context, best, answer)) or (would_end and not is_confirmed(context, answer, replies))
    if fell or step.retracts:
        answer, best = replace(answer, bounds=no_bounds(context, method)), None
    if context.ending(answer.bounds) or answer.bounds.gap < (
        best.bounds.gap if best and not step.overrules else math.inf
    ):
        best = answer
    run = replace(run, best=best, last=answer, notes=(*run.notes, step.note) if step.note else run.notes)
    if best and context.ending(best.bounds):
        return run
    stop = step.stop
    if step.final:
        stop = Status.CONVERGED if best or context.game.is_unbounded else Status.ITERATION_LIMIT
    elif answer.bounds.gap <= ROUNDING_MARGIN * sum(response.rounding for response in step.responses):
        stop = Status.PRECISION_LIMIT
    has_next = run.stage + 1 < len(plan.methods)
    if has_next and (stop == Status.ITERATION_LIMIT or step.hands_over):
        return replace(run, stage=run.stage + 1, method=plan.methods[run.stage + 1].name, state=None)
    return replace(run, stop=stop)


def after_violation(context: Context, plan: Plan, run: Run, violation: Violation) -> Run:
    """Every bound so far rested on convexity, so none is kept."""
    final = plan.methods[-1]
    run = replace(
        run, violation=violation, best=None, last=run.last and replace(run.last, bounds=no_bounds(context, final))
    )
    if final.assumes_convexity or violation.of_set:
        return replace(run, stop=Status.NOT_CONVEX_CONCAVE)
    return replace(run, stage=len(plan.methods) - 1, method=final.name, state=None)


def answer_of(context: Context, method: Method, step: Step) -> Answer:
    """A step's pair and bounds, once both strategies are in their sets and nothing seen contradicts the bounds."""
    step = _feasible(context, method, step)
    value = context.oracle.expected(step.x, step.y) if step.value is None else step.value
    bounds = bracket(*step.responses) if step.responses else no_bounds(context, method)
    if context.verify and not (bounds.verified or is_verified(context, step.x, step.y, bounds)):
        bounds = no_bounds(context, method)
    if context.oracle.adapter and context.oracle.adapter.is_random and bounds.certificate == Certificate.PROVED:
        bounds = replace(bounds, certificate=Certificate.STATISTICAL)  # its noise was estimated from draws
    nearby = cover_nearby(context, step.x, step.y) if bounds.verified and bounds.gap <= context.eps else 0.0
    nearby += uncharged_deficit(context, step.x, step.y, bounds)
    lower, upper = bounds.lower - nearby, bounds.upper + nearby
    # Each player can always stay where it is, and one that plays alone can go to the best point seen.
    least_costs = [value, -value]
    if (sole := context.game.sole_player) is not None and context.oracle.incumbent:
        least_costs[sole] = min(least_costs[sole], float(context.oracle.incumbent.cost))
    if step.responses and bounds.certificate != Certificate.EMPIRICAL:
        allowed = MARGIN * (context.oracle.noise(value) + sum(response.rounding for response in step.responses))
        lower = -math.inf if least_costs[0] < lower - allowed else lower
        upper = math.inf if -least_costs[1] > upper + allowed else upper
        if bounds.verified and upper - lower == math.inf > bounds.gap:
            check_graph(context, step.x, step.y)
    return Answer(
        step.x, step.y, value, replace(bounds, lower=min(lower, least_costs[0]), upper=max(upper, -least_costs[1]))
    )


def _feasible(context: Context, method: Method, step: Step) -> Step:
    """A pair that has to be moved into the sets is bounded again."""

    def holds(space: ConvexSet, strategy: Strategy) -> bool:
        return bool(space.feasible_to_rounding(strategy.points).all())

    spaces = context.game.spaces
    if all(map(holds, spaces, (step.x, step.y))):
        return step
    x, y = (
        own if holds(space, own) else Strategy(space.restored_to_set(own.points), own.weights)
        for space, own in zip(spaces, (step.x, step.y))
    )
    return method.measured(context, None, x, y) if step.responses and all(map(holds, spaces, (x, y))) else Step(x, y)


def _disagree(context: Context, first: Answer, second: Answer) -> bool:
    """Both brackets hold the game's value, so two that do not meet cannot both be true."""
    apart = max(first.bounds.lower - second.bounds.upper, second.bounds.lower - first.bounds.upper)
    return first.bounds.certificate != Certificate.EMPIRICAL and apart > MARGIN * context.oracle.noise(first.value)


def is_confirmed(context: Context, answer: Answer, replies: Sequence[Tensor] = ()) -> bool:
    """Whether an attempt to beat the bounds has failed. Empirical ones are such an attempt already."""
    return answer.bounds.certificate == Certificate.EMPIRICAL or confirm(
        context, answer.x, answer.y, answer.bounds, replies
    )


def renewed(context: Context, method: Method, state: object, stored: Answer) -> Answer:
    """A stored answer, bounded again for this call's payoff, which may differ where no fingerprint looks."""
    random, looks = context.generator.get_state(), context.sampling.looks
    fresh = answer_of(context, method, method.measured(context, state, stored.x, stored.y))
    context.generator.set_state(random)  # so that the run goes on as if it had never stopped
    context.sampling.looks = looks
    new, old, noise = fresh.bounds, stored.bounds, context.oracle.noise(fresh.value)
    same_kind = (new.certificate, new.verified) == (old.certificate, old.verified)
    implied = same_kind and old.lower <= new.lower + noise and new.upper <= old.upper + noise
    is_same_pair = torch.equal(fresh.x.points, stored.x.points) and torch.equal(fresh.y.points, stored.y.points)
    return stored if implied and is_same_pair and abs(fresh.value - stored.value) <= noise else fresh


def at_incumbent(context: Context, answer: Answer) -> Answer:
    """For a sole player: the best point evaluated, if that beats the answer. The other bound does not depend on it."""
    player, incumbent = context.sole_player, context.oracle.incumbent
    if not (player and incumbent and incumbent.cost < player.sign * answer.value):
        return answer
    with context.budget.until(math.inf):  # one membership test, at the end of a run
        if not player.space.feasible_to_rounding(incumbent.point):
            return answer
    is_rounded = context.game.is_unbounded or covered_rounding(context) is None
    if answer.bounds.verified and is_rounded:  # the lowest value may be the worst rounded
        return answer
    cost, bounds, point = float(incumbent.cost), answer.bounds, pure(incumbent.point[0])
    least, noise = -bounds.upper if player.index else bounds.lower, context.oracle.noise(cost)
    most = cost + noise
    if bounds.certificate == Certificate.EMPIRICAL:  # no search has tested the new point, so the gap is no smaller
        least = min(least, cost, most - bounds.gap)
    else:
        least = -math.inf if cost < least - MARGIN * noise else min(least, cost)
    if player.index:
        return Answer(answer.x, point, -cost, replace(bounds, lower=-most, upper=-least))
    return Answer(point, answer.y, cost, replace(bounds, lower=least, upper=most))
