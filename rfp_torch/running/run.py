"""Everything that a solve carries from one round to the next, and so everything that a checkpoint holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..certificates.planes import has_proof
from ..context import Context
from ..methods.base import Method
from ..oracles.oracle import Incumbent
from ..results.bounds import Bounds, Certificate, Violation
from ..results.plain import stored_as
from ..results.status import Status
from ..results.strategy import Strategy
from .fingerprint import Fingerprint


@dataclass(frozen=True)
class Answer:
    """A pair that is in the sets, with its payoff and the bounds that may be claimed for it."""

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
    one_design: bool = field(default=False, metadata=stored_as("pure"))


@dataclass(frozen=True)
class Run:
    """Immutable, so that a round cut short by the clock, Ctrl-C or an error leaves the last one whole."""

    settings: Settings
    game: Fingerprint | None  # None for a run that is never stored
    random: Tensor
    stage: int = 0  # which method of the plan is running
    method: str = ""
    state: Any = None
    best: Answer | None = None
    last: Answer | None = None
    violation: Violation | None = None
    evaluations: int = 0
    looks: int = 0
    incumbent: Incumbent | None = field(default=None, metadata=stored_as("seen"))
    stop: Status | None = None  # set when the method itself can do no more
    notes: tuple[str, ...] = ()


def no_bounds(context: Context, method: Method) -> Bounds:
    """No bounds yet, of the kind that the method will give."""
    if context.verify:
        kind = Certificate.PROVED
    elif not method.assumes_convexity:
        kind = Certificate.EMPIRICAL
    elif not method.calls_payoff or all(
        has_proof(space, context.structure.differentiable) for space in context.game.spaces
    ):
        kind = Certificate.PROVED
    else:
        kind = Certificate.STATISTICAL
    return Bounds(-math.inf, math.inf, kind)
