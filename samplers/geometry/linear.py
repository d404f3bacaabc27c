"""Sparse linear constraints, and linear programs over them by HiGHS."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..core.clock import SLOWEST_RATE, OutOfTime, interruptible, seconds_left, tick
from ..core.errors import EmptySetError, UnboundedSetError
from ..core.tensors import ROUNDOFF, Array

# HiGHS's default of 1e-7 is too coarse for a gap of 1e-6; its floor of 1e-10 often fails.
TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
# HiGHS also drops entries of 1e-9 or less, and takes bounds from 1e20 as infinite. Callers therefore scale a program by
# its set's true widths, and no proof rests on its answer: `dual_bound` and `excess` work from the rows as given.
LONG_ROW = 256  # entries, past which the rounding of their sum grows with their number
PRESOLVE_SECONDS = 3e-5  # for each entry: about ten times what it takes
# The statuses of `scipy.optimize.linprog`.
OUT_OF_TIME = 1
INFEASIBLE = 2
UNBOUNDED = 3


class LinearProgramError(ValueError):
    """HiGHS gave up on a program, which points to badly scaled constraints."""


@dataclass(frozen=True)
class Optimum:
    """A minimiser, and multipliers with cost + A_ub'·ub + A_eq'·eq equal to the bounds' reduced costs."""

    point: Array
    ub: Array
    eq: Array


