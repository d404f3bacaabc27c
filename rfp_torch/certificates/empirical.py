"""Bounds that are only the best responses that a fresh, large search found, and are labelled so."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch

from ..context import Context
from ..responses.minima import Minima
from ..responses.policy import Effort
from ..responses.population import MOST_ROUNDED
from ..responses.response import Response, found_response, gap_of
from ..responses.starts import toward_boundary
from ..results.strategy import Profile

QUICK_SEARCH = Effort(chains=8, steps=12, budget_share=0.1)
MIDDLE_SHARE = 0.2  # of the audit's chains, in the search before it
AUDIT_SHARE = 0.45  # of the evaluations left, for each player
UNSEEN_DECAY = 0.2  # of the costs' spread, for each larger search that follows a screen
RECENT_GAP_DECAY = 0.7  # the same for a recent gap, which is already the size of a missed minimum
SCREENED_SPREADS = 2.0  # that a few points may leave unseen
SCREENING_POINTS = 64  # in one batch; where every point takes a call, a few


def audit_effort(dimension: int, chains: int | None = None) -> Effort:
    """The search behind an empirical certificate. Local minima multiply with the dimension, and so does it."""
    usual = 32 + 2 * min(dimension, 2 * MOST_ROUNDED)
    return Effort(
        chains=chains or usual,
        offspring=min(6 * dimension, 512) * (chains or usual) // usual,
        generations=min(1 + dimension // 12, 8),
        steps=64,
        thorough=True,
    )


def audit(
    context: Context, profile: Profile, effort: Effort | None = None, known: Sequence[Response] = ()
) -> list[Response]:
    """Each player's best response to the other's strategy, as far as a search can find it from any `known` ones."""
    effort, responses = effort or audit_effort(context.game.dimension), []
    for index, (cost, strategy) in enumerate(zip(context.costs(*profile), profile)):
        starts = torch.cat([strategy.points, known[index].point[None]]) if known else strategy.points
        starts = context.with_counterexample(index, starts)
        responses.append(found_response(context.search.audit(cost, starts, effort, context.eps)))
    return responses


def screen(context: Context, profile: Profile) -> tuple[list[Response], float]:
    """The cheapest search there is: one batch for each player. With it, how much the costs vary."""
    responses, spread = [], 0.0
    for cost, strategy in zip(context.costs(*profile), profile):
        count = min(SCREENING_POINTS, 2 * cost.oracle.function.rows) if cost.space.dimension else 0
        points = torch.cat([strategy.points, toward_boundary(cost, count, stretch=10)]) if count else strategy.points
        values = cost(points)
        responses.append(found_response(Minima(points, values)))
        spread += float(values.std(correction=0))
    return responses, spread


def growing_searches(
    context: Context,
    profile: Profile,
    known: Sequence[Response] = (),
    chains: int | None = None,
    recent_gap: float = math.inf,
) -> Iterator[tuple[list[Response], bool]]:
    """A screen, a quick search, a larger one and the audit, each with whether it is the last.

    So there are bounds wherever a budget ends them. They are widened for the minima that a small search misses: by
    the costs' spread, or by the `recent_gap` that fresh searches have found at such profiles, if that is less.
    Each search shrinks that allowance as far as the budget let it run, and a whole audit removes it.
    """
    dimension = context.game.dimension
    full = replace(audit_effort(dimension, chains), budget_share=AUDIT_SHARE)
    middle = audit_effort(dimension, max(int(MIDDLE_SHARE * full.chains), 4))
    middle = replace(middle, generations=min(middle.generations, 3), thorough=False, budget_share=0.1)
    found, spread = screen(context, profile)
    spread *= SCREENED_SPREADS
    for effort in (QUICK_SEARCH, middle, full):
        known = _better(found, known)
        yield provisional(known, context.eps, gap_of(known) + min(spread, recent_gap)), False
        evaluations = effort.budget_share * context.budget.evaluations_left
        covered = min(context.search.coverage(cost, evaluations) for cost in context.costs(*profile))
        found = audit(context, profile, effort, known)
        spread *= 1 - covered * (1 if effort is full else 1 - UNSEEN_DECAY)
        recent_gap *= 1 - covered * (1 - RECENT_GAP_DECAY)
    known = _better(found, known)
    yield provisional(known, 0.0, gap_of(known) + min(spread, recent_gap)), True


def _better(found: Sequence[Response], known: Sequence[Response]) -> list[Response]:
    return [min(both, key=lambda response: response.value) for both in zip(found, known or found)]


def provisional(responses: Sequence[Response], eps: float, unseen: float = 0.0) -> list[Response]:
    """Bounds that no audit has tested yet are kept wider than eps, so that they cannot end a run.

    They are also at least as wide as `unseen`, a gain that a search of their size could well have missed.
    """
    short = max(max(1.01 * eps, unseen) - gap_of(responses), 0.0)
    return [replace(response, bound=response.bound - short / 2) for response in responses]
