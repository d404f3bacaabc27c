"""The payoff table of a restricted game: every player's cost at every profile of the populations' members."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor


class TableOracle(Protocol):
    """Evaluates a game of any number of players."""

    def cost_table(self, members: Sequence[Tensor], draw: int | None = None) -> Tensor:
        """Return the costs as players × m₁ × … × mₙ. A random payoff takes the same `draw` at every profile."""


@dataclass(frozen=True)
class PayoffTable:
    """`samples` is draws × players × m₁ × … × mₙ. A payoff that repeats has one sample, and no `draws`.

    Every entry uses the same draws (common random numbers), so that the differences between entries have less noise.
    """

    samples: Tensor
    draws: tuple[int, ...] = ()

    @classmethod
    def of(cls, oracle: TableOracle, members: Sequence[Tensor], draws: Sequence[int] = ()) -> PayoffTable:
        samples = [oracle.cost_table(members, draw) for draw in draws] or [oracle.cost_table(members)]
        return cls(torch.stack(samples), tuple(draws))

    @property
    def costs(self) -> Tensor:
        """The means over the draws, as players × m₁ × … × mₙ."""
        return self.samples.mean(0)

    def expected(self, weights: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return each player's cost when the members are played with these weights, and its standard error."""
        samples = self.samples
        for mixture in reversed(weights):
            samples = samples @ mixture
        errors = samples.std(0) / math.sqrt(len(samples)) if len(samples) > 1 else torch.zeros_like(samples[0])
        return samples.mean(0), errors

    def restricted(self, player: int, kept: Tensor | slice) -> PayoffTable:
        return replace(self, samples=self.samples[(slice(None),) * (2 + player) + (kept,)])

    def extended(self, oracle: TableOracle, members: Sequence[Tensor], player: int, added: Tensor) -> PayoffTable:
        """Add members of one player. Only the new entries are evaluated."""
        entries = PayoffTable.of(oracle, [*members[:player], added, *members[player + 1 :]], self.draws)
        return replace(self, samples=torch.cat([self.samples, entries.samples], 2 + player))
