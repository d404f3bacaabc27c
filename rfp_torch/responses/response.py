"""What is known of a player's least cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from samplers.densities.convexity import MARGIN

from ..results.bounds import Certificate
from ..results.regrets import Regrets
from .minima import Minima


@dataclass(frozen=True)
class Response:
    """A player's least cost lies between `bound` and `value`, the cost of `point`.

    `rounding` is the part of the distance between them that no further work can remove.
    """

    point: Tensor
    value: float
    bound: float = -math.inf
    certificate: Certificate = Certificate.PROVED
    rounding: float = 0.0
    verified: bool = False  # the bound comes from the graph alone

    @property
    def width(self) -> float:
        """Of the bracket."""
        return self.value - self.bound

    def merge(self, other: Response) -> Response:
        """The better point of the two, and the better bound that this point does not refute."""
        low = min(self, other, key=lambda r: r.value)
        standing = [r for r in (other, self) if r.certificate == Certificate.EMPIRICAL or not r.refuted_by(low.value)]
        tight = max(standing, key=lambda r: r.bound, default=replace(low, bound=-math.inf, verified=False))
        return replace(tight, point=low.point, value=low.value, bound=min(tight.bound, low.value))

    def refuted_by(self, value: float) -> bool:
        return value < self.bound - MARGIN * self.rounding - 1e-14 * abs(value)


def best_of(points: Tensor, values: Tensor, certificate: Certificate = Certificate.PROVED) -> Response:
    at = int(values.argmin())
    return Response(points[at], float(values[at]), certificate=certificate)


def found_response(minima: Minima) -> Response:
    """The best of these, taken for the best there is."""
    best = best_of(minima.points, minima.values, Certificate.EMPIRICAL)
    return replace(best, bound=best.value)


def gap_of(responses: Sequence[Response]) -> float:
    """Sum the regrets in a zero-sum game, where the costs at any profile add up to nothing."""
    return -sum(response.bound for response in responses)


def regrets_of(costs: Sequence[float], responses: Sequence[Response]) -> Regrets:
    """Join the players' brackets. Together they are as sure as the least sure of them."""
    weakest = max((response.certificate for response in responses), key=list(Certificate).index)
    bounds = tuple(response.bound for response in responses)
    return Regrets(tuple(costs), bounds, weakest, all(response.verified for response in responses))
