"""Find where a convex energy is at most zero: quickly by descent, or with the set's proportions by annealing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Generator, Tensor

from ..core.errors import EmptySetError
from ..core.gradients import pulled_back
from ..core.tensors import normal
from ..densities.energy import Energy
from ..geometry.convex_set import ConvexSet
from .annealing import cool
from .ensemble import Sampler

# Annealing ends once this share of the particles is in the set, enough to measure its proportions.
FOUND_SHARE = 0.4
SEARCH_ROUNDS = 400  # of cooling, by when β has outrun float64
COLLAPSED = 1e-5  # of the outer set's width: at the energy's rounding, a cloud this narrow has no width
DEEP = 0.9  # of a negative energy, that was already reached two steps before
DESCENT_STEPS = 200


@dataclass(frozen=True)
class Located:
    """An interior point of a sublevel set, and a basis that suits its proportions."""

    center: Tensor
    basis: Tensor | None = None
    flat: bool = False  # the least energy is zero, on fewer dimensions than the outer set has
    level: float = 0.0  # what counts as zero on a flat set


def by_descent(energy: Energy, within: ConvexSet, generator: Generator) -> Located | None:
    values = energy(torch.cat([within.center[None], within.spread_points(8, generator)]))
    noise = 100 * energy.noise(values)
    if values[0] < -noise or (not within.dimension and values[0] <= 0):
        return Located(within.center)
    if not (energy.differentiable and within.can("bijection") and within.dimension):
        return None
    starts = normal(values, generator, 2, within.dimension)
    unit = float(values.std()) or 1.0
    first = _lowest(energy, within, starts[0], unit, noise)
    least = float(energy(first[None]))
    if least < -noise:  # the lowest point may be hard by a wall, so go back toward the middle
        shares = 0.7 ** first.new_ones(80, 1).cumsum(0)
        points = first.lerp(within.center, shares)
        deep = (energy(points) < least / 2) & within.inside(points)
        return Located(points[deep][0]) if deep.any() else None
    second = _lowest(energy, within, starts[1], unit, noise)
    alone = ((first - second).abs() < COLLAPSED * within.typical_widths).all()
    return _single(energy, within, first, noise) if alone and least <= noise else None


def _lowest(energy: Energy, within: ConvexSet, start: Tensor, unit: float, noise: float) -> Tensor:
    """Once it is inside the set, only a point that is fairly deep is wanted."""
    levels = []

    def stop_if_deep(intermediate_result: Any) -> None:
        levels.append(intermediate_result.fun * unit)
        if len(levels) > 2 and levels[-1] < -noise and levels[-3] < DEEP * levels[-1]:
            raise StopIteration

    def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            leaf = torch.from_numpy(free).to(start)[None].requires_grad_()
            points = within.bijection(leaf)[0]
        values, slopes = energy.value_and_grad(points.detach().lerp(within.center, 1e-14))
        gradient = pulled_back([points], [slopes.nan_to_num(0, 0, 0) / unit], leaf)
        return float(values) / unit, gradient[0].cpu().numpy()

    options = {"maxiter": DESCENT_STEPS, "ftol": 0, "gtol": 1e-14}
    found = minimize(
        objective, start.cpu().numpy(), jac=True, method="L-BFGS-B", options=options, callback=stop_if_deep
    ).x
    return within.bijection(torch.from_numpy(found).to(start)[None])[0][0].lerp(within.center, 1e-14)


def _single(energy: Energy, within: ConvexSet, point: Tensor, noise: float) -> Located:
    """A search finds the point only to the root of the rounding, so a rounder one that does as well is preferred."""
    widths = within.typical_widths
    unit = 10 ** widths.log10().floor()
    tries = torch.stack([within.center, *((point / unit).round(decimals=places) * unit + 0.0 for places in range(9))])
    tries = tries[((tries - point).abs() < COLLAPSED * widths).all(-1) & within.holds_to_tolerance(tries, 1e-14)]
    tries = torch.cat([tries, point[None]])
    best = tries[energy(tries).clamp_min(0).argmin()]
    return Located(best, best[None][:0], flat=True, level=noise)


def by_annealing(energy: Energy, within: ConvexSet, generator: Generator) -> Located:
    sampler = Sampler.choose("auto", within, energy, exact=False)
    ensemble = sampler.start(max(64, 16 * within.dimension), generator)
    noise = energy.noise(energy(sampler.points(ensemble)))
    for _ in range(SEARCH_ROUNDS):
        points = sampler.points(ensemble)
        values = energy(points)
        if (values <= 0).double().mean() >= FOUND_SHARE:
            members = points[values <= 0]
            return Located(members.mean(0), torch.linalg.qr(_spread(within, members), mode="r").R @ within.basis)
        # Under the Gibbs density the mean is within about dimension / β of the minimum.
        if ensemble.beta * values.min() > 100 * (within.dimension + 1) or values.std() <= 10 * noise:
            break
        ensemble = cool(sampler, ensemble, energy, generator)
    if values.min() > 100 * noise * (within.dimension + 1):
        raise EmptySetError(
            f"the set is empty: the least g found in `within` is {float(values.min()):.3g}. Loosen the constraint"
        )
    _, sizes, axes = torch.linalg.svd(_spread(within, points), full_matrices=False)
    wide = sizes > COLLAPSED
    if not wide.any():
        return _single(energy, within, points.mean(0), noise)
    return Located(points.mean(0), (axes * sizes[:, None])[wide] @ within.basis, True, 10 * float(values.max()))


def _spread(within: ConvexSet, points: Tensor) -> Tensor:
    return (points - points.mean(0)) @ within.basis_pseudoinverse / len(points) ** 0.5
