"""The search policy where evaluations are cheap: large batches of tempered chains, their offspring, and descent."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.functions.batched import Probe
from samplers.geometry.convex_set import ConvexSet

from ..oracles.players import Cost
from .jumps import at_jumps
from .local import has_projected_gradients, robust_solver, suits_auto_pgd
from .local.auto_pgd import AutoPGD
from .local.base import Objective, Progress, descend
from .minima import APART, DISTINCT, Minima, distances
from .multistart import PERTURBATION_EVALUATIONS, Restart, multistart, perturbation
from .policy import DoubleOracleSizes, Effort, SearchPolicy
from .sketches import sketched
from .starts import annealed, offspring, screened, tempered, toward_boundary

MOST_ROUNDED = 48  # dimensions, past which chains take too long to round, and starts are not tempered
MOST_BRED = 256  # dimensions, past which Auto-PGD is the whole search against an opponent too
LEAST_TRUSTED = 8  # dimensions; in fewer, offspring are cheap, and may still hit a narrow pit beside the only basin
SETTLED = 0.01  # of eps: a chain with less to gain stops
PERTURBED_CHAINS = 8
COARSE_STEPS = 12  # that every start gets
COARSE_RADIUS = 0.2  # of the set's width
FINE_RADIUS = 0.02  # for those that go on
FINALISTS = 6  # one in so many does
POLISHED = 3  # of the best minima
POLISHING_STEPS = 32
POLISHING_RADII = (3e-3, 1e-3, 1e-4, 1e-5, 1e-6)
FINE_EPS = 3e-4  # of the spread of the costs; descent alone is not trusted with less
MOST_ANNEALED = 16  # dimensions, past which annealing costs more than that is worth


@dataclass(frozen=True)
class PopulationSearch(SearchPolicy):
    """Hundreds of points in each call, and tens of thousands in a search."""

    probe, bundle_steps = Probe.FULL, 60
    double_oracle = DoubleOracleSizes(
        opens=True,
        first_points=8,
        most_added=24,
        least_gain=0,
        patience=6,
        accepted_gap=1,
        refuting_gap=math.inf,
        most_rounds=1000,
    )

    def minima(self, cost: Cost, known: Tensor, effort: Effort, eps: float, enough: float = -math.inf) -> Minima:
        by_auto_pgd = _is_too_wide(cost)
        restarts = _by_auto_pgd(cost, known, effort) if by_auto_pgd else _by_chains(cost, known, effort, eps)
        with cost.oracle.estimating(eps):
            minima = multistart(cost, restarts, enough=enough)
        minima = Minima(minima.points, cost(minima.points)).ordered()
        if by_auto_pgd:
            return minima
        if effort.thorough and minima.least >= enough and cost.player.can_anneal and _needs_annealing(cost, eps):
            return minima.joined(annealed(cost, eps), cost.space)
        return minima

    def explore(self, cost: Cost, support: Tensor, earlier: Tensor, effort: Effort, eps: float) -> Minima:
        """In few dimensions, fresh chains find the basins again."""
        known = torch.cat([support, earlier]) if cost.space.dimension >= LEAST_TRUSTED else support
        return self.minima(cost, known, effort, eps)

    def points(self, effort: Effort, space: ConvexSet) -> float:
        starts = 2 * effort.chains + effort.generations * effort.offspring
        return starts * (COARSE_STEPS + effort.steps / FINALISTS) if space.dimension else 0

    def at_jumps(self, cost: Cost, minima: Minima, eps: float) -> Minima:
        return at_jumps(cost, minima, eps)


def _is_too_wide(cost: Cost) -> bool:
    """Against an opponent, basins are level by design and many must be found. A sole player needs only the deepest."""
    most = MOST_BRED if cost.oracle.game.sole_player is None else MOST_ROUNDED
    return cost.space.dimension > most and suits_auto_pgd(cost)


def _by_chains(cost: Cost, known: Tensor, effort: Effort, eps: float) -> Iterator[Restart]:
    sketch = sketched(cost)

    def fresh(_: Minima) -> Tensor:
        is_rounded = cost.space.dimension <= MOST_ROUNDED or not has_projected_gradients(cost)
        chains = tempered(sketch, effort.chains, eps) if is_rounded else toward_boundary(cost, effort.chains, 10)
        # Some starts skip the tempering: it favours wide basins, and the deepest may be narrow.
        return _finalists(cost, sketch, torch.cat([chains, screened(sketch, effort.chains // 2)]), eps)

    def bred(minima: Minima) -> Tensor:
        starts = offspring(cost, minima.points[: 2 * len(known) + 8], effort.offspring)
        return _finalists(cost, sketch, starts, eps, minima.points)

    def has_several_basins(minima: Minima) -> bool:
        """Parents from one basin only breed points in it."""
        return cost.space.dimension < LEAST_TRUSTED or len(minima.distinct(cost.space, APART)) > 1

    fine = robust_solver(
        cost, effort.steps, FINE_RADIUS, SETTLED * eps, hopeless=float(cost(known).quantile(0.25)) + eps
    )
    yield Restart(lambda minima: torch.cat([known, fresh(minima)]) if effort.chains else known, fine)
    yield from [Restart(bred, fine, has_several_basins)] * (effort.generations if effort.offspring else 0)
    if effort.thorough and has_projected_gradients(cost):
        yield Restart(lambda minima: minima.points[:POLISHED], _Polish(eps / 100))


def _by_auto_pgd(cost: Cost, known: Tensor, effort: Effort) -> Iterator[Restart]:
    yield Restart(lambda _: known, AutoPGD(2 * effort.steps, radius=0.1))
    if effort.chains:
        count = 1 + max(effort.chains // 32, 1) if effort.thorough else 1
        yield from [perturbation(cost, 32 * min(effort.chains, PERTURBED_CHAINS))] * count
    yield Restart(lambda minima: minima.points[:1], AutoPGD(PERTURBATION_EVALUATIONS, radius=0.05))


def _finalists(cost: Cost, sketch: Cost, starts: Tensor, eps: float, known: Tensor | None = None) -> Tensor:
    """The best after a coarse descent, with those last that have only come back to a `known` minimum."""
    coarse = descend(robust_solver(cost, COARSE_STEPS, COARSE_RADIUS, SETTLED * eps), sketch, starts)
    coarse = coarse if sketch is cost else Minima(coarse.points, cost(coarse.points))
    points = coarse.distinct(cost.space, APART / 2).points
    if known is not None:
        returned = distances(cost.space, points, known).amin(-1) < 3 * DISTINCT
        points = torch.cat([points[~returned], points[returned]])
    return points[: len(starts) // FINALISTS + 2]


def _needs_annealing(cost: Cost, eps: float) -> bool:
    space = cost.space
    if not space.dimension or not has_projected_gradients(cost):
        return space.dimension > 0
    return space.dimension <= MOST_ANNEALED and eps <= FINE_EPS * float(
        cost(space.spread_points(16, cost.generator)).std()
    )


@dataclass(frozen=True)
class _Polish:
    """Descent stalls at kinks and in corners, so it is run again in ever shorter moves while that gains `tolerance`."""

    tolerance: float
    steps = len(POLISHING_RADII)

    def init(self, objective: Objective, points: Tensor) -> Progress:
        return Progress(best=points, least=objective(points))

    def step(self, objective: Objective, state: Progress, iteration: int) -> Progress:
        found = descend(
            robust_solver(objective, POLISHING_STEPS, POLISHING_RADII[iteration], self.tolerance), objective, state.best
        )
        return Progress(
            best=found.points, least=found.values, done=bool((state.least - found.values).max() < self.tolerance)
        )
