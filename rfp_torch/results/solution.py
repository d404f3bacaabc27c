"""What `solve` returns."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from . import storage
from .bounds import Certificate, Violation
from .display import as_html, as_text, holds_cases
from .plain import NOT_STORED, from_plain, to_plain
from .plotting import plot_solution
from .status import Status
from .strategy import NotAvailable, Strategy


@dataclass(frozen=True)
class Record:
    """One round. The bounds are the best so far, and infinite until there are any; the counts are running totals."""

    round: int
    method: str
    seconds: float
    evaluations: int
    lower: float
    upper: float
    beta: float | None = None
    acceptance: float | None = None

    @property
    def gap(self) -> float:
        """upper − lower."""
        return self.upper - self.lower


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A pair of strategies, with bounds on how good they are.

    `lower` ≤ inf F(·, y) and sup F(x, ·) ≤ `upper`, in the sense of `certificate`, so the game's value lies between
    them, as does `value`, the pair's own payoff. `history` has a `Record` for each round, and `evaluations` counts the
    points at which the payoff was evaluated. `violation` holds the points that showed it not to be convex-concave.
    `verified` says that the bounds assume nothing about the payoff but its graph. For a random payoff they are on its
    mean, and `standard_error` is that of the gap; it is zero for a payoff that repeats.
    """

    x_strategy: Strategy
    y_strategy: Strategy
    value: float
    lower: float
    upper: float
    certificate: Certificate
    status: Status
    method: str
    evaluations: int
    seconds: float
    history: tuple[Record, ...] = ()
    notes: tuple[str, ...] = ()
    violation: Violation | None = None
    _run: Any = None  # a plain tree, from which the driver resumes
    _landscape: Tensor | None = None  # x, y and the payoff on a grid, for the plot of a 1 + 1 game
    verified: bool = False
    _extents: tuple[Tensor, ...] = ()  # the corners of each set that has two coordinates, for the plot
    _pinned: tuple[bool, ...] = ()  # whether each set is a single point, which the plot leaves out
    standard_error: float = 0.0
    _gives_modules: tuple[bool, ...] = field(default=(False, False), metadata=NOT_STORED)  # for a bare module

    @property
    def gap(self) -> float:
        """upper − lower: the most that the two players can gain, together, by changing strategy."""
        return self.upper - self.lower

    @property
    def x(self) -> Any:
        """The minimiser's point, in X's shape; for a bare module, a trained copy. Raises if its strategy is mixed."""
        return _only_point("x", self.x_strategy, self._gives_modules[0])

    @property
    def y(self) -> Any:
        """The maximiser's point, in Y's shape; for a bare module, a trained copy. Raises if its strategy is mixed."""
        if holds_cases(self) and (count := len(self.y_strategy.weights)) > 1:
            raise NotAvailable(f"x has {count} worst cases, and no single y; they are y_strategy.points, worst first")
        return _only_point("y", self.y_strategy, self._gives_modules[1])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution atomically. `rfp.load` reads it back, and `warm_start=` goes on from it."""
        storage.write(path, to_plain(self))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the bounds against time and of the strategies, saved to `path` if one is given."""
        return plot_solution(self, self._landscape, self._extents, self._pinned, path)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a file written by `Solution.save` or by `checkpoint=`. Its tensors are on the CPU."""
    tree = storage.read(path)
    try:
        return from_plain(Solution, tree, torch.device("cpu"))
    except (TypeError, ValueError, KeyError) as error:
        raise storage.damaged(path, error) from error


def run_tree(solution: Solution) -> Any:
    """What the driver needs to go on from a solution, as a plain tree."""
    return solution._run


def _only_point(name: str, strategy: Strategy, as_module: bool) -> Any:
    if len(strategy.weights) > 1:
        kind = "modules" if as_module else "points"
        raise NotAvailable(
            f"{name} is a mixed strategy over {len(strategy.weights)} {kind}, and their average would mean nothing; "
            f"use {name}_strategy.{kind} and .weights, or {name}_strategy.sample()"
        )
    return strategy.modules[0] if as_module else strategy.points[0]
