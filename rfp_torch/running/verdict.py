"""From what a method offers to what the solve may claim."""

from dataclasses import replace

from ..certificates.watch import confirm
from ..games.problem import Problem
from ..methods.base import Method, Step
from ..responses.response import bracket
from ..results.bounds import Certificate, Violation
from ..results.status import Status
from .run import Answer, Run, unbounded


def answer_of(problem: Problem, method: Method, step: Step) -> Answer:
    value = problem.expected(step.x, step.y) if step.value is None else step.value
    bounds = bracket(*step.responses) if step.responses else unbounded(problem, method)
    # Each player can always stay where it is.
    return Answer(
        step.x, step.y, value, replace(bounds, lower=min(bounds.lower, value), upper=max(bounds.upper, value))
    )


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
