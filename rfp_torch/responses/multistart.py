"""The one multistart: a search is a list of restarts, each of which says where to start and how to descend."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from torch import Tensor

from ..oracles.players import Cost
from .local.auto_pgd import AutoPGD
from .local.base import LocalSolver, descend
from .minima import Minima
from .starts import perturbed

LEAST_PERTURBED = 12  # dimensions, from which perturbing the best point beats starting afresh
PERTURBATION_EVALUATIONS = 100  # Auto-PGD's usual run
SCOUTING_SHARE = 0.6  # of a perturbation's evaluations, which go to short runs
SCOUT_EVALUATIONS = 8  # enough to tell a good basin from a poor one
FINAL_RADIUS = 0.5  # of the long run that follows


@dataclass(frozen=True)
class Restart:
    """`starts` makes points from the minima found so far, best first."""

    starts: Callable[[Minima], Tensor]
    solver: LocalSolver
    is_needed: Callable[[Minima], bool] = lambda _: True


def multistart(
    cost: Cost, restarts: Iterable[Restart], minima: Minima | None = None, enough: float = -math.inf
) -> Minima:
    """The distinct minima, with those given. It returns early on finding a cost below `enough`."""
    minima = minima or Minima(cost.space.center[None][:0], cost.space.center[:0])
    for restart in restarts:
        if minima and minima.least < enough:
            break
        if restart.is_needed(minima):
            minima = minima.joined(descend(restart.solver, cost, restart.starts(minima)), cost.space)
    return minima


def perturbation(cost: Cost, evaluations: int) -> Restart:
    """Iterated local search: short runs from perturbations of the best point, and a long one from the best of them."""
    count = max(int(SCOUTING_SHARE * evaluations / SCOUT_EVALUATIONS), 1)
    scout = AutoPGD(min(SCOUT_EVALUATIONS, max(evaluations // 2, 1)))

    def best_scout(minima: Minima) -> Tensor:
        return descend(scout, cost, perturbed(cost, minima.points[0], count)).ordered().points[:1]

    return Restart(best_scout, AutoPGD(max(evaluations - count * SCOUT_EVALUATIONS, 2), FINAL_RADIUS))
