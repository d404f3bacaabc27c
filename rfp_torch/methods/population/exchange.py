"""The exchange method (Blankenship and Falk, 1976) for min over x of max over y, with one x.

It is the population loop with a finite set of y's, the cases. The meta-solver searches all of X for the points that do
best against every case, and the responder finds their worst cases. Where the worst case moves with x, no finite set is
enough, so the best x's also descend with their worst cases in tow.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...analysis.structure import Structure
from ...context import Context
from ...games.placed import PlacedGame
from ...oracles.players import WorstCost
from ...responses.local import has_projected_gradients
from ...responses.local.base import iterate
from ...responses.minima import APART, Minima, distances
from ...responses.policy import Effort
from ...results.strategy import pure
from ..base import SEARCHES, Step, Warm
from ..worst_cases.bundle import ProximalBundle
from ..worst_cases.design import MOST_SHOWN, SAME, SEARCH_SHARE, Design, design_audit, followed, offered, searched
from .loop import MetaSolution, Population, PopulationMethod, Replies, Turnover
from .mixed import Mixed


@dataclass(frozen=True)
class _Settings:
    """The method's knobs."""

    first_cases: int = 4
    most_cases: int = 400
    candidates: int = 3  # x's from the finite problem whose worst cases are found, in a round
    rival_steps: int = 20  # of the bundle method, for the best of those
    most_searched: int = 96  # cases times the size of x, in a search with gradients
    most_stationary_rounds: int = 5  # after which the best x stands, even if the cases do not cover X


SETTINGS = _Settings()
LIGHT = Effort(chains=8, steps=16, budget_share=SEARCH_SHARE, most_points=12)


@dataclass(frozen=True)
class ExchangeState:
    """The best x. The population has the x to try in the next round, and the cases."""

    x: Tensor
    population: Population
    stationary_rounds: int = 0  # in a row, that have found no better x
    has_bounds: bool = True

    @property
    def cases(self) -> Tensor:
        """The newest first."""
        return self.population.members[1].flip(0)


@dataclass(frozen=True, kw_only=True)
class _Candidates(MetaSolution):
    """The best x after its descent, and the finite problem's minima, the least of which is a lower bound."""

    best: Design
    minima: Minima
    worst_before: float
    is_stationary: bool


@dataclass(frozen=True)
class Exchange(PopulationMethod):
    """What `minimax` runs on a payoff that is not convex-concave."""

    name = "exchange"
    State = ExchangeState
    needs = SEARCHES
    most_rounds = 500

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        return Mixed().unfit(game, structure)

    def init(self, context: Context, warm: Warm | None) -> ExchangeState:
        X, Y = context.game.spaces
        hints = warm.profile[0].points if warm else X.spread_points(1, context.generator)
        cases = Y.spread_points(SETTINGS.first_cases, context.generator)
        cases = torch.cat([warm.profile[1].points, cases]) if warm else cases
        return ExchangeState(hints[0], Population.of([hints, cases.flip(0)]), has_bounds=bool(warm))

    def turnover(self, context: Context, state: ExchangeState) -> Turnover:
        return Turnover(capacities=(1, SETTINGS.most_cases))

    def step(self, context: Context, state: ExchangeState) -> tuple[ExchangeState, Step]:
        if state.has_bounds:
            return super().step(context, state)
        state, best = _searched_at_best(context, state, LIGHT)  # a whole round takes thousands of calls
        least = context.search.audit(WorstCost(context.players[0], state.cases), best.x[None], LIGHT, context.eps).least
        return replace(state, has_bounds=True), offered(context, best, least, audited=False)

    def meta_solve(self, context: Context, state: ExchangeState) -> tuple[ExchangeState, _Candidates]:
        state, best = _searched_at_best(context, state, LIGHT)
        before, is_stationary = best.worst, False
        if _is_smooth(context, best):
            descent = iterate(ProximalBundle(context.search.bundle_steps), context, best)
            best, is_stationary = descent.design, descent.stationary
            state = _with_peaks(context, state, best)
        minima, profile = _solve_finite_problem(context, state, best), (pure(best.x), pure(best.cases[0]))
        return state, _Candidates(profile, best=best, minima=minima, worst_before=before, is_stationary=is_stationary)

    def find_replies(
        self, context: Context, state: ExchangeState, solution: _Candidates
    ) -> tuple[ExchangeState, Replies]:
        eps, best, least = context.eps, solution.best, solution.minima.least
        if least < best.worst - eps / 2:
            state, rival = _best_rival(context, state, solution.minima, best)
            best = min(best, rival, key=lambda design: design.worst)
        has_stayed = solution.is_stationary and best.worst > solution.worst_before - eps / 4
        rounds = state.stationary_rounds + 1 if has_stayed else 0
        passed = least >= best.worst - eps / 2 or (rounds >= SETTINGS.most_stationary_rounds and not context.verify)
        if passed:
            audited = searched(context, best, design_audit(context))
            least, passed = best.worst - eps / 2, audited.worst <= best.worst + eps / 4
            state, best, rounds = _with_peaks(context, state, audited), audited, rounds if passed else 0
        replies = Replies([solution.minima.points[:1], best.cases[:0]], offered(context, best, least, passed))
        return replace(state, x=best.x, stationary_rounds=rounds), replies

    def with_replies(self, context: Context, state: ExchangeState, replies: Sequence[Tensor]) -> ExchangeState:
        members = [replies[0][None], torch.cat([state.population.members[1], replies[1][None]])]
        return replace(state, population=Population.of(members), stationary_rounds=0)

    def closing_evaluations(self, context: Context, state: ExchangeState) -> float:
        return context.search.points(design_audit(context), context.game.spaces[1])

    def last_steps(self, context: Context, state: ExchangeState | None, last: Step) -> Iterator[Step]:
        """Audit the worst case, and solve the finite problem lightly with what that finds."""
        if state:
            state, best = _searched_at_best(context, state, design_audit(context))
            model = WorstCost(context.players[0], state.cases[:MOST_SHOWN])
            starts = torch.cat([best.x[None], state.population.members[0]])
            yield offered(context, best, context.search.audit(model, starts, LIGHT, context.eps).least, audited=False)


