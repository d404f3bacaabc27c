"""Cartesian products of sets."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Generator, Tensor

from ..geometry.convex_set import (
    ConvexSet,
    check_dense,
    check_set,
)
from ..geometry.description import Description
from ..geometry.linear import LinearSystem
from .copies import Copies

LEAST_COPIES = 64  # of one set in a row, from which they are taken as a batch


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
        runs = [list(run) for _, run in itertools.groupby(self._sets, id)]
        self._batches = tuple(
            part for run in runs for part in (run if len(run) < LEAST_COPIES else [Copies(run[0], len(run))])
        )
        self.shape = (sum(self._sizes),)

    def split(self, points: Tensor) -> tuple[Tensor, ...]:
        """The factors' parts of a point or of a batch (… × size), each in its own shape."""
        return tuple(piece.reshape(points.shape[:-1] + part.shape) for part, piece in self._parts(points))

    def _parts(self, points: Tensor) -> Iterator[tuple[ConvexSet, Tensor]]:
        start = 0
        for part, size in zip(self._sets, self._sizes):
            yield part, points[..., start : start + size]
            start += size

    def _batched(self, points: Tensor) -> Iterator[tuple[ConvexSet, Tensor]]:
        """The same, with each long run of one set as a single part, for the operations that `Copies` has."""
        return zip(self._batches, points.split([part.size for part in self._batches], -1))

    def can(self, ability: str) -> bool:
        return all(part.can(ability) for part in dict.fromkeys(self._sets))

    @cached_property
    def center(self) -> Tensor:
        return torch.cat([part.center for part in self._batches])

    @cached_property
    def basis(self) -> Tensor:
        check_dense(self)
        return torch.block_diag(*(part.basis for part in self._sets))

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in self._batches)

    @property
    def typical_widths(self) -> Tensor:
        return torch.cat([part.typical_widths for part in self._batches])

    @property
    def unbounded_coordinates(self) -> Tensor | None:
        masks = [part.unbounded_coordinates for part in self._batches]
        if all(mask is None for mask in masks):
            return None
        return torch.cat([p.center.isnan() if mask is None else mask for p, mask in zip(self._batches, masks)])

    def truncated_to(self, radius: float) -> ConvexSet:
        if self.unbounded_coordinates is None:
            return self
        return Product(*(part.truncated_to(radius) for part in self._sets))

    def graph_description(self) -> Description | None:
        parts = [description for part in self._batches if (description := part.graph_description())]
        return Description.product(parts) if len(parts) == len(self._batches) else None

    @cached_property
    def extent(self) -> tuple[Tensor, Tensor] | None:
        boxes = [part.extent for part in self._batches if part.extent is not None]
        if len(boxes) < len(self._batches):
            return None
        return torch.cat([box[0] for box in boxes]), torch.cat([box[1] for box in boxes])

    @property
    def facets(self) -> int:  # type: ignore[override]
        return sum(part.facets for part in self._sets)

    @property
    def creased(self) -> bool:  # type: ignore[override]
        return any(part.creased for part in self._sets)

    def inside(self, points: Tensor) -> Tensor:
        return torch.stack([part.inside(piece) for part, piece in self._batched(points)]).all(0)

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.barrier(piece) for part, piece in self._parts(points)))
        return torch.stack(values).sum(0), torch.cat(gradients, -1)

    def differentiable_barrier(self, points: Tensor) -> Tensor:
        values = [part.differentiable_barrier(piece) for part, piece in self._parts(points) if part.dimension]
        return torch.stack(values).sum(0)

    def entropic_step(self, points: Tensor, moves: Tensor) -> Tensor:
        parts = zip(self._parts(points), self._parts(moves))
        return torch.cat([part.entropic_step(piece, move) for (part, piece), (_, move) in parts], -1)

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        pieces = free.split([part.dimension for part in self._sets], -1)
        points, logs = zip(*(part.bijection(piece) for part, piece in zip(self._sets, pieces)))
        return torch.cat(points, -1), torch.stack(logs).sum(0)

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        parts = zip(self._batched(points), self._batched(directions))
        lows, highs = zip(*(part.chord(piece, way) for (part, piece), (_, way) in parts))
        return torch.stack(lows).amax(0), torch.stack(highs).amin(0)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        return torch.cat([part.minimize_linear(piece) for part, piece in self._batched(slopes)], -1)

    def project(self, points: Tensor) -> Tensor:
        return torch.cat([part.project(piece) for part, piece in self._batched(points)], -1)

    def inequalities(self) -> LinearSystem:
        return self.outer_polytope()

    def faces(self) -> tuple[Tensor, Tensor]:
        rows, limits = zip(*(part.faces() for part in self._sets))
        return torch.block_diag(*rows), torch.cat(limits)

    def draw_uniform(self, count: int, generator: Generator) -> Tensor:
        return torch.cat([part.draw_uniform(count, generator) for part in self._sets], -1)

    def draw_tilted(self, slopes: Tensor, generator: Generator) -> Tensor:
        return torch.cat([part.draw_tilted(piece, generator) for part, piece in self._parts(slopes)], -1)

    def bounded_linear_minimum(self, slope: Tensor) -> tuple[Tensor, float]:
        points, bounds = zip(*(part.bounded_linear_minimum(piece) for part, piece in self._parts(slope)))
        return torch.cat(points), sum(bounds)

    def outer_polytope(self) -> LinearSystem:
        return LinearSystem.product([part.outer_polytope() for part in self._sets])

    @property
    def projection_scales(self) -> Tensor:
        return torch.cat([part.projection_scales for part in self._sets])

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        return torch.stack([part.holds_to_tolerance(piece, tolerance) for part, piece in self._batched(points)]).all(0)

    def feasible_to_rounding(self, points: Tensor) -> Tensor:
        return torch.stack([part.feasible_to_rounding(piece) for part, piece in self._batched(points)]).all(0)

    def restored_to_set(self, points: Tensor) -> Tensor:
        pieces = [
            piece if part.feasible_to_rounding(piece).all() else part.restored_to_set(piece)
            for part, piece in self._batched(points)
        ]
        return torch.cat(pieces, -1)

    def any_member(self) -> Tensor:
        return torch.cat([part.any_member() for part in self._sets])

    def along_hull(self, ways: Tensor) -> Tensor:
        return torch.cat([part.along_hull(piece) for part, piece in self._batched(ways)], -1)

    def tied_to_definition(self, points: Tensor) -> Tensor:
        return torch.cat([part.tied_to_definition(piece) for part, piece in self._parts(points)], -1)

    def spread_points(self, count: int, generator: Generator) -> Tensor:
        return torch.cat([part.spread_points(count, generator) for part in self._batches], -1)
