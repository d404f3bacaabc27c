"""Built-in targets with known moments, for comparing kernels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.convex_set import ConvexSet
from ..sets.ball import Ball
from ..sets.box import Box
from ..sets.polytope import Polytope
from ..sets.simplex import Simplex


@dataclass(frozen=True)
class Target:
    """`mean` and `variance` broadcast to a point's shape, and are None where unknown."""

    space: ConvexSet
    energy: Callable[..., Any] | None = None
    mean: Any = None
    variance: Any = None


def dirichlet(n: int, a: float = 3.0) -> Target:
    energy = None if a == 1 else lambda z: (1 - a) * z.log().sum(-1)
    return Target(Simplex(n), energy, 1 / n, (1 - 1 / n) / n / (n * a + 1))


def tilted_box(n: int, rate: float = 2.0) -> Target:
    tail = math.expm1(rate)
    return Target(Box(np.zeros(n), 1), lambda z: rate * z.sum(-1), 1 / rate - 1 / tail, rate**-2 - (tail + 1) / tail**2)


def birkhoff(n: int) -> Target:
    """Doubly stochastic matrices."""
    sums = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]
    return Target(Polytope(None, None, sums, np.ones(2 * n), bounds=(0, 1)), mean=1 / n)


TARGETS: dict[str, Callable[[int], Target]] = {
    "dirichlet": dirichlet,
    "simplex": lambda n: dirichlet(n, 1.0),
    "box": tilted_box,
    "ball": lambda n: Target(Ball(np.zeros(n), 1), None, 0.0, 1 / (n + 2)),
    "birkhoff": birkhoff,
}
