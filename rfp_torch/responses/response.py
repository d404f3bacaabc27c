"""What is known of a player's least cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ..results.bounds import Bounds, Certificate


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

    @property
    def slack(self) -> float:
        return self.value - self.bound

    def merge(self, other: Response) -> Response:
        """The better point and the better bound of the two."""
        low, tight = min(self, other, key=lambda r: r.value), max(other, self, key=lambda r: r.bound)
        return Response(low.point, low.value, min(tight.bound, low.value), tight.certificate, tight.rounding)


def best_of(points: Tensor, values: Tensor, certificate: Certificate = Certificate.PROVED) -> Response:
    at = int(values.argmin())
    return Response(points[at], float(values[at]), certificate=certificate)


def gap_of(responses: Sequence[Response]) -> float:
    return -sum(response.bound for response in responses)


def bracket(of_x: Response, of_y: Response) -> Bounds:
    weakest = max(of_x.certificate, of_y.certificate, key=list(Certificate).index)
    return Bounds(of_x.bound, 0.0 - of_y.bound, weakest)
