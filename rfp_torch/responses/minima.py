"""What a search finds."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.geometry.convex_set import ConvexSet

DISTINCT = 0.02  # points nearer than this share of the set's width count as one
APART = 0.2  # and points farther than this are likely to lie in different basins


@dataclass(frozen=True)
class Minima:
    """Points and their costs. `ordered`, `distinct` and `joined` put the best first."""

    points: Tensor
    values: Tensor

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Tensor | slice) -> Minima:
        return Minima(self.points[index], self.values[index])

    def __add__(self, other: Minima) -> Minima:
        return Minima(torch.cat([self.points, other.points]), torch.cat([self.values, other.values]))

    @property
    def least(self) -> float:
        return float(self.values.min())

    def ordered(self) -> Minima:
        return self[self.values.argsort(stable=True)]

    def distinct(self, space: ConvexSet, spacing: float = DISTINCT) -> Minima:
        """Without those that are within `spacing` of a better one."""
        ordered = self.ordered()
        return ordered[~(distances(space, ordered.points, ordered.points) < spacing).tril(-1).any(-1)]

    def joined(self, other: Minima, space: ConvexSet) -> Minima:
        return (self + other).distinct(space)


def distances(space: ConvexSet, first: Tensor, second: Tensor) -> Tensor:
    """Between each pair, as a share of the set's width."""
    first, second = ((points - space.center) / space.typical_widths for points in (first, second))
    return torch.cdist(first, second) / space.size**0.5
