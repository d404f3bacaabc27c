"""Sets known only by a linear minimiser."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..core.errors import check_count
from ..core.tensors import as_tensor
from ..geometry.convex_set import ConvexSet

DECOMPOSITION_ROUNDS = 5000


class LinearOracle(ConvexSet):
    """The convex set over which `minimize(slope)` returns a point with the least slope · point.

    `minimize` takes a float64 tensor of n numbers and returns n numbers. Such a set has no membership test, so it
    serves only the methods that need no more than a linear minimiser, and the samplers cannot walk it.

        two_of_five = LinearOracle(lambda slope: (slope.argsort().argsort() < 2).double(), 5)
    """

    def __init__(self, minimize: Callable[[Tensor], Any], n: int) -> None:
        if not callable(minimize):
            raise ValueError("minimize must be a function from a slope to a point of the set")
        self._minimize, self.shape = minimize, (check_count("n", n),)

    @cached_property
    def center(self) -> Tensor:
        """A point of the set, though perhaps not an interior one."""
        ones = torch.ones(1, self.size, dtype=torch.float64, device="cpu")
        return self.minimize_linear(torch.cat([ones, -ones])).mean(0)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        points = [as_tensor("the minimiser's result", self._minimize(slope.cpu().clone())) for slope in slopes]
        if any(point.shape != self.shape for point in points):
            raise ValueError(f"minimize must return {self.size} numbers, not shape {tuple(points[0].shape)}")
        return torch.stack(points).to(slopes)

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        def near(point: Tensor) -> bool:
            vertices, weights = decompose(self, point)
            return bool((weights @ vertices - point).abs().max() <= 100 * tolerance * vertices.abs().max())

        return torch.tensor([near(point) for point in points], device=points.device)


def decompose(space: ConvexSet, point: Tensor, known: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Vertices and weights whose mixture is the set's nearest point to `point`, by Wolfe's method.

    Vertices that are `known` already save calls of the minimiser.
    """
    vertices = space.minimize_linear(-point[None]) if known is None else known
    for _ in range(DECOMPOSITION_ROUNDS):
        offsets = (vertices - point).cpu().numpy()
        scale = np.abs(offsets).max() or 1.0
        # With a row of ones, non-negative least squares finds the nearest mixture up to a factor.
        rows = np.r_[offsets.T / scale, np.ones((1, len(offsets)))]
        solved = nnls(rows, np.eye(len(rows))[-1], maxiter=50 * len(offsets) + 100)[0]
        weights = torch.from_numpy(solved / solved.sum()).to(point)
        vertices, weights = vertices[weights > 0], weights[weights > 0]
        miss = weights @ vertices - point
        if miss.norm() <= 1e-12 * scale:
            break
        vertex = space.minimize_linear(miss[None] / miss.norm())
        if (weights @ vertices - vertex[0]) @ miss <= 1e-12 * scale * miss.norm():
            break
        vertices = torch.cat([vertices, vertex])
    return vertices[: len(weights)], weights
