"""A box around a polytope that is about as wide as the polytope itself, whatever its units and stated bounds."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from ..core.errors import EmptySetError, UnboundedSetError
from ..core.tensors import Array
from .linear import LinearProgramError, LinearSystem, Optimum, row_sizes
from .total_slack import by_all_rows, by_own_bounds

FLAT = 1e-13  # a difference below this share of the numbers that make it up is rounding
PROPAGATIONS = 12  # of the bounds through the rows; they only set scales, so need not converge
PADDING = 1e-7  # keeps a coordinate that rows pin wide enough to scale by
TIGHTER = 8  # a stated bound is replaced only by one that narrows its coordinate this much
LOOSE = 1e3  # a stated width this many times what the rows suggest is measured by LPs
MOST_MEASURED = 64  # bounds, that each get an LP before one is tried for all
LEAST_SCALE = 1e-6  # of a coordinate's own size, so that its rounding stays under the LP's tolerance
MOST_FACTORED = 4 * 10**6  # entries of a dense matrix of equalities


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


def independent_equalities(system: LinearSystem, precision: float) -> LinearSystem:
    """Drop the equalities that follow from the others up to the `precision` in which they were given."""
    count, size = system.A_eq.shape
    if not 1 < count <= MOST_FACTORED // size:
        return system
    rows = system.A_eq.toarray() * natural_scale(system, np.zeros(size))
    norms = np.linalg.norm(rows, axis=1)
    rows, b = rows / norms[:, None], system.b_eq / norms
    R, order = qr(rows.T, mode="r", pivoting=True)
    rank = int((np.abs(R.diagonal()) > 8 * precision * count**0.5).sum())
    kept, dropped = np.sort(order[:rank]), order[rank:]
    weights = np.linalg.lstsq(rows[kept].T, rows[dropped].T, rcond=None)[0].T
    allowed = 8 * precision * (np.abs(weights) @ np.abs(b[kept]) + np.abs(b).max())
    if (np.abs(weights @ b[kept] - b[dropped]) > allowed).any():
        return system
    return replace(system, A_eq=system.A_eq[kept], b_eq=system.b_eq[kept])


def loosened(system: LinearSystem, share: float) -> LinearSystem:
    b_ub, lower, upper = (np.abs(part) * share for part in (system.b_ub, system.lower, system.upper))
    return replace(system, b_ub=system.b_ub + b_ub, lower=system.lower - lower, upper=system.upper + upper)


def scaling(system: LinearSystem) -> tuple[Array, Array]:
    """An origin and a scale that give each coordinate of an enclosed system a width of about 1."""
    origin = np.clip(0.0, system.lower, system.upper)
    scale = np.maximum(system.upper - system.lower, LEAST_SCALE * np.abs(origin))
    return origin, np.where((scale > 0) & (scale < np.inf), scale, 1.0)


def minimize_scaled(system: LinearSystem, cost: Array) -> Optimum:
    origin, scale = scaling(system)
    optimum = system.zoomed(origin, scale).minimize(np.where(system.upper > system.lower, cost * scale, 0))
    return replace(optimum, point=(origin + scale * optimum.point).clip(system.lower, system.upper))


def minimize_each(system: LinearSystem, costs: Array) -> Array:
    """A minimiser for each row of costs, by one LP over that many copies. All rows get the same size in it."""
    if len(costs) > 1:
        sizes = np.abs(costs * scaling(system)[1] * (system.upper > system.lower)).max(1, keepdims=True)
        system, costs = system.copies(len(costs)), costs / np.where(sizes > 0, sizes, 1.0)
    return minimize_scaled(system, costs.ravel()).point.reshape(costs.shape)


def natural_scale(system: LinearSystem, point: Array) -> Array:
    """The size of each coordinate that the rows suggest, seen from `point`.

    Curtis and Reid's scaling brings the entries near 1. That leaves a factor free for each group of linked
    coordinates, which the middle distance to a row settles, or else the middle width.
    """
    A = sparse.csr_array(sparse.vstack([system.A_ub, system.A_eq]))
    b, width, entries = np.r_[system.b_ub, system.b_eq], system.upper - system.lower, A.tocoo()
    (count, size), logs, scale = A.shape, np.log(np.abs(entries.data)), np.ones(len(point))
    if len(logs) and np.ptp(logs) > np.log(100):
        links = np.tile(np.arange(len(logs)), 2), np.r_[entries.row, count + entries.col]
        terms = sparse.csr_array((np.ones(2 * len(logs)), links), shape=(len(logs), count + size))
        scale = np.exp(lsqr(terms, -logs, atol=1e-4, btol=1e-4, iter_lim=200)[0][count:])
    slack = np.abs(b - A @ point)
    distance = np.where(slack > 1e-9 * (abs(A) @ np.abs(point)), slack, 0) / row_sizes(sparse.csr_array(A * scale))
    graph = sparse.coo_array((entries.data, (entries.row, count + entries.col)), shape=(count + size,) * 2)
    groups, labels = connected_components(graph, directed=False)
    by_rows, by_widths = _middles(labels[:count], distance, groups), _middles(labels[count:], width / scale, groups)
    factor = np.minimum(by_rows, by_widths)
    return scale * np.where(np.isfinite(factor), factor, 1.0)[labels[count:]]


def _middles(labels: Array, values: Array, groups: int) -> Array:
    """The lower median of each group's positive, finite values; infinite for a group that has none."""
    usable = (values > 0) & (values < np.inf)
    labels, values = labels[usable], values[usable]
    counts, ordered = np.bincount(labels, minlength=groups), np.r_[values[np.lexsort((values, labels))], np.inf]
    return np.where(counts > 0, ordered[np.cumsum(counts) - counts + np.maximum(counts - 1, 0) // 2], np.inf)


def enclose(system: LinearSystem) -> tuple[LinearSystem, Array]:
    """The same set with bounds near its true widths, and a point of it. Raises if it is empty or unbounded."""
    given, system = system, _propagate(system)
    point = np.clip(0.0, system.lower, system.upper)
    # Packing and covering polytopes hold a corner of their box, which spares them an LP.
    corner = next((corner for corner in (point, given.lower, given.upper) if _holds(system, corner)), None)
    failure: ValueError | None = None
    for scale in (natural_scale(system, point), np.ones(len(point))):
        try:
            member = _any_member(system, point, scale) if corner is None else corner
            scale = natural_scale(system, member) if failure is None else scale
            return _measured(_roughly(system, member, scale), member, scale), member
        except (EmptySetError, UnboundedSetError, LinearProgramError) as error:  # the scale may have been misleading
            failure = failure or error
    assert failure
    raise failure


def _capped(system: LinearSystem, scale: Array) -> Array:
    """The stated width, where that is not far above this scale."""
    width = system.upper - system.lower
    return np.where(width <= LOOSE * scale, scaling(system)[1], scale)


def _any_member(system: LinearSystem, point: Array, scale: Array) -> Array:
    for _ in range(2):  # the second pass starts near the set, and sees it at its own size
        scale = _capped(system, scale)
        step = scale * system.zoomed(point, scale).minimize(np.zeros(len(point))).point
        point = (point + step).clip(system.lower, system.upper)
        if system.excess(point[None], np.abs(point))[0] < 1e-12:
            break
        scale = np.maximum(natural_scale(system, point), LEAST_SCALE * np.abs(point))
    return point


def _doubted(system: LinearSystem, member: Array, scale: Array) -> Array:
    """Which lower and upper bounds are missing, or far too loose."""
    return np.abs(np.array([system.lower, system.upper]) - member) > LOOSE * scale


def _roughly(system: LinearSystem, member: Array, scale: Array) -> LinearSystem:
    """Replace such bounds all at once, if there are many."""
    can_factor = len(member) * (len(member) + len(system.b_ub) + len(system.b_eq)) <= MOST_FACTORED
    for narrowed in (by_own_bounds, by_all_rows) if can_factor else (by_own_bounds,):
        doubted = _doubted(system, member, scale)
        if doubted.sum() > MOST_MEASURED:
            system = _propagate(narrowed(system, member, scale, doubted))
    return system


def _measured(system: LinearSystem, member: Array, scale: Array) -> LinearSystem:
    """Replace bounds that are missing, or far too loose, by what LPs find and duality confirms."""
    size, stated = len(member), np.array([system.lower, system.upper])
    doubted = np.argwhere(_doubted(system, member, scale))
    if not len(doubted):
        return system
    scale = _capped(system, scale)
    for _ in range(3):
        zoomed, found, proofs = system.zoomed(member, scale), stated.copy(), []
        for side, at in doubted:
            cost = (1.0 - 2 * side) * np.eye(1, size, int(at))[0]
            try:
                optimum = zoomed.minimize(cost)
            except UnboundedSetError:  # HiGHS takes a very loose bound for none
                if np.isinf(stated[side, at]):
                    raise
                continue
            found[side, at] = member[at] + scale[at] * optimum.point[at]
            proofs.append((side, at, cost / scale, optimum))
        width = found[1] - found[0]
        resolved = width > 1e-9 * np.maximum(np.abs(found).max(0), 1e-5 * scale)
        # Widen what the LP found, so that its tolerance cannot cut the set.
        margin = np.where(resolved, 1e-3 * width + 1e-9 * np.abs(member), LEAST_SCALE * (scale + np.abs(member)))
        box = replace(
            system, lower=np.maximum(found[0] - margin, stated[0]), upper=np.minimum(found[1] + margin, stated[1])
        )
        # A convex set that touches none of the new faces from within the box has nothing beyond them.
        ends = np.array([box.lower, box.upper])
        confirmed = all(
            ends[side, at] == stated[side, at] or box.dual_bound(cost, proof.ub, proof.eq) > cost[at] * ends[side, at]
            for side, at, cost, proof in proofs
        )
        if confirmed:
            return box
        scale = np.where(resolved, width, scale)
    if np.isfinite(stated).all():
        return system
    raise LinearProgramError("the set's extent could not be confirmed; give `bounds` near its true size")


def _holds(system: LinearSystem, point: Array) -> bool:
    boxed = np.isfinite(point).all() and (system.lower <= point).all() and (point <= system.upper).all()
    return bool(boxed and (system.A_ub @ point <= system.b_ub).all() and (system.A_eq @ point == system.b_eq).all())


def _propagate(system: LinearSystem) -> LinearSystem:
    """Tighten the bounds by interval arithmetic, which is much cheaper than an LP for each."""
    A = sparse.coo_array(sparse.vstack([system.A_ub, system.A_eq, -system.A_eq]))
    b, rising = np.r_[system.b_ub, system.b_eq, -system.b_eq], A.data > 0
    lower, upper = system.lower, system.upper
    for _ in range(PROPAGATIONS):
        least = A.data * np.where(rising, lower[A.col], upper[A.col])
        unknown = np.isinf(least)
        least = np.where(unknown, 0, least)
        others_known = np.bincount(A.row, unknown, len(b))[A.row] == unknown
        padding = PADDING * (np.abs(b) + np.bincount(A.row, np.abs(least), len(b)))
        limit = ((b + padding - np.bincount(A.row, least, len(b)))[A.row] + least) / A.data
        low, high = lower.copy(), upper.copy()
        np.minimum.at(high, A.col[others_known & rising], limit[others_known & rising])
        np.maximum.at(low, A.col[others_known & ~rising], limit[others_known & ~rising])
        if (low > high).any():
            raise EmptySetError("the set is empty: no point meets all of its constraints; check their signs")
        better = (TIGHTER * (high - low) < upper - lower) | (np.isinf(lower) > np.isinf(low))
        better |= np.isinf(upper) > np.isinf(high)
        if not better.any():
            break
        lower, upper = np.where(better, low, lower), np.where(better, high, upper)
    return replace(system, lower=lower, upper=upper)


def mended(system: LinearSystem, point: Array) -> Array:
    """An LP's point with its tolerance taken out: the least move that makes the rows it touches or breaks exact."""
    scale, point = scaling(system)[1], point.clip(system.lower, system.upper)
    A, b = sparse.vstack([system.A_ub, system.A_eq], format="csr"), np.r_[system.b_ub, system.b_eq]
    sizes, equal = np.maximum(abs(A) @ (scale + np.abs(point)), 1e-300), np.arange(len(b)) >= len(system.b_ub)
    held = equal
    for _ in range(4):
        miss = (A @ point - b) / sizes
        held = held | (miss > -FLAT)
        rows, free = np.flatnonzero(held), np.where((system.lower < point) & (point < system.upper), scale, 0)
        scaled = sparse.diags_array(1 / sizes[rows]) @ A[rows] @ sparse.diags_array(free)
        step = lsqr(scaled, miss[rows], atol=1e-10, btol=1e-10, iter_lim=200)[0] if miss[rows].any() else 0
        point = (point - free * step).clip(system.lower, system.upper)
    return point
