"""What a method is handed. Everything below this layer is given only the part that it needs."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from samplers.functions.batched import Probe
from samplers.functions.cost import COSTLY_ROW

from .analysis.structure import Structure
from .games.placed import PlacedGame
from .oracles.budget import Budget
from .oracles.oracle import Oracle
from .oracles.players import Cost, Player
from .oracles.sampling import Sampling
from .responses.convexity import ConvexityTest
from .responses.policy import SearchPolicy
from .results.bounds import Certificate, Violation
from .results.regrets import Regrets
from .results.status import Status
from .results.strategy import Strategy


@dataclass(frozen=True)
class Context:
    """The four parts of a problem, with how to search and test it, and to what accuracy.

    `game` and `structure` never change. `oracle` changes as it is called, `budget` as it is spent, and `sampling` as it
    is drawn from.
    """

    game: PlacedGame
    structure: Structure
    oracle: Oracle
    budget: Budget
    sampling: Sampling
    search: SearchPolicy
    convexity: ConvexityTest
    eps: float
    verify: bool = False  # only bounds that rest on the graph alone count
    one_design: bool = False  # the lower bound is of min max, and not of the best reply to y
    start: tuple[Tensor | None, ...] = (None, None)  # the caller's first points
    threshold: float | None = None
    violation: Violation | None = None  # the counterexample to convexity that this run has met

    @cached_property
    def players(self) -> tuple[Player, ...]:
        return tuple(Player(index, self.oracle, self.sampling) for index in range(len(self.game.spaces)))

    @property
    def sole_player(self) -> Player | None:
        index = self.game.sole_player
        return None if index is None else self.players[index]

    @property
    def generator(self) -> Generator:
        return self.sampling.generator

    @property
    def calls_are_expensive(self) -> bool:
        """Whether to skimp on calls that do not bear on the answer, such as those for a plot."""
        adapter = self.oracle.adapter
        slow = adapter and adapter.cost.seconds() >= COSTLY_ROW and self.oracle.ranks.size == 1  # ranks must agree
        return bool(slow) or self.search.probe < Probe.FULL or self.budget.limits.evaluations < math.inf

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.oracle.notes, *self.sampling.notes, *self.structure.notes)

    def ending(self, regrets: Regrets) -> Status | None:
        """Return the status with which these regrets would end the run, if they would."""
        has_converged = regrets.gap <= self.eps
        if self.threshold is not None and not regrets.standard_error:  # each bound of a random payoff is noisy
            bounds = regrets.of_saddle()
            sides = [bounds.lower > self.threshold, bounds.upper < self.threshold]
            if bounds.certificate == Certificate.EMPIRICAL and not has_converged:
                # Until a search has been audited, all that is known is a value that a sole player has reached.
                sides = [] if self.game.sole_player is None else [sides[1 - self.game.sole_player]]
            if any(sides):
                return Status.DECIDED
        return Status.CONVERGED if has_converged else None

    def with_counterexample(self, index: int, starts: Tensor) -> Tensor:
        """A player's starts for an audit, and the ends of the chord that failed: one may be in a pit that few find."""
        if not self.violation or self.violation.of_set or self.violation.player != "xy"[index]:
            return starts
        return torch.cat([starts, torch.stack([self.violation.a, self.violation.b]).reshape(2, -1).to(starts)])

    def costs(self, x: Tensor | Strategy, y: Tensor | Strategy) -> list[Cost]:
        """Each player's, against the other's part of this pair."""
        return [self.players[0].cost(y), self.players[1].cost(x)]
