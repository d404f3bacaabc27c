"""The one gate between what a method offers and what the solve may claim."""

import math
from dataclasses import replace

import torch

from samplers.densities.convexity import MARGIN
from samplers.geometry.convex_set import admits, mend

from ..certificates.certify import measure
from ..certificates.empirical import audit
from ..certificates.graph import graph_holds, is_verified
from ..certificates.watch import confirm
from ..games.problem import Problem
from ..methods.base import Method, Step
from ..responses.response import bracket
from ..results.bounds import Certificate, Violation
from ..results.status import Status
from ..results.strategy import Strategy, pure
from .run import Answer, Run, unbounded


def answer_of(problem: Problem, method: Method, step: Step) -> Answer:
    """A step's pair and bounds, once both strategies are in their sets and nothing seen contradicts the bounds."""
    pair = [_admitted(problem, at, strategy) for at, strategy in enumerate((step.x, step.y))]
    if any(new is not old for new, old in zip(pair, (step.x, step.y))):
        inside = all(admits(player.space, own.points).all() for player, own in zip(problem.players, pair))
        step = measured(problem, method, *pair) if inside and step.responses else Step(pair[0], pair[1])
    value = problem.expected(step.x, step.y) if step.value is None else step.value
    bounds = bracket(*step.responses) if step.responses else unbounded(problem, method)
    if problem.verify and not is_verified(problem, step.x, step.y, bounds):
        bounds = unbounded(problem, method)
    lower, upper = bounds.lower, bounds.upper
    # Each player can always stay where it is, and one that plays alone can go to the best point seen.
    best = [value, -value]
    if problem.alone and problem.seen:
        best[problem.alone.index] = min(best[problem.alone.index], float(problem.seen.cost))
    if step.responses and bounds.certificate != Certificate.EMPIRICAL:
        allowed = MARGIN * (_noise(problem, value) + sum(response.rounding for response in step.responses))
        lower = -math.inf if best[0] < lower - allowed else lower
        upper = math.inf if -best[1] > upper + allowed else upper
        if bounds.verified and upper - lower == math.inf > bounds.gap:
            graph_holds(problem, step.x, step.y)
    bounds = replace(bounds, lower=min(lower, best[0]), upper=max(upper, -best[1]))
    return Answer(step.x, step.y, value, bounds)


def _noise(problem: Problem, value: float) -> float:
    return problem.function.error(torch.tensor(value, dtype=torch.float64, device="cpu"))


def _admitted(problem: Problem, index: int, strategy: Strategy) -> Strategy:
    space = problem.players[index].space
    return (
        strategy if admits(space, strategy.points).all() else Strategy(mend(space, strategy.points), strategy.weights)
    )


def measured(problem: Problem, method: Method, x: Strategy, y: Strategy) -> Step:
    return Step(x, y, measure(problem, x, y) if method.assumes_convexity else audit(problem, x, y))


def renewed(problem: Problem, method: Method, stored: Answer) -> Answer:
    """A stored answer, bounded again for this call's payoff, which may differ where no fingerprint looks."""
    state, looks = problem.generator.get_state(), problem.looks
    fresh = answer_of(problem, method, measured(problem, method, stored.x, stored.y))
    problem.generator.set_state(state)  # so that the run goes on as if it had never stopped
    problem.looks = looks
    new, old, noise = fresh.bounds, stored.bounds, _noise(problem, fresh.value)
    implied = (
        (new.certificate, new.verified) == (old.certificate, old.verified)
        and old.lower <= new.lower + noise
        and new.upper <= old.upper + noise
    )
    return stored if implied and abs(fresh.value - stored.value) <= noise else fresh


def at_best_seen(problem: Problem, answer: Answer) -> Answer:
    """For one player: the best point evaluated, if that beats the answer. The other bound does not depend on it."""
    player, seen = problem.alone, problem.seen
    if not player or not seen or not seen.cost < player.sign * answer.value or not admits(player.space, seen.point):
        return answer
    cost, bounds = float(seen.cost), answer.bounds
    least = -bounds.upper if player.index else bounds.lower
    refutes = bounds.certificate != Certificate.EMPIRICAL and cost < least - MARGIN * _noise(problem, cost)
    least, most = -math.inf if refutes else min(least, cost), cost + _noise(problem, cost)
    if player.index:
        return Answer(answer.x, pure(seen.point[0]), -cost, replace(bounds, lower=-most, upper=-least))
    return Answer(pure(seen.point[0]), answer.y, cost, replace(bounds, lower=least, upper=most))


def disagree(problem: Problem, first: Answer, second: Answer) -> bool:
    """Both brackets hold the game's value, so two that do not meet cannot both be true."""
    apart = max(first.bounds.lower - second.bounds.upper, second.bounds.lower - first.bounds.upper)
    return first.bounds.certificate != Certificate.EMPIRICAL and apart > MARGIN * _noise(problem, first.value)


def confirmed(problem: Problem, answer: Answer) -> bool:
    empirical = answer.bounds.certificate == Certificate.EMPIRICAL
    return empirical or confirm(problem, answer.x, answer.y, answer.bounds)


def refuted(problem: Problem, plan: list[Method], run: Run, violation: Violation) -> Run:
    """Every bound so far rested on convexity, so none is kept."""
    last = run.last and replace(run.last, bounds=unbounded(problem, plan[-1]))
    run = replace(run, violation=violation, best=None, last=last)
    if plan[-1].assumes_convexity:
        return replace(run, stop=Status.NOT_CONVEX_CONCAVE)
    return replace(run, stage=len(plan) - 1, method=plan[-1].name, state=None)
