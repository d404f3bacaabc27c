"""What a search policy is. Planning chooses one, and every method searches through it."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from samplers.functions.batched import Probe
from samplers.geometry.convex_set import ConvexSet

from ..oracles.players import Cost
from .minima import Minima


@dataclass(frozen=True, kw_only=True)
class Effort:
    """The size of a search. A population is sized by the first five fields, and a sequential search by the last two."""

    chains: int = 0  # tempered, from scratch
    offspring: int = 0  # bred from the best minima, in each generation
    generations: int = 0
    steps: int  # of fine descent
    thorough: bool = False  # whether the best minima are polished
    budget_share: float = 1 / 3  # of the evaluations left
    most_points: float = math.inf  # at which the cost is taken


@dataclass(frozen=True, kw_only=True)
class DoubleOracleSizes:
    """How the supports of a mixed equilibrium grow. Gaps are in units of eps."""

    opens: bool  # with descent-ascent
    first_points: int
    most_added: int  # to each support in a round
    least_gain: float  # of the best reply's, for another to be added
    patience: int  # rounds that an unused point is kept
    accepted_gap: float  # that an audit may find in a pair that passes
    refuting_gap: float  # past which x's audit makes y's needless
    most_rounds: int


@dataclass(frozen=True)
class SearchPolicy:
    """How best responses are looked for, to an accuracy of `eps`."""

    probe: ClassVar[Probe]  # of the payoff, that it needs
    double_oracle: ClassVar[DoubleOracleSizes]
    bundle_steps: ClassVar[int]  # by which `exchange` descends in a round
    may_sample: bool = True  # whether a bound may fall back on cooling an ensemble

    def minima(self, cost: Cost, known: Tensor, effort: Effort, eps: float, enough: float = -math.inf) -> Minima:
        """Distinct local minima, best first, from the `known` points and from fresh ones.

        It may return early on finding a cost below `enough`.
        """
        raise NotImplementedError

    def explore(self, cost: Cost, support: Tensor, earlier: Tensor, effort: Effort, eps: float) -> Minima:
        """A light search, in a round of the double oracle. `earlier` holds the minima of earlier rounds."""
        raise NotImplementedError

    def points(self, effort: Effort, space: ConvexSet) -> float:
        """About how many a search takes the cost at."""
        raise NotImplementedError

    def coverage(self, cost: Cost, evaluations: float) -> float:
        """The share of a proper search that so many buy. It is 1 for a policy that never cuts its searches down."""
        return 1.0

    def at_jumps(self, cost: Cost, minima: Minima, eps: float) -> Minima:
        """Points that only a jump of the cost makes good, best first."""
        raise NotImplementedError

    def audit(self, cost: Cost, known: Tensor, effort: Effort, eps: float) -> Minima:
        """`minima`, with the best point at a jump if the search is thorough."""
        minima = self.minima(cost, known, effort, eps)
        return minima.joined(self.at_jumps(cost, minima, eps)[:1], cost.space) if effort.thorough else minima
