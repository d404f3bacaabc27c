"""Between what a method proposes and what a run may claim. Every entry point's bounds pass through `answer_of`."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from samplers.densities.convexity import MARGIN
from samplers.geometry.convex_set import ConvexSet

from ..certificates.certifiers import Request, assumes_nothing, withstands
from ..certificates.graph import check_graph, is_verified, uncharged_deficit
from ..certificates.rounding import cover_nearby, covered_rounding
from ..context import Context
from ..methods.base import Step
from ..planning.plan import Plan, Stage
from ..responses.response import regrets_of
from ..results.bounds import Certificate, Violation
from ..results.regrets import Regrets, zero_sum_costs
from ..results.status import Status
from ..results.strategy import Strategy, pure
from .run import Answer, Run

ROUNDING_MARGIN = 3  # a gap within this many times its own rounding cannot be improved


def certified(context: Context, stage: Stage, step: Step) -> Step:
    """Have the stage's certifier bound the profile, if the method has asked for that."""
    if step.request == Request.NOTHING:
        return step
    responses = stage.certifier.responses(context, step.profile, step.request)
    return replace(step, responses=responses, request=Request.NOTHING)


def after_step(context: Context, plan: Plan, run: Run, step: Step) -> Run:
    """Weigh a round's profile against the best so far, and move on in the plan if its method is done."""
    stage, best, is_final = plan.stages[run.stage], run.best, step.stop == Status.CONVERGED
    answer = answer_of(context, stage, step)
    has_fallen = step.retracts or (best and _disagree(context, best, answer))
    can_be_tested = answer.regrets.verified or not context.game.is_unbounded
    if not has_fallen and (context.ending(answer.regrets) or (is_final and can_be_tested)):
        answer = tested(context, answer, [response.point for response in step.responses if answer.regrets.verified])
        has_fallen = not answer.is_tested
    if has_fallen:
        answer, best = answer.unbounded(stage.certifier.certificate(context)), None
    to_beat = best.gap if best and not stage.certifier.is_empirical else math.inf
    if (
        context.ending(answer.regrets)
        or answer.gap < to_beat
        or (answer.is_tested and answer.gap == to_beat < math.inf)
    ):
        best = answer
    run = replace(run, best=best, last=answer, notes=(*run.notes, step.note) if step.note else run.notes)
    if best and context.ending(best.regrets):
        return run
    stop = step.stop
    if is_final:
        stop = Status.CONVERGED if best or context.game.is_unbounded else Status.ITERATION_LIMIT
    elif answer.gap <= ROUNDING_MARGIN * sum(response.rounding for response in step.responses):
        stop = Status.PRECISION_LIMIT
    if run.stage + 1 < len(plan.stages) and (stop == Status.ITERATION_LIMIT or step.hands_over):
        return _at_stage(plan, run, run.stage + 1)
    return replace(run, stop=stop)


def after_violation(context: Context, plan: Plan, run: Run, violation: Violation) -> Run:
    """Drop every bound so far, since each rested on convexity, and go on by search if the plan can."""
    certifier = plan.stages[-1].certifier
    last = run.last and run.last.unbounded(certifier.certificate(context))
    run = replace(run, violation=violation, best=None, last=last)
    if certifier.assumes_convexity or violation.of_set:
        return replace(run, stop=Status.NOT_CONVEX_CONCAVE)
    return _at_stage(plan, run, len(plan.stages) - 1)


def _at_stage(plan: Plan, run: Run, stage: int) -> Run:
    return replace(run, stage=stage, method=plan.stages[stage].method.name, state=None)


def answer_of(context: Context, stage: Stage, step: Step) -> Answer:
    """Put a step's strategies in their sets, and keep those of its bounds that nothing seen contradicts."""
    step = _feasible(context, stage, certified(context, stage, step))
    profile, oracle = step.profile, context.oracle
    costs = zero_sum_costs(oracle.expected(*profile) if step.value is None else step.value)
    regrets = regrets_of(costs, step.responses) if step.responses else None
    if not regrets or (stage.certifier.verifies and not (regrets.verified or is_verified(context, profile, regrets))):
        return Answer(profile, Regrets(costs, (-math.inf,) * len(costs), stage.certifier.certificate(context)))
    if oracle.adapter and oracle.adapter.is_random and regrets.certificate == Certificate.PROVED:
        regrets = replace(regrets, certificate=Certificate.STATISTICAL)  # its noise was estimated from draws
    widening = cover_nearby(context, *profile) if regrets.verified and regrets.gap <= context.eps else 0.0
    widening += uncharged_deficit(context, profile, regrets)
    # Each player can always stay where it is, and one that plays alone can go to the best point seen.
    reached, bounds = list(costs), [bound - widening for bound in regrets.bounds]
    if (sole := context.game.sole_player) is not None and oracle.incumbent:
        reached[sole] = min(reached[sole], float(oracle.incumbent.cost))
    if regrets.certificate != Certificate.EMPIRICAL:
        allowed = MARGIN * (oracle.noise(costs[0]) + sum(response.rounding for response in step.responses))
        bounds = [-math.inf if cost < bound - allowed else bound for bound, cost in zip(bounds, reached)]
        if regrets.verified and -math.inf in bounds and regrets.gap < math.inf:
            check_graph(context, *profile)
    regrets = replace(regrets, bounds=tuple(map(min, bounds, reached)), standard_error=step.standard_error)
    return Answer(profile, regrets, replies=tuple(response.point for response in step.responses))


