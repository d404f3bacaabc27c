"""The points that several sets share."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
import torch
from scipy import sparse
from torch import Generator, Tensor

from ..chains.locating import by_annealing
from ..core.errors import EmptySetError, UnboundedSetError
from ..core.tensors import make_generator, normal, own_autograd, uniform
from ..densities.energy import FunctionEnergy
from ..functions.watching import untraced
from ..geometry.convex_set import (
    ConvexSet,
    check_set,
)
from ..geometry.description import Description
from ..geometry.linear import LinearSystem
from .ball import Ball, Diamond
from .box import Box
from .polytope import Polytope

HALVINGS = 52  # of a bisection: the bits of a float64
TRIES = 40  # points at each of two rates of shrinking, in the search for an interior one


class Intersection(ConvexSet):
    """The points in all of the sets, which must have one shape. `a & b` is the same.

    It has a projection and a linear minimiser if it is a Euclidean ball within a set that has a projection, a 1-norm
    ball within a box, or only boxes; and a linear minimiser if it is a polytope.

        Ball(image, 0.5) & Box(0, torch.ones_like(image))
    """

    @untraced()  # its search is no part of a function that builds it
    def __init__(self, *sets: ConvexSet) -> None:
        given = [part for space in sets for part in (space._given if isinstance(space, Intersection) else [space])]
        self._given: tuple[ConvexSet, ...] = tuple(check_set("each argument of Intersection", part) for part in given)
        if len({part.shape for part in given}) != 1 or not all(part.can("inside") for part in given):
            raise ValueError(f"an Intersection needs sets of one shape, each with a membership test, not {list(sets)}")
        self.shape, boxes = given[0].shape, [part.extent for part in given if part.extent is not None]
        if not boxes:
            raise UnboundedSetError("none of the sets is bounded; add a Box or a Ball")
        low, high = torch.stack([box[0] for box in boxes]).amax(0), torch.stack([box[1] for box in boxes]).amin(0)
        parts = [part.truncated_to(2 * float(torch.maximum(-low, high).max()) + 1) for part in given]
        flat = [part for part in parts if part.can("inequalities")]
        parts = [_merged(flat), *(part for part in parts if part not in flat)] if flat else parts
        self._parts = tuple(sorted(parts, key=lambda part: part.dimension))
        self.extent = (low, high)
        with own_autograd():
            self.center, is_one_point = _shared_point(self._parts)
        if is_one_point:
            self._parts, self.extent = (Box(self.center, self.center),), (self.center, self.center)

    @property
    def _base(self) -> ConvexSet:
        """The flattest, whose hull is the whole's."""
        return self._parts[0]

    @cached_property
    def _pair(self) -> tuple[ConvexSet, ConvexSet] | None:
        """A ball and another set, if that is all there is and the nearest point can be worked out."""
        for ball, other in (self._parts, self._parts[::-1]) if len(self._parts) == 2 else ():
            if (type(ball) is Ball and other.can("project")) or (isinstance(ball, Diamond) and isinstance(other, Box)):
                return ball, other
        return None

    @cached_property
    def _centred(self) -> bool:
        """A Euclidean ball whose centre is in a box, as in an attack on an image."""
        ball, box = self._pair or (None, None)
        return (
            type(ball) is Ball and isinstance(box, Box) and torch.equal(box.project(ball.center[None])[0], ball.center)
        )

    def can(self, ability: str) -> bool:
        if ability in ("project", "minimize_linear"):
            return self._pair is not None or (len(self._parts) == 1 and self._base.can(ability))
        return super().can(ability) and all(part.can(ability) for part in self._parts)

    @property
    def dimension(self) -> int:
        return self._base.dimension

    @property
    def facets(self) -> int:  # type: ignore[override]
        return sum(part.facets for part in self._parts)

    @cached_property
    def basis(self) -> Tensor:
        axes = self._base.basis
        room = self.ray_exit_step(self.center.expand(2 * len(axes), -1), torch.cat([axes, -axes]), 3)
        return axes * room.reshape(2, -1, 1).mean(0)

    def inside(self, points: Tensor) -> Tensor:
        return torch.stack([part.inside(points) for part in self._parts]).all(0)

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.barrier(points) for part in self._parts))
        return torch.stack(values).sum(0), torch.stack(gradients).sum(0)

    def differentiable_barrier(self, points: Tensor) -> Tensor:
        return torch.stack([part.differentiable_barrier(points) for part in self._parts]).sum(0)

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        lows, highs = zip(*(part.chord(points, directions) for part in self._parts))
        return torch.stack(lows).amax(0), torch.stack(highs).amin(0)

    def inequalities(self) -> LinearSystem:
        return self._base.inequalities()

    def faces(self) -> tuple[Tensor, Tensor]:
        return self._base.faces()

    def project(self, points: Tensor) -> Tensor:
        if not self._pair:
            return self._base.project(points)
        ball, other = self._pair
        ways = points - ball.center
        if self._centred:
            return _along_box(ball, other, ways, 1.0)
        if not isinstance(ball, Diamond):
            return _last_inside(ball, lambda t: other.project(ball.center + t * ways), points)
        most = ways.abs().amax(-1, keepdim=True)
        return _last_inside(ball, lambda t: other.project(points - ways.clamp((t - 1) * most, (1 - t) * most)), points)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        if not self._pair:
            return self._base.minimize_linear(slopes)
        ball, other = self._pair
        if self._centred:
            return _along_box(ball, other, -slopes, math.inf)
        assert ball.extent is not None
        radius, near = (ball.extent[1] - ball.center).max(), other.project(ball.center[None])
        if isinstance(ball, Diamond):  # the steepest coordinates spend the radius first
            order, ways = slopes.abs().argsort(descending=True), other.minimize_linear(slopes) - near
            room = ways.abs().gather(1, order)
            spent = (radius - (near - ball.center).abs().sum() - room.cumsum(-1) + room).clamp_min(0).minimum(room)
            return near + ways.sign() * torch.zeros_like(ways).scatter(1, order, spent)
        ways = -other.along_hull(slopes)
        ways = ways * radius / ways.abs().amax(-1, keepdim=True).clamp_min(1e-300)
        corner = other.minimize_linear(slopes)
        found = _last_inside(ball, lambda t: other.project(ball.center + ways * t / (1 + 1e-14 - t)), slopes)
        return torch.where(ball.inside(corner)[:, None], corner, found)

    @cached_property
    def typical_widths(self) -> Tensor:
        return torch.stack([part.typical_widths for part in self._parts]).amin(0)

    @property
    def projection_scales(self) -> Tensor:
        return self._base.projection_scales if len(self._parts) == 1 else super().projection_scales

    def along_hull(self, ways: Tensor) -> Tensor:
        return self._base.along_hull(ways)

    def spread_points(self, count: int, generator: Generator) -> Tensor:
        ways = self.along_hull(normal(self.center, generator, count, self.size) * self.typical_widths)
        shares = (0.98 if self.dimension else 0.0) * uniform(ways, generator, count) ** 0.5
        return (
            self.center
            + ways * (shares * self.ray_exit_step(self.center.expand_as(ways), ways, 3).clamp_max(1e6))[:, None]
        )

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        return torch.stack([part.holds_to_tolerance(points, tolerance) for part in self._parts]).all(0)

    def feasible_to_rounding(self, points: Tensor) -> Tensor:
        return torch.stack([part.feasible_to_rounding(points) for part in self._parts]).all(0)

    def graph_description(self) -> Description | None:
        parts = [description for part in self._parts if (description := part.graph_description())]
        return reduce(operator.and_, parts) if len(parts) == len(self._parts) else None


