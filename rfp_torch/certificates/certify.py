"""Choose the strongest certificate that a game allows, and apply it."""

import math

import torch
from torch import Tensor

from samplers.chains.annealing import MOST_COOLINGS, cool, particle_count
from samplers.chains.ensemble import Ensemble, Sampler
from samplers.core.tensors import ROUNDOFF
from samplers.densities.potentials import BARRIER_POWER
from samplers.geometry.linear import Optimum

from ..context import Context
from ..games.bilinear_program import snapped
from ..oracles.closed_forms import BilinearForm
from ..oracles.players import Cost, LinearCost
from ..responses.local.base import inward
from ..responses.response import Response, best_of, gap_of
from ..responses.tangents import Planes, lie_below
from ..results.bounds import Certificate
from ..results.strategy import Strategy
from .cutting import refined_bound
from .graph import graph_responses
from .planes import balanced_bound, mixture_bound, provable
from .statistical import distance, gibbs_bound

# With no barrier in the density, slack is about exponential, and this pull balances a sample of it.
BARE_POWER = 0.3
KELLEY_STEPS = 8  # LPs, after which cooling an ensemble is the quicker way to a tight bound


def is_linear(cost: Cost) -> bool:
    return isinstance(cost, LinearCost) and cost.space.can("minimize_linear")


def linear_response(cost: Cost, known: Optimum | None = None) -> Response:
    """Exact, for a `Bilinear` payoff. An LP's `known` solution and multipliers spare a second LP."""
    assert isinstance(cost, LinearCost)
    space, slope, offset = cost.space, cost.slopes[0], float(cost.offsets[0])
    if known:
        point = snapped(space, known.point, slope.device)
        least = space.inequalities().dual_bound(slope.cpu().numpy(), known.ub, known.eq)
    else:
        point, least = space.bounded_linear_minimum(slope)
    values = cost(point[None])
    rounding = cost.noise(values, point)
    return Response(point, float(values), min(least + offset, float(values)) - rounding, rounding=rounding)


def played_against(context: Context, index: int, weights: Tensor) -> Tensor:
    """On two simplices, the cost of each of a player's choices, read from the lines that `weights` selects."""
    assert isinstance(context.oracle.function, BilinearForm)
    total = torch.zeros_like(context.players[index].space.center)
    for choice in weights.nonzero()[:, 0].tolist():
        context.oracle.charge(len(total))
        total += weights[choice] * context.oracle.function.line(index, choice)
    return context.players[index].sign * total


def particle_response(cost: Cost, sampler: Sampler, ensemble: Ensemble, planes: Planes) -> Response:
    """A proved bound from the tangent planes at an ensemble's particles."""
    if not lie_below(cost, planes):
        return best_of(planes.points, planes.values)
    power = BARRIER_POWER if sampler.form == "barrier" else BARE_POWER
    return balanced_bound(cost, planes, power / ensemble.beta if ensemble.beta else 0.0)


def cheap_response(cost: Cost, points: Tensor) -> Response:
    """What one evaluation near the first of `points` shows; exact for a linear cost."""
    if is_linear(cost):
        return linear_response(cost)
    if not provable(cost.player):
        return best_of(points, cost(points), Certificate.STATISTICAL)
    planes = Planes.at(cost, inward(cost, points[:1]))
    if not cost.space.can("minimize_linear") or not planes.slopes.isfinite().all():
        return best_of(planes.points, planes.values)
    return mixture_bound(cost, planes, planes.values.new_ones(1))


def cheap_responses(context: Context, x: Tensor, y: Tensor) -> list[Response]:
    return [cheap_response(cost, point[None]) for cost, point in zip(context.costs(x, y), (x, y))]


