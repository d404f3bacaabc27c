"""Polytopes given by linear constraints."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..core.errors import EmptySetError
from ..core.tensors import ROUNDOFF, Array, as_tensor, normal, precision_of
from ..geometry.convex_set import ConvexSet, check_dense, chord_of_slacks, offset_share, squash
from ..geometry.description import Description
from ..geometry.enclosure import (
    FLAT,
    enclose,
    fold_singletons,
    independent_equalities,
    loosened,
    mended,
    minimize_each,
    minimize_scaled,
)
from ..geometry.interior import Interior, interior_of
from ..geometry.linear import LinearSystem
from ..geometry.reduction import Body, reduce
from ..graphs.matrices import apply

ADMITTED = 256  # roundings by which a point may break a row
SPARSE_FROM = 128  # coordinates, from which only a sampler gets the dense body
MOST_JOINED = 4000  # coordinates and entries, in one LP for several slopes
MOST_MENDED = 5000  # coordinates, past which a point is not mended through the dense body


class Polytope(ConvexSet):
    """{z : A_ub z ≤ b_ub, A_eq z = b_eq}, with no bounds unless they are given.

    The matrices may be SciPy sparse. `bounds` is one (low, high) pair or a pair for each coordinate, with None for
    no limit. Hidden equalities and redundant rows are fine; an empty or unbounded set is refused here.

        triangle = Polytope([[3, 4]], [12], bounds=(0, None))
    """

    creased = True

    def __init__(self, A_ub: Any, b_ub: Any, A_eq: Any = None, b_eq: Any = None, bounds: Any = None) -> None:
        matrices = [as_sparse(name, A) for name, A in (("A_ub", A_ub), ("A_eq", A_eq))]
        sizes = [A.shape[1] for A in matrices if A is not None]
        if len(set(sizes)) > 1:
            raise ValueError(f"A_ub has {sizes[0]} columns and A_eq has {sizes[1]}; both need one for each coordinate")
        lower, upper = _bounds(bounds, sizes[0] if sizes else None)
        self.shape = (len(lower),)
        ub, eq = _rows("ub", matrices[0], b_ub, self.size), _rows("eq", matrices[1], b_eq, self.size)
        self._given = fold_singletons(LinearSystem(*ub, *eq, lower, upper))
        self._sources, precision = (A_ub, b_ub, A_eq, b_eq, bounds), precision_of(A_ub, b_ub, A_eq, b_eq, bounds)
        if precision > ROUNDOFF:
            self._given = independent_equalities(self._given, precision)
        try:
            self._system, self._found = enclose(self._given)
        except EmptySetError:
            if precision == ROUNDOFF:
                raise
            self._given = loosened(self._given, 2 * precision)  # such as caps of 1/n that round to a sum under 1
            self._system, self._found = enclose(self._given)
        self.extent = (torch.from_numpy(self._system.lower), torch.from_numpy(self._system.upper))

    # The dense body is worked out only when a sampler asks, so that a large sparse polytope can go to an LP.
    @cached_property
    def _body(self) -> Body:
        check_dense(self)
        return reduce(self._given, self._system, self._interior)

    @cached_property
    def _interior(self) -> Interior | None:
        return interior_of(self._system) if self.size >= SPARSE_FROM else None

    @property
    def _sparse(self) -> bool:
        return "_body" not in vars(self) and self._interior is not None

    @property
    def dimension(self) -> int:
        return self._interior.dimension if self._sparse and self._interior else len(self.basis)

    @cached_property
    def center(self) -> Tensor:
        return torch.from_numpy((self._interior or self._body).center)

    @cached_property
    def basis(self) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(self._body.basis))

    @cached_property
    def _faces(self) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(self._body.A), torch.from_numpy(self._body.b)

    @property
    def facets(self) -> int:  # type: ignore[override]
        return len(self._body.b)

    @cached_property
    def _rows(self) -> tuple[Any, Array]:
        """Every inequality, but for the bounds of pinned coordinates."""
        pinned = self._system.lower == self._system.upper
        lower, upper = np.where(pinned, -np.inf, self._system.lower), np.where(pinned, np.inf, self._system.upper)
        return replace(self._system, lower=lower, upper=upper).rows()

    def _rates(self, directions: Tensor) -> Tensor:
        if self._sparse:
            return torch.from_numpy(apply(self._rows[0], directions.cpu().numpy())).to(directions)
        return directions @ self._faces[0].T

    def _slack(self, points: Tensor) -> Tensor:
        if self._sparse:
            return torch.from_numpy(self._rows[1]).to(points) - self._rates(points)
        A, b = self._faces
        return torch.addmm(b, points, A.T, alpha=-1)

    def inside(self, points: Tensor) -> Tensor:
        return (self._slack(points) > 0).all(-1)

    def barrier(self, points: Tensor) -> tuple[Tensor, Tensor]:
        A, slack = self._faces[0], self._slack(points)
        return -slack.log().sum(-1), slack.reciprocal() @ A

    def bijection(self, free: Tensor) -> tuple[Tensor, Tensor]:
        rates = free @ self.basis @ self._faces[0].T / self._slack(self.center[None])
        unit, log_jacobian = squash(free, pad(rates, (0, 1), value=1e-15).amax(-1))
        return self.center + unit @ self.basis, log_jacobian

    def chord(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        if not self._sparse and not self.facets:
            return points.new_full((len(points),), -torch.inf), points.new_full((len(points),), torch.inf)
        return chord_of_slacks(self._slack(points), self._rates(directions))

    def faces(self) -> tuple[Tensor, Tensor]:
        return self._faces

    def inequalities(self) -> LinearSystem:
        return self._system

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        """Small programs are solved many at once, since HiGHS takes longer to start than to solve one."""
        count = max(MOST_JOINED // (self.size + self._system.A_ub.nnz + self._system.A_eq.nnz), 1)
        points = [minimize_each(self._system, costs.cpu().numpy()) for costs in slopes.split(count)]
        return self._exact(torch.from_numpy(np.concatenate(points)).to(slopes))

    def bounded_linear_minimum(self, slope: Tensor) -> tuple[Tensor, float]:
        cost = slope.cpu().numpy()
        optimum = minimize_scaled(self._system, cost)
        return self._exact(torch.from_numpy(optimum.point).to(slope)[None])[0], self._system.dual_bound(
            cost, optimum.ub, optimum.eq
        )

    def holds_to_tolerance(self, points: Tensor, tolerance: float) -> Tensor:
        lower, upper = self._system.lower, self._system.upper
        excess = self._given.excess(points.cpu().numpy(), upper - lower + offset_share(tolerance) * np.abs(lower))
        return torch.from_numpy(excess <= tolerance).to(points.device)

    def feasible_to_rounding(self, points: Tensor) -> Tensor:
        """To rounding, and not to a tolerance: in a thin wedge, a point that all but meets the rows may be far out."""
        sizes = np.maximum(np.abs(self._system.lower), np.abs(self._system.upper))
        excess = self._given.excess(points.double().cpu().numpy(), sizes)
        return torch.from_numpy(excess <= ADMITTED * torch.finfo(points.dtype).eps).to(points.device)

    def restored_to_set(self, points: Tensor) -> Tensor:
        near = torch.from_numpy(np.stack([mended(self._system, point) for point in points.cpu().numpy()])).to(points)
        return (
            near
            if self.feasible_to_rounding(near).all() or self.size > MOST_MENDED
            else super().restored_to_set(points)
        )

    def _exact(self, points: Tensor) -> Tensor:
        return points if self.feasible_to_rounding(points).all() else self.restored_to_set(points)

    @property
    def typical_widths(self) -> Tensor:
        if not self._interior:
            return super().typical_widths
        return torch.from_numpy(np.where(self._interior.widths > 0, self._interior.widths, 1.0)).to(self.center)

    def along_hull(self, ways: Tensor) -> Tensor:
        if not self._interior:
            return super().along_hull(ways)
        return torch.from_numpy(self._interior.along_hull(ways.cpu().numpy())).to(ways)

    def _random_directions(self, count: int, generator: Generator) -> Tensor:
        if not self._sparse:
            return super()._random_directions(count, generator)
        return self.along_hull(normal(self.center, generator, count, self.size) * self.typical_widths)

    def graph_description(self) -> Description:
        """Rows and bounds that even the centre touches are hidden equalities."""
        system, center = self._system, self.center.cpu().numpy()
        blur = FLAT * (np.abs(center) + 0.01 * (system.upper - system.lower))
        pinned = np.minimum(center - system.lower, system.upper - center) <= blur
        tight = system.b_ub - system.A_ub @ center <= abs(system.A_ub) @ blur
        loose = replace(
            system.with_equalities(system.A_ub[np.flatnonzero(tight)], system.b_ub[tight]),
            A_ub=system.A_ub[np.flatnonzero(~tight)],
            b_ub=system.b_ub[~tight],
            lower=np.where(pinned, center.clip(system.lower, system.upper), system.lower),
            upper=np.where(pinned, center.clip(system.lower, system.upper), system.upper),
        )
        return Description.of_system(loose, system.lower == self._given.lower, system.upper == self._given.upper)

    def any_member(self) -> Tensor:
        return torch.from_numpy(self._found)


def as_sparse(name: str, A: Any) -> Any:
    """A float64 CSR copy of a dense or sparse matrix; None for no matrix or an empty one."""
    if A is None:
        return None
    if isinstance(A, Tensor) and A.layout != torch.strided:
        A = A.detach().cpu().to_sparse_coo().coalesce()
        A = sparse.coo_array((A.values().numpy(), tuple(A.indices().numpy())), shape=A.shape)
    if not sparse.issparse(A):
        A = as_tensor(name, A).numpy()
        if A.shape == (0,):
            return None
    if A.ndim != 2 or A.shape[1] == 0:
        raise ValueError(f"{name} must be a matrix with at least one column, not of shape {A.shape}")
    matrix = sparse.csr_array(A, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    as_tensor(name, matrix.data)
    return matrix


def _rows(kind: str, A: Any, b: Any, size: int) -> tuple[Any, Array]:
    A = sparse.csr_array((0, size)) if A is None else A
    b = np.zeros(0) if b is None else as_tensor(f"b_{kind}", b).numpy().reshape(-1)
    if len(b) != A.shape[0]:
        raise ValueError(f"A_{kind} has {A.shape[0]} rows but b_{kind} has {len(b)} entries; give one for each row")
    return A, b


def _bounds(bounds: Any, size: int | None) -> tuple[Array, Array]:
    pairs = np.asarray((None, None) if bounds is None else bounds.cpu() if isinstance(bounds, Tensor) else bounds)
    if pairs.ndim == 2 and size is None:
        size = len(pairs)
    if size is None:
        raise ValueError("the number of coordinates is unknown; give A_ub, A_eq, or bounds for each coordinate")
    if pairs.shape not in ((2,), (size, 2)):
        raise ValueError(f"bounds must be one (low, high) pair or {size} of them, not of shape {pairs.shape}")
    pairs = np.where(pairs == None, [-np.inf, np.inf], pairs)  # noqa: E711
    lower, upper = np.broadcast_to(as_tensor("bounds", pairs, finite=False).numpy(), (size, 2)).T
    return lower, upper
