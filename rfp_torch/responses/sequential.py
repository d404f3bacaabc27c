"""The search policy where evaluations are scarce or large: a few chains, each stopped as soon as it is hopeless.

The oracle remembers every pair, so a point pays only for the opponent's points that it has not met.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.functions.batched import Probe
from samplers.geometry.convex_set import ConvexSet

from ..oracles.players import Cost
from .local import economical_solver, has_projected_gradients, suits_auto_pgd
from .minima import Minima
from .multistart import LEAST_PERTURBED, PERTURBATION_EVALUATIONS, Restart, multistart, perturbation
from .policy import DoubleOracleSizes, Effort, SearchPolicy
from .starts import farthest


@dataclass(frozen=True)
class _Settings:
    """The search's knobs."""

    tolerance: float = 0.05  # of eps, that a step must promise
    steps: int = 12  # of a descent in a search; the spectral step seldom needs more
    round_steps: int = 3  # in a round of the double oracle, whose next round goes on from there
    starts: int = 12  # for each dimension, in a search
    perturbations: int = 12  # in a row that gain nothing, after which a search in many dimensions ends
    # A chain goes on while so many times its next step's promise would take the lead.
    known_optimism: float = 8.0
    fresh_optimism: float = 4.0
    round_optimism: float = 3.0
    # About the points that a fresh start takes before it is stopped: with gradients, and for each dimension without.
    start_points: int = 4
    blind_start_points: int = 36


SETTINGS = _Settings()


@dataclass(frozen=True)
class SequentialSearch(SearchPolicy):
    """Hundreds of evaluations in all. It looks for no jumps, and finds less than there is, so it accepts less."""

    probe, bundle_steps = Probe.QUICK, 20
    double_oracle = DoubleOracleSizes(
        opens=False,
        first_points=3,
        most_added=2,
        least_gain=1 / 3,
        patience=2,
        accepted_gap=0.75,
        refuting_gap=0.75,
        most_rounds=300,
    )

    def minima(self, cost: Cost, known: Tensor, effort: Effort, eps: float, enough: float = -math.inf) -> Minima:
        dimension, tolerance = cost.space.dimension, SETTINGS.tolerance * eps
        affordable = effort.budget_share * cost.oracle.budget.evaluations_left / len(cost.opponents)
        points = max(min(affordable, effort.most_points), 0)
        solver = economical_solver(
            cost, int(min(SETTINGS.steps, points / SETTINGS.start_points)), tolerance, SETTINGS.known_optimism
        )
        minima = multistart(cost, [Restart(lambda _: known, solver)])
        if not dimension:
            return minima
        if _is_perturbed(cost):
            count = max(int(min(points / PERTURBATION_EVALUATIONS, SETTINGS.perturbations)), 1)
            restart = perturbation(cost, int(min(PERTURBATION_EVALUATIONS, points)))
            return multistart(cost, [restart] * count, minima, enough=minima.least - eps)
        each = SETTINGS.start_points if has_projected_gradients(cost) else SETTINGS.blind_start_points * dimension
        count = int(max(min(SETTINGS.starts * dimension + 2, points / each), 1))

        def with_fresh(found: Minima) -> Tensor:
            return torch.cat([found.points, farthest(cost, count, found.points)])

        return multistart(
            cost,
            [Restart(with_fresh, economical_solver(cost, SETTINGS.steps, tolerance, SETTINGS.fresh_optimism))],
            minima,
        )

    def explore(self, cost: Cost, support: Tensor, earlier: Tensor, effort: Effort, eps: float) -> Minima:
        """The chains of earlier rounds go on, with one fresh start."""
        known = torch.cat([support, earlier]).unique(dim=0)
        if _is_perturbed(cost):
            minima = Minima(known, cost(known)).distinct(cost.space)
            points = min(PERTURBATION_EVALUATIONS, cost.oracle.budget.evaluations_left - 2) / len(cost.opponents)
            return multistart(cost, [perturbation(cost, max(int(points), 4))], minima)
        starts = torch.cat([known, farthest(cost, 1, known)]) if cost.space.dimension else known
        solver = economical_solver(cost, SETTINGS.round_steps, SETTINGS.tolerance * eps, SETTINGS.round_optimism)
        return multistart(cost, [Restart(lambda _: starts, solver)])

    def points(self, effort: Effort, space: ConvexSet) -> float:
        return _search_points(space)

    def coverage(self, cost: Cost, evaluations: float) -> float:
        needed = len(cost.opponents) * _search_points(cost.space)
        return min(max(evaluations, 0) / needed, 1.0) if needed else 1.0

    def at_jumps(self, cost: Cost, minima: Minima, eps: float) -> Minima:
        return minima[:0]


def _search_points(space: ConvexSet) -> int:
    """That a proper search takes: a multistart in few dimensions, and one run of Auto-PGD in many."""
    return min(SETTINGS.starts * SETTINGS.start_points * space.dimension, PERTURBATION_EVALUATIONS)


def _is_perturbed(cost: Cost) -> bool:
    return cost.space.dimension >= LEAST_PERTURBED and suits_auto_pgd(cost)
