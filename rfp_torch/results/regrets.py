"""How much each player could gain by changing its strategy. A saddle point's bounds are derived from that here."""

import math
from dataclasses import dataclass

from .bounds import Bounds, Certificate


@dataclass(frozen=True)
class Regrets:
    """Each player's cost at a profile, and a lower bound on the least cost that it could reach against the others.

        regret of player i ≤ costs[i] − bounds[i]

    The bounds hold in the sense of `certificate`. `verified` says that they rest on the payoff's graph alone.
    """

    costs: tuple[float, ...]
    bounds: tuple[float, ...]
    certificate: Certificate
    verified: bool = False
    standard_error: float = 0.0  # of the gap, for a random payoff

    @property
    def gap(self) -> float:
        """The sum of the regrets, which is also called exploitability or NashConv."""
        return math.inf if -math.inf in self.bounds else sum(self.costs) - sum(self.bounds)

    def unbounded(self, certificate: Certificate) -> "Regrets":
        """Give up the bounds, and keep the costs."""
        return Regrets(self.costs, (-math.inf,) * len(self.costs), certificate)

    def of_saddle(self) -> Bounds:
        """Derive the bounds on the value of a game in which x pays F to y: inf F(·, y) and sup F(x, ·)."""
        of_x, of_y = self.bounds
        return Bounds(of_x, 0.0 - of_y, self.certificate, verified=self.verified, standard_error=self.standard_error)


def zero_sum_costs(value: float) -> tuple[float, float]:
    """Return what x and y pay when the payoff has this value."""
    return value, -value
