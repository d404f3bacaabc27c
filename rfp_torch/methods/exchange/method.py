"""The exchange method (Blankenship and Falk, 1976) for min over x of max over y, with one x.

Keep a finite set of y's. Search for the x's that do best against all of them, find each one's worst case, and add it.
Where the worst case moves with x, no finite set is enough, so the best x's also descend with their worst cases in tow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...analysis.structure import Structure
from ...context import Context
from ...games.placed import PlacedGame
from ...oracles.players import WorstCost
from ...responses.local import has_projected_gradients
from ...responses.local.base import iterate
from ...responses.minima import APART, Minima
from ...responses.policy import Effort
from ..base import Method, Step, Warm
from ..mixed.method import Mixed
from .bundle import ProximalBundle
from .design import MOST_SHOWN, SAME, SEARCH_SHARE, Design, design_audit, followed, offered, searched

FIRST_CASES = 4
CANDIDATES = 3  # x's from the finite problem whose worst cases are found, in a round
RIVAL_STEPS = 20  # of the bundle method, for the best of those
MOST_CASES = 400  # that are kept
MOST_SEARCHED = 96  # cases times the size of x, in a search with gradients
BARREN = 5  # rounds that find no better x, after which the best one stands even if the y's do not cover X
LIGHT = Effort(chains=8, steps=16, budget_share=SEARCH_SHARE, most_points=12)


@dataclass(frozen=True)
class ExchangeState:
    """The best x, and the y's of the finite problem."""

    x: Tensor
    cases: Tensor  # the newest first
    hints: Tensor  # x's to look at in the next round
    barren: int = 0
    has_bounds: bool = True


@dataclass(frozen=True)
class Exchange(Method):
    """What `minimax` runs on a payoff that is not convex-concave."""

    name = "exchange"
    State = ExchangeState
    assumes_convexity, needs_batches = False, False
    most_rounds = 500

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        return Mixed().unfit(game, structure)

    def init(self, context: Context, warm: Warm | None) -> ExchangeState:
        X, Y = context.game.spaces
        hints = warm.x.points if warm else X.spread_points(1, context.generator)
        cases = Y.spread_points(FIRST_CASES, context.generator)
        return ExchangeState(
            hints[0], torch.cat([warm.y.points, cases]) if warm else cases, hints, has_bounds=bool(warm)
        )

    def step(self, context: Context, state: ExchangeState) -> tuple[ExchangeState, Step]:
        eps, player = context.eps, context.players[0]
        smooth = has_projected_gradients(player.cost(state.cases[0])) and player.space.dimension > 0
        best = searched(context, followed(context, state.x, state.cases), LIGHT)
        before, cases, stationary = best.worst, _with_peaks(context, best, state.cases), False
        if not state.has_bounds:  # a whole round takes thousands of calls
            least = context.search.audit(WorstCost(player, cases), best.x[None], LIGHT, eps).least
            return replace(state, cases=cases, has_bounds=True), offered(context, best, least, audited=False)
        if smooth:
            descent = iterate(ProximalBundle(context.search.bundle_steps), context, best)
            best, stationary = descent.design, descent.stationary
            cases = _with_peaks(context, best, cases)

        minima = _solve_finite_problem(context, best, cases, state.hints, smooth)
        least = minima.least
        if least < best.worst - eps / 2:
            rival, cases = _best_rival(context, minima, best, cases, smooth)
            best = min(best, rival, key=lambda design: design.worst)

        barren = state.barren + 1 if stationary and best.worst > before - eps / 4 else 0
        passed = least >= best.worst - eps / 2 or (barren >= BARREN and not context.verify)
        if passed:
            audited = searched(context, best, design_audit(context))
            least, passed = best.worst - eps / 2, audited.worst <= best.worst + eps / 4
            best, barren, cases = audited, barren if passed else 0, _with_peaks(context, audited, cases)
        return ExchangeState(best.x, cases, minima.points[:1], barren), offered(context, best, least, passed)

    def with_replies(self, context: Context, state: ExchangeState, replies: Sequence[Tensor]) -> ExchangeState:
        return replace(state, cases=torch.cat([replies[1][None], state.cases]), hints=replies[0][None], barren=0)

    def closing_evaluations(self, context: Context, state: ExchangeState) -> float:
        return context.search.points(design_audit(context), context.game.spaces[1])

    def finish(self, context: Context, state: ExchangeState, last: Step) -> Step:
        """The worst case is audited, and the finite problem is solved lightly with what that finds."""
        best = searched(context, followed(context, state.x, state.cases), design_audit(context))
        model = WorstCost(context.players[0], _with_peaks(context, best, state.cases)[:MOST_SHOWN])
        least = context.search.audit(model, torch.cat([best.x[None], state.hints]), LIGHT, context.eps).least
        return offered(context, best, least, audited=False)


def _solve_finite_problem(context: Context, best: Design, cases: Tensor, hints: Tensor, smooth: bool) -> Minima:
    """min over x of the worst of the cases, which is a lower bound. It is audited if it would end the run."""
    player, eps = context.players[0], context.eps
    most = max(MOST_SEARCHED // player.space.size, 8) if smooth and not context.verify else MOST_CASES
    model = WorstCost(player, torch.cat([best.cases[: most // 2], cases[:most]]).unique(dim=0))
    minima = context.search.audit(model, torch.cat([best.x[None], hints]), LIGHT, eps)
    if minima.least < best.worst - eps / 2:
        return minima
    return context.search.audit(model, context.with_counterexample(0, minima.points[:4]), design_audit(context), eps)


def _best_rival(context: Context, minima: Minima, best: Design, cases: Tensor, smooth: bool) -> tuple[Design, Tensor]:
    """The best of the finite problem's x's by its true worst case, and the cases with all of theirs."""
    rivals = []
    for point in minima.distinct(context.game.spaces[0], APART / 2).points[:CANDIDATES]:
        rivals.append(followed(context, point, cases))
        cases = _with_peaks(context, rivals[-1], cases)
    rival = min(rivals, key=lambda design: design.worst)
    if smooth:
        rival = iterate(ProximalBundle(RIVAL_STEPS, target=best.worst), context, rival).design
    if rival.worst < best.worst:
        rival = searched(context, rival, LIGHT)
    return rival, _with_peaks(context, rival, cases)


def _with_peaks(context: Context, design: Design, cases: Tensor) -> Tensor:
    """The kept y's, with a design's peaks in front."""
    both = torch.cat([design.peaks(context, APART / 2).points[:2], cases])
    ranks = torch.arange(len(both), dtype=both.dtype, device=both.device)
    return Minima(both, ranks).distinct(context.game.spaces[1], SAME).points[:MOST_CASES]
