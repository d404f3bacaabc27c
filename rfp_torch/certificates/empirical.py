"""Bounds that are only the best responses that a fresh, large search found, and are labelled so."""

from dataclasses import replace

from ..games.problem import Problem
from ..responses.response import Response, best_of, gap_of
from ..responses.search import MOST_ROUNDED, Effort, Minima, search, with_jumps
from ..responses.settling import frugal_search
from ..results.bounds import Certificate
from ..results.strategy import Strategy


def audit_effort(problem: Problem, chains: int | None = None) -> Effort:
    """The fresh, larger search behind an empirical certificate. Valleys multiply with the dimension, and so does it."""
    usual = 32 + 2 * min(problem.dimension, 2 * MOST_ROUNDED)
    brood = min(6 * problem.dimension, 512) * (chains or usual) // usual
    return Effort(chains or usual, brood, min(1 + problem.dimension // 12, 8), steps=64, thorough=True)


def found_response(minima: Minima) -> Response:
    best = best_of(*minima, Certificate.EMPIRICAL)
    return replace(best, bound=best.value)


def audit(problem: Problem, x: Strategy, y: Strategy, effort: Effort | None = None) -> list[Response]:
    """Each player's best response to the other's strategy, as far as a search can find it."""
    if problem.frugal:
        sides = zip((player.cost(other) for player, other in zip(problem.players, (y, x))), (x, y))
        return [found_response(frugal_search(cost, own.points, problem.remaining / 3)) for cost, own in sides]
    return [
        found_response(with_jumps(cost, search(cost, own.points, effort or audit_effort(problem))))
        for cost, own in zip((player.cost(other) for player, other in zip(problem.players, (y, x))), (x, y))
    ]


def unsettled(problem: Problem, responses: list[Response]) -> list[Response]:
    """Bounds that no fresh search has tested yet are kept wider than eps, so that they cannot end a solve."""
    short = max(1.01 * problem.eps - gap_of(responses), 0.0)
    return [replace(response, bound=response.bound - short / 2) for response in responses]
