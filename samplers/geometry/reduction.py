"""From linear constraints to a box around them, and to a full-dimensional, rounded body."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..core.errors import EmptySetError
from .linear import Array, LinearSystem, Optimum

# A slack below this share of the numbers that make it up is rounding, so its row is an equality.
FLAT = 1e-13
# The LP resolves about 1e-9. An inscribed radius under `CLEAR` is looked at again, magnified.
CLEAR, MAGNIFICATION = 1e-6, 1e6
WIDE = 1e6
PROPAGATIONS, NEWTON_STEPS = 4, 200


@dataclass(frozen=True)
class Body:
    """The analytic centre, the axes of its Dikin ellipsoid, and the rows A z < b that bind within the hull."""

    center: Array
    basis: Array
    A: Array
    b: Array


def fold_singletons(system: LinearSystem) -> LinearSystem:
    """Turn rows with one entry into bounds, which are exact at any scale."""
    lower, upper, kept = system.lower.copy(), system.upper.copy(), []
    for A, b, equal in ((system.A_ub, system.b_ub, False), (system.A_eq, system.b_eq, True)):
        counts = np.diff(A.indptr)
        if ((counts == 0) & ((b != 0) if equal else (b < 0))).any():
            raise EmptySetError("the set is empty: a row of zeros has a right-hand side that it cannot meet")
        at = A.indptr[:-1][counts == 1]
        columns, limit, rising = A.indices[at], b[counts == 1] / A.data[at], A.data[at] > 0
        np.minimum.at(upper, columns[rising | equal], limit[rising | equal])
        np.maximum.at(lower, columns[~rising | equal], limit[~rising | equal])
        kept += [A, b] if (counts > 1).all() else [A[np.flatnonzero(counts > 1)], b[counts > 1]]
    crossed = np.flatnonzero(lower > upper)
    for at in crossed:
        if not lower[at] - upper[at] <= FLAT * abs(upper[at]) < np.inf:
            raise EmptySetError(f"the set is empty: coordinate {at} must be ≥ {lower[at]:g} and ≤ {upper[at]:g}")
    lower[crossed] = upper[crossed]
    return LinearSystem(kept[0], kept[1], kept[2], kept[3], lower, upper)


def scaling(system: LinearSystem) -> tuple[Array, Array]:
    """An origin and a scale that blow narrow coordinates up to width 1. HiGHS copes with most wide ones."""
    width = system.upper - system.lower
    scale = np.where(width > 0, np.minimum(width, 1), 1.0)
    if (width > WIDE).any():  # where no row confines a coordinate, its bounds are its true size
        alone = np.bincount(np.r_[system.A_ub.indices, system.A_eq.indices], minlength=len(width)) == 0
        scale = np.where(alone & (width > WIDE) & np.isfinite(width), width / WIDE, scale)
    if not np.isfinite(width).all():
        A = sparse.coo_array(system.A_ub)
        intercept = np.zeros(len(width))
        np.maximum.at(intercept, A.col, np.abs(system.b_ub[A.row] / A.data))
        scale = np.where(np.isinf(width) & (intercept > 0), np.minimum(intercept, 1), scale)
    return np.clip(0.0, system.lower, system.upper), scale


def minimize_scaled(system: LinearSystem, cost: Array) -> Optimum:
    origin, scale = scaling(system)
    optimum = system.zoomed(origin, scale).minimize(cost * scale)
    return replace(optimum, point=origin + scale * optimum.point)


def enclose(system: LinearSystem) -> LinearSystem:
    """The same set with finite bounds. Raises if it is empty or unbounded."""
    if not np.isfinite(system.upper - system.lower).all():
        system = _propagate(system)
    origin, scale = scaling(system)
    zoomed, size = system.zoomed(origin, scale), len(origin)
    # Packing and covering polytopes hold a corner of their box, which spares them an LP.
    if not any(_holds(system, corner) for corner in (system.lower, system.upper)):
        zoomed.minimize(np.zeros(size))
    limits = [system.lower.copy(), system.upper.copy()]
    for limit, sign in zip(limits, (1.0, -1.0)):
        for at in np.flatnonzero(np.isinf(limit)):
            limit[at] = origin[at] + scale[at] * zoomed.minimize(sign * np.eye(1, size, int(at))[0]).point[at]
    # Widen what the LP found, so that its tolerance cannot cut the set.
    margin = 1e-3 * np.abs(limits[1] - limits[0]) + 1e-9 * (np.abs(limits[0]) + scale)
    lower = limits[0] - margin * np.isinf(system.lower)
    return replace(system, lower=lower, upper=limits[1] + margin * np.isinf(system.upper))


def _holds(system: LinearSystem, point: Array) -> bool:
    finite = np.isfinite(point).all()
    return bool(finite and (system.A_ub @ point <= system.b_ub).all() and (system.A_eq @ point == system.b_eq).all())


def _propagate(system: LinearSystem) -> LinearSystem:
    """Fill missing bounds by interval arithmetic, which is much cheaper than an LP for each."""
    A = sparse.coo_array(sparse.vstack([system.A_ub, system.A_eq, -system.A_eq]))
    b = np.r_[system.b_ub, system.b_eq, -system.b_eq]
    lower, upper = system.lower, system.upper
    for _ in range(PROPAGATIONS):
        least = A.data * np.where(A.data > 0, lower[A.col], upper[A.col])
        unknown = np.isinf(least)
        least = np.where(unknown, 0, least)
        others_known = np.bincount(A.row, unknown, len(b))[A.row] == unknown
        rounding = FLAT * (np.abs(b) + np.bincount(A.row, np.abs(least), len(b)))
        limit = ((b + rounding - np.bincount(A.row, least, len(b)))[A.row] + least) / A.data
        low, high = np.full(len(lower), -np.inf), np.full(len(lower), np.inf)
        np.minimum.at(high, A.col[others_known & (A.data > 0)], limit[others_known & (A.data > 0)])
        np.maximum.at(low, A.col[others_known & (A.data < 0)], limit[others_known & (A.data < 0)])
        lower, upper = np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)
        if (lower > upper).any():
            raise EmptySetError("the set is empty: no point meets all of its constraints; check their signs")
    return replace(system, lower=lower, upper=upper)


def reduce(system: LinearSystem, enclosed: LinearSystem) -> Body:
    """Find the affine hull, hidden equalities included, and round the set within it."""
    rows, b = system.rows()
    A, E, e = rows.toarray(), system.A_eq.toarray(), system.b_eq
    width = enclosed.upper - enclosed.lower
    scale = np.where(width > 0, width, 0.0)
    point = enclosed.lower / 2 + enclosed.upper / 2
    while True:
        point, basis = _affine_hull(E, e, point, scale)
        # A row that is constant on the hull binds nothing.
        binding = np.linalg.norm(A @ basis.T, axis=1) > 1e-11 * np.linalg.norm(A * scale, axis=1)
        A, b = A[binding], b[binding]
        if not len(basis):
            return Body(point.clip(enclosed.lower, enclosed.upper), basis, A, b)
        point, tight = _deepest_point(A, b, point, basis)
        if not tight.any():
            return _round(A, b, point, basis)
        E, e, A, b = np.r_[E, A[tight]], np.r_[e, b[tight]], A[~tight], b[~tight]


def _affine_hull(E: Array, e: Array, point: Array, scale: Array) -> tuple[Array, Array]:
    """The nearest solution of E z = e, and the null space, both measured in the coordinates' own widths."""
    free = scale > 0
    scaled = (E * scale)[:, free]
    norms = np.linalg.norm(scaled, axis=1)
    norms[norms == 0] = 1
    U, values, V = np.linalg.svd(scaled / norms[:, None]) if scaled.size else (E, np.zeros(0), np.eye(free.sum()))
    rank = int((values > 1e-11).sum())
    axes = np.zeros((len(V), len(scale)))
    axes[:, free] = V * scale[free]
    for _ in range(2 if rank else 0):  # the second pass removes the first one's rounding
        point = point + (U[:, :rank].T @ ((e - E @ point) / norms) / values[:rank]) @ axes[:rank]
    basis = axes[rank:]
    basis[:, np.linalg.norm(basis, axis=0) < 1e-13 * scale] = 0
    return point, basis


