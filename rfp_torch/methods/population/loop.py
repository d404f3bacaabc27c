"""The population loop, as in PSRO (Lanctot and others, 2017), for any number of players.

Each player has a finite population of strategies. In a round,

1. the meta-solver finds a profile of the game that is restricted to those;
2. the responders look for each player's best responses to that profile, which also bracket its regret;
3. members that have long gone unused retire, and the responses join the populations and their payoff table.

The loop never looks inside a member. A method supplies the first two parts, and the sizes for the third.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...context import Context
from ...results.status import Status
from ...results.strategy import Profile
from ..base import Method, Step
from .table import PayoffTable, TableOracle


@dataclass(frozen=True)
class Population:
    """Each player's members, oldest first, and the rounds for which each has gone unused.

    A meta-solver that works from the payoff itself, or from its matrix, needs no `table`.
    """

    members: tuple[Tensor, ...]
    idle: tuple[Tensor, ...]
    table: PayoffTable | None = None
    stalled_rounds: int = 0  # in a row, that have added no member

    @classmethod
    def of(cls, members: Sequence[Tensor], table: PayoffTable | None = None) -> Population:
        return cls(tuple(members), tuple(points.new_zeros(len(points)) for points in members), table)

    def restricted(self, player: int, kept: Tensor | slice) -> Population:
        table = self.table and self.table.restricted(player, kept)
        return self._with(player, self.members[player][kept], self.idle[player][kept], table)

    def extended(self, oracle: TableOracle, player: int, added: Tensor) -> Population:
        if not len(added):
            return self
        table = self.table and self.table.extended(oracle, self.members, player, added)
        idle = torch.cat([self.idle[player], self.idle[player].new_zeros(len(added))])
        return self._with(player, torch.cat([self.members[player], added]), idle, table)

    def _with(self, player: int, members: Tensor, idle: Tensor, table: PayoffTable | None) -> Population:
        return replace(
            self,
            members=(*self.members[:player], members, *self.members[player + 1 :]),
            idle=(*self.idle[:player], idle, *self.idle[player + 1 :]),
            table=table,
        )


@dataclass(frozen=True)
class MetaSolution:
    """A profile of the restricted game, and each player's cost there if the meta-solver knows it."""

    profile: Profile
    costs: tuple[float, ...] = ()
    used: Sequence[Tensor] = ()  # marks the members that it plays; without this, no member ages


@dataclass(frozen=True)
class Replies:
    """The responders' new members for each player, and the round's proposal with its brackets."""

    members: Sequence[Tensor]
    step: Step
    ages: bool = True  # whether this round counts toward the retirement of unused members


@dataclass(frozen=True, kw_only=True)
class Turnover:
    """When members retire, and when the loop gives up."""

    patience: float = math.inf  # rounds for which an unused member is kept
    capacities: Sequence[int] = ()  # the most members of each player; the oldest go first
    most_stalled_rounds: float = math.inf


@dataclass(frozen=True)
class PopulationMethod(Method):
    """A setting of the loop. Its state is a dataclass with a `population`, and whatever its parts remember."""

    def meta_solve(self, context: Context, state: Any) -> tuple[Any, MetaSolution]:
        raise NotImplementedError

    def find_replies(self, context: Context, state: Any, solution: Any) -> tuple[Any, Replies]:
        """Find best responses to the `solution` that `meta_solve` gave."""
        raise NotImplementedError

    def turnover(self, context: Context, state: Any) -> Turnover:
        raise NotImplementedError

    def step(self, context: Context, state: Any) -> tuple[Any, Step]:
        state, solution = self.meta_solve(context, state)
        state, replies = self.find_replies(context, state, solution)
        turnover = self.turnover(context, state)
        population = _renewed(context.oracle, state.population, solution, replies, turnover)
        stop = Status.PRECISION_LIMIT if population.stalled_rounds >= turnover.most_stalled_rounds else None
        return replace(state, population=population), replace(replies.step, stop=replies.step.stop or stop)


def _renewed(
    oracle: TableOracle, population: Population, solution: MetaSolution, replies: Replies, turnover: Turnover
) -> Population:
    if solution.used:
        idle = (torch.where(used, 0, age + replies.ages) for used, age in zip(solution.used, population.idle))
        population = replace(population, idle=tuple(idle))
    for player, age in enumerate(population.idle):  # first, so that no entry is evaluated for a member that retires
        population = population.restricted(player, age <= turnover.patience)
    for player, added in enumerate(replies.members):
        population = population.extended(oracle, player, added)
    for player, capacity in enumerate(turnover.capacities):
        population = population.restricted(player, slice(-capacity, None))
    return replace(population, stalled_rounds=0 if any(map(len, replies.members)) else population.stalled_rounds + 1)
