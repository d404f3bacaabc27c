"""An interior point and the affine hull of a large polytope, by sparse algebra alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, lu_factor, lu_solve
from scipy.sparse.linalg import splu

from ..core.clock import interruptible, tick
from ..core.tensors import ROUNDOFF, Array
from ..graphs.matrices import UNPIVOTED, as_csr, compose, is_dense
from ..graphs.passes import weighted_gram
from .linear import LinearSystem

STEPS = 40
MOST_DENSE_ROWS = 1000
MOST_FILLED = 4000  # rows or columns, up to which they are solved as a dense matrix
RIDGE = 1e-13  # of each diagonal entry, which lets rows depend on each other


@dataclass(frozen=True)
class Interior:
    """A point in a polytope's relative interior, with the equalities of its affine hull."""

    center: Array
    widths: Array  # the room that each coordinate has there; 0 for a pinned one
    dimension: int
    equalities: Any
    solve: Callable[[Array], Array]

    def along_hull(self, ways: Array) -> Array:
        ways = np.where(self.widths > 0, ways, 0)
        for _ in range(2 if self.equalities.shape[0] else 0):  # the second pass removes the first one's rounding
            ways = ways - (self.equalities.T @ self.solve(self.equalities @ ways.T)).T * self.widths**2
        return ways


class _Normal:
    """Solves (A diag(d) A' + diag(extra)) v = r, where rows may depend on each other."""

    def __init__(self, A: Any, d: Array, extra: Array) -> None:
        gram = weighted_gram(A.T, d, A.T) if is_dense(A) else compose(A, d) @ A.T
        diagonal = gram.diagonal() + extra
        self._diagonal = np.where(diagonal > 0, diagonal, 1.0)
        ridge = extra + RIDGE * self._diagonal
        self._gram = gram + (np.diag(ridge) if is_dense(gram) else as_csr(ridge))

    def __call__(self, r: Array) -> Array:
        return self._solve(r) if len(r) else r

    @property
    def rank(self) -> int:
        """By a Cholesky factor with pivoting. Too many rows for that are taken to be independent."""
        rows, roots = len(self._diagonal), np.sqrt(self._diagonal)
        if not 0 < rows <= MOST_DENSE_ROWS:
            return rows
        scaled = self._gram.toarray() / np.outer(roots, roots) - RIDGE * np.eye(rows)
        return int(lapack.dpstrf(scaled, tol=1e-12)[2])

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        """A definite matrix needs no pivots, and so no scaling."""
        if is_dense(self._gram):
            return partial(lu_solve, interruptible(lu_factor, self._gram, flops=len(self._gram) ** 3))
        return splu(self._gram.T, **UNPIVOTED).solve

    def __getstate__(self) -> dict[str, Any]:
        """SuperLU's factors cannot be copied or pickled, and a set can."""
        return {name: value for name, value in vars(self).items() if name != "_solve"}


def interior_of(system: LinearSystem) -> Interior | None:
    """Newton steps toward the analytic centre, from outside.

    None if no step reaches the set, as with hidden equalities.
    """
    lower, upper, count = system.lower, system.upper, len(system.b_ub)
    A, b = sparse.vstack([system.A_ub, system.A_eq], format="csr"), np.r_[system.b_ub, system.b_eq]
    free, z = upper > lower, lower / 2 + upper / 2
    if np.square(np.bincount(A.indices), dtype=float).sum() > 1e8:  # dense columns fill the normal equations
        if max(A.shape) > MOST_FILLED:
            return None
        A = A.toarray()
    scale = abs(system.A_ub) @ (upper - lower)
    slack = np.maximum(system.b_ub - system.A_ub @ z, 0.1 * np.where(scale > 0, scale, 1.0))
    reached = False
    for _ in range(STEPS):
        tick()
        below, above = np.where(free, z - lower, 1.0), np.where(free, upper - z, 1.0)
        d, pull, padded = free / (below**-2 + above**-2), 1 / below - 1 / above, np.r_[slack, 0 * system.b_eq]
        prices = _Normal(A, d, padded**2)(A @ (z + d * pull) + 2 * padded - b)
        dz, ds = d * (pull - A.T @ prices), slack * (1 - slack * prices[:count])
        worst = max((-dz / below).max(), (dz / above).max(), (-ds / slack).max(initial=0), 1e-300)
        if not worst < 1e12 or (reached and worst < 0.3):
            break
        share = 1.0 if worst < 0.95 else 0.9 / worst
        z, slack, reached = z + share * dz, slack + share * ds, reached or share == 1
    sizes, widths = np.maximum(np.abs(lower), np.abs(upper)), np.minimum(z - lower, upper - z)
    clear = (system.b_ub - system.A_ub @ z > 1e-9 * scale).all() and (widths > 1e-9 * (upper - lower))[free].all()
    if not (reached and clear):
        return None
    normal = _Normal(system.A_eq, widths**2, 0 * system.b_eq)
    z = z - system.A_eq.T @ normal(system.A_eq @ z - system.b_eq) * widths**2
    exact = system.excess(z[None], sizes)[0] < 64 * ROUNDOFF
    return Interior(z, widths, int(free.sum()) - normal.rank, system.A_eq, normal) if exact else None
