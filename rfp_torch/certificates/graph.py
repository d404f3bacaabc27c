"""Verified bounds from the graph of a payoff that is shown to be convex-concave."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from samplers.core.tensors import make_generator, normal
from samplers.densities.convexity import MARGIN
from samplers.geometry.convex_set import ConvexSet
from samplers.graphs.expressions import Untraceable
from samplers.graphs.passes import Forward
from samplers.graphs.traced_function import agrees

from ..analysis.structure import Refuted, Structure
from ..analysis.traced import TracedPayoff
from ..context import Context
from ..interior_point import solver
from ..interior_point.barrier import BarrierProblem, Iterate
from ..interior_point.bounds import feasible_points, lagrangian_bound
from ..interior_point.factorisation import Stalled
from ..interior_point.support import ALL_CONES
from ..interior_point.workload import newton_workload
from ..responses.response import Response
from ..results.bounds import Certificate
from ..results.regrets import Regrets
from ..results.strategy import Profile, Strategy, all_pairs, pure
from .rounding import covered_rounding, is_covered

MOST_STEPS = 100  # of Newton's method for one best response, which usually takes about fifteen
PATIENCE = 12  # steps in which its bracket must halve
INSIDE = 1e-6  # of the way from a vertex to the centre, since a payoff may be undefined on the boundary
REFUTING_SHARE = 1e-9  # of a cost, by which it must beat a bound: an unprobed payoff's noise is not known
CLEARANCE = 0.05  # of the way from a given start to the centre


def first_iterate(context: Context, problem: BarrierProblem, pair: Sequence[Tensor]) -> Iterate:
    """Free players start at their centres, or near where they were asked to."""
    starts = list(pair)
    for index in problem.free:
        center, given = context.game.spaces[index].center, context.start[index]
        starts[index] = center if given is None else given.lerp(center, CLEARANCE)
    return solver.first_iterate(problem, problem.payoff.coordinates(starts), context.eps, ALL_CONES)


def feasible_pair(
    context: Context, problem: BarrierProblem, iterate: Iterate, start: Iterate
) -> tuple[list[Tensor], Forward]:
    """The iterate's pair, within both sets, and the graph's values there."""
    points, pair = list(feasible_points(problem, iterate, start)), []
    for index, (space, domain) in enumerate(zip(context.game.spaces, problem.domains)):
        point = domain.lifted(points[index]).to(context.game.device)
        if index in problem.free and not space.feasible_to_rounding(point[None]):
            point = space.restored_to_set(point[None])[0]
            points[index] = domain.coordinates(point)
        pair.append(point)
    unmoved = all(new is old for new, old in zip(points, iterate.points))
    return pair, iterate.at if unmoved else problem.evaluate(points)


def iterate_response(
    context: Context, problem: BarrierProblem, iterate: Iterate, pair: Sequence[Tensor], at: Forward, index: int
) -> Response:
    """With no bound, if the cost is not shown to be convex against this opponent."""
    value = (1 - 2 * index) * problem.value(at)
    deficits = problem.payoff.deficits_against(index, [at.values[variable] for variable in problem.payoff.variables])
    if deficits is None:
        return Response(pair[index], value)
    (bound, rounding), noise = lagrangian_bound(problem, iterate, at, index, deficits), context.oracle.noise(value)
    if context.game.is_unbounded and bound == -math.inf:  # a sum of squares is never negative, however far one goes
        bound = (1 - 2 * index) * float(problem.ranks.sum(problem.payoff.result.range[index][0])[0])
    noise = max(noise, covered_rounding(context) or 0.0)
    return Response(pair[index], value, min(bound, value) - noise, rounding=rounding + noise, verified=True)


@np.errstate(all="ignore")
def subgradient_responses(context: Context, x: Strategy, y: Strategy) -> list[Response] | None:
    """Bound a pure pair by the graph's tangent planes there. That is loose, but takes one pass and no factorisation."""
    traced, pair = context.structure.traced, [x.points[0], y.points[0]]
    if not traced or not context.structure.is_convex_concave or len(x.weights) * len(y.weights) > 1:
        return None
    problem, points = BarrierProblem(traced, free=()), traced.coordinates(pair)
    multipliers = tuple(np.zeros(domain.equalities.size) for domain in problem.domains)
    iterate = Iterate(points, multipliers, {}, problem.evaluate(points), mu=0.0, first_mu=0.0)
    return [iterate_response(context, problem, iterate, pair, iterate.at, index) for index in (0, 1)]


def graph_responses(context: Context, x: Tensor, y: Tensor) -> list[Response] | None:
    """Both best responses to a pure pair. None if either is left loose, where other bounds might do better."""
    if not context.structure.suits_interior_point:
        return None
    traced, responses = context.structure.traced, []
    assert traced
    if context.budget.limits.obstacle(newton_workload(traced)):
        return subgradient_responses(context, pure(x), pure(y)) if context.game.is_unbounded else None

    def is_tight(response: Response) -> bool:
        return response.width <= max(context.eps / 4, 1000 * response.rounding)

    for index in (0, 1):
        problem = BarrierProblem(traced, [index])
        response = graph_response(context, problem, x, y, index)
        if problem.whitenable and not is_tight(response):
            response = response.merge(graph_response(context, problem.with_whitening(), x, y, index))
        responses.append(response)
    return responses if all(map(is_tight, responses)) or context.game.is_unbounded else None


