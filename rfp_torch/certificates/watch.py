"""Hold the payoff to the convexity that proved and statistical bounds assume."""

from contextlib import suppress

import torch
from torch import Tensor

from samplers.core.clock import OutOfCalls
from samplers.core.tensors import normal, uniform
from samplers.densities.convexity import MARGIN, bulge_between, find_bulge, probe_convexity
from samplers.densities.slopes import check_slopes
from samplers.geometry.convex_set import reach, scatter, widths_of

from ..games.players import Cost
from ..games.problem import Problem
from ..games.structured import Structured
from ..responses.descent import descend, inward, slides
from ..responses.jumps import exact_points
from ..responses.settling import far_starts
from ..results.bounds import Bounds
from ..results.strategy import Strategy
from .graph import graph_holds
from .planes import Planes, holds
from .violations import refuse

OPPONENTS = 2  # tried at the start, for each player
WITNESSES, DESCENTS, DESCENT_STEPS = 192, 8, 12
FEW_POINTS = 8  # where evaluations are scarce
CORNERS, DEAR_CORNERS = 256, 16  # the second where each may take an LP


def probe(problem: Problem) -> None:
    """Before any work: raise if random chords show that the payoff is not convex-concave."""
    if problem.shown:
        return
    problem.study()
    for player, other in zip(problem.players, problem.spaces[::-1]):
        for opponent in scatter(other, 1 if problem.frugal else OPPONENTS, problem.generator):
            probe_against(player.cost(opponent))


def probe_against(cost: Cost) -> None:
    if cost.problem.frugal:
        _few_planes(cost)
    else:
        refuse(cost, probe_convexity(cost, cost.player.space, cost.problem.generator))


def _few_planes(cost: Cost, own: Tensor | None = None) -> Tensor:
    """Every tangent plane is held to every point, which makes the most of each evaluation. Returns the costs."""
    space = cost.player.space
    known = space.center[None] if own is None else inward(cost, own[None])
    points = torch.cat([known, far_starts(cost, FEW_POINTS, known)])[: 1 + FEW_POINTS * bool(space.dimension)]
    for end in range(2, len(points) + 1):
        if cost.differentiable:
            planes = Planes.at(cost, points[:end]).usable()
            holds(cost, planes)
        else:
            refuse(cost, find_bulge(cost, points[end - 2 : end - 1], points[end - 1 : end], points.new_full((1,), 0.5)))
    return cost(points)


def _corners(cost: Cost) -> Tensor:
    """Just inside random extreme points, which rays from the centre all but never reach."""
    space = cost.player.space
    if not space.can("minimize_linear") or not space.dimension:
        return space.center[None]
    count = CORNERS if space.can("project") else DEAR_CORNERS
    slopes = normal(space.center, cost.problem.generator, count, space.size) / widths_of(space)
    corners = space.minimize_linear(slopes).unique(dim=0).lerp(space.center, 1e-4)
    return corners[space.inside(corners)]


def confirm(problem: Problem, x: Strategy, y: Strategy, bounds: Bounds) -> bool:
    """Try to beat the bounds of an answer. Raises if that shows a violation, and is False if they fall otherwise."""
    with suppress(OutOfCalls):  # the graph has passed at other points
        if not graph_holds(problem, x, y):
            return False
    if isinstance(problem.function, Structured) or (bounds.verified and (problem.shown or problem.verify)):
        return True
    problem.study()
    if problem.frugal:
        sides = zip(problem.players, (x, y), (y, x), (bounds.lower, -bounds.upper))
        found = [(_few_planes(player.cost(other), own.points[0]), bound) for player, own, other, bound in sides]
        return all(values.min() >= bound - MARGIN * problem.function.error(values) for values, bound in found)
    generator, spaces = problem.generator, [player.space for player in problem.players]
    beside = [own.points[0].lerp(scatter(space, 1, generator)[0], 0.01) for own, space in zip((x, y), spaces)]
    check_slopes(problem.function, spaces, beside)
    for player, strategy, other, bound in zip(problem.players, (x, y), (y, x), (bounds.lower, -bounds.upper)):
        cost, space, own = player.cost(other), player.space, strategy.points[0]
        refuse(cost, probe_convexity(cost, space, generator, around=own))
        points = scatter(space, WITNESSES, generator)
        if space.dimension:  # a concave direction has its minimum on the boundary
            rays = points[::2] - space.center
            points[::2] = (
                space.center
                + rays * reach(space, space.center.expand_as(rays), rays, 6)[:, None].clamp_max(1e6) * 0.999
            )
        start = inward(cost, own[None])
        problem.function.verify(*player.ordered(torch.cat([start, points]), other.points[:1]))
        exact = exact_points(cost, start) if space.dimension else start
        prizes = cost.attempt(exact)
        if prizes.min() < bound - MARGIN * cost.noise(prizes.min()):
            refuse(cost, bulge_between(cost, start[0], exact[prizes.argmin()]))
            return False
        shares = 100 ** -uniform(points, generator, WITNESSES // 3)
        refuse(cost, find_bulge(cost, start.expand(len(shares), -1), points[: len(shares)], shares / 2))
        points = torch.cat([points, _corners(cost)])
        values = cost(points)
        if slides(cost):
            points, values = descend(cost, points[values.argsort()[:DESCENTS]], DESCENT_STEPS)
        if values.min() < bound - MARGIN * cost.noise(values.min()):
            refuse(cost, bulge_between(cost, start[0], points[values.argmin()]))
            return False
    return True
