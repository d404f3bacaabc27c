"""Whether a quadratic form is convex, and what it costs a bound if its Hessian is semidefinite only to rounding.

A singular Hessian H cannot be told from one with a tiny negative eigenvalue. All that can be shown is H + D ⪰ 0, for a
small diagonal D. The form q then lies above its tangent at p only to within a deficit, which grows with the set:

    q(z) ≥ q(p) + ∇q(p) · (z − p) − ½ (z − p)′ D (z − p)
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.clock import interruptible
from ..core.tensors import ROUNDOFF, Array
from .expressions import Expr, Input
from .matrices import Matrix, apply, apply_back, as_dense, entries_of, plus
from .passes import hessian_terms, sum_of_grams

MOST_FACTORED = 5000  # the size of a dense Hessian, whose Cholesky factor takes about a second
HESSIAN_ENTRIES = 2 * MOST_FACTORED**2
EXACT_DIGITS = 5  # on each side of the binary point
MOST_EXACT_TERMS = 2**20


class QuadraticForm:
    """The Hessian of weights · expression in one input, with a diagonal that bounds the rounding in forming it."""

    def __init__(self, expression: Expr, weights: Array, variable: Input, point: Mapping[Any, Array]) -> None:
        terms = hessian_terms(expression, weights, [variable] * 2, point)
        self.variable, self.hessian = variable, sum_of_grams(terms, (variable.size,) * 2)
        # An error E with |E| ≤ ε T has ±E ⪯ ε diag(T s / s) for any s > 0. This s gives each coordinate its own scale.
        sizes = np.abs(_diagonal(self.hessian))
        s = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
        unsigned = (apply_back(abs(A), np.abs(d) * apply(abs(B), s)) for A, d, B in terms)
        self._rounding = 2 * ROUNDOFF * sum(unsigned, np.zeros(variable.size)) / s
        self._is_exact = all(len(d) <= MOST_EXACT_TERMS and all(map(_is_short, (A, d, B))) for A, d, B in terms)

    def deficit(self, sign: float) -> float:
        """Return how far sign · q can fall below its tangents on the set. That is infinite unless it is convex."""
        shift = self._least_shift(sign)
        if shift is None:
            return math.inf
        # (z − p)² ≤ width · ((z − low) + (p − low)), which is linear, so the set's own shape can bound it.
        low, high = (np.where(shift > 0, end, 0.0) for end in self.variable.range)
        slopes = shift * (high - low)
        return float(min(slopes @ (high - low) / 2, self._largest(slopes) - slopes @ low))

    def deficit_from_origin(self) -> float:
        """Return how far ½ z′Hz can be below a semidefinite form on the set. That is infinite unless it is convex."""
        shift = self._least_shift(1.0)
        if shift is None:
            return math.inf
        low, high = (np.where(shift > 0, end, 0.0) for end in self.variable.range)
        return max(self._largest(shift * (low + high)) - float(shift @ (low * high)), 0.0) / 2  # by the chord of z²

    def _largest(self, slopes: Array) -> float:
        return float(self.variable.span(slopes[None])[1][0]) if slopes.any() else 0.0

    def _least_shift(self, sign: float) -> Array | None:
        """Find the diagonal D with sign · H + D ⪰ 0. It is 0 along unbounded coordinates, where nothing can be paid."""
        H, (low, high) = sign * self.hessian, self.variable.range
        if self._is_exact and _is_dominant(H):  # as a graph's Laplacian is
            return np.zeros(self.variable.size)
        for factor in (-1, 1, 4 * self.variable.size):
            shift = np.where(np.isfinite(high - low), factor, -1) * self._rounding
            if is_semidefinite(plus(H, shift)):
                return shift + self._rounding
        return None


def _diagonal(H: Matrix) -> Array:
    return H if H.ndim == 1 else H.diagonal()


def _is_short(M: Matrix) -> bool:
    """Say whether the entries have so few binary digits that sums of products of three of them are exact."""
    scaled = entries_of(M) * 2**EXACT_DIGITS
    return bool(((scaled == scaled.round()) & (np.abs(scaled) <= 4**EXACT_DIGITS)).all())


def _is_dominant(H: Matrix) -> bool:
    return bool((apply(abs(H), np.ones(H.shape[0])) <= 2 * _diagonal(H)).all())


def is_semidefinite(H: Matrix) -> bool:
    """Test by diagonal dominance, or else by a Cholesky factor. The caller allows for rounding by a shift."""
    diagonal = _diagonal(H)
    if not (diagonal >= 0).all():
        return False
    if _is_dominant(H):
        return True
    used = np.flatnonzero(apply(abs(H), np.ones(len(diagonal))) != 0)
    if len(used) > MOST_FACTORED or not diagonal[used].all():
        return False
    root = np.sqrt(diagonal[used])
    scaled = as_dense(H[used][:, used]) / root / root[:, None]
    return bool(np.isfinite(scaled).all()) and interruptible(_has_cholesky, scaled, flops=len(used) ** 3 / 3)


def _has_cholesky(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