@np.errstate(all="ignore")
def graph_response(context: Context, problem: BarrierProblem, x: Tensor, y: Tensor, index: int) -> Response:
    """By the player's own central path."""
    eps = context.eps
    start = iterate = first_iterate(context, problem, (x, y))

    def response() -> Response:
        return iterate_response(context, problem, iterate, *feasible_pair(context, problem, iterate, start), index)

    best, idle = response(), 0
    for _ in range(MOST_STEPS if problem.free else 0):
        context.oracle.charge(1)
        try:
            iterate = solver.step(problem, iterate, eps / 32)
        except (Stalled, np.linalg.LinAlgError):
            break
        if iterate.complementarity <= eps:
            found = response()
            best, idle = best.merge(found), 0 if found.width < best.width / 2 else idle + 1
            if idle > PATIENCE or best.width <= max(eps / 16, 3 * best.rounding):
                break
    return best


def check_graph(context: Context, x: Strategy, y: Strategy, *, replies: Sequence[Tensor] = ()) -> None:
    """Hold the graph to the payoff itself, at the answer and at each player's best reply. Raises `Refuted`."""
    traced, function = context.structure.traced, context.oracle.adapter
    if not traced or not function or not (traced.is_convex_concave or context.verify):
        return
    answer = [x.points[:1], y.points[:1]]
    moves = [
        [reply[None] if at == index else point for at, point in enumerate(answer)]
        for index, reply in enumerate(replies)
    ]
    for pair in [answer, *(pair for pair in moves if not all(map(torch.equal, pair, answer)))]:
        with function.as_traced():
            values = function.attempt_alone(*pair)
        given = dict(zip(traced.variables, traced.coordinates(pair)))
        # At a pole the graph's limit stands in for a NaN, but a failed argument check has no limit.
        is_at_pole = bool(values.isnan().any()) and not traced.trace.checks
        if not traced.ranks.all(is_at_pole or agrees(function, traced.trace, given, values)):
            raise Refuted(Untraceable("something hidden from the trace: its graph gives another value at the answer"))


def try_vertices(context: Context, profile: Profile, regrets: Regrets) -> None:
    """What hides behind a hinge shows at the ends of the sets. Raises `Refuted` if a reply there beats the bounds."""
    function = context.oracle.adapter
    if not function or context.game.is_unbounded:
        return
    generator = make_generator(0, context.game.device)
    for player, other, bound in zip(context.players, profile[::-1], regrets.bounds):
        is_reply = player.index == 1 or not context.one_design  # a design's lower bound is against all its cases
        if is_reply and player.space.dimension and bound > -math.inf:
            points = _near_vertices(player.space, 0 if context.budget.limits.evaluations < math.inf else 1, generator)
            payoffs = function.attempt(*player.ordered(*all_pairs(points, other.points))).reshape(len(points), -1)
            costs = player.sign * payoffs @ other.weights
            if (costs < bound - MARGIN * function.error(costs) - REFUTING_SHARE * costs.abs()).any():
                raise Refuted(
                    Untraceable("something hidden from the trace: at a vertex, it is beyond its graph's bounds")
                )


def _near_vertices(space: ConvexSet, random_pairs: int, generator: Generator) -> Tensor:
    """The ends of the diagonal, and of random directions."""
    ways = torch.cat([torch.ones_like(space.center)[None], normal(space.center, generator, random_pairs, space.size)])
    ways = torch.cat([ways, -ways])
    if space.can("project") and space.can("minimize_linear"):  # or else each would take an LP
        return space.minimize_linear(ways).lerp(space.center, INSIDE)
    ways = space.along_hull(ways * space.typical_widths)
    steps = space.ray_exit_step(space.center.expand_as(ways), ways, 6).nan_to_num(0, 0, 0).clamp_max(1e6)
    return space.center + (1 - INSIDE) * steps[:, None] * ways


def is_verified(context: Context, profile: Profile, regrets: Regrets) -> bool:
    """Say whether the bounds assume nothing about the payoff, as torch computes it, but its graph."""
    has_bounds = regrets.gap < math.inf or context.ending(regrets) is not None
    if regrets.certificate != Certificate.PROVED or not has_bounds:
        return False
    x, y = profile
    return is_covered(context, x, y, gap=regrets.gap) if regrets.verified else _rests_on_graph(context.structure, x, y)


def _rests_on_graph(structure: Structure, x: Strategy, y: Strategy) -> bool:
    """Whether bounds from autograd's tangent planes, or from a matrix, assume nothing that the graph does not show."""
    traced = structure.traced
    if structure.declared or structure.bilinear:
        return True
    if not traced or not traced.is_convex_concave or not traced.trace.plain_autograd or traced.rounding:
        return False
    return deficit_of_planes(traced, x, y) < math.inf


def deficit_of_planes(traced: TracedPayoff, x: Strategy, y: Strategy) -> float:
    """Return how far either cost can be below autograd's tangent planes. That is infinite if it is not known."""
    pairs = itertools.product(x.points, y.points)
    largest = 0.0
    for pair, index in itertools.product(itertools.islice(pairs, 1 if all(traced.always_convex) else None), (0, 1)):
        deficits = traced.deficits_against(index, traced.coordinates(pair))
        if deficits is None or any(expression is not traced.result for expression in deficits):
            return math.inf  # within another atom, its weight changes from plane to plane
        largest = max(largest, float(np.sum(deficits.get(traced.result, 0.0))))
    return float(traced.ranks.sum(largest)[0])


def uncharged_deficit(context: Context, profile: Profile, regrets: Regrets) -> float:
    """Return what bounds from autograd's planes must be widened by, where the graph is what shows them true."""
    traced = context.structure.traced
    if regrets.verified or regrets.certificate == Certificate.EMPIRICAL or not (traced and traced.is_convex_concave):
        return 0.0
    deficit = deficit_of_planes(traced, *profile)
    return deficit if deficit < math.inf else 0.0  # and then they are not called verified
