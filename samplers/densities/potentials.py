"""The density exp(−β · energy) on a set, as a potential on R^dimension."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import identity
from ..geometry.convex_set import ConvexSet, check_dense
from ..geometry.faces import Faces
from ..geometry.frame import Frame, LowRankFrame
from .energy import Energy

FORMS = ("bijection", "barrier", "indicator")
# With Π slack² the density and its slope both vanish at the boundary, and the gradient has a finite variance.
BARRIER_POWER = 2.0


@dataclass(frozen=True)
class Potential:
    """A Pyro `potential_fn` of one site, "z", which holds a position: `dimension` numbers, or a batch of them.

    | form | density |
    |---|---|
    | bijection | exact, pulled back to R^dimension with its log-Jacobian |
    | barrier | multiplied by Π slack², so not exact |
    | indicator | exact; the potential is infinite outside the set |

    Make one with `samplers.potential`. `initial_params` starts Pyro's MCMC, and `to_points` maps its draws to the set.
    """

    energy: Energy
    space: ConvexSet
    form: str
    frame: Frame | LowRankFrame
    beta: float = 1.0

    def __call__(self, params: Mapping[str, Tensor]) -> Tensor:
        position = params["z"]
        flat = position.reshape(-1, self.frame.dimension).to(self.frame.origin)
        values = _Known.apply(flat, self) if position.requires_grad else self.value(flat)
        return values.reshape(position.shape[:-1])

    @property
    def initial_params(self) -> dict[str, Tensor]:
        """A start inside the set."""
        return {"z": self.frame.origin.new_zeros(self.frame.dimension)}

    def to_points(self, positions: Tensor) -> Tensor:
        """Positions, … × dimension, as points of the set, … × shape."""
        flat = positions.reshape(-1, positions.shape[-1]).to(self.frame.origin)
        return self.points(flat).reshape(positions.shape[:-1] + self.space.shape)

    def points(self, position: Tensor) -> Tensor:
        lifted = self.frame.lift(position)
        return self.space.bijection(lifted)[0] if self.form == "bijection" else lifted

    def value(self, position: Tensor) -> Tensor:
        points, inside, base, _ = self._chart(position, gradient=False)
        if self.energy.zero or self.beta == 0:
            return torch.where(inside, base, torch.inf)
        return torch.where(inside, base + self.beta * self.energy(points), torch.inf)

    def value_and_grad(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Outside the set the gradient is zero, so a trajectory flies straight there and stays reversible."""
        points, inside, base, pull_back = self._chart(position, gradient=True)
        values, slopes = (Energy() if self.beta == 0 else self.energy).value_and_grad(points)
        slopes = self.beta * slopes
        gradient = self.frame.pulled(pull_back(slopes) if pull_back else slopes)
        values = torch.where(inside, base + self.beta * values, torch.inf)
        return values, torch.where(inside[:, None], gradient.nan_to_num(0, 0, 0), 0.0)

    def of_chain(self, index: int) -> Potential:
        return replace(self, energy=self.energy.of_chain(index))

    @cached_property
    def faces(self) -> Faces:
        """Those that a flight bounces off. One that ends beyond any other is rejected, which keeps the target."""
        return Faces.in_frame(*self.space.faces(), self.frame).nearby()

    def _chart(self, position: Tensor, gradient: bool) -> tuple[Tensor, Tensor, Any, Any]:
        """Points where the energy may be evaluated, which of them are real, the base potential, and the chain rule."""
        lifted = self.frame.lift(position)
        base: Any = 0.0
        pull_back: Any = None
        if self.form == "bijection":
            if gradient:
                points, log_jacobian, pull_back = self.space.bijection_with_vjp(lifted)
            else:
                points, log_jacobian = self.space.bijection(lifted)
            base, inside = -log_jacobian, self.space.inside(points)  # far out, the map rounds onto the boundary
        elif self.form == "barrier":
            points, (barrier, push) = lifted, self.space.barrier(lifted)
            inside, base = barrier < torch.inf, BARRIER_POWER * barrier
            pull_back = partial(torch.add, other=push, alpha=BARRIER_POWER)
        else:
            points, inside = lifted, self.space.inside(lifted)
        return torch.where(inside[:, None], points, self.space.center), inside, base, pull_back


class _Known(torch.autograd.Function):
    """Ties a potential, even an infinite one, to its input's graph, as Pyro's integrator needs."""

    @staticmethod
    def forward(ctx: Any, position: Tensor, potential: Potential) -> Tensor:
        values, gradient = potential.value_and_grad(position)
        ctx.save_for_backward(gradient)
        return values

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None]:
        return weights[0][:, None] * ctx.saved_tensors[0], None


def first_frame(space: ConvexSet, form: str) -> Frame:
    check_dense(space)
    if form == "bijection":
        eye = identity(space.center, space.dimension)
        return Frame(eye.new_zeros(space.dimension), eye, eye)
    return Frame(space.center, space.basis, space.basis_pseudoinverse)
