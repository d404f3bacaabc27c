"""What every set gives, and the abilities that it may add."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import softplus

from ..core.clock import is_timed, tick
from ..core.gradients import constant_of, pulled_back, refusing_gradient
from ..core.tensors import as_tensor, identity, needing_grad, normal, precision_of, uniform, without_transforms
from ..functions.batched import Batched
from .description import Description, Domain
from .linear import LinearSystem

# `contains` forgives this share of the set's width, and a few roundings of the input's own dtype.
TOLERANCE = 1e-9
ROUNDINGS = 16
LAZY = ("center", "basis", "basis_pseudoinverse", "extent", "_faces")  # worked out in float64 before `to` casts them
SPREADING_PRODUCTS = 30  # flops for each point and each pair of coordinates, on a set with dense faces
MOST_DENSE = 20_000  # coordinates for which a dense basis is built; it then takes 3.2 GB


class ConvexSet:
    """A bounded convex set. Subclass it, pass an interior point to `__init__` and write `inside`.

    Every method but `contains` works on flat batches, K × size, in the user's coordinates. There are three tiers:

    - Required: `inside`. A flat set also sets `basis`.
    - Abilities, from `barrier` to `draw_tilted`, have no default. Kernels and methods ask `can(name)`, and use what is
      there.
    - Derived operations, from `extent` on, have a default that follows from the above. Override one where the set has
      a closed form, or where the default needs the dense `basis` and the set is large.

        class Diamond(ConvexSet):
            def __init__(self, n):
                super().__init__([0.0] * n)

            def inside(self, points):
                return points.abs().sum(-1) < 1
    """

    shape: tuple[int, ...]
    facets: int  # of the barrier φ: ∇φ(p)·(z − p) ≤ facets for all p and z in the set
    creased = False  # its bijection has kinks, so a kernel that can reflect off its faces should

    _intersection: ClassVar[Callable[..., ConvexSet]]  # given by `Intersection`, which is built on this class
    _sources: tuple[Any, ...] = ()  # the user's own tensors, through which `value` may differentiate

    def __init__(self, interior_point: Any) -> None:
        point = as_tensor("interior_point", interior_point)
        if point.numel() == 0:
            raise ValueError("a set needs at least one coordinate")
        self.shape = tuple(point.shape)
        self.center = point.reshape(-1)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = without_transforms(cls.__init__)  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    def __and__(self, other: ConvexSet) -> ConvexSet:
        return ConvexSet._intersection(self, other)

    def inside(self, points: Tensor) -> Tensor:
        """K booleans, for K points of the affine hull."""
        raise NotImplementedError(f"{type(self).__name__} must define inside(points)")

    @cached_property
    def center(self) -> Tensor:
        """A flat point of the relative interior."""
        raise NotImplementedError(f"{type(self).__name__}.__init__ must call super().__init__(interior_point)")

    @cached_property
    def basis(self) -> Tensor:
        """dimension × size: rows that span the affine hull, each about as long as the set is wide that way."""
        return identity(self.center, check_dense(self))

    @cached_property
    def size(self) -> int:
        """The number of coordinates in a point."""
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        """The dimension of the affine hull."""
        return len(self.basis)

    def contains(self, points: Any) -> Tensor:
        """Whether a point, or each of a batch (… × shape), is in the set, boundary and rounding included."""
        given = as_tensor("points", points, finite=False).to(self.center if "center" in vars(self) else "cpu")
        batch = given.shape[: max(given.ndim - len(self.shape), 0)]
        if given.shape != batch + self.shape:
            raise ValueError(f"points of {self!r} have shape {self.shape}, not {tuple(given.shape)}")
        tolerance = max(TOLERANCE, ROUNDINGS * precision_of(points))
        return self.holds_to_tolerance(given.reshape(-1, self.size), tolerance).reshape(batch)

    def can(self, ability: str) -> bool:
        """Whether the set has the optional method of that name."""
        return getattr(type(self), ability) is not getattr(ConvexSet, ability)

    def to(self, device: torch.device, dtype: torch.dtype = torch.float64) -> Self:
        """The set with its tensors on a device and in a dtype."""
        if device.type != "cpu" or dtype != torch.float64:
            for name in LAZY if self.size <= MOST_DENSE else ("center", "extent"):
                getattr(self, name, None)
        elif not self._made_in_inference:
            return self

        def moved(value: Any) -> Any:
            if isinstance(value, Tensor):
                return value.to(device, dtype if value.is_floating_point() else value.dtype, copy=value.is_inference())
            if isinstance(value, tuple):
                return tuple(map(moved, value))
            return value.to(device, dtype) if isinstance(value, ConvexSet) else value

        result = copy.copy(self)
        vars(result).update({name: moved(value) for name, value in vars(self).items() if name != "_sources"})
        return result

    # Optional abilities.

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """−Σ log slack over `facets` concave slacks (not finite outside), and its gradient."""
        raise NotImplementedError

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Map K × dimension reals onto the interior: the points, and the log-Jacobian up to a constant."""
        raise NotImplementedError

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The least and greatest t with points + t · directions in the set."""
        raise NotImplementedError

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        """For each slope, a point of the set that minimises slope · point."""
        raise NotImplementedError

    def project(self, points: Tensor) -> Tensor:
        """The nearest points of the set."""
        raise NotImplementedError

    def entropic_step(self, points: Tensor, moves: Tensor) -> Tensor:
        """The mirror step of exponentiated weights, for a set of probabilities."""
        raise NotImplementedError

    def inequalities(self) -> LinearSystem:
        """The set itself as linear constraints, with finite bounds."""
        raise NotImplementedError

    def faces(self) -> tuple[Tensor, Tensor]:
        """Dense (A, b) such that, within the affine hull, the interior is A z < b."""
        raise NotImplementedError

    def draw_uniform(self, count: int, generator: Generator) -> Tensor:
        """Independent uniform points."""
        raise NotImplementedError

    def draw_tilted(self, slopes: Tensor, generator: Generator) -> Tensor:
        """For each slope, an independent point with density ∝ exp(−slope · point)."""
        raise NotImplementedError

    # Derived operations.

    @cached_property
    def extent(self) -> tuple[Tensor, Tensor] | None:
        """The corners of a box around the set, if one is known."""
        if not self.can("minimize_linear"):
            return None
        eye = identity(self.center, self.size)
        return self.minimize_linear(eye).diagonal(), self.minimize_linear(-eye).diagonal()

    def bounded_linear_minimum(self, slope: Tensor) -> tuple[Tensor, float]:
        """A minimiser of slope · point, and a lower bound on the minimum that is exact but for rounding."""
        point = self.minimize_linear(slope[None])[0]
        return point, float(point @ slope)

    def bijection_with_vjp(self, free: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The bijection, and the map from an energy's slopes to those of energy − log-Jacobian in `free`."""
        with torch.enable_grad():
            leaf = free.detach().requires_grad_()
            points, logs = self.bijection(leaf)

        def pull_back(slopes: Tensor) -> Tensor:
            return pulled_back([points, logs], [slopes, -torch.ones_like(logs)], leaf)

        return points.detach(), logs.detach(), pull_back

    def outer_polytope(self) -> LinearSystem:
        """Linear constraints that hold on the whole set."""
        if self.can("inequalities"):
            return self.inequalities()
        assert self.extent is not None
        system = LinearSystem.box(*(corner.cpu().numpy() for corner in self.extent))
        normals = torch.linalg.qr(self.basis.T, mode="complete").Q.T[self.dimension :]
        return system.with_equalities(normals.cpu().numpy(), (normals @ self.center).cpu().numpy())

    @cached_property
    def basis_pseudoinverse(self) -> Tensor:
        """size × dimension: takes an offset from the centre to its coefficients in `basis`."""
        widths = self.typical_widths
        Q, R = torch.linalg.qr((self.basis / widths).T)
        return torch.linalg.solve_triangular(R, Q.T, upper=True).T / widths[:, None]

    @property
    def typical_widths(self) -> Tensor:
        """About how far each coordinate ranges; 1 for a pinned one."""
        widths = self.basis.norm(dim=0)
        return torch.where(widths > 0, widths, 1.0)

    @property
    def projection_scales(self) -> Tensor:
        """A scale for each coordinate, in whose units `project` still gives the nearest point."""
        return self.typical_widths.max().expand(self.size)

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        """Whether each point is in the closed set, or within this share of its width of being so."""
        offsets = points - self.center
        along = self.along_hull(offsets)
        allowed = tolerance * (self.basis.norm(dim=0) + offset_share(tolerance) * self.center.abs())
        return ((offsets - along).abs() <= allowed).all(-1) & self.inside(self.center + (1 - tolerance) * along)

    def feasible_to_rounding(self, points: Tensor) -> Tensor:
        """Whether a bound may be claimed for each point. A set that a solver's tolerance can leave is stricter."""
        return (
            self.holds_to_tolerance(points, TOLERANCE)
            if self.can("inside")
            else torch.ones_like(points[:, 0], dtype=torch.bool)
        )

    def restored_to_set(self, points: Tensor) -> Tensor:
        """Points of the set near these, which a solver's tolerance has left outside."""
        if self.can("project"):
            return self.project(points)
        ways = self.along_hull(points - self.center)
        share = self.ray_exit_step(self.center.expand_as(ways), ways, 44).clamp_max(1) * (1 - 1e-13)
        return self.center + share[:, None] * ways

    def graph_description(self) -> Description | None:
        """The set as constraints on a graph, which `central` and branch and bound need. None if it has none."""
        return Description.of_system(self.inequalities()) if self.can("inequalities") else None

    @property
    def unbounded_coordinates(self) -> Tensor | None:
        """Which coordinates are unbounded, if any is."""
        return None

    def truncated_to(self, radius: float) -> ConvexSet:
        """The set, with its unbounded coordinates cut off at that radius."""
        return self

    def point_context(self) -> Callable[[Tensor], AbstractContextManager[Any]] | None:
        """For one call, what turns a point into the thing that a function takes, if that is not the point itself."""
        return None

    def rounded_as_stored(self, point: Tensor) -> Tensor:
        """The point as that thing would keep it."""
        return point

    def differentiable_support(self, losses: Tensor) -> Tensor:
        """The support function, max of point · losses, for … × size. Its gradient is the maximiser."""
        wide = losses if losses.itemsize > 2 else losses.float()  # half precision cannot hold many small weights
        weights = constant_of(lambda rows: self.minimize_linear(-rows.reshape(-1, self.size).to(self.center)), wide)
        return (weights * torch.where(weights == 0, wide.nan_to_num(math.nan), wide)).sum(-1).to(losses.dtype)

    def support_formula(self, losses: Tensor) -> Tensor | None:
        """The support function in operators that a graph can read, if it has such a form."""
        return None

    def _random_directions(self, count: int, generator: Generator) -> Tensor:
        """Random directions within the affine hull, about as long as the set is wide."""
        return normal(self.center, generator, count, self.dimension) @ self.basis

    def any_member(self) -> Tensor:
        """Any point of the set, at once."""
        return self.center

    def along_hull(self, ways: Tensor) -> Tensor:
        """The part of each direction that lies in the affine hull."""
        return ways @ self.basis_pseudoinverse @ self.basis

    def ray_exit_step(self, points: Tensor, directions: Tensor, halvings: int = 30) -> Tensor:
        """How far each point can go along its direction and stay inside."""
        if self.can("chord"):
            return self.chord(points, directions)[1]
        # Bisect on log t first, since the scale is unknown, and then on t. No trial goes far past a known box.
        span = self._greatest_widths()
        limit = 1 / (directions.abs() / torch.where(span > 0, span, torch.inf)).amax(-1).clamp_min(1e-30)
        low = limit * 2.0**-64
        for heaviside in (32, 16, 8, 4, 2, 1):
            low = torch.where(self.inside(points + (low * 2**heaviside)[:, None] * directions), low * 2**heaviside, low)
        step = low
        for _ in range(halvings):
            step = step / 2
            low = torch.where(self.inside(points + (low + step)[:, None] * directions), low + step, low)
        return low

    def _greatest_widths(self) -> Tensor:
        return 2**20 * self.typical_widths if self.extent is None else self.extent[1] - self.extent[0]

    def _parts_within(self) -> tuple[ConvexSet, ...]:
        parts = (part for held in vars(self).values() for part in _as_tuple(held) if isinstance(part, ConvexSet))
        return tuple(dict.fromkeys(parts))

    @property
    def _made_in_inference(self) -> bool:
        holds_one = any(isinstance(held, Tensor) and held.is_inference() for held in vars(self).values())
        return holds_one or any(part._made_in_inference for part in self._parts_within())

    def user_functions(self) -> list[Batched]:
        """The user's functions that describe the set."""
        functions = [held for held in vars(self).values() if isinstance(held, Batched)]
        return functions + [function for part in self._parts_within() for function in part.user_functions()]

    def differentiable_barrier(self, points: Tensor) -> Tensor:
        """The barrier's value, in operators that autograd can differentiate twice."""
        if not self.can("barrier"):
            raise ValueError(
                f"{self!r} has no barrier; describe it as a Polytope, or as a Sublevel of a torch function"
            )
        return self.barrier(points)[0]

    def tied_to_definition(self, points: Tensor) -> Tensor:
        """The points, tied to the tensors that define the set so that they keep their places in it as those move."""
        return refusing_gradient(points, self.learned_tensors(), repr(self))

    def learned_tensors(self) -> list[Tensor]:
        """Those that define the set and need grad."""
        read = [
            tensor for function in self.user_functions() for tensor in function.trainable_tensors(self.center[None])
        ]
        held = [tensor for part in self._parts_within() for tensor in part.learned_tensors()]
        return [*needing_grad(*self._sources), *read, *held]

    def spread_points(self, count: int, generator: Generator) -> Tensor:
        """Interior points spread over the set: uniform where that is cheap."""
        if count > 1 and is_timed(SPREADING_PRODUCTS * count * self.size**2) and not self.can("draw_uniform"):
            tick()
            return torch.cat([self.spread_points(part, generator) for part in (count // 2, count - count // 2)])
        if self.can("draw_uniform"):
            points = self.draw_uniform(count, generator)
        else:
            points = self.center.expand(count, -1)
            for _ in range(2 if self.dimension else 0):
                directions = self._random_directions(count, generator)
                share = uniform(points, generator, count) * 0.98
                points = points + (share * self.ray_exit_step(points, directions, 3))[:, None] * directions
        return torch.where(self.inside(points)[:, None], points, self.center)


def offset_share(tolerance: float) -> float:
    """How much of its distance from 0 counts toward a set's width: enough for float64's rounding, or for float32's."""
    return 1e-4 if tolerance <= TOLERANCE else 0.1


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def check_dense(space: ConvexSet) -> int:
    """The set's size, if square matrices of it can be held."""
    if space.size > MOST_DENSE:
        raise ValueError(
            f"{space!r} is too large to sample: that takes a dense basis, which is limited to {MOST_DENSE:,} "
            "coordinates. Newton and gradient steps need none, for a torch function on boxes, simplices or balls"
        )
    return space.size


def check_set(name: str, space: object) -> ConvexSet:
    if not isinstance(space, ConvexSet):
        raise ValueError(f"{name} must be a set such as Box, Simplex or Polytope, not {type(space).__name__}")
    return space


def squash(free: Tensor, gauge: Tensor) -> tuple[Tensor, Tensor]:
    """Draw R^d along its rays into the body {gauge < 1}: the points, and the log-Jacobian up to a constant."""
    # tanh of the gauge gives exponential tails; z / √(1 + gauge²) would give infinite variance.
    shrink = gauge.tanh() / gauge
    return free * shrink[:, None], (free.shape[1] - 1) * shrink.log() - 2 * (gauge + softplus(-2 * gauge))


def chord_of_slacks(slack: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """The range of t that keeps every slack − t · rate positive."""
    tiny = torch.finfo(slack.dtype).tiny ** 0.5
    ratio = rate / slack.clamp_min(tiny)
    return 1 / ratio.amin(-1).clamp_max(-tiny), 1 / ratio.amax(-1).clamp_min(tiny)


def domain_of(space: ConvexSet, examples: Tensor) -> Domain:
    """The set as an input of a graph. `examples` are points of it, at which its constraints are traced."""
    description = space.graph_description()
    if description:
        return Domain(description, examples)
    far = np.full(space.size, np.inf)
    box = (-far, far) if space.extent is None else (corner.cpu().numpy() for corner in space.extent)
    return Domain(Description(*box), examples, "it is not given by constraints")
