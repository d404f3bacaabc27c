"""The search policy of a method whose own planes test convexity at every step, and which is chosen to save calls."""

from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.core.tensors import uniform
from samplers.densities.convexity import MARGIN, chord_counterexample, segment_counterexample

from ..oracles.players import Cost
from .challenge import witnesses
from .noise import measure_noise
from .sequential import SequentialSearch
from .violations import refuse

CHORDS = 12
SHARE = 0.02  # of the evaluations left, that one player's test may take
LEAST_WITNESSES = 4
SWEPT = 2000  # points, where convexity is in doubt; an eighth of that where they could not fill the set anyway
FEW_DIMENSIONS = 20
SWEEP_SHARE = 0.3


@dataclass(frozen=True)
class SecantChecks(SequentialSearch):
    """A few chords before the work, and a few points for each dimension after it. It never comes back to a pair."""

    remembers = False
    is_wary: bool = False  # nobody has said that the payoff is convex, so much of the budget goes to doubting it

    def test_convexity(self, cost: Cost) -> None:
        if cost.space.dimension:
            measure_noise(cost)
            a, b = witnesses(cost, 2 * _affordable(cost, CHORDS)).chunk(2)
            refuse(cost, chord_counterexample(cost, a, b, 0.25 + uniform(a, cost.generator, len(a)) / 2))

    def challenge(self, cost: Cost, own: Tensor, bound: float) -> bool:
        if not cost.space.dimension:
            return True
        points = witnesses(cost, _affordable(cost, 2 * cost.space.dimension + 2 * CHORDS))
        start = own.lerp(cost.space.center, cost.nudge)
        shares = 100 ** -uniform(points, cost.generator, len(points))
        values, between = cost(points), cost(torch.cat([start[None], start.lerp(points, shares[:, None] / 2)]))
        allowed, bulges = MARGIN * cost.noise(values), between[1:] - between[0].lerp(values, shares / 2)
        if bulges.max() > allowed:
            at = bulges.argmax()[None]
            refuse(cost, chord_counterexample(cost, start[None], points[at], shares[at] / 2))
        if values.min() < bound - allowed:
            refuse(cost, segment_counterexample(cost, start, points[values.argmin()], CHORDS))
        if torch.cat([values, between]).min() < bound - allowed:
            return False
        return not self.is_wary or _survives_sweep(cost, start, bound)


def _survives_sweep(cost: Cost, start: Tensor, bound: float) -> bool:
    """Many points across the set, each held to the bound, and the lowest to a chord from the answer too."""
    most = SWEPT if cost.oracle.game.dimension <= FEW_DIMENSIONS else SWEPT // 8
    count = _affordable(cost, most, SWEEP_SHARE)
    points = cost.space.spread_points(count, cost.generator)
    values = cost(points)
    # A well shows as a point that is far lower than its distance from the answer would have it.
    reach = ((points - start) / cost.space.typical_widths).norm(dim=-1).clamp_min(1e-300)
    suspects = points[((values - bound) / reach).argsort()[: max(count // 40, 1)]]
    shares = start.new_tensor([0.3, 0.6, 0.85]).repeat_interleave(len(suspects))
    refuse(cost, chord_counterexample(cost, start.expand(len(shares), -1), suspects.repeat(3, 1), shares))
    return bool(values.min() >= bound - MARGIN * cost.noise(values))


def _affordable(cost: Cost, count: int, share: float = SHARE) -> int:
    left = cost.oracle.budget.guard.limit - cost.oracle.budget.used
    return int(max(min(count, share * left / len(cost.opponents)), LEAST_WITNESSES))
