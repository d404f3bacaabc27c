"""Verified bounds from the graph of a payoff that is shown to be convex-concave."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from samplers.geometry.convex_set import admits, mend
from samplers.graphs.atoms import Jump, atoms_of
from samplers.graphs.passes import Forward
from samplers.graphs.reader import agrees

from ..games.problem import Problem
from ..games.structured import Structured
from ..paths.equations import Stalled
from ..paths.path import Iterate, Path
from ..paths.tangents import drawn_inside, least_cost
from ..responses.response import Response
from ..results.bounds import Bounds, Certificate
from ..results.strategy import Strategy

MOST_STEPS, PATIENCE = 100, 12
CLEARANCE = 0.05  # of the way from a given start to the centre


def path_fault(problem: Problem) -> str | None:
    """Why the central path cannot be followed."""
    if not problem.reading:
        return f"the payoff uses {problem.unread}" if problem.unread else "it needs a membership test for both sets"
    for name, domain in zip("XY", problem.reading.domains):
        if domain.fault:
            return f"it cannot read {name}: {domain.fault}"
    atoms = [*problem.reading.atoms, *atoms_of(*(wall for domain in problem.reading.domains for wall in domain.walls))]
    return "the payoff jumps" if any(isinstance(atom, Jump) for atom in atoms) else None


def first_iterate(problem: Problem, path: Path, pair: Sequence[Tensor]) -> Iterate:
    """Free players start at their centres, or near where they were asked to."""
    starts = list(pair)
    for at in path.free:
        center, given = problem.spaces[at].center, problem.start[at]
        starts[at] = center if given is None else given.lerp(center, CLEARANCE)
    return path.start(path.reading.coordinates(starts), problem.eps)


def settled(problem: Problem, path: Path, now: Iterate, start: Iterate) -> tuple[list[Tensor], Forward]:
    """The iterate's pair, within both sets, and the graph's values there."""
    points, pair = list(drawn_inside(path, now, start)), []
    for at, (space, domain) in enumerate(zip(problem.spaces, path.domains)):
        point = domain.lifted(points[at]).to(problem.device)
        if at in path.free and not admits(space, point[None]):
            point = mend(space, point[None])[0]
            points[at] = domain.coordinates(point)
        pair.append(point)
    return pair, now.at if all(new is old for new, old in zip(points, now.points)) else path.evaluate(points)


def path_response(
    problem: Problem, path: Path, now: Iterate, pair: Sequence[Tensor], at: Forward, index: int
) -> Response:
    """Unbounded, if the cost is not shown to be convex against this opponent."""
    reading = path.reading
    value = (1 - 2 * index) * path.payoff(at)
    if not reading.convex_against(index, [at.values[variable] for variable in reading.variables]):
        return Response(pair[index], value)
    bound, rounding = least_cost(path, now, at, index)
    noise = problem.function.error(pair[0].new_tensor(value))
    return Response(pair[index], value, min(bound, value) - noise, rounding=rounding + noise, verified=True)


def graph_responses(problem: Problem, x: Tensor, y: Tensor) -> list[Response] | None:
    """Both best responses to a pure pair. None if either is left far from settled."""
    if not problem.reading or not problem.reading.shown or path_fault(problem):
        return None
    responses = [graph_response(problem, x, y, index) for index in (0, 1)]
    tight = all(response.slack <= max(problem.eps / 4, 1000 * response.rounding) for response in responses)
    return responses if tight or problem.endless else None


@np.errstate(all="ignore")
def graph_response(problem: Problem, x: Tensor, y: Tensor, index: int) -> Response:
    """By the player's own central path."""
    assert problem.reading
    path = Path(problem.reading, [index])
    start = now = first_iterate(problem, path, (x, y))
    best, idle = path_response(problem, path, now, *settled(problem, path, now, start), index), 0
    for _ in range(MOST_STEPS if path.free else 0):
        problem.spend(1)
        try:
            now = path.advance(now, problem.eps / 32)
        except (Stalled, np.linalg.LinAlgError):
            break
        if now.slack <= problem.eps:
            found = path_response(problem, path, now, *settled(problem, path, now, start), index)
            best, idle = best.merge(found), 0 if found.slack < best.slack / 2 else idle + 1
            if idle > PATIENCE or best.slack <= max(problem.eps / 16, 3 * best.rounding):
                break
    return best


def rests_on_graph(problem: Problem, x: Strategy, y: Strategy) -> bool:
    """Whether bounds from autograd's tangent planes, or from a matrix, assume nothing that the graph does not show."""
    if isinstance(problem.function, Structured):
        return True
    reading = problem.reading
    if not reading or not reading.shown or not reading.trace.plain_autograd:
        return False
    pairs = (reading.coordinates(pair) for pair in itertools.product(x.points, y.points))
    return all(reading.always) or all(reading.convex_against(at, points) for points in pairs for at in (0, 1))


def graph_holds(problem: Problem, x: Strategy, y: Strategy) -> bool:
    """The graph against the payoff itself, at the answer. If they differ, the graph is given up."""
    reading, function = problem.adapter and problem.reading, problem.adapter
    if not reading or not function or not (reading.shown or problem.verify):
        return True
    pair = [x.points[:1], y.points[:1]]
    with function.as_traced():
        values = function.attempt_alone(*pair)
    given = dict(zip(reading.variables, reading.coordinates(pair)))
    if reading.team.all(bool(values.isnan().any()) or agrees(function, reading.trace, given, values)):
        return True
    problem.distrust_reading()
    return False


def is_verified(problem: Problem, x: Strategy, y: Strategy, bounds: Bounds) -> bool:
    proved = bounds.certificate == Certificate.PROVED and bounds.gap < math.inf
    return proved and (bounds.verified or rests_on_graph(problem, x, y))
