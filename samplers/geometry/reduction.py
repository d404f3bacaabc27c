"""From linear constraints to a full-dimensional, rounded body."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.clock import tick
from ..core.errors import EmptySetError
from ..core.tensors import Array
from ..graphs.matrices import tidy
from .centring import analytic_centre
from .enclosure import FLAT
from .interior import Interior
from .linear import LinearSystem

CLEAR = 1e-6  # an inscribed radius that the LP, which resolves about 1e-9, has surely seen
MAGNIFICATION = 1e6  # at which a smaller one is looked at again
FAR = 100.0  # widths: a row this far from the set stands for "no limit"
SPARSE_FROM = 400  # coordinates, from which dense LPs take seconds
ASKED = 1e-4  # the slack that an LP seeks for each tight row, as a share of its range over the enclosing box
LOOSE = 1e-11  # the share that shows the row to be no equality


@dataclass(frozen=True)
class Body:
    """The analytic centre, the axes of its Dikin ellipsoid, and the rows A z < b that bind within the hull."""

    center: Array
    basis: Array
    A: Array
    b: Array


def reduce(system: LinearSystem, enclosed: LinearSystem, known: Interior | None = None) -> Body:
    """Find the affine hull, hidden equalities included, and round the set within it."""
    if (
        not known
        and len(system.lower) >= SPARSE_FROM
        and (body := _by_sparse_programs(enclosed, system.upper - system.lower))
    ):
        return body
    rows, b = system.rows()
    width = enclosed.upper - enclosed.lower
    scale = np.where(width > 0, width, 0.0)
    point = known.center if known else enclosed.lower / 2 + enclosed.upper / 2
    near = np.flatnonzero(b - rows @ point <= FAR * (abs(rows) @ scale))
    A, b, E, e = rows[near].toarray(), b[near], system.A_eq.toarray(), system.b_eq
    while True:
        tick()
        point, basis = _affine_hull(E, e, point, scale)
        # A row that is constant on the hull binds nothing.
        binding = np.linalg.norm(A @ basis.T, axis=1) > 1e-11 * np.linalg.norm(A * scale, axis=1)
        A, b = A[binding], b[binding]
        if not len(basis):
            return Body(point.clip(enclosed.lower, enclosed.upper), basis, A, b)
        if known and (A @ point < b).all():
            return _round(A, b, point, basis)
        point, tight = _deepest_point(A, b, point, basis)
        if not tight.any():
            return _round(A, b, point, basis)
        E, e, A, b = np.r_[E, A[tight]], np.r_[e, b[tight]], A[~tight], b[~tight]


def _by_sparse_programs(system: LinearSystem, stated: Array) -> Body | None:
    """A row is a hidden equality if no LP can give it slack, and the mean of the LPs' points is inside all others."""
    (rows, b), width = system.rows(), system.upper - system.lower
    # Round a cycle of rows, the enclosure of a pinned coordinate shrinks without ever reaching 0.
    width = np.maximum(width, np.minimum(stated, np.median(width)))
    ranges, points = abs(rows) @ width, list[Array]()
    tight = np.ones(len(b), dtype=bool)
    while tight.any():
        count, asked = int(tight.sum()), np.minimum(ASKED * ranges[tight], 1.0)
        program = LinearSystem.product([system, LinearSystem.box(np.zeros(count), asked)])
        program = program.with_rows(sparse.hstack([rows[np.flatnonzero(tight)], sparse.eye_array(count)]), b[tight])
        points.append(program.minimize(np.r_[0 * width, -np.ones(count)]).point[: len(width)])
        loosened = tight & (b - rows @ points[-1] > LOOSE * ranges)
        if not loosened.any():
            break
        tight &= ~loosened
    tight_rows, bounds = tight[: len(system.b_ub)], tight[len(system.b_ub) :].reshape(2, -1)
    point = np.where(bounds[0], system.lower, np.where(bounds[1], system.upper, np.mean(points, 0)))
    point = np.where(bounds.all(0), np.clip(0.0, system.lower, system.upper), point)  # such as a blocked flux
    flat = system.with_equalities(system.A_ub[np.flatnonzero(tight_rows)], system.b_ub[tight_rows])
    point, basis = _affine_hull(flat.A_eq.toarray(), flat.b_eq, point, width * ~bounds.any(0))
    A, b = rows[np.flatnonzero(~tight)].toarray(), b[~tight]
    binding = np.abs(A @ basis.T).any(1)
    inside = len(basis) and (A @ point < b).all()
    return _round(A[binding], b[binding], point, basis) if inside else None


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
    """Move to the analytic centre, where the barrier's Hessian gives the set's proportions."""
    return Body(*analytic_centre(tidy(sparse.csr_array(A)), b, point, basis), A, b)
