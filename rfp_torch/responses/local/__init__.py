"""Local solvers, one a file, and the choice among them. Each moves many chains at once."""

import math

from .base import LocalSolver, Objective
from .evolution import EvolutionStrategy
from .momentum import FIRST_RADIUS, MomentumDescent
from .spectral import SpectralProjectedGradient

EVOLUTION_STEPS = 3  # that stand for one gradient step, for each two dimensions


def has_projected_gradients(objective: Objective) -> bool:
    return objective.differentiable and objective.space.can("project")


def suits_auto_pgd(objective: Objective) -> bool:
    return has_projected_gradients(objective) and objective.space.can("minimize_linear")


def evaluations_per_step(objective: Objective) -> int:
    """Return the evaluations that `robust_solver` takes for one step of a chain."""
    return 1 if has_projected_gradients(objective) else EVOLUTION_STEPS * max(1, objective.space.dimension // 2)


def robust_solver(
    objective: Objective,
    steps: int,
    radius: float = FIRST_RADIUS,
    tolerance: float = 0.0,
    hopeless: float = math.inf,
    most_evaluations: float = math.inf,
) -> LocalSolver:
    """Choose a solver whose moves follow a schedule, which carries it over kinks.

    The first moves cross `radius` of the set's width.
    """
    evaluations = int(max(min(steps * evaluations_per_step(objective), most_evaluations), 1))
    if has_projected_gradients(objective):
        return MomentumDescent(evaluations, radius, tolerance, hopeless)
    return EvolutionStrategy(evaluations, radius)


def economical_solver(objective: Objective, steps: int, tolerance: float, optimism: float = math.inf) -> LocalSolver:
    """It stops each chain as soon as that has little to gain, where there are gradients to tell."""
    if has_projected_gradients(objective):
        return SpectralProjectedGradient(steps, tolerance, optimism)
    return robust_solver(objective, steps)
