"""A payoff caught not being convex-concave unwinds whatever assumed that it was."""

from samplers.densities.convexity import Bulge

from ..games.players import Cost
from ..results.bounds import Violation


class NotConvexConcave(Exception):
    def __init__(self, violation: Violation) -> None:
        super().__init__(str(violation))
        self.violation = violation


def refuse(cost: Cost, bulge: Bulge | None) -> None:
    """Raise if a bulge was found."""
    if bulge:
        index, players = cost.player.index, cost.problem.players
        a, b, between = (point.reshape(cost.player.space.shape) for point in (bulge.a, bulge.b, bulge.between))
        opponent = cost.opponents[0].reshape(players[1 - index].space.shape)
        raise NotConvexConcave(Violation("xy"[index], a, b, between, opponent, bulge.excess))
