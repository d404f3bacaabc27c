"""Bound many coordinates of a polytope by one LP, where each would take two of its own.

Let T be the most that the slacks s = r − R z of some rows can sum to. Then s lies in the simplex {s ≥ 0, Σ s ≤ T},
and a coordinate that is an affine function of s has its extremes at that simplex's corners. The bounds are wider than
the set, by up to the number of rows.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import svd

from ..core.errors import UnboundedSetError
from ..core.tensors import Array
from .linear import LinearProgramError, LinearSystem, Optimum, row_sizes

MARGIN = 1.01  # of T, so that duality can confirm it whatever the LP's tolerance
MOST_CONDITION = 1e6  # of rows from whose slacks the coordinates are worked out


def by_own_bounds(system: LinearSystem, member: Array, scale: Array, doubted: Array) -> LinearSystem:
    """For coordinates with one sound bound, such as flows. `doubted` marks the others, with a row for each side."""
    signs = doubted[1].astype(float) - doubted[0]
    anchors = np.where(signs > 0, system.lower, np.where(signs < 0, system.upper, 0.0))
    if not signs.any() or not (found := _largest(system, member, scale, signs / scale)):
        return system
    total = MARGIN * (signs / scale) @ (found.point - anchors) + MARGIN - 1
    reach = anchors + signs * total * scale
    box = _narrowed(system, np.where(signs < 0, reach, -np.inf), np.where(signs > 0, reach, np.inf))
    return box if _confirms(box, found, signs / scale, total + (signs / scale) @ anchors) else system


def by_all_rows(system: LinearSystem, member: Array, scale: Array, doubted: Array) -> LinearSystem:
    """For free coordinates. It takes a dense factorisation."""
    lower, upper = np.where(doubted[0], -np.inf, system.lower), np.where(doubted[1], np.inf, system.upper)
    near = replace(system, lower=lower, upper=upper).zoomed(member, scale)
    rows, limits = near.rows()
    sizes = row_sizes(rows)
    R, r = rows.toarray() / sizes[:, None], limits / sizes
    U, values, V = svd(np.r_[R, (sparse.diags_array(1 / row_sizes(near.A_eq)) @ near.A_eq).toarray()], False)
    if len(values) < len(member) or not len(r) or values[-1] * MOST_CONDITION < values[0]:
        return system
    gains = -R.sum(0) / scale
    if not (found := _largest(system, member, scale, gains)):
        return system
    total = MARGIN * (r.sum() + gains @ (found.point - member))
    inverse = (V.T / values) @ U[: len(r)].T
    corners = (inverse @ r)[:, None] - total * np.c_[np.zeros(len(member)), inverse]
    low, high = corners.min(1), corners.max(1)
    room = (MARGIN - 1) * (high - low + 1)
    box = _narrowed(system, member + scale * (low - room), member + scale * (high + room))
    return box if _confirms(box, found, gains, total - r.sum() + gains @ member) else system


def _largest(system: LinearSystem, member: Array, scale: Array, gains: Array) -> Optimum | None:
    """The optimum of max gains · z. None if there is none, for LPs of single coordinates to explain."""
    try:
        found = system.zoomed(member, scale).minimize(-gains * scale)
    except (UnboundedSetError, LinearProgramError):
        return None
    return replace(found, point=member + scale * found.point)


def _narrowed(system: LinearSystem, lower: Array, upper: Array) -> LinearSystem:
    return replace(system, lower=np.maximum(system.lower, lower), upper=np.minimum(system.upper, upper))


def _confirms(box: LinearSystem, found: Optimum, gains: Array, limit: float) -> bool:
    """A convex set that stays short of the limit within the box has nothing beyond the limit."""
    is_finite = np.isfinite(box.lower).all() and np.isfinite(box.upper).all()
    return bool(is_finite and -box.dual_bound(-gains, found.ub, found.eq) < limit)