def respond(
    context: Context, cost: Cost, hints: Tensor, tolerance: float, hopeless: float = -math.inf, share: float = 0.0
) -> Response:
    """Bracket the least cost within `tolerance`, or within a `share` of what it gains on the first of the `hints`.

    It stops early on finding a cost below `hopeless`.
    """
    response = cheap_response(cost, hints)
    start = response.value

    def allowed() -> float:
        return max(tolerance, share * (start - response.value))

    def done() -> bool:
        return response.width <= max(allowed(), 3 * response.rounding) or response.value < hopeless

    if is_linear(cost) or done():
        return response
    proved = provable(cost.player)
    if proved:
        planes = Planes.at(cost, inward(cost, hints))
        response = response.merge(refined_bound(cost, planes, tolerance, KELLEY_STEPS, hopeless))
        if done() or not cost.space.can("inside"):
            return response
    if not (context.search.may_sample and cost.player.can_anneal):
        return response
    sampler, count = cost.player.sampler(), particle_count(cost.space.dimension)
    ensemble = sampler.start(count, context.generator)
    for _ in range(MOST_COOLINGS):
        # The statistical bound is known in advance, so β need go no further than makes it fit.
        enough = math.inf if proved else 1.05 * distance(sampler, count, context.sampling.looks + 1) / allowed()
        if ensemble.beta < enough:
            ensemble = cool(sampler, ensemble, cost, context.generator, enough)
        points = sampler.points(ensemble)
        planes = Planes.at(cost, points) if proved else Planes(points, cost(points), points)
        exhausted = ensemble.beta * cost.noise(planes.values) > 1
        found = best_of(points, planes.values, response.certificate)
        if proved:
            found = particle_response(cost, sampler, ensemble, planes)
        elif ensemble.beta >= enough or exhausted:
            ensemble, found = gibbs_bound(cost, sampler, ensemble)
        response = response.merge(found)
        if done() or exhausted:
            break
    return response


def certify(
    context: Context, x: Tensor, y: Tensor, *, thorough: bool, hints: tuple[Tensor, ...] = ()
) -> list[Response]:
    """Both players' responses to a pure pair.

    Unless `thorough`, the work stops once the gap is seen to be above eps, and the bounds may then be loose.
    """
    costs = context.costs(x, y)
    near = [point[None] for point in (x, y)]
    if hints:
        near = [torch.cat(pair) for pair in zip(near, hints)]
    responses = [cheap_response(cost, points) for cost, points in zip(costs, near)]
    for at in (0, 1):
        seen, bound = -sum(response.value for response in responses), gap_of(responses)
        if not thorough and (seen > context.eps or bound <= context.eps):
            break
        hopeless = -math.inf if thorough else -context.eps - responses[1 - at].value
        tolerance = max(context.eps, seen) / 8
        if responses[at].width > tolerance:
            responses[at] = responses[at].merge(
                respond(context, costs[at], near[at], tolerance, hopeless, 1 / 8 if thorough else 0.0)
            )
    return responses


def measure(context: Context, x: Strategy, y: Strategy) -> list[Response]:
    """Both players' responses to any pair, pure or mixed, of a convex-concave payoff."""
    if context.game.is_implicit:
        costs = [played_against(context, at, other.points[0]) for at, other in enumerate((y, x))]
        rounding = ROUNDOFF * sum(len(cost) * float(cost.abs().max()) for cost in costs)
        return [
            Response(player.space.minimize_linear(cost[None])[0], least, least - rounding, rounding=rounding)
            for player, cost in zip(context.players, costs)
            for least in [float(cost.min())]
        ]
    single = len(x.weights) == len(y.weights) == 1
    if single and not (context.structure.bilinear and context.game.both_can("minimize_linear")):
        responses = graph_responses(context, x.points[0], y.points[0])
        if responses:
            return responses
    if single:
        return certify(context, x.points[0], y.points[0], thorough=True)
    # A mixture of convex costs is convex.
    return [
        respond(context, cost, strategy.points, context.eps / 8) for cost, strategy in zip(context.costs(x, y), (x, y))
    ]
