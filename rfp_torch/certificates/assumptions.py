"""Hold the payoff to what proved and statistical bounds assume: its convexity, and its graph."""

from collections.abc import Sequence
from contextlib import suppress

from torch import Tensor

from samplers.core.clock import OutOfCalls
from samplers.densities.gradient_check import MOST_WAYS
from samplers.functions.batched import Probe

from ..context import Context
from ..responses.challenge import check_gradients_near
from ..results.bounds import Bounds
from ..results.strategy import Strategy
from .graph import check_graph, try_vertices


def screen_convexity(context: Context) -> None:
    """Before any work: raise `NotConvexConcave` if a test against random opponents fails."""
    if context.structure.is_convex_concave:
        return
    for player in context.players:
        for opponent in player.opponent_space.spread_points(context.search.opponents, context.generator):
            context.search.test_convexity(player.cost(opponent))


def confirm(context: Context, x: Strategy, y: Strategy, bounds: Bounds, replies: Sequence[Tensor] = ()) -> bool:
    """Try to beat the bounds of an answer. Raises if that shows a violation, and is False if they fall otherwise."""
    structure = context.structure
    with suppress(OutOfCalls):  # the graph has passed at other points
        check_graph(context, x, y, replies)
        if bounds.verified or structure.bilinear:
            try_vertices(context, x, y, bounds)
    if (
        structure.declared
        or structure.bilinear
        or (bounds.verified and (structure.is_convex_concave or context.verify))
    ):
        return True
    sides = zip(context.costs(x, y), (x, y), (bounds.lower, -bounds.upper))
    return all(context.search.challenge(cost, own.points[0], bound) for cost, own, bound in sides)


def recheck_gradients(context: Context, x: Strategy, y: Strategy) -> None:
    """Check autograd where the run now works, since a black box may hide a term from it only there."""
    if context.structure.untraceable and context.structure.differentiable:
        ways = MOST_WAYS if context.search.probe == Probe.FULL else 1
        for cost, own in zip(context.costs(x, y), (x, y)):
            # Wrong gradients can keep a method at its start, while its trial steps have found better points.
            incumbent = context.oracle.incumbent if cost.player.index == context.game.sole_player else None
            check_gradients_near(cost, incumbent.point[0] if incumbent else own.points[0], ways)
