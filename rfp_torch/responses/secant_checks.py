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


@dataclass(frozen=True)
class SecantChecks(SequentialSearch):
    """A few chords before the work, and a few points for each dimension after it. It never comes back to a pair."""

    remembers = False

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
        return bool(torch.cat([values, between]).min() >= bound - allowed)


def _affordable(cost: Cost, count: int) -> int:
    left = cost.oracle.budget.guard.limit - cost.oracle.budget.used
    return int(max(min(count, SHARE * left / len(cost.opponents)), LEAST_WITNESSES))