def _feasible(context: Context, stage: Stage, step: Step) -> Step:
    """Move a profile into the sets if it is outside them, and have it bounded again."""

    def holds(space: ConvexSet, strategy: Strategy) -> bool:
        return bool(space.feasible_to_rounding(strategy.points).all())

    spaces = context.game.spaces
    if all(map(holds, spaces, step.profile)):
        return step
    profile = tuple(
        strategy if holds(space, strategy) else Strategy(space.restored_to_set(strategy.points), strategy.weights)
        for space, strategy in zip(spaces, step.profile)
    )
    if step.responses and all(map(holds, spaces, profile)):
        return certified(context, stage, stage.method.proposed_again(context, None, profile))
    return Step(profile)


def _disagree(context: Context, first: Answer, second: Answer) -> bool:
    """Both brackets hold the value of a zero-sum game, so two that do not meet cannot both be true."""
    a, b = first.regrets.of_saddle(), second.regrets.of_saddle()
    apart = max(a.lower - b.upper, b.lower - a.upper)
    return a.certificate != Certificate.EMPIRICAL and apart > MARGIN * context.oracle.noise(first.value)


def tested(context: Context, answer: Answer, replies: Sequence[Tensor] = ()) -> Answer:
    """Try to beat the answer's bounds. It comes back marked only if every test has finished and they stand."""
    return replace(answer, is_tested=withstands(context, answer.profile, answer.regrets, replies))


def claimed(context: Context, answer: Answer) -> Regrets:
    """Work out the label from the evidence that is complete. Nothing else decides what a result says of its bounds.

    Bounds that assume convexity are `proved` or `statistical` only if the graph shows it, or if its tests and the
    search against the bounds have all finished. Otherwise they are `empirical`.
    """
    regrets, structure = answer.regrets, context.structure
    verified = is_verified(context, answer.profile, regrets)
    is_founded = verified or answer.is_tested or structure.is_convex_concave or assumes_nothing(context, regrets)
    certificate = regrets.certificate if is_founded or context.verify else Certificate.EMPIRICAL
    return replace(regrets, certificate=certificate, verified=verified)


def renewed(context: Context, stage: Stage, state: object, stored: Answer) -> Answer:
    """Bound a stored answer again for this call's payoff, which may differ where no fingerprint looks."""
    random, looks = context.generator.get_state(), context.sampling.looks
    fresh = answer_of(context, stage, stage.method.proposed_again(context, state, stored.profile))
    context.generator.set_state(random)  # so that the run goes on as if it had never stopped
    context.sampling.looks = looks
    new, old, noise = fresh.regrets, stored.regrets, context.oracle.noise(fresh.value)
    is_same_kind = (new.certificate, new.verified) == (old.certificate, old.verified)
    is_implied = is_same_kind and all(before <= now + noise for before, now in zip(old.bounds, new.bounds))
    is_same_profile = all(torch.equal(a.points, b.points) for a, b in zip(fresh.profile, stored.profile))
    return stored if is_implied and is_same_profile and abs(fresh.value - stored.value) <= noise else fresh


def at_incumbent(context: Context, answer: Answer) -> Answer:
    """Move a sole player to the best point evaluated, if that beats the answer. Its bound does not depend on that."""
    player, incumbent, regrets = context.sole_player, context.oracle.incumbent, answer.regrets
    if not (player and incumbent and incumbent.cost < regrets.costs[player.index]):
        return answer
    with context.budget.until(math.inf):  # one membership test, at the end of a run
        if not player.space.feasible_to_rounding(incumbent.point):
            return answer
    if regrets.verified and (context.game.is_unbounded or covered_rounding(context) is None):
        return answer  # the lowest value may be the worst rounded
    cost, bound = float(incumbent.cost), regrets.bounds[player.index]
    noise = context.oracle.noise(cost)
    if regrets.certificate == Certificate.EMPIRICAL:  # no search has tested the new point, so the gap is no smaller
        bound = min(bound, cost, cost + noise - regrets.gap)
    else:
        bound = -math.inf if cost < bound - MARGIN * noise else min(bound, cost)
    regrets = replace(regrets, costs=player.ordered(cost, -cost), bounds=player.ordered(bound, -(cost + noise)))
    profile = player.ordered(pure(incumbent.point[0]), answer.profile[1 - player.index])
    return replace(answer, profile=profile, regrets=regrets)
