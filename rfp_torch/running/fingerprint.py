"""Recognise a game again, since a payoff cannot be stored: by its sets' outlines and its values at fixed points."""

import zlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samplers.geometry.convex_set import ConvexSet

from ..context import Context
from ..oracles.closed_forms import UnstoredMatrix
from ..oracles.stochastic import StochasticOracle

SCHEME = 2
RAYS = 16  # from each centre
FEW_RAYS = 2  # on which the payoff is evaluated, where calls are expensive
MOST_NUMBERS = 2**21  # in the outlines, which every checkpoint holds


@dataclass(frozen=True)
class Fingerprint:
    """Points of each set's boundary, and the payoff at pairs within them."""

    outlines: tuple[Tensor, ...]
    values: Tensor
    scheme: int = 1  # a later release may draw the same set's outline from another centre

    def same_sets(self, other: "Fingerprint") -> bool:
        return all(_alike(mine, theirs) for mine, theirs in zip(self.outlines, other.outlines))

    def same_game(self, other: "Fingerprint", context: Context) -> bool:
        mine, theirs = self.values[: len(other.values)], other.values[: len(self.values)]
        return self.same_sets(other) and _close(mine, theirs, 1e-12, 8 * context.oracle.noise(mine))


def _alike(a: Tensor, b: Tensor) -> bool:
    """Each coordinate is held to its own size, so that a wide one cannot hide a change in a narrow one."""
    sizes = a.abs().amax(0) if a.ndim == 2 else a.abs()
    return a.shape == b.shape and bool(((a - b.to(a)).abs() <= 1e-9 * sizes).all())


def _close(a: Tensor, b: Tensor, relative: float, absolute: float = 0.0) -> bool:
    return a.shape == b.shape and bool(((a - b.to(a)).abs() <= absolute + relative * a.abs().max()).all())


def _pattern(rows: int, columns: int, device: torch.device, salt: str = "") -> Tensor:
    """Numbers in [−1, 1] that look random, but that no library's generator can change under a stored file."""
    index = np.arange(1, rows * columns + 1, dtype=np.int64) + zlib.crc32(salt.encode()) % 1000
    return torch.from_numpy(index * index % 1_000_003 * 7919 % 10_007 / 5003 - 1).reshape(rows, columns).to(device)


def fingerprint(context: Context) -> Fingerprint:
    if isinstance(context.oracle, StochasticOracle):  # a module that is built again has other first weights
        sizes = tuple(learner.space.center.new_tensor([len(learner.start)]) for learner in context.oracle.learners)
        return Fingerprint(sizes, context.oracle.signature(), SCHEME)
    function, device = context.oracle.function, context.game.device
    spaces = [space.truncated_to(1.0).to(device) for space in context.game.spaces]
    if isinstance(function, UnstoredMatrix):
        lines = [function.line(1 - at, space.size * k // 5)[:1000] for at, space in enumerate(spaces) for k in range(5)]
        return Fingerprint(tuple(space.center[:1] for space in spaces), torch.cat(lines), SCHEME)
    if context.game.is_declared:  # it can be evaluated anywhere, and its sets may be too large to walk
        outlines = [_sketch(space, device) for space in spaces]
        points = [_pattern(4, space.size, device, name) for space, name in zip(spaces, "xy")]
    else:
        rays = min(RAYS, max(MOST_NUMBERS // sum(space.size for space in spaces), 1))
        outlines = [_boundary(space, name, rays) for space, name in zip(spaces, "xy")]
        shares = (_pattern(rays, 1, device) + 1) / 2.1
        points = [space.center.lerp(edge, shares) for space, edge in zip(spaces, outlines)]
        points = [rows[:FEW_RAYS] for rows in points] if context.calls_are_expensive else points
    return Fingerprint(tuple(outlines), function.value_and_grad(points, [])[0], SCHEME)


def _boundary(space: ConvexSet, salt: str, rays: int = RAYS) -> Tensor:
    if not space.dimension:
        return space.center.expand(rays, -1)
    # Projected onto the hull from the user's coordinates, so that the choice of basis does not matter.
    ways = space.along_hull(_pattern(rays, space.size, space.center.device, salt) * space.typical_widths)
    return space.center + ways * space.ray_exit_step(space.center.expand(rays, -1), ways, 16)[:, None]


def _sketch(space: ConvexSet, device: torch.device) -> Tensor:
    if space.can("inequalities"):
        system, probe = space.inequalities(), _pattern(1, space.size, torch.device("cpu"))[0].numpy()
        parts = system.A_ub @ probe, system.b_ub, system.A_eq @ probe, system.b_eq, system.lower, system.upper
        return torch.from_numpy(np.concatenate(parts))
    return _boundary(space, "") if space.can("inside") else space.minimize_linear(_pattern(2, space.size, device))
