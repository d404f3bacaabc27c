"""Cartesian products of sets."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Generator, Tensor

from ..geometry.convex_set import (
    ConvexSet,
    admits,
    along_hull,
    check_dense,
    check_set,
    described,
    endless,
    following,
    is_near,
    linear_minimum,
    member_of,
    mend,
    metric_of,
    outer_system,
    scatter,
    widths_of,
    within_radius,
)
from ..geometry.description import Description
from ..geometry.linear import LinearSystem


class Product(ConvexSet):
    """One point from each set, flattened and joined into a vector. `split` takes such a vector apart again.

    It has each ability that all of its factors have.

        space = Product(Simplex(3), Box(torch.zeros(2, 2), 1))
        weights, matrix = space.split(point)
    """

    def __init__(self, *sets: ConvexSet) -> None:
        if not sets:
            raise ValueError("a Product needs at least one set")
        self._sets = tuple(check_set("each argument of Product", part) for part in sets)
        self._sizes = [part.size for part in sets]
        self.shape = (sum(self._sizes),)

    def split(self, points: Tensor) -> tuple[Tensor, ...]:
        """The factors' parts of a point or of a batch (… × size), each in its own shape."""
        return tuple(piece.reshape(points.shape[:-1] + part.shape) for part, piece in self._parts(points))

    def _parts(self, points: Tensor) -> Iterator[tuple[ConvexSet, Tensor]]:
        start = 0
        for part, size in zip(self._sets, self._sizes):
            yield part, points[..., start : start + size]
            start += size

    def can(self, ability: str) -> bool:
        return all(part.can(ability) for part in self._sets)

    @cached_property
    def center(self) -> Tensor:
        return torch.cat([part.center for part in self._sets])

    @cached_property
    def basis(self) -> Tensor:
        check_dense(self)
        return torch.block_diag(*(part.basis for part in self._sets))

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in self._sets)

    @property
    def _widths(self) -> Tensor:
        return torch.cat([widths_of(part) for part in self._sets])

    @property
    def _endless(self) -> Tensor | None:
        masks = [endless(part) for part in self._sets]
        if all(mask is None for mask in masks):
            return None
        return torch.cat([p.center.isnan() if mask is None else mask for p, mask in zip(self._sets, masks)])

    def _within_radius(self, radius: float) -> ConvexSet:
        return Product(*(within_radius(part, radius) for part in self._sets))

    def _described(self) -> Description | None:
        parts = [description for part in self._sets if (description := described(part))]
        return Description.product(parts) if len(parts) == len(self._sets) else None

    @cached_property
    def extent(self) -> tuple[Tensor, Tensor] | None:
        boxes = [part.extent for part in self._sets if part.extent is not None]
        if len(boxes) < len(self._sets):
            return None
        return torch.cat([box[0] for box in boxes]), torch.cat([box[1] for box in boxes])

    @property
    def facets(self) -> int:  # type: ignore[override]
        return sum(part.facets for part in self._sets)

    @property
    def creased(self) -> bool:  # type: ignore[override]
        return any(part.creased for part in self._sets)

    def inside(self, points: Tensor) -> Tensor:
        return torch.stack([part.inside(piece) for part, piece in self._parts(points)]).all(0)

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.barrier(piece) for part, piece in self._parts(points)))
        return torch.stack(values).sum(0), torch.cat(gradients, -1)

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        pieces = free.split([part.dimension for part in self._sets], -1)
        points, logs = zip(*(part.bijection(piece) for part, piece in zip(self._sets, pieces)))
        return torch.cat(points, -1), torch.stack(logs).sum(0)

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        along = directions.split(self._sizes, -1)
        lows, highs = zip(*(part.chord(piece, way) for (part, piece), way in zip(self._parts(points), along)))
        return torch.stack(lows).amax(0), torch.stack(highs).amin(0)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        return torch.cat([part.minimize_linear(piece) for part, piece in self._parts(slopes)], -1)

    def project(self, points: Tensor) -> Tensor:
        return torch.cat([part.project(piece) for part, piece in self._parts(points)], -1)

    def inequalities(self) -> LinearSystem:
        return self._outer()

    def faces(self) -> tuple[Tensor, Tensor]:
        rows, limits = zip(*(part.faces() for part in self._sets))
        return torch.block_diag(*rows), torch.cat(limits)

    def draw_uniform(self, count: int, generator: Generator) -> Tensor:
        return torch.cat([part.draw_uniform(count, generator) for part in self._sets], -1)

    def draw_tilted(self, slopes: Tensor, generator: Generator) -> Tensor:
        return torch.cat([part.draw_tilted(piece, generator) for part, piece in self._parts(slopes)], -1)

    def _linear_response(self, slope: Tensor) -> tuple[Tensor, float]:
        points, bounds = zip(*(linear_minimum(part, piece) for part, piece in self._parts(slope)))
        return torch.cat(points), sum(bounds)

    def _outer(self) -> LinearSystem:
        return LinearSystem.product([outer_system(part) for part in self._sets])

    @property
    def _metric(self) -> Tensor:
        return torch.cat([metric_of(part) for part in self._sets])

    def _near(self, points: Tensor, tolerance: float) -> Tensor:
        return torch.stack([is_near(part, piece, tolerance) for part, piece in self._parts(points)]).all(0)

    def _admits(self, points: Tensor) -> Tensor:
        return torch.stack([admits(part, piece) for part, piece in self._parts(points)]).all(0)

    def _mended(self, points: Tensor) -> Tensor:
        pieces = [piece if admits(part, piece).all() else mend(part, piece) for part, piece in self._parts(points)]
        return torch.cat(pieces, -1)

    def _member(self) -> Tensor:
        return torch.cat([member_of(part) for part in self._sets])

    def _along_hull(self, ways: Tensor) -> Tensor:
        return torch.cat([along_hull(part, piece) for part, piece in self._parts(ways)], -1)

    def _following(self, points: Tensor) -> Tensor:
        return torch.cat([following(part, piece) for part, piece in self._parts(points)], -1)

    def _scatter(self, count: int, generator: Generator) -> Tensor:
        return torch.cat([scatter(part, count, generator) for part in self._sets], -1)
