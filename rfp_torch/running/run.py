"""Everything that a solve carries from one round to the next, and so everything that a checkpoint holds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..certificates.planes import provable
from ..games.problem import Problem, Seen
from ..methods.base import Method
from ..results.bounds import Bounds, Certificate, Violation
from ..results.status import Status
from ..results.strategy import Strategy
from .fingerprint import Fingerprint


@dataclass(frozen=True)
class Answer:
    x: Strategy
    y: Strategy
    value: float
    bounds: Bounds


@dataclass(frozen=True)
class Settings:
    """The arguments, as text, that must be the same for a run to go on exactly."""

    method: str
    kernel: str
    seed: str
    pure: bool = False


@dataclass(frozen=True)
class Run:
    """Immutable, so that a round cut short by the clock, Ctrl-C or an error leaves the last one whole."""

    settings: Settings
    game: Fingerprint
    random: Tensor
    stage: int = 0  # which method of the plan is running
    method: str = ""
    state: Any = None
    best: Answer | None = None
    last: Answer | None = None
    violation: Violation | None = None
    evaluations: int = 0
    looks: int = 0
    seen: Seen | None = None
    stop: Status | None = None  # set when the method itself can do no more


def unbounded(problem: Problem, method: Method) -> Bounds:
    """No bounds yet, of the kind that the method will give."""
    kind = (
        Certificate.PROVED
        if not method.calls_payoff or all(map(provable, problem.players))
        else Certificate.STATISTICAL
    )
    return Bounds(
        -math.inf,
        math.inf,
        Certificate.PROVED if problem.verify else kind if method.assumes_convexity else Certificate.EMPIRICAL,
    )
