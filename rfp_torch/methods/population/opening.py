"""The opening of a search for mixed strategies: extragradient, which finds a pure saddle point far sooner.

It goes on while it halves the Frank–Wolfe gap, Σ over the players of max over s of ∇cost · (z − s), which is zero
where both are stationary. That is no bound on a cost that is not convex, so the pair only joins the first supports.
"""

from dataclasses import replace

import torch

from ...certificates.empirical import UNSEEN_DECAY, provisional, screen
from ...context import Context
from ...results.strategy import pure
from ..base import Step, Warm
from ..extragradient import Extragradient, ExtragradientState, iterated

PATIENCE = 2  # rounds in which the gap must halve
STATIONARY = 0.2  # of eps


def first_opening(context: Context, start: Warm | None = None) -> ExtragradientState | None:
    """None where descent-ascent cannot run, or where each of its calls would be one of few."""
    method = Extragradient()
    is_apt = context.search.double_oracle.opens and not context.sole_player and not context.verify
    return method.init(context, start) if is_apt and not method.unfit(context.game, context.structure) else None


def opened(context: Context, state: ExtragradientState) -> tuple[ExtragradientState, Step]:
    """After one more round, with the bounds of a screen."""
    sizes = [space.size for space in context.game.spaces]
    with context.oracle.estimating(context.eps):
        state = iterated(context, state)
        slopes = context.oracle.field(state.point)
    vertices = [space.minimize_linear(slope[None])[0] for space, slope in zip(context.game.spaces, slopes.split(sizes))]
    gap = float(slopes @ (state.point - torch.cat(vertices)))
    profile = tuple(map(pure, state.point.split(sizes)))
    responses, spread = screen(context, profile)
    unseen = min(gap, spread) + UNSEEN_DECAY * spread  # a stationary pair may still be in the wrong local minima
    step = Step(profile, provisional(responses, context.eps, unseen))
    return replace(state, gaps=(*state.gaps, gap)[-PATIENCE - 1 :]), step


def is_stationary(context: Context, state: ExtragradientState) -> bool:
    return state.gaps[-1] <= STATIONARY * context.eps


def has_stalled(state: ExtragradientState) -> bool:
    return len(state.gaps) > PATIENCE and not state.gaps[-1] < state.gaps[0] / 2
