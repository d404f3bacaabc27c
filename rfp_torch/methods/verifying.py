"""`verify=True` for a payoff with no known shape: another method proposes a pair, and branch and bound judges it.

A better reply that the trees find goes back to that method, so verifying also improves the answer.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from samplers.core.clock import OutOfTime, seconds_left

from ..certificates.verification import GROWTHS, Verification, check_branchable, has_stalled
from ..games.problem import Problem
from ..responses.response import gap_of
from ..results.status import Status
from .base import Method, Step, Warm

SEARCH_SHARE = 0.6  # of the time, after which the pair in hand is verified as it is


@dataclass
class _Proof:
    """Never stored, since no bound may outlive the call that made it."""

    last_call: float
    verification: Verification | None = None
    gaps: list[float] = field(default_factory=list)
    final: Status | None = None  # set once the pair can no longer change


@dataclass(frozen=True)
class Verifying(Method):
    inner: Method
    most_rounds = 3000

    def __post_init__(self) -> None:
        for name in ("name", "State", "assumes_convexity", "frugal"):
            object.__setattr__(self, name, getattr(self.inner, name))

    def init(self, problem: Problem, warm: Warm | None) -> Any:
        check_branchable(problem)
        return self.inner.init(problem, warm)

    def resume(self, problem: Problem, state: Any) -> Any:
        return self.inner.resume(problem, state)

    def step(self, problem: Problem, state: Any) -> tuple[Any, Step]:
        proof = problem.kept.setdefault("proof", _Proof((1 - SEARCH_SHARE) * seconds_left()))
        late = seconds_left() < proof.last_call < math.inf
        if not proof.verification:
            with problem.aiming(problem.eps / 2):
                state, step = self.inner.step(problem, state)
            close = bool(step.responses) and gap_of(step.responses) <= problem.eps / 2
            if not (late or step.stop or close):
                return state, replace(step, responses=(), overrules=False)
            proof.verification, proof.gaps, proof.final = _begun(problem, state, step), [], None if close else step.stop
        trees = proof.verification
        for _ in range(GROWTHS):
            if trees.refuted and not proof.final:
                told = (
                    None if late else self.inner.told(problem, state, [response.point for response in trees.responses])
                )
                if told is not None:
                    proof.verification = None
                    return told, Step(*trees.step())
                proof.final = Status.TIME_LIMIT if late else Status.NOT_CONVEX_CONCAVE
            trees.grow(measuring=trees.refuted)
        proof.gaps.append(gap_of(trees.responses))
        ended = (trees.exhausted and (proof.final or not trees.refuted)) or has_stalled(proof.gaps)
        stop = (proof.final or Status.PRECISION_LIMIT) if ended else None
        return state, replace(Step(*trees.step()), stop=stop)

    def finish(self, problem: Problem, state: Any, last: Step) -> Step:
        proof = problem.kept.get("proof")
        trees = proof.verification if proof and proof.verification else _begun(problem, state, last)
        value = problem.expected(*trees.pair)
        with suppress(OutOfTime):
            for _ in range(GROWTHS):
                trees.grow(measuring=trees.refuted)
        x, y, responses = trees.step()
        return Step(
            x, y, responses, value=problem.alone.sign * responses[problem.alone.index].value if problem.alone else value
        )


def _begun(problem: Problem, state: Any, step: Step) -> Verification:
    cases = torch.cat([step.y.points, getattr(state, "cases", step.y.points)]).unique(dim=0) if problem.pure else None
    return Verification(problem, step.x, step.y, step.responses, cases)
