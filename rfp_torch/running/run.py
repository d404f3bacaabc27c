"""Everything that a solve carries from one round to the next, and so everything that a checkpoint holds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..oracles.oracle import Incumbent
from ..results.bounds import Certificate, Violation
from ..results.plain import NOT_STORED, stored_as
from ..results.regrets import Regrets
from ..results.status import Status
from ..results.strategy import Profile
from .fingerprint import Fingerprint


@dataclass(frozen=True)
class Answer:
    """A profile that is in the sets, with its regrets. `is_tested` says that an attempt to beat them has failed."""

    profile: Profile
    regrets: Regrets
    is_tested: bool = False
    replies: tuple[Tensor, ...] = field(default=(), metadata=NOT_STORED)  # the best that were found

    @property
    def value(self) -> float:
        """The payoff, which is x's cost."""
        return self.regrets.costs[0]

    @property
    def gap(self) -> float:
        return self.regrets.gap

    def unbounded(self, certificate: Certificate) -> Answer:
        return Answer(self.profile, self.regrets.unbounded(certificate))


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
    stage: int = 0  # of the plan, that is running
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
