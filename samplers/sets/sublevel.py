"""The part of a set where a convex function is at most zero."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..chains.locating import Located, by_annealing, by_descent
from ..core.tensors import make_generator, own_autograd, show, uniform
from ..densities.convexity import probe_convexity
from ..densities.energy import FunctionEnergy
from ..functions.batched import Batched
from ..geometry.convex_set import (
    ConvexSet,
    check_set,
)
from ..geometry.description import Description, Domain
from ..geometry.linear import LinearSystem

PROBED_UP_TO = 64  # coordinates; past this, reading g is quicker than testing its chords


class Sublevel(ConvexSet):
    """{z in within : g(z) ≤ 0}, for a convex function g of a point of `within`.

    Nest it for several constraints. With a torch `g`, the set has a barrier and gaps on it can be proved. If the least
    g is 0, the set is flat or a single point, and is known to about the square root of g's rounding.

        lens = Sublevel(lambda z: (z - 1).norm() - 1, Ball([0.0, 0.0], 1))
    """

    def __init__(self, g: Callable[..., Any], within: ConvexSet) -> None:
        self._given = g
        self.shape, self.extent = check_set("within", within).shape, within.extent
        with own_autograd():
            self._within = within.to(within.center.device)
            generator = make_generator(0, within.center.device)
            energy = FunctionEnergy.adapt(g, self._within, "constraint g")
            self._g: Batched = energy.function
            counterexample = None if self._shown_convex(generator) else probe_convexity(energy, self._within, generator)
            if counterexample:
                raise ValueError(
                    f"g is not convex: it is above its chord from {show(counterexample.a)} to {show(counterexample.b)}"
                )
            found = by_descent(energy, self._within, generator) or by_annealing(energy, self._within, generator)
            # A g that is zero all over the set, such as a hinge, leaves no slack for a barrier.
            self._slack = bool(energy(found.center[None]) < 0) and not found.level
        self.center, self._level, self._flat = found.center, found.level, found.flat
        if found.basis is not None:
            self.basis = found.basis
        if not self.dimension:
            self.extent = (self.center, self.center)

    def _shown_convex(self, generator: Generator) -> bool:
        outer = self._within.graph_description() if self.size > PROBED_UP_TO else None
        if not outer:
            return False
        constrained = replace(outer, constraints=((self._g, np.arange(self.size)),))
        return not Domain(constrained, self._within.spread_points(3, generator)).fault

    @cached_property
    def basis(self) -> Tensor:
        """Only a sampler needs the set's proportions, so they are measured when one asks."""
        with own_autograd():
            generator = make_generator(0, self.center.device)
            found: Located = by_annealing(FunctionEnergy(self._g), self._within, generator)
        return self._within.basis if found.basis is None or found.flat else found.basis

    @property
    def dimension(self) -> int:
        return len(self.basis) if self._flat else self._within.dimension

    @property
    def facets(self) -> int:  # type: ignore[override]
        return self._within.facets + 1

    def can(self, ability: str) -> bool:
        if ability == "barrier":
            return self._slack and self._g.differentiable and self._within.can(ability)
        return not self.dimension if ability == "minimize_linear" else super().can(ability)

    def inside(self, points: Tensor) -> Tensor:
        if not self.dimension:
            return torch.ones_like(points[:, 0], dtype=torch.bool)
        within = self._within.inside(points)
        return within & (self._g(torch.where(within[:, None], points, self.center)) <= self._level)

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._within.barrier(points)
        level, (slope,) = self._g.value_and_grad([torch.where(value.isfinite()[:, None], points, self.center)], [0])
        return value - (-level).log(), gradient - slope / level[:, None]

    def differentiable_barrier(self, points: Tensor) -> Tensor:
        if not (self._slack and self._g.differentiable):
            return super().differentiable_barrier(points)
        outer = self._within.differentiable_barrier(points)
        return outer - (-self._g.with_graph(torch.where(outer.isfinite()[:, None], points, self.center))).log()

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        """For a single point only."""
        return self.center.expand_as(slopes).clone()

    def outer_polytope(self) -> LinearSystem:
        return self._within.outer_polytope() if self.dimension else LinearSystem.box(*[self.center.cpu().numpy()] * 2)

    @property
    def unbounded_coordinates(self) -> Tensor | None:
        return self._within.unbounded_coordinates

    def truncated_to(self, radius: float) -> ConvexSet:
        if self.unbounded_coordinates is None:
            return self
        return Sublevel(self._given, self._within.truncated_to(radius + float(self.center.abs().max())))

    def graph_description(self) -> Description | None:
        if not self.dimension:
            return Description.of_system(self.outer_polytope())
        outer = self._within.graph_description()
        if not outer or not self._slack:
            return None
        return replace(outer, constraints=(*outer.constraints, (self._g, np.arange(self.size))))

    def along_hull(self, ways: Tensor) -> Tensor:
        return super().along_hull(ways) if self._flat else self._within.along_hull(ways)

    @cached_property
    def typical_widths(self) -> Tensor:
        ways = self._within.spread_points(8, make_generator(0, self.center.device)) - self.center
        share = 1.0 if self._flat else self.ray_exit_step(self.center.expand_as(ways), ways, 1).clamp_max(1).amax()
        return share * self._within.typical_widths

    def _greatest_widths(self) -> Tensor:
        """Its own typical widths are measured along rays, which need these."""
        return super()._greatest_widths() if self.extent else 2**20 * self._within.typical_widths

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        offsets = points - self.center
        along = self.along_hull(offsets)
        near = self._within.holds_to_tolerance(points, tolerance) & self.inside(self.center + (1 - tolerance) * along)
        return near & ((offsets - along).abs() <= 100 * tolerance * self.typical_widths).all(-1) if self._flat else near

    def spread_points(self, count: int, generator: Generator) -> Tensor:
        if self._flat:
            return super().spread_points(count, generator)
        ways = self._within.spread_points(count, generator) - self.center
        room = self.ray_exit_step(self.center.expand_as(ways), ways, 3)
        share = torch.where(
            room > 1, 1.0, 0.98 * room * uniform(room, generator, count) ** (1 / max(self.dimension, 1))
        )
        return self.center + share[:, None] * ways
