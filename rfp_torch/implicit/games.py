"""A batch of games of one payoff, with the gradients and Hessians of their barrier problems.

The saddle function is  L = F + μ (barrier of X − barrier of Y),  with the payoff's kinks smoothed. A pair is one flat
row, x and then y. Derivatives are along each set's `basis`, so equalities never appear.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from samplers.core.clock import tick
from samplers.core.errors import PayoffError
from samplers.core.tensors import make_generator
from samplers.functions.batched import RANDOM
from samplers.functions.promotion import Promotion
from samplers.geometry.convex_set import ConvexSet
from samplers.graphs.support import by_formulas

from .smoothing import Smoothing

MOST_DIMENSIONS = 3000  # of one game, whose Newton system is dense
HESSIAN_ROWS = 2**14  # copies of the pairs that are differentiated at once
SPREAD_POINTS = 4
NEAR_SHARE = 0.1  # of the way to a random point, since far out a payoff may be out of all proportion
UNMOVED = 1e-12  # of the payoff, a change that is only rounding


@dataclass(frozen=True)
class Stage:
    """A point of the path, at which `progress` has fallen from 1. It is the kinks' width, and μ over its first value.

    `floor` is added to μ: 1/β, for a caller who wants a point of the central path.
    """

    progress: float
    floor: float = 0.0


class Games:
    """`payoff` takes x, y and a row of `data`. `spaces` has each player's set for every game, often all the same."""

    def __init__(
        self, payoff: Callable[..., Any], spaces: Sequence[Sequence[ConvexSet]], data: Sequence[Tensor], promotes: bool
    ) -> None:
        self._payoff, self.spaces, self._data, self._promotes = payoff, spaces, data, promotes
        self.count, self._is_mapped = len(spaces[0]), True
        self.sizes, self.dimensions = ([getattr(own[0], name) for own in spaces] for name in ("size", "dimension"))
        if any(
            (space.shape, space.dimension) != (own[0].shape, own[0].dimension) for own in spaces for space in set(own)
        ):
            raise ValueError("the games' sets must have one shape and dimension for each player; call it for each kind")
        if sum(self.dimensions) > MOST_DIMENSIONS:
            raise ValueError(f"equilibrium takes at most {MOST_DIMENSIONS:,} dimensions; use rfp.value, or rfp.solve")
        self.centers = self.by_sets(lambda space, _: space.center[None])
        self.is_open = self.by_sets(lambda space, _: _unbounded(space)[None])
        if all(len(set(own)) == 1 for own in spaces):
            self.basis = torch.block_diag(*(own[0].basis for own in spaces))
        else:
            self.basis = torch.stack([torch.block_diag(X.basis, Y.basis) for X, Y in zip(*spaces)])
        self.signs = torch.cat([self.centers.new_full((count,), sign) for count, sign in zip(self.dimensions, (1, -1))])
        self._set_widths = [self._width_for(own) for own in spaces]
        self.scales, self._units = self._scales(), self._kink_units()

    def _parts(self, pairs: Tensor) -> Iterator[tuple[int, list[tuple[ConvexSet, Tensor]]]]:
        """For each player, each set with the points of the games that have it."""
        for index, (own, points) in enumerate(zip(self.spaces, pairs.split(self.sizes, -1))):
            yield index, [(own[0], points)] if len(set(own)) == 1 else list(zip(own, points.split(1)))

    def by_sets(self, rule: Callable[[ConvexSet, Tensor], Tensor], pairs: Tensor | None = None) -> Tensor:
        """Pairs from a rule on each set and its games' points. A single row of the result stands for all."""
        pairs = torch.zeros(self.count, sum(self.sizes)) if pairs is None else pairs
        results = [[(rule(space, points), len(points)) for space, points in parts] for _, parts in self._parts(pairs)]
        return torch.cat(
            [torch.cat([rows.expand(count, *rows.shape[1:]) for rows, count in own]) for own in results], -1
        )

    def spread(self, count: int, seed: int) -> Tensor:
        """games × count × size."""
        generator = make_generator(seed, self.centers.device)
        return self.by_sets(lambda space, _: space.spread_points(count, generator)[None])

    def _scales(self) -> Tensor:
        """How much each payoff varies about the centre, for the player who can change it less."""
        near = self.centers[:, None].lerp(self.spread(SPREAD_POINTS, 0), NEAR_SHARE)
        is_x = torch.arange(near.shape[2], device=near.device) < self.sizes[0]
        pairs = torch.cat([near, near.roll(1, 1).where(is_x, near), near.where(is_x, near.roll(1, 1))], 1)
        try:
            values = self.payoffs(pairs)
        except Exception:  # such as a Python `if`; a loop says what is wrong, if anything is
            self._is_mapped = False
            values = self.payoffs(pairs)
            if not torch.allclose(self.payoffs(pairs[:, :1]), values[:, :1], rtol=1e-12, atol=0, equal_nan=True):
                raise PayoffError(f"the payoff {RANDOM} (see ExpectedPayoff)") from None
        if (is_bad := ~values.isfinite().all(1)).any():
            raise PayoffError(f"the payoff{self.which(is_bad)} is not finite on its sets; mend it there")
        base, *moved = values.chunk(3, 1)
        changes = torch.stack([(own - base).abs().mean(1) for own in moved])
        least = changes.where(changes > UNMOVED * values.abs().amax(1), math.inf).amin(0) / NEAR_SHARE
        return least.where(least.isfinite(), 1.0)

    def _kink_units(self) -> list[float]:
        """How much each kink's argument varies, in the first game."""
        modes = [Smoothing(1e-100), Smoothing(1e-100)]
        with by_formulas():
            for pair, mode in zip(self.spread(2, 0)[0], modes):
                self._payoff_at(mode, pair, *(part[0] for part in self._data))
        return [_largest_change(*pair) or 1.0 for pair in zip(*(mode.arguments for mode in modes))]

    def which(self, is_at_fault: Tensor) -> str:
        return f" of game {int(is_at_fault.nonzero()[0])}" if self.count > 1 else ""

    def _width_for(self, spaces: Sequence[ConvexSet]) -> float:
        """Of a set's own kinks at the start, such that its centre is still inside."""
        width = min(float(space.typical_widths.min()) for space in set(spaces))
        for space in set(spaces):
            while not _barrier(space, space.center[None], 4 * width).isfinite() and width > 1e-300:
                width /= 10
        return width

    def payoffs(self, pairs: Tensor, width: float = 0.0) -> Tensor:
        """games × copies, for games × copies × size. With a `width`, the kinks are smoothed."""

        def payoff(pair: Tensor, *row: Tensor) -> Tensor:
            return self._payoff_at(Smoothing(width, self._units) if width else nullcontext(), pair, *row)

        tick()
        with by_formulas():
            if self._is_mapped:
                return torch.vmap(torch.vmap(payoff, (0, *[None] * len(self._data))))(pairs, *self._data)
            return torch.stack(
                [torch.stack([payoff(pair, *row) for pair in own]) for own, *row in zip(pairs, *self._data)]
            )

    def _payoff_at(self, smoothing: Any, pair: Tensor, *row: Tensor) -> Tensor:
        x, y = (point.reshape(own[0].shape).clone() for point, own in zip(pair.split(self.sizes), self.spaces))
        with Promotion() if self._promotes else nullcontext(), smoothing:
            return self._payoff(x, y, *row).reshape(())

    def barriers(self, pairs: Tensor, stage: Stage) -> Tensor:
        """games × copies × players; not finite outside the sets."""
        columns = []
        for index, parts in self._parts(pairs):
            width = self._set_widths[index] * min(stage.progress, 1)
            columns.append(torch.cat([_barrier(space, points.flatten(0, 1), width) for space, points in parts]))
        return torch.stack(columns, -1).reshape(*pairs.shape[:2], 2)

    def saddle_function(self, pairs: Tensor, stage: Stage) -> Tensor:
        """L = F + (μ + 1/β) (B(x) − B(y)) + μ (‖x − x₀‖² − ‖y − y₀‖²) / 2, for the barriers B.

        The last, a proximal term about the centres, is over the unbounded coordinates alone.
        """
        mu, signs = self.scales[:, None] * stage.progress, pairs.new_tensor([1, -1])
        total = self.payoffs(pairs, stage.progress) + (mu + stage.floor) * (self.barriers(pairs, stage) @ signs)
        if not self.is_open.any():
            return total
        of_x, of_y = ((pairs - self.centers[:, None]).square() * self.is_open[:, None]).split(self.sizes, -1)
        return total + mu * (of_x.sum(-1) - of_y.sum(-1)) / 2

    def moved(self, pairs: Tensor, steps: Tensor) -> Tensor:
        return pairs + (steps[:, None] @ self.basis)[:, 0]

    @torch.enable_grad()
    def gradient(self, pairs: Tensor, stage: Stage) -> Tensor:
        steps = pairs.new_zeros(self.count, len(self.signs), requires_grad=True)
        return torch.autograd.grad(self.saddle_function(self.moved(pairs, steps)[:, None], stage).sum(), steps)[0]

    @torch.enable_grad()
    def gradient_and_hessian(self, pairs: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
        """Copy i of each pair gives row i of its Hessian, so one more backward pass gives them all."""
        rows = []
        for units in torch.eye(len(self.signs)).to(pairs).split(max(HESSIAN_ROWS // max(self.count, 64), 1)):
            steps = pairs.new_zeros(self.count, *units.shape, requires_grad=True)
            total = self.saddle_function(pairs[:, None] + steps @ self.basis, stage).sum()
            (slopes,) = torch.autograd.grad(total, steps, create_graph=True)
            rows.append(torch.autograd.grad((slopes * units).sum() + 0 * steps.sum(), steps)[0])
        return slopes[:, 0].detach(), torch.cat(rows, 1)


def _largest_change(before: Sequence[Tensor], after: Sequence[Tensor]) -> float:
    changes = ((a - b).abs().nan_to_num(0, 0) for a, b in zip(before, after) if a.shape == b.shape and a.numel())
    return max((float(change.max()) for change in changes), default=0.0)


def _unbounded(space: ConvexSet) -> Tensor:
    free = space.unbounded_coordinates
    return torch.zeros_like(space.center, dtype=torch.bool) if free is None else free


def _barrier(space: ConvexSet, points: Tensor, width: float) -> Tensor:
    if not space.dimension:
        return points.new_zeros(len(points))
    with Smoothing(width):
        return space.differentiable_barrier(points).nan_to_num(math.inf, math.inf, math.inf)
