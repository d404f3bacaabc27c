"""One x with its worst cases, which follow it as it moves."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.densities.convexity import MARGIN

from ...certificates.empirical import SCREENED_SPREADS, audit_effort, provisional
from ...context import Context
from ...responses.local import economical_solver, has_projected_gradients, suits_auto_pgd
from ...responses.local.base import descend, inward
from ...responses.minima import APART, Minima
from ...responses.policy import Effort
from ...responses.response import Response, gap_of
from ...results.bounds import Certificate
from ...results.strategy import Strategy, pure
from ..base import Step

FOLLOWERS = 3  # worst cases that climb again at each new x
FOLLOWING_STEPS = 40
BLIND_FOLLOWING_STEPS = 12  # with no gradient, where each stands for many
SAME = 1e-7  # worst cases nearer than this share of the width are one
MOST_SHOWN = 16  # in the answer
SEARCH_SHARE = 0.25  # of the evaluations left, for any one search


@dataclass(frozen=True)
class Design:
    """An x, and y's with their payoffs there, worst first."""

    x: Tensor
    cases: Tensor
    payoffs: Tensor

    @property
    def worst(self) -> float:
        return float(self.payoffs[0])

    def trimmed(self, count: int) -> "Design":
        return Design(self.x, self.cases[:count], self.payoffs[:count])

    def peaks(self, context: Context, spacing: float) -> Minima:
        """The cases that are at least so far apart, with y's costs."""
        return Minima(self.cases, -self.payoffs).distinct(context.game.spaces[1], spacing)


def followed(context: Context, x: Tensor, cases: Tensor) -> Design:
    """The worst of the `cases` climb to their peaks at this x, as does the reply to the gradient at Y's centre."""
    cost = context.players[1].cost(x)
    space, known = cost.space, Minima(cases, cost(cases))
    starts = known.distinct(space, APART / 2).points[:FOLLOWERS]
    if suits_auto_pgd(cost):
        gradient = cost.value_and_grad(inward(cost, space.center[None]))[1].nan_to_num(0, 0, 0)
        starts = torch.cat([starts, inward(cost, space.minimize_linear(gradient))])
    steps = FOLLOWING_STEPS if has_projected_gradients(cost) else BLIND_FOLLOWING_STEPS
    peaks = descend(economical_solver(cost, steps, context.eps / 200, optimism=20.0), cost, starts).distinct(space)
    found = (peaks + known).distinct(space, SAME)
    return Design(x, found.points, -found.values)


def design_audit(context: Context) -> Effort:
    """Smaller than for a mixture, since every round has searched at much the same x."""
    dimension = context.game.dimension
    return replace(audit_effort(dimension, 24 + min(dimension, 96) // 2), budget_share=SEARCH_SHARE)


def searched(context: Context, design: Design, effort: Effort) -> Design:
    """With what a fresh search of Y adds to its worst cases."""
    starts = context.with_counterexample(1, design.cases[:FOLLOWERS])
    found = context.search.audit(context.players[1].cost(design.x), starts, effort, context.eps)
    return followed(context, design.x, torch.cat([found.points[:MOST_SHOWN], design.cases]))


def offered(context: Context, design: Design, least: float, audited: bool) -> Step:
    """y's strategy holds the distinct cases that come within eps of the worst."""
    peaks = design.peaks(context, APART / 4)
    cases = peaks.points[peaks.values <= peaks.least + context.eps][:MOST_SHOWN]
    rounding = MARGIN * context.oracle.noise(peaks.values)
    responses = [
        Response(design.x, design.worst, min(least, design.worst), Certificate.EMPIRICAL),
        Response(cases[0], -design.worst, -design.worst - rounding, Certificate.EMPIRICAL),
    ]
    y = Strategy(cases, cases.new_full((len(cases),), 1 / len(cases)))
    # A budget too small for one proper search of Y may have missed as much as the known cases differ.
    covered = context.search.coverage(
        context.players[1].cost(design.x), SEARCH_SHARE * context.budget.limits.evaluations
    )
    unseen = gap_of(responses) + SCREENED_SPREADS * (1 - covered) * float(design.payoffs[0] - design.payoffs[-1])
    responses = responses if audited else provisional(responses, context.eps, unseen)
    return Step((pure(design.x), y), responses, value=design.worst)
