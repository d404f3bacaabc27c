"""The part of a set where a convex function is at most zero."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..chains.annealing import cool
from ..chains.ensemble import Sampler
from ..core.errors import EmptySetError
from ..core.tensors import make_generator, own_autograd, show
from ..densities.convexity import probe_convexity
from ..densities.energy import FunctionEnergy
from ..functions.batched import Batched
from ..geometry.convex_set import ConvexSet, check_set, dual_basis, outer_system
from ..geometry.linear import LinearSystem

# The search for the set ends once this share of the particles is in it, enough to measure its proportions.
FOUND_SHARE, SEARCH_ROUNDS = 0.4, 400


class Sublevel(ConvexSet):
    """{z in within : g(z) ≤ 0}, for a convex function g of a point of `within`. It must have an interior.

    Nest it for several constraints. With a torch `g`, the set has a barrier and gaps on it can be proved.

        lens = Sublevel(lambda z: (z - 1).norm() - 1, Ball([0.0, 0.0], 1))
    """

    def __init__(self, g: Callable[..., Any], within: ConvexSet) -> None:
        self._within = check_set("within", within)
        self.shape, self.extent = within.shape, within.extent
        with own_autograd():
            generator = make_generator(0, within.center.device)
            energy = FunctionEnergy.adapt(g, within, "constraint g")
            self._g: Batched = energy.function
            bulge = probe_convexity(energy, within, generator)
            if bulge:
                raise ValueError(f"g is not convex: it is above its chord from {show(bulge.a)} to {show(bulge.b)}")
            members, values = self._find_members(energy, generator)
        # A g that is zero all over the set, such as a hinge, leaves no slack for a barrier.
        self._smooth = self._g.differentiable and bool((values < 0).all())
        self.center = members.mean(0)
        spread = (members - self.center) @ dual_basis(within) / len(members) ** 0.5
        self.basis = torch.linalg.qr(spread, mode="r").R @ within.basis

    def _find_members(self, energy: FunctionEnergy, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        sampler = Sampler.choose("auto", self._within, energy, exact=False)
        ensemble = sampler.start(max(64, 16 * self._within.dimension), generator)
        for _ in range(SEARCH_ROUNDS):
            points = sampler.points(ensemble)
            values = energy(points)
            if (values <= 0).double().mean() >= FOUND_SHARE:
                return points[values <= 0], values[values <= 0]
            # Under the Gibbs density the mean is within about dimension / β of the minimum.
            hopeless = ensemble.beta * values.min() > 100 * (self._within.dimension + 1)
            if hopeless or values.std() <= 10 * energy.noise(values):
                break
            ensemble = cool(sampler, ensemble, energy, generator)
        raise EmptySetError(
            f"the set is empty or has no interior: the least g found in `within` is {float(values.min()):.3g}. "
            "Loosen the constraint, or state equalities with a Polytope"
        )

    @property
    def facets(self) -> int:  # type: ignore[override]
        return self._within.facets + 1

    def can(self, ability: str) -> bool:
        return self._smooth and self._within.can(ability) if ability == "barrier" else super().can(ability)

    def inside(self, points: Tensor) -> Tensor:
        within = self._within.inside(points)
        return within & (self._g(torch.where(within[:, None], points, self.center)) <= 0)

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._within.barrier(points)
        level, (slope,) = self._g.value_and_grad([torch.where(value.isfinite()[:, None], points, self.center)], [0])
        return value - (-level).log(), gradient - slope / level[:, None]

    def _outer(self) -> LinearSystem:
        return outer_system(self._within)
