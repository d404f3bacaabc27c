"""Energies: what a kernel's target is made from."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import Array, make_generator
from ..functions.batched import PROBE_POINTS, Batched
from ..functions.probing import probing
from ..geometry.convex_set import ConvexSet
from ..graphs.expressions import Expr, Input, Untraceable, as_expr
from ..graphs.traced_function import trace_function
from .gradient_check import check_gradients


class Energy:
    """A function of flat batches, K × size → K. This base class is the zero energy, whose density is uniform."""

    differentiable = True
    affine = True  # known to be; False says nothing
    zero = True

    def __call__(self, points: Tensor) -> Tensor:
        return points.new_zeros(len(points))

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self(points), torch.zeros_like(points)

    def noise(self, values: Tensor) -> float:
        """How far rounding may have moved values of this size."""
        return 0.0

    def deferred(self) -> AbstractContextManager[None]:
        """Within this, errors wait for the end, so that nothing synchronises with the device."""
        return nullcontext()

    def of_chain(self, index: int) -> Energy:
        """One chain's energy, where each row of a batch has its own."""
        return self

    # For compiled steps.

    @property
    def source(self) -> object:
        """Equal for energies that have one graph."""
        return type(self)

    def graph(
        self, point: Expr, examples: Tensor, given: dict[Input, Array], entries: float
    ) -> tuple[Expr, Input | None]:
        """Trace the energy of `point`, which is each of the `examples` for those inputs.

        An energy may be a weighted sum of one function over several values of a parameter. The input that stands for
        that parameter is returned too, so that its values can change with no new trace.
        """
        if not self.zero:
            raise Untraceable("an energy with no graph")
        return as_expr(np.zeros(1)), None

    def parameter_values(self) -> tuple[Any, Array]:
        """Return the values of that parameter, and their weights."""
        return None, np.ones(1)

    def charge(self, evaluations: int) -> None:
        """Hear of evaluations that were made elsewhere."""


class FunctionEnergy(Energy):
    """A user's function of one point."""

    zero = False

    def __init__(self, function: Batched, affine: bool = False) -> None:
        self.function, self.differentiable, self.affine = function, function.differentiable, affine

    @classmethod
    def adapt(cls, function: Callable[..., Any], space: ConvexSet, role: str, **options: Any) -> FunctionEnergy:
        points = space.spread_points(PROBE_POINTS, make_generator(0, space.center.device))
        batched = Batched(function, [points], [space.shape], role, **options)
        for point in points[:2]:
            check_gradients(batched, [space], [point])
        values, between = batched(points), batched(points.lerp(points.roll(1, 0), 0.3))
        bend = (between - values.lerp(values.roll(1), 0.3)).abs().max()
        batched.may_overflow = role == "energy" and space.unbounded_coordinates is not None
        return cls(batched, affine=bool(bend <= 10 * batched.error(values)))

    def __call__(self, points: Tensor) -> Tensor:
        return self.function(points)

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, (gradient,) = self.function.value_and_grad([points], [0])
        return values, gradient

    def graph(
        self, point: Expr, examples: Tensor, given: dict[Input, Array], entries: float
    ) -> tuple[Expr, Input | None]:
        with probing(self.function.role):
            found = trace_function(self.function, [examples], [point], given, whole=True, entries=entries)
        return found.checked_result, None

    def noise(self, values: Tensor) -> float:
        return self.function.error(values)

    def deferred(self) -> AbstractContextManager[None]:
        return self.function.deferred()
