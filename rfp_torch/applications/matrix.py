"""Matrix games."""

from dataclasses import dataclass
from typing import Any, Unpack

from torch import Tensor

from samplers.sets.simplex import Simplex

from ..api.solve import solve
from ..games.payoffs import Bilinear
from ..planning.options import SolveOptions
from ..results.solution import Solution
from ..results.strategy import mean_point


@dataclass(frozen=True, eq=False)
class MatrixSolution:
    """The value of a matrix game, between `lower` and `upper`, and a probability for each row and each column.

    In `solution`, x is whichever player minimises.
    """

    value: float
    lower: float
    upper: float
    row_strategy: Tensor
    column_strategy: Tensor
    solution: Solution

    @property
    def gap(self) -> float:
        """upper − lower."""
        return self.upper - self.lower


def matrix_game(A: Any, *, rows: str = "maximize", **options: Unpack[SolveOptions]) -> MatrixSolution:
    """Solve the game with the m × n payoff matrix A, dense or sparse. It takes the options of `solve`.

    The row player maximises, as in most published tables, unless `rows="minimize"`.

        matrix_game([[3, -1], [-2, 1]]).value   # 1/7
    """
    if rows not in ("maximize", "minimize"):
        raise ValueError(f"rows must be 'maximize' or 'minimize', not {rows!r}")
    payoff = Bilinear(A)
    payoff = Bilinear(payoff.A.T) if rows == "maximize" else payoff
    solution = solve(payoff, *map(Simplex, payoff.shape), **options)
    x, y = (mean_point(strategy) for strategy in (solution.x_strategy, solution.y_strategy))
    pair = (y, x) if rows == "maximize" else (x, y)
    return MatrixSolution(solution.value, solution.lower, solution.upper, *pair, solution)
