"""Find a game's structure: trace the payoff, and probe it unless its graph says all that is needed."""

import math
import time
from dataclasses import dataclass, replace

from samplers.core.clock import OutOfCalls, OutOfTime, seconds_left, until
from samplers.core.tensors import make_generator
from samplers.densities.convexity import MARGIN
from samplers.functions.batched import TRIAL_ROWS, Batched, Probe
from samplers.functions.cost import CallCost
from samplers.functions.probing import probing
from samplers.geometry.convex_set import MOST_DENSE
from samplers.graphs.expressions import Untraceable

from ..games.placed import PlacedGame
from ..oracles.budget import Limits
from ..oracles.oracle import Oracle
from ..oracles.rows import RowSum
from .structure import Structure
from .traced import TracedPayoff

TRACING_SHARE = 0.5  # of the time left, where a method that needs no graph could use the rest
AMPLE = 5000  # evaluations for each dimension, which populations of chains may take
MOST_COUNTED_DIMENSIONS = 30  # past these, searches use Auto-PGD and grow no further
PATIENT_SECONDS = 120.0  # what a run on a costly payoff is sized for, with no `max_seconds`


@dataclass(frozen=True)
class Inquiry:
    """What analysis is to look for. Planning knows what the methods could use."""

    graph: bool = True
    needs_graph: bool = False  # nothing can run without it, so tracing may take all the time there is
    whole_graph: bool = False  # even where it can show no curvature
    matrix: bool = False  # of a graph that is bilinear
    linearity: bool = False
    linearity_in_y: bool = False
    probe: bool = False  # even if the graph is enough for the interior-point method
    depth: Probe | None = None  # of a probe; by default, what the budget affords


def analyse(oracle: Oracle, inquiry: Inquiry, distrusted: Untraceable | None = None) -> Structure:
    """`distrusted` is why an earlier trace was refuted."""
    game = oracle.game
    structure = Structure(
        untraceable=distrusted, bilinear=oracle.bilinear if game.is_declared else None, declared=game.is_declared
    )
    if oracle.adapter and oracle.adapter.is_random:
        structure = replace(structure, untraceable=Untraceable("random draws"))
    elif inquiry.graph and not distrusted:
        structure = _with_graph(structure, oracle, inquiry)
    if inquiry.matrix and oracle.adapter and structure.traced:
        structure = replace(structure, bilinear=structure.traced.as_bilinear(game.device))
    oracle.serve_from(structure.bilinear)
    if isinstance(oracle.function, Batched):
        structure = _with_probe(structure, oracle, oracle.function, inquiry)
    else:
        structure = replace(structure, differentiable=oracle.function.differentiable)
    if inquiry.linearity_in_y and not structure.is_convex_concave:
        structure = replace(structure, linear_in_y=structure.differentiable and _is_linear_in_y(oracle))
    return replace(structure, linear_in_x=inquiry.linearity and not game.is_implicit and _is_linear_in_x(oracle))


def are_scarce(game: PlacedGame, cost: CallCost, limits: Limits) -> bool:
    """Whether evaluations are too few, or too large, for populations of chains."""
    if game.is_declared:
        return False
    if game.x_is_module or max(space.size for space in game.spaces) > MOST_DENSE:
        return True
    patient = replace(limits, seconds=min(limits.seconds, PATIENT_SECONDS)) if cost.is_costly else limits
    return patient.affordable(cost) < AMPLE * (min(game.dimension, MOST_COUNTED_DIMENSIONS) + 2)


def _with_graph(structure: Structure, oracle: Oracle, inquiry: Inquiry) -> Structure:
    game = oracle.game
    if not oracle.adapter:
        if not structure.bilinear or not game.both_can("inside"):
            return structure
        return replace(structure, traced=TracedPayoff.of_matrix(structure.bilinear, game.spaces))
    share = 1.0 if inquiry.needs_graph else TRACING_SHARE
    try:
        with until(time.perf_counter() + share * seconds_left()), probing("payoff"):
            return replace(structure, traced=TracedPayoff.of_function(oracle.adapter, game.spaces, inquiry.whole_graph))
    except Untraceable as reason:
        return replace(structure, untraceable=reason)
    except OutOfTime as cause:
        if inquiry.needs_graph or isinstance(cause, OutOfCalls):
            raise
        return replace(structure, untraceable=Untraceable("a graph that takes too much of max_seconds to trace"))


def _with_probe(structure: Structure, oracle: Oracle, function: Batched, inquiry: Inquiry) -> Structure:
    traced, limits = structure.traced, oracle.budget.limits
    graph_suffices = (
        traced and structure.is_convex_concave and structure.suits_interior_point and not traced.trace.narrow
    )
    probes = inquiry.probe or not graph_suffices or function.probed > Probe.NONE
    times = probes and inquiry.depth != Probe.QUICK
    cost = _cost_of(oracle, function) if times else CallCost()
    oracle.budget.cost = cost if times or not probes else function.cost
    affordable = Probe.QUICK if are_scarce(oracle.game, cost, limits) else Probe.FULL
    oracle.configure(inquiry.depth or affordable, remember=False)
    if not probes:
        return structure
    oracle.probe()
    return replace(structure, differentiable=function.differentiable, cost=cost)


def _cost_of(oracle: Oracle, function: Batched) -> CallCost:
    """Ranks must agree, and so cannot go by their clocks."""
    budget = oracle.budget
    if oracle.ranks.size > 1 or isinstance(function, RowSum):
        return CallCost()
    if function.probed == Probe.NONE and not are_scarce(oracle.game, CallCost(), budget.limits):
        if budget.limits.evaluations < math.inf:  # on a fast machine too, so that both are left the same
            budget.guard.count(TRIAL_ROWS)
        function.measure_cost()
    return function.cost


def _is_linear_in_x(oracle: Oracle) -> bool:
    """For a convex payoff, Jensen's inequality is tight only if it is linear."""
    if oracle.bilinear:
        return True
    (X, Y), generator = oracle.game.spaces, make_generator(0, oracle.game.device)
    points, y = X.spread_points(2 * X.size + 8, generator), Y.spread_points(1, generator)
    values, middle = oracle.evaluate(points, y)[0], oracle.evaluate(points.mean(0, keepdim=True), y)[0]
    return bool((values.mean() - middle).abs() <= MARGIN * oracle.noise(values))


def _is_linear_in_y(oracle: Oracle) -> bool:
    """Say whether y's slopes are the same at two of its points."""
    (X, Y), generator = oracle.game.spaces, make_generator(0, oracle.game.device)
    first, second = oracle.evaluate(X.center[None], Y.spread_points(2, generator), [1])[1][0]
    return bool((first - second).abs().max() <= MARGIN * oracle.noise(first))
