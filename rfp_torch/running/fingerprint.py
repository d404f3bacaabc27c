"""Recognise a game again, since a payoff cannot be stored: by its sets' outlines and its values at fixed points."""

import zlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samplers.geometry.convex_set import ConvexSet, dual_basis, reach, widths_of

from ..games.problem import Problem
from ..games.structured import Unstored

RAYS = 16


@dataclass(frozen=True)
class Fingerprint:
    outlines: tuple[Tensor, ...]
    values: Tensor

    def same_sets(self, other: "Fingerprint") -> bool:
        return all(_close(mine, theirs, 1e-9) for mine, theirs in zip(self.outlines, other.outlines))

    def same_game(self, other: "Fingerprint", problem: Problem) -> bool:
        return self.same_sets(other) and _close(
            self.values, other.values, 1e-12, 8 * problem.function.error(self.values)
        )


def _close(a: Tensor, b: Tensor, relative: float, absolute: float = 0.0) -> bool:
    return a.shape == b.shape and bool(((a - b.to(a)).abs() <= absolute + relative * a.abs().max()).all())


def _pattern(rows: int, columns: int, device: torch.device, salt: str = "") -> Tensor:
    """Numbers in [−1, 1] that look random, but that no library's generator can change under a stored file."""
    index = np.arange(1, rows * columns + 1, dtype=np.int64) + zlib.crc32(salt.encode()) % 1000
    return torch.from_numpy(index * index % 1_000_003 * 7919 % 10_007 / 5003 - 1).reshape(rows, columns).to(device)


def fingerprint(problem: Problem) -> Fingerprint:
    function, spaces, device = problem.function, [player.space for player in problem.players], problem.device
    if isinstance(function, Unstored):
        lines = [function.line(1 - at, space.size * k // 5)[:1000] for at, space in enumerate(spaces) for k in range(5)]
        return Fingerprint(tuple(space.center[:1] for space in spaces), torch.cat(lines))
    if problem.bilinear:  # it can be evaluated anywhere, and its sets may be too large to walk
        outlines = [_sketch(space, device) for space in spaces]
        points = [_pattern(4, space.size, device, name) for space, name in zip(spaces, "xy")]
    else:
        outlines = [_boundary(space, name) for space, name in zip(spaces, "xy")]
        shares = (_pattern(RAYS, 1, device) + 1) / 2.1
        points = [space.center.lerp(edge, shares) for space, edge in zip(spaces, outlines)]
    return Fingerprint(tuple(outlines), function.value_and_grad(points, [])[0])


def _boundary(space: ConvexSet, salt: str) -> Tensor:
    if not space.dimension:
        return space.center.expand(RAYS, -1)
    # Projected onto the hull from the user's coordinates, so that the choice of basis does not matter.
    ways = (_pattern(RAYS, space.size, space.center.device, salt) * widths_of(space)) @ dual_basis(space) @ space.basis
    return space.center + ways * reach(space, space.center.expand(RAYS, -1), ways, 16)[:, None]


def _sketch(space: ConvexSet, device: torch.device) -> Tensor:
    if space.can("inequalities"):
        system, probe = space.inequalities(), _pattern(1, space.size, torch.device("cpu"))[0].numpy()
        parts = system.A_ub @ probe, system.b_ub, system.A_eq @ probe, system.b_eq, system.lower, system.upper
        return torch.from_numpy(np.concatenate(parts))
    return _boundary(space, "") if space.can("inside") else space.minimize_linear(_pattern(2, space.size, device))