ConvexSet._intersection = Intersection


def _merged(parts: Sequence[ConvexSet]) -> ConvexSet:
    if len(parts) == 1:
        return parts[0]
    systems = [part.inequalities() for part in parts]
    lower, upper = np.max([s.lower for s in systems], 0), np.min([s.upper for s in systems], 0)
    if (lower > upper).any():
        raise EmptySetError(f"the intersection is empty: the sets do not meet at coordinate {(lower > upper).argmax()}")
    if not any(len(s.b_ub) + len(s.b_eq) for s in systems):
        return Box(lower, upper)
    rows = [
        (sparse.vstack if name[0] == "A" else np.concatenate)([getattr(s, name) for s in systems])
        for name in ("A_ub", "b_ub", "A_eq", "b_eq")
    ]
    return Polytope(rows[0], rows[1], rows[2], rows[3], np.c_[lower, upper])


def _along_box(ball: ConvexSet, box: ConvexSet, ways: Tensor, most: float) -> Tensor:
    """From the centre along `ways`, for a time of at most `most`. Each coordinate stops at its wall, in sorted turn."""
    assert ball.extent is not None
    radius, rooms = (ball.extent[1] - ball.center).max(), (box.minimize_linear(-ways) - ball.center).abs()
    scale = ways.abs().amax(-1, keepdim=True).clamp_min(1e-300)
    speeds = (ways / scale).abs()
    order = (rooms / speeds).nan_to_num(math.inf).argsort()
    spent, paces = torch.where(speeds > 0, rooms, 0).gather(1, order).square(), speeds.gather(1, order).square()
    # Had only the first k stopped, the ball would be left too soon; so the true time is the latest of these.
    left, pace = radius**2 - (spent.cumsum(-1) - spent), paces.flip(-1).cumsum(-1).flip(-1)
    time = (left / pace).nan_to_num(0).amax(-1, keepdim=True).sqrt().minimum(most * scale)
    return box.project(ball.center + ways.sign() * (time * speeds).minimum(rooms) * (1 - 1e-15))


