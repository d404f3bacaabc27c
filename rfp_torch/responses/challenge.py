"""Try to beat a bound that assumes convexity, with a few hundred points in a few batches."""

import torch
from torch import Tensor

from samplers.core.tensors import normal, uniform
from samplers.densities.convexity import MARGIN, chord_counterexample, probe_convexity, segment_counterexample
from samplers.densities.gradient_check import MOST_WAYS, check_gradients
from samplers.functions.batched import Batched

from ..oracles.players import Cost
from .jumps import exact_points
from .local import has_projected_gradients, robust_solver
from .local.base import descend, inward
from .minima import Minima
from .violations import refuse

WITNESSES = 192  # random points, half of them on the boundary
CORNERS = 256
DEAR_CORNERS = 16  # where each may take an LP
DESCENTS = 8  # from the best of all those
DESCENT_STEPS = 12
BESIDE = 0.01  # of the way to a random point, where autograd is checked: the answer itself may be on a kink


def challenge(cost: Cost, own: Tensor, bound: float) -> bool:
    """Whether the bound stands. Raises `NotConvexConcave` if three points show why it need not."""
    space, generator, start = cost.space, cost.generator, inward(cost, own[None])
    check_gradients_near(cost, own)
    refuse(cost, probe_convexity(cost, space, generator, around=own))
    points = witnesses(cost, WITNESSES)
    cost.oracle.function.check_rows(*cost.player.ordered(torch.cat([start, points]), cost.opponents[:1]))

    def beats_bound(found: Minima) -> bool:
        best = found.ordered()[:1]
        if best.least >= bound - MARGIN * cost.noise(best.values):
            return False
        refuse(cost, segment_counterexample(cost, start[0], best.points[0]))
        return True

    exact = exact_points(cost, start) if space.dimension else start
    if len(exact) and beats_bound(Minima(exact, cost.attempt(exact))):
        return False
    shares = 100 ** -uniform(points, generator, WITNESSES // 3)
    refuse(cost, chord_counterexample(cost, start.expand(len(shares), -1), points[: len(shares)], shares / 2))
    points = torch.cat([points, _corners(cost)])
    found = Minima(points, cost(points))
    if has_projected_gradients(cost):
        found = descend(robust_solver(cost, DESCENT_STEPS), cost, found.ordered().points[:DESCENTS])
    return not beats_bound(found)


def check_gradients_near(cost: Cost, own: Tensor, ways: int = MOST_WAYS) -> None:
    """If autograd is wrong there, the payoff goes on by its values alone."""
    player, function = cost.player, cost.oracle.function
    if isinstance(function, Batched):
        own = own.lerp(cost.space.spread_points(1, cost.generator)[0], BESIDE)
        other = cost.opponents[0].lerp(player.opponent_space.spread_points(1, cost.generator)[0], BESIDE)
        check_gradients(function, cost.oracle.game.spaces, player.ordered(own, other), ways, only=player.index)


def witnesses(cost: Cost, count: int) -> Tensor:
    """Half of them are on the boundary, since a concave direction has its minimum there."""
    space = cost.space
    points = space.spread_points(count, cost.generator)
    if space.dimension:
        rays = points[::2] - space.center
        lengths = space.ray_exit_step(space.center.expand_as(rays), rays, 6)[:, None].clamp_max(1e6)
        points[::2] = space.center + rays * lengths * 0.999
    return points


def _corners(cost: Cost) -> Tensor:
    """Just inside random extreme points, which rays from the centre all but never reach."""
    space = cost.space
    if not space.can("minimize_linear") or not space.dimension:
        return space.center[None]
    count = CORNERS if space.can("project") else DEAR_CORNERS
    slopes = normal(space.center, cost.generator, count, space.size) / space.typical_widths
    corners = space.minimize_linear(slopes).unique(dim=0).lerp(space.center, 1e-4)
    return corners[space.inside(corners)]
