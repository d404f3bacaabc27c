"""How the training of networks spends its budget: the rounds of a cycle, the recipe of each, and its allowance.

The recipes share the budget by successive halving (Jamieson and Talwalkar, 2016).
"""

import math
import time
from dataclasses import dataclass

from torch import Tensor

from ...certificates.exploitability import Mixture
from ...context import Context
from ...oracles.stochastic import StochasticOracle
from ...responses.learning import Allowance
from . import loop
from .recipes import Recipe


@dataclass(frozen=True)
class _Settings:
    """The method's knobs. A cycle is a first audit, a tournament, two longer runs, the longest, and a last audit."""

    cycle_steps: int = 24_000  # calls with gradients in the first cycle; each later one is `growth` times as long
    growth: int = 4
    steps_for_a_recipe: int = 1000  # in the whole cycle, without which there is no room for one more
    audit_share: float = 0.02  # of a cycle, for its first round
    tournament_share: float = 0.22
    semifinal_share: float = 0.24
    last_audit_share: float = 0.12  # the final run has the rest
    audit_within_round: tuple[float, float, float] = (0.35, 0.2, 0.1)  # in the tournament, the semifinal and the final
    least_audit_steps: int = 60  # which its tables take, however little is trained
    least_confirming_steps: int = 300  # of the audit that must agree before a run converges
    rate_decay: float = 0.6  # from each cycle to the next
    clear_lead: float = 0.1  # of the first gap, or else two standard errors
    stalled_errors: float = 30.0  # that a gap must exceed, for a short audit to show a stall
    closing_share: float = 0.6  # of the last audit, that goes to the winners alone
    kept_replies: int = 6
    most_snapshots: int = 8  # of a mixture, that are tried as replies
    steps_for_a_snapshot: int = 40  # of an audit
    most_members: int = 128  # of a history, or of the table for `respond`
    table_draws: int = 16  # of that table
    measuring_steps: int = 256  # in a round with `respond`
    spare_time: float = 0.025  # of the budget, since a round that the deadline cuts is lost


SETTINGS = _Settings()
# In the order in which a small budget takes them. Short runs flatter low rates, so only the first two are favoured.
RECIPES: tuple[Recipe, ...] = (
    Recipe(4e-3, is_favoured=True),
    Recipe(1e-2, is_favoured=True),
    Recipe(3e-2, is_fictitious=True),
    Recipe(1e-3),
    Recipe(1.5e-2, pull=0.3),
)
ONE_MODEL_RECIPES = (Recipe(3e-3), Recipe(1e-3), Recipe(1e-2), Recipe(3e-4))


@dataclass(frozen=True)
class LearningState:
    """Each player's best strategy and its best reply to the other's, the recipes, and the place in the cycle."""

    population: loop.Population
    best: tuple[Mixture, ...]
    replies: tuple[Tensor, ...]
    recipes: tuple[Recipe, ...] = ()
    rates: tuple[float, ...] = (0.0, 0.0)  # of each player's replies
    draws: int = 0  # held out, that have been used
    place: int = 0  # the round within the cycle
    last_recipe: int = 0
    cycle_steps: float = SETTINGS.cycle_steps  # infinite if the cycle is to take all of the budget
    gap: float = math.inf  # as last measured
    standard_error: float = 0.0
    doubts: tuple[str, ...] = ()  # why the last audit may have missed a gain
    first_gap: float = 0.0  # of this cycle
    excess: Tensor | None = None  # of each constraint that y prices


def trained_oracle(context: Context) -> StochasticOracle:
    assert isinstance(context.oracle, StochasticOracle)
    return context.oracle


def round_shares(recipes: int) -> list[float]:
    """List each round's share of a cycle."""
    semifinals = [SETTINGS.semifinal_share / 2] * 2 if recipes > 2 else []
    tournament = [SETTINGS.tournament_share / len(RECIPES)] * recipes if recipes > 1 else []
    shares = [SETTINGS.audit_share, *tournament, *semifinals, SETTINGS.last_audit_share]
    return [*shares[:-1], 1 - sum(shares), shares[-1]]


def next_turn(state: LearningState) -> tuple[int, float] | None:
    """Choose the recipe that runs in this round, and its audit's share. The first round and the last only audit."""
    count, rounds = len(state.recipes), len(round_shares(len(state.recipes)))
    if state.place in (0, rounds - 1):
        return None
    if state.place <= count and count > 1:
        return state.place - 1, SETTINGS.audit_within_round[0]
    lead = max(SETTINGS.clear_lead * state.first_gap, 2 * state.standard_error)
    favoured = _favoured(state)
    gaps = [
        each.gap + (0 if at in favoured or not math.isfinite(lead) else lead) for at, each in enumerate(state.recipes)
    ]
    ranking = sorted(range(count), key=gaps.__getitem__)
    if state.place == rounds - 2:
        return ranking[0], SETTINGS.audit_within_round[2]
    # The first semifinal is the runner-up's, if it has a chance. The second goes to the best of the others.
    leader, second = ranking[:2]
    is_open = state.recipes[second].gap - state.recipes[leader].gap < lead and (
        second in favoured or leader not in favoured
    )
    others = (at for at in ranking if at != state.last_recipe)
    index = ranking[0] if not is_open else ranking[1] if state.place == count + 1 else next(others)
    return index, SETTINGS.audit_within_round[1]


def _favoured(state: LearningState) -> list[int]:
    """List the recipes that go on unless another is clearly better. Fictitious play takes over from a stall."""
    usual = [at for at, recipe in enumerate(state.recipes) if recipe.is_favoured]
    stalled = max((1 - SETTINGS.clear_lead) * state.first_gap, SETTINGS.stalled_errors * state.standard_error)
    if all(state.recipes[at].gap >= stalled for at in usual):
        return [at for at, recipe in enumerate(state.recipes) if recipe.is_fictitious]
    return usual


def finalists(state: LearningState) -> list[list[Mixture]]:
    """The last audit has the strongest replies, so the longest run's strategies meet the best ones again in it."""
    leading = [state.recipes[state.last_recipe]] if state.place else []
    return [
        [each.proposed[player] for each in leading if each.proposed and not each.proposed[player].rows.equal(best.rows)]
        for player, best in enumerate(state.best)
    ]


def round_allowance(context: Context, cycle_steps: float, share: float, shares_left: float) -> Allowance:
    """Give a round its `share` of a cycle, and no more than its part of what is left of the budgets."""
    budget, part, seconds = context.budget, share / shares_left, math.inf
    limits = budget.limits
    if limits.seconds < math.inf:
        seconds = (
            -context.oracle.ranks.max(time.perf_counter() - limits.deadline) - SETTINGS.spare_time * limits.seconds
        )
    steps = (1 - 2 * SETTINGS.spare_time) * part * budget.evaluations_left
    return Allowance(max(min(cycle_steps * share, steps), 1), max(part * seconds, 1e-6))


def timed_steps(context: Context) -> float:
    """Estimate the steps that this rank has time for, at the pace so far."""
    return (context.budget.limits.deadline - time.perf_counter()) / trained_oracle(context).step_seconds


def affordable_steps(context: Context) -> float:
    """Estimate the steps that the budgets leave, alike on all ranks."""
    budget = context.budget
    if budget.limits.seconds == math.inf:
        return budget.evaluations_left
    return min(budget.evaluations_left, -context.oracle.ranks.max(-timed_steps(context)))
