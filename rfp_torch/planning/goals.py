"""What a run is for. Each entry point has a goal, and all take one pipeline."""

from dataclasses import dataclass

from ..games.batch import Batch
from ..results.strategy import Strategy


@dataclass(frozen=True)
class SaddlePoint:
    """`solve`: an equilibrium, which is mixed if it has to be. To differentiate it, rule out training."""

    may_train: bool = True


@dataclass(frozen=True)
class OneDesign:
    """`minimax`: a single x, against its worst case."""


@dataclass(frozen=True)
class FixedPair:
    """`gap`: bounds for these strategies, whose points are flat. `chains` sizes an audit."""

    x: Strategy
    y: Strategy
    chains: int | None = None


@dataclass(frozen=True)
class Separable:
    """`solve_many`: the game is the sum of this batch, and each of its games is to be solved."""

    batch: Batch


Goal = SaddlePoint | OneDesign | FixedPair | Separable
