"""Test the convexity that proved and statistical bounds assume, where the payoff's graph does not show it.

A cost is screened before any work. Before a bound is claimed, it is challenged: spot checks look for a chord or a
tangent plane that fails, and a multistart search from far starts looks for a cost below the bound. The three
subclasses differ in how many evaluations the spot checks may take.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.core.clock import seconds_left
from samplers.core.tensors import normal, uniform
from samplers.densities.convexity import MARGIN, chord_counterexample, probe_convexity, segment_counterexample
from samplers.densities.gradient_check import MOST_WAYS, check_gradients
from samplers.functions.batched import Batched

from ..oracles.players import Cost
from .jumps import exact_points
from .local import evaluations_per_step, robust_solver, suits_auto_pgd
from .local.base import inward
from .minima import Minima
from .multistart import Restart, multistart
from .noise import measure_noise
from .starts import farthest
from .tangents import Planes, lie_below, scales_for
from .violations import refuse

BESIDE = 0.01  # of the way to a random point, where autograd is checked: the answer itself may be on a kink
DIFFERENCE = 0.01  # of the way to a far point, over which the Hessian's product is taken
RAY_POINTS = 12


@dataclass(frozen=True, kw_only=True)
class ConvexityTest:
    """The sizes of a test. Its methods raise `NotConvexConcave` when three points show that a cost is not convex."""

    opponents: int = 1  # against which each player's cost is screened
    spot_evaluations: int  # that both players' spot checks take, roughly
    search_share: float = 0.03  # of the budget, or else of the run's evaluations, for each player's multistart
    spare_share: float = 0.12  # of the budget, that it takes where so much is left
    least_searched: int = 32  # evaluations of that search, where no budget is in the way
    least_looped: int = 256  # the same at most, where each evaluation takes a call of its own
    wanted_starts: int = 48
    most_starts: int = 256
    descent_steps: int = 24
    calls: int  # of the payoff, that the whole challenge takes if its batches are fast

    def screen(self, cost: Cost) -> None:
        raise NotImplementedError

    def _spot_check(self, cost: Cost, start: Tensor, bound: float) -> Minima:
        """Test chords or planes about the player's point, and return other points with their costs."""
        raise NotImplementedError

    def challenge(self, cost: Cost, point: Tensor, bound: float, searches: bool = True) -> bool:
        """Say whether a lower bound on the cost stands, which was derived at the player's `point`.

        Where the graph shows the cost convex, only the gradients are in doubt, and no far search is needed.
        """
        if not cost.space.dimension:
            return True
        start = inward(cost, point[None])
        seen = self._spot_check(cost, start, bound).ordered()
        return _stands(cost, start, seen, bound) and (
            not searches or _stands(cost, start, self._search(cost, start, seen), bound)
        )

    def _search(self, cost: Cost, start: Tensor, seen: Minima) -> Minima:
        """Descend from the lowest points seen, and from corners of the set, where a network's units saturate."""
        allowed, per_step = self._allowance(cost), evaluations_per_step(cost) * len(cost.opponents)
        # A start that lands in a deeper basin often beats the bound at once, so many starts come before long descents.
        steps = int(min(max(allowed / per_step / self.wanted_starts, 2), self.descent_steps))
        count = int(min(max(allowed / len(cost.opponents) / min(steps * per_step, 16 * steps), 1), self.most_starts))
        lowest = seen[seen.values.isfinite()].points[: count // 16]
        corners = _corners(cost, count - len(lowest))
        aimed = _along_active_subspace(cost, start, corners, count // 16) if suits_auto_pgd(cost) else corners[:0]
        starts = torch.cat([inward(cost, lowest), aimed, corners])[:count]
        solver = robust_solver(cost, steps, most_evaluations=allowed / len(cost.opponents) / count)
        return multistart(cost, [Restart(lambda _: starts, solver)])

    def _allowance(self, cost: Cost) -> float:
        """Decide how many evaluations one player's search takes."""
        budget, adapter = cost.oracle.budget, cost.oracle.adapter
        is_looped = adapter is not None and adapter.batching.startswith("loop")
        least = min(self.least_searched, self.least_looped) if is_looped else self.least_searched
        allowed = max(self.search_share * cost.oracle.evaluations, least)
        if (affordable := budget.limits.affordable(budget.cost)) < math.inf:
            allowed = min(self.spare_share * affordable, budget.evaluations_left / 3)
        return min(allowed, seconds_left() / budget.cost.per_row / 8) if is_looped and budget.cost.per_row else allowed


@dataclass(frozen=True, kw_only=True)
class InBatches(ConvexityTest):
    """Where evaluations are cheap: hundreds of chords, the flattest direction of the Hessian, corners and ties."""

    opponents: int = 2
    spot_evaluations: int = 2000
    least_searched: int = 6144
    calls: int = 120
    witnesses: int = 192
    corners: int = 256

    def screen(self, cost: Cost) -> None:
        refuse(cost, probe_convexity(cost, cost.space, cost.generator))

    def _spot_check(self, cost: Cost, start: Tensor, bound: float) -> Minima:
        check_gradients_near(cost, start[0])
        refuse(cost, probe_convexity(cost, cost.space, cost.generator, around=start[0]))
        points = _witnesses(cost, self.witnesses)
        cost.oracle.function.check_rows(*cost.player.ordered(torch.cat([start, points]), cost.opponents[:1]))
        exact = exact_points(cost, start)
        at_exact = Minima(exact, cost.attempt(exact) if len(exact) else exact[:, 0])
        points = torch.cat([points, _corners(cost, self.corners)])
        return at_exact + _along_chords(cost, start, points)


@dataclass(frozen=True, kw_only=True)
class ByPlanes(ConvexityTest):
    """Where evaluations are scarce: a few points far apart, each held to the tangent planes at all the others."""

    spot_evaluations: int = 36
    calls: int = 60
    points: int = 8

    def screen(self, cost: Cost) -> None:
        if cost.space.dimension:
            self._spot_check(cost, cost.space.center[None], -math.inf)

    def _spot_check(self, cost: Cost, start: Tensor, bound: float) -> Minima:
        points = torch.cat([start, farthest(cost, self.points, start)])
        for end in range(2, len(points) + 1):  # one at a time, so that a violation is found in the fewest calls
            if cost.differentiable:
                lie_below(cost, Planes.at(cost, points[:end]).usable())
            else:
                a, b = points[end - 2 : end].split(1)
                refuse(cost, chord_counterexample(cost, a, b, points.new_full((1,), 0.5)))
        return Minima(points, cost(points))


@dataclass(frozen=True, kw_only=True)
class ByChords(ConvexityTest):
    """For a method whose own secants test convexity at every step: a few chords for each dimension, by values alone.

    With `sweeps`, nobody has said that the payoff is convex, so many more points across the set are tried.
    """

    spot_evaluations: int = 56
    calls: int = 200
    chords: int = 12
    chord_share: float = 0.02  # of the evaluations left, for each player
    sweeps: bool = False
    swept: int = 2000  # points; an eighth of that past `few_dimensions`, where they could not fill the set anyway
    sweep_share: float = 0.3
    few_dimensions: int = 20

    def screen(self, cost: Cost) -> None:
        if cost.space.dimension:
            measure_noise(cost)
            a, b = _witnesses(cost, 2 * _affordable(cost, self.chords, self.chord_share)).chunk(2)
            refuse(cost, chord_counterexample(cost, a, b, 0.25 + uniform(a, cost.generator, len(a)) / 2))

    def _spot_check(self, cost: Cost, start: Tensor, bound: float) -> Minima:
        count = _affordable(cost, 2 * (cost.space.dimension + self.chords), self.chord_share)
        seen = _along_chords(cost, start, _witnesses(cost, count))
        return seen + self._sweep(cost, start, bound) if self.sweeps else seen

    def _sweep(self, cost: Cost, start: Tensor, bound: float) -> Minima:
        most = self.swept if cost.oracle.game.dimension <= self.few_dimensions else self.swept // 8
        points = cost.space.spread_points(_affordable(cost, most, self.sweep_share), cost.generator)
        values = cost(points)
        # A well shows as a point that is far lower than its distance from the answer would have it.
        reach = ((points - start) / cost.space.typical_widths).norm(dim=-1).clamp_min(1e-300)
        suspects = points[((values - bound) / reach).argsort()[: max(len(points) // 40, 1)]]
        shares = start.new_tensor([0.3, 0.6, 0.85]).repeat_interleave(len(suspects))
        refuse(cost, chord_counterexample(cost, start.expand(len(shares), -1), suspects.repeat(3, 1), shares))
        return Minima(points, values)


def check_gradients_near(cost: Cost, point: Tensor, ways: int = MOST_WAYS) -> None:
    """Hold autograd to finite differences near the point. If it fails, the payoff goes on by its values alone."""
    player, function = cost.player, cost.oracle.function
    if isinstance(function, Batched):
        point = point.lerp(cost.space.spread_points(1, cost.generator)[0], BESIDE)
        other = cost.opponents[0].lerp(player.opponent_space.spread_points(1, cost.generator)[0], BESIDE)
        check_gradients(function, cost.oracle.game.spaces, player.ordered(point, other), ways, only=player.index)


def _stands(cost: Cost, start: Tensor, found: Minima, bound: float) -> bool:
    """Say whether no point beats the bound. The segment to one that does is searched for a counterexample."""
    best = found.ordered()[:1]
    if best.least >= bound - MARGIN * cost.noise(best.values):
        return True
    refuse(cost, segment_counterexample(cost, start[0], best.points[0], scales_for(cost)))
    return False


def _along_chords(cost: Cost, start: Tensor, ends: Tensor) -> Minima:
    """Test the chord from `start` to each end, at a random place near the start. Return all the points evaluated."""
    shares = 100 ** -uniform(ends, cost.generator, len(ends)) / 2
    points = torch.cat([start, ends, start.lerp(ends, shares[:, None])])
    first, at_ends, between = (values := cost(points)).split([1, len(ends), len(ends)])
    bulges = between - first.lerp(at_ends, shares)
    if bulges.max() > MARGIN * cost.noise(values):
        worst = bulges.argmax()[None]
        refuse(cost, chord_counterexample(cost, start, ends[worst], shares[worst]))
    return Minima(points, values)


def _witnesses(cost: Cost, count: int) -> Tensor:
    """Draw random points. Half of them are on the boundary, since a concave direction has its minimum there."""
    space = cost.space
    points = space.spread_points(count, cost.generator)
    rays = points[::2] - space.center
    lengths = space.ray_exit_step(space.center.expand_as(rays), rays, 6)[:, None].clamp_max(1e6)
    points[::2] = space.center + rays * lengths * 0.999
    return points


def _corners(cost: Cost, count: int) -> Tensor:
    """Draw points just inside random extreme points, which rays from the centre all but never reach."""
    space = cost.space
    if not space.can("minimize_linear"):
        return _witnesses(cost, 2 * count)[::2]
    cheap = count if space.can("project") else min(count, 16)  # otherwise each takes an LP
    slopes = normal(space.center, cost.generator, cheap, space.size) / space.typical_widths
    corners = space.minimize_linear(slopes).unique(dim=0).lerp(space.center, 1e-4)
    corners = corners[space.inside(corners)]
    return torch.cat([corners, _witnesses(cost, count - len(corners))]) if len(corners) < count else corners


def _along_active_subspace(cost: Cost, start: Tensor, far: Tensor, count: int) -> Tensor:
    """Find far points along so many directions, in which the cost departs most from its quadratic model.

    A unit that is flat near `start` may turn only in a small corner of the set, which random starts do not reach. Its
    weights still show in ∇c(z) − ∇c(start) − H (z − start) at the `far` points z. The leading singular vectors of those
    residuals span their active subspace (Constantine, 2015). H is applied by a difference of gradients. The ray to each
    point is tested on the way, where its second difference is least.
    """
    if not count:
        return far[:0]
    space, points = cost.space, torch.cat([start, start.lerp(far, DIFFERENCE), far])
    first, near, distant = cost.value_and_grad(points)[1].nan_to_num(0, 0, 0).split([1, len(far), len(far)])
    residuals = (distant - first - (near - first) / DIFFERENCE) * space.typical_widths
    directions = torch.linalg.svd(residuals, full_matrices=False).Vh[:count]
    directions = torch.cat([directions, -directions])
    straight = space.project(start + directions * space.typical_widths * space.size**0.5 / 2)
    ends = inward(cost, torch.cat([straight, space.minimize_linear(directions / space.typical_widths)]))
    grid = start.lerp(ends[:, None], torch.linspace(0, 1, RAY_POINTS).to(start)[:, None])
    values = cost(grid.flatten(0, 1)).reshape(len(ends), RAY_POINTS)
    ray, at = divmod(int(values.diff(n=2).argmin()), RAY_POINTS - 2)
    refuse(cost, chord_counterexample(cost, grid[ray, at][None], grid[ray, at + 2][None], start.new_tensor([0.5])))
    return ends


def _affordable(cost: Cost, count: int, share: float) -> int:
    left = cost.oracle.budget.guard.limit - cost.oracle.budget.used
    return int(max(min(count, share * left / len(cost.opponents)), 4))
