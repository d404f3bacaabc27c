"""The weighted analytic centre of a polytope, by damped Newton steps from a point inside it.

    minimise  φ(z) = −Σ wᵢ log(bᵢ − aᵢ · z)

Two other loops seek such a centre, and neither has a point inside to start from. The one in `interior.py` is sparse,
for sets too large for a dense basis. The cutting-plane method has a primal-dual one, which keeps its multipliers from
cut to cut.
"""

from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..core.clock import tick
from ..core.tensors import Array

NEWTON_STEPS = 200
MOST_CHANGE = 9.0  # in the logarithms of the slacks, up to which Cholesky's factor keeps half the digits


def analytic_centre(
    A: Any, b: Array, point: Array, basis: Array, weights: Array | None = None, decrement: float = 0.05
) -> tuple[Array, Array]:
    """Return a point whose Newton decrement is below the one given, and the axes of its Dikin ellipsoid.

    The steps stay in the span of the rows of `basis`. With `weights`, that must whiten A roughly already.
    """
    roots, change = (np.ones(len(b)), np.inf) if weights is None else (np.sqrt(weights), 0.0)
    for _ in range(NEWTON_STEPS):
        tick()
        scaled = (A @ basis.T) * (roots / (b - A @ point))[:, None]
        # The last basis whitens these rows but for the slacks' change, so squaring them seldom loses anything.
        R = cholesky(scaled.T @ scaled) if change < MOST_CHANGE else np.linalg.qr(scaled, mode="r")
        basis = solve_triangular(R, basis, trans="T")
        step = -solve_triangular(R, roots @ scaled, trans="T")
        if np.linalg.norm(step) < decrement:
            break
        rates = scaled @ solve_triangular(R, step) / roots
        length = _line_minimum(rates, roots**2)
        point, change = point + length * step @ basis, np.ptp(np.log1p(-length * rates))
    return point, basis


def _line_minimum(rates: Array, weights: Array) -> float:
    """Find the t that minimises −Σ w log(1 − t · rate), among shares of the way to the wall."""
    lengths = np.r_[np.geomspace(1e-3, 0.5, 24), 0.65, 0.8, 0.9] / np.maximum(rates.max(), 1e-6)
    lengths = np.r_[lengths, 1 / (1 + np.abs(rates).max())]
    return float(lengths[(np.log1p(-lengths[:, None] * rates) @ weights).argmax()])