def _is_smooth(context: Context, design: Design) -> bool:
    player = context.players[0]
    return has_projected_gradients(player.cost(design.cases[0])) and player.space.dimension > 0


def _searched_at_best(context: Context, state: ExchangeState, effort: Effort) -> tuple[ExchangeState, Design]:
    best = searched(context, followed(context, state.x, state.cases), effort)
    return _with_peaks(context, state, best), best


def _solve_finite_problem(context: Context, state: ExchangeState, best: Design) -> Minima:
    """Minimise over x the worst of the cases, which gives a lower bound. It is audited if it would end the run."""
    player, eps, most = context.players[0], context.eps, SETTINGS.most_cases
    if _is_smooth(context, best) and not context.verify:
        most = max(SETTINGS.most_searched // player.space.size, 8)
    model = WorstCost(player, torch.cat([best.cases[: most // 2], state.cases[:most]]).unique(dim=0))
    minima = context.search.audit(model, torch.cat([best.x[None], state.population.members[0]]), LIGHT, eps)
    if minima.least < best.worst - eps / 2:
        return minima
    return context.search.audit(model, context.with_counterexample(0, minima.points[:4]), design_audit(context), eps)


def _best_rival(context: Context, state: ExchangeState, minima: Minima, best: Design) -> tuple[ExchangeState, Design]:
    """Find the best of the finite problem's x's by its true worst case. The worst cases of all of them are kept."""
    rivals = []
    for point in minima.distinct(context.game.spaces[0], APART / 2).points[: SETTINGS.candidates]:
        rivals.append(followed(context, point, state.cases))
        state = _with_peaks(context, state, rivals[-1])
    rival = min(rivals, key=lambda design: design.worst)
    if _is_smooth(context, best):
        rival = iterate(ProximalBundle(SETTINGS.rival_steps, target=best.worst), context, rival).design
    if rival.worst < best.worst:
        rival = searched(context, rival, LIGHT)
    return _with_peaks(context, state, rival), rival


def _with_peaks(context: Context, state: ExchangeState, design: Design) -> ExchangeState:
    """Add a design's two highest peaks to the cases, in place of any that are the same."""
    peaks, population = design.peaks(context, APART / 2).points[:2], state.population
    is_apart = distances(context.game.spaces[1], population.members[1], peaks).amin(-1) >= SAME
    return replace(state, population=population.restricted(1, is_apart).extended(context.oracle, 1, peaks.flip(0)))