def _last_inside(ball: ConvexSet, path: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Along a path over [0, 1] that leaves the ball at most once."""
    low = torch.zeros_like(like[:, :1])
    low = torch.where(ball.inside(path(low + 1))[:, None], 1.0, low)
    for halving in range(0 if low.all() else HALVINGS):
        trial = (low + 0.5 ** (halving + 1)).clamp_max(1)
        low = torch.where(ball.inside(path(trial))[:, None], trial, low)
    return path(low)


def _shared_point(parts: Sequence[ConvexSet]) -> tuple[Tensor, bool]:
    """Well inside all: between their centres if there is such a place, and otherwise by annealing.

    With it, whether the sets only touch, and share no other point.
    """
    base, others, generator = parts[0], parts[1:], make_generator(0, parts[0].center.device)
    probes = base.spread_points(3, generator)
    for part in others:
        offsets = probes - part.center
        if ((part.along_hull(offsets) - offsets).abs() > 1e-9 * part.typical_widths).any():
            raise ValueError(f"{base!r} and {part!r} are flat in different ways; put the equalities in one Polytope")
    if not others or not base.dimension:
        if not all(part.holds_to_tolerance(base.center[None], 1e-9) for part in others):
            raise EmptySetError(f"the intersection is empty: {base!r} is one point, outside the other sets")
        return base.center, False

    def gauge(points: Tensor) -> Tensor:
        """Convex, and below 0 exactly where all the others hold the point."""
        flat = points.reshape(-1, base.size)
        rooms = [part.ray_exit_step(part.center.expand_as(flat), flat - part.center, 40) for part in others]
        return 1 / torch.stack(rooms).amin(0) - 1

    aims = torch.stack([base.center + base.along_hull((part.center - base.center)[None])[0] for part in others])
    aims = base.project(aims) if base.can("project") else aims
    shares = torch.cat(
        [0.8 ** base.center.new_ones(TRIES).cumsum(0) / 0.8, 0.5 ** base.center.new_ones(TRIES).cumsum(0) / 1e4]
    )
    tries = torch.cat([aim.lerp(base.center, shares[:, None]) for aim in aims])
    tries = tries[torch.stack([part.inside(tries) for part in parts]).all(0)]
    if len(tries):
        return tries[0].lerp(tries[-1], 0.5) if len(others) == 1 else tries.mean(0), False
    try:
        found = by_annealing(FunctionEnergy.adapt(gauge, base, "gauge"), base, generator)
    except EmptySetError:
        raise EmptySetError("the intersection is empty: the sets do not meet; move or widen one of them") from None
    if found.flat and found.basis is not None and len(found.basis):
        raise EmptySetError("the sets only touch along a face, which leaves no interior; widen one of them")
    return found.center, found.flat