@dataclass(frozen=True)
class LinearSystem:
    """A_ub z ≤ b_ub, A_eq z = b_eq, lower ≤ z ≤ upper."""

    A_ub: Any
    b_ub: Array
    A_eq: Any
    b_eq: Array
    lower: Array
    upper: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> LinearSystem:
        none = sparse.csr_array((0, len(lower)))
        return cls(none, np.zeros(0), none, np.zeros(0), lower, upper)

    @classmethod
    def product(cls, systems: Sequence[LinearSystem]) -> LinearSystem:
        def join(name: str) -> Any:
            parts = [getattr(system, name) for system in systems]
            return sparse.csr_array(sparse.block_diag(parts)) if name[0] == "A" else np.concatenate(parts)

        return cls(*map(join, ("A_ub", "b_ub", "A_eq", "b_eq", "lower", "upper")))

    def copies(self, count: int) -> LinearSystem:
        """As `product` of so many, with no loop over them."""
        A_ub, A_eq = (sparse.kron(sparse.eye_array(count), A, format="csr") for A in (self.A_ub, self.A_eq))
        b_ub, b_eq, lower, upper = (np.tile(part, count) for part in (self.b_ub, self.b_eq, self.lower, self.upper))
        return LinearSystem(A_ub, b_ub, A_eq, b_eq, lower, upper)

    def with_rows(self, A: Any, b: Array) -> LinearSystem:
        stacked = sparse.vstack([self.A_ub, sparse.csr_array(A)], format="csr")
        return replace(self, A_ub=stacked, b_ub=np.r_[self.b_ub, b])

    def with_equalities(self, A: Any, b: Array) -> LinearSystem:
        stacked = sparse.vstack([self.A_eq, sparse.csr_array(A)], format="csr")
        return replace(self, A_eq=stacked, b_eq=np.r_[self.b_eq, b])

    def with_free(self, count: int = 1) -> LinearSystem:
        return LinearSystem.product([self, LinearSystem.box(np.full(count, -np.inf), np.full(count, np.inf))])

    def zoomed(self, origin: Array, scale: Array) -> LinearSystem:
        """The same set, in the coordinates v of z = origin + scale · v."""
        columns = scale * ((self.lower != 0) | (self.upper != 0) | (origin != 0))  # one pinned at 0 has no size
        return LinearSystem(
            _scaled(self.A_ub, columns=columns),
            self.b_ub - self.A_ub @ origin,
            _scaled(self.A_eq, columns=columns),
            self.b_eq - self.A_eq @ origin,
            (self.lower - origin) / scale,
            (self.upper - origin) / scale,
        )

    def rows(self) -> tuple[Any, Array]:
        """Every inequality as a row, the finite bounds included."""
        eye = sparse.eye_array(len(self.lower), format="csr")
        low, high = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        A = sparse.vstack([self.A_ub, -eye[low], eye[high]], format="csr")
        return A, np.r_[self.b_ub, -self.lower[low], self.upper[high]]

    def minimize(self, cost: Array, *, interior: bool = False, raw: bool = False) -> Optimum:
        """Solve with rows and cost scaled to 1, since HiGHS's tolerances are absolute; or `raw`, as they are."""
        ub, eq, size = row_sizes(self.A_ub), row_sizes(self.A_eq), np.abs(cost).max(initial=0) or 1.0
        ub, eq, size = (ub**0, eq**0, 1.0) if raw else (ub, eq, size)
        program = {
            "c": cost / size,
            "A_ub": _scaled(self.A_ub, rows=1 / ub),
            "b_ub": self.b_ub / ub,
            "A_eq": _scaled(self.A_eq, rows=1 / eq),
            "b_eq": self.b_eq / eq,
            "bounds": np.c_[self.lower, self.upper],
        }
        # Presolve cannot tell empty from unbounded, and tight tolerances can stall: each has a second try.
        tries = [TOLERANCES, {**TOLERANCES, "presolve": False}, {}]
        # If presolve uses up the time, HiGHS's interior-point method then runs with no limit at all.
        hurried = interior and seconds_left() < PRESOLVE_SECONDS * (self.A_ub.nnz + self.A_eq.nnz)
        for options in tries[hurried:]:
            method = "highs-ipm" if interior and options else "highs"
            tick()
            limited = {**options, "time_limit": max(seconds_left(), 1e-3)}
            # HiGHS looks at its clock only between its stages, each of which can take seconds on dense rows.
            flops = PRESOLVE_SECONDS * SLOWEST_RATE * (self.A_ub.nnz + self.A_eq.nnz)
            result = interruptible(partial(linprog, **program, method=method, options=limited), flops=flops)
            if result.status == OUT_OF_TIME and "time" in result.message.lower():
                raise OutOfTime
            if result.status == 0:
                multipliers = np.maximum(-result.ineqlin.marginals, 0) * size / ub
                return Optimum(result.x.clip(self.lower, self.upper), multipliers, -result.eqlin.marginals * size / eq)
            # SciPy gives a model that HiGHS rejects the same status as an empty one.
            if "presolve" in options and result.status == INFEASIBLE and "is infeasible" in result.message:
                raise EmptySetError("the set is empty: no point meets all of its constraints; check their signs")
            if "presolve" in options and result.status == UNBOUNDED:
                raise UnboundedSetError("the set is unbounded; add bounds (a Polytope has none unless they are given)")
        raise LinearProgramError(f"HiGHS failed ({result.message}); rescale the constraints to similar sizes")

    def dual_bound(self, cost: Array, ub: Array, eq: Array) -> float:
        """A lower bound on min cost·z that holds for any multipliers, so that no tolerance can spoil it.

        The bounds must be finite: they absorb whatever the multipliers leave over.
        """
        ub = np.maximum(ub, 0)
        reduced = cost + self.A_ub.T @ ub + self.A_eq.T @ eq
        least = np.minimum(reduced * self.lower, reduced * self.upper).sum() - ub @ self.b_ub - eq @ self.b_eq
        # Large multipliers cancel each other, and their rounding is then as large as the bound.
        terms = abs(self.A_ub).T @ ub + abs(self.A_eq).T @ np.abs(eq)
        return float(least - 2 * ROUNDOFF * terms @ np.maximum(np.abs(self.lower), np.abs(self.upper)))

    def excess(self, points: Array, sizes: Array) -> Array:
        """How far each point breaks its worst row, as a share of what that row comes to on coordinates of `sizes`."""

        def scale(A: Any) -> Array:
            return np.maximum(abs(A) @ sizes * np.maximum(np.diff(A.indptr) / LONG_ROW, 1), 1e-300)

        shares = [
            np.maximum(self.lower - points, points - self.upper).clip(0) / np.maximum(sizes, 1e-300),
            ((self.A_ub @ points.T).T - self.b_ub) / scale(self.A_ub),
            np.abs((self.A_eq @ points.T).T - self.b_eq) / scale(self.A_eq),
        ]
        return np.concatenate(shares, 1).max(1, initial=0)


def row_sizes(A: Any) -> Array:
    """Each row's largest magnitude, or 1 for a row of zeros."""
    sizes = np.zeros(A.shape[0])
    filled = np.flatnonzero(np.diff(A.indptr))
    if len(filled):
        sizes[filled] = np.maximum.reduceat(np.abs(A.data), A.indptr[filled])
    return np.where(sizes > 0, sizes, 1.0)


def _scaled(A: Any, rows: Array | None = None, columns: Array | None = None) -> Any:
    data = A.data if rows is None else A.data * np.repeat(rows, np.diff(A.indptr))
    data = data if columns is None else data * columns[A.indices]
    return sparse.csr_array((data, A.indices.copy(), A.indptr.copy()), shape=A.shape)