def _deepest_point(A: Array, b: Array, point: Array, basis: Array) -> tuple[Array, Array]:
    """The centre of the largest inscribed ball; if that has no radius, also the rows that pinch it."""
    reduced = A @ basis.T
    norms = np.linalg.norm(reduced, axis=1)
    ball = np.c_[reduced / norms[:, None], np.ones(len(A))]
    free = np.full(ball.shape[1], np.inf)
    for zoom in (1.0, MAGNIFICATION):
        program = LinearSystem.box(-free, free).with_rows(ball, (b - A @ point) / norms * zoom)
        optimum = program.minimize(-np.eye(len(free))[-1])
        point, radius = point + optimum.point[:-1] @ basis / zoom, optimum.point[-1] / zoom
        if radius > CLEAR:
            break
    rounding = FLAT * optimum.ub @ ((np.abs(A) @ (np.abs(point) + 0.01 * np.abs(basis).max(0)) + np.abs(b)) / norms)
    if radius < -100 * rounding:
        raise EmptySetError("the set is empty: its constraints miss each other by a hair; loosen or round them")
    if radius > rounding and (A @ point < b).all():
        return point, np.zeros(len(A), dtype=bool)
    return point, optimum.ub > 1e-7 * optimum.ub.max()


def _round(A: Array, b: Array, point: Array, basis: Array) -> Body:
    """Damped Newton steps to the analytic centre; the Hessian there gives the set's proportions."""
    for _ in range(NEWTON_STEPS):
        Q, R = np.linalg.qr((A @ basis.T) / (b - A @ point)[:, None])
        basis = solve_triangular(R, basis, trans="T")
        step = -Q.sum(0)
        if np.linalg.norm(step) < 0.05:
            break
        point = point + step @ basis / (1 + np.abs(Q @ step).max())
    return Body(point, basis, A, b)
