"""A linear map in whichever form is cheapest: a vector for a diagonal, a dense array, a sparse one, or factors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..core.clock import tick
from ..core.tensors import Array
from .kronecker import Kronecker

Matrix = Any
SMALL = 2**14  # entries, up to which SciPy's overhead outweighs any sparsity
CHUNK = 2**20  # entries that are worked on between two looks at the clock
FEW_ROWS = 16  # up to which a matrix in factors is written out
THIN = 0.05  # the share of non-zeros below which converting a dense matrix pays
DENSITY = 0.15  # past this share of non-zeros, BLAS is the quicker
# SuperLU as an LDL′. Its default supernodes suit denser factors than these, and take half as long again.
UNPIVOTED = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "relax": 1,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}


def shape_of(M: Matrix) -> tuple[int, int]:
    return (len(M), len(M)) if M.ndim == 1 else M.shape


def is_dense(M: Matrix) -> bool:
    return isinstance(M, np.ndarray) and M.ndim == 2


def entries_of(M: Matrix) -> Array:
    """Those that are stored; of a matrix in factors, those that change."""
    return M if isinstance(M, np.ndarray) else M.left.data if isinstance(M, Kronecker) else M.data


def as_dense(M: Matrix) -> Array:
    return np.diag(M) if M.ndim == 1 else M if is_dense(M) else M.toarray()


def as_csr(M: Matrix) -> Matrix:
    if isinstance(M, sparse.csr_array):
        return M
    if not isinstance(M, np.ndarray):
        return M.tocsr() if isinstance(M, Kronecker) else sparse.csr_array(M)
    rows, columns, data = coordinate_lists(M)
    return sparse.csr_array((data, columns, np.searchsorted(rows, np.arange(len(M) + 1))), shape=shape_of(M))


def coordinate_lists(M: Matrix) -> tuple[Array, Array, Array]:
    """The row, the column and the value of each entry, row by row. Only a dense matrix has its zeros left out."""
    if M.ndim == 1:
        return np.arange(len(M)), np.arange(len(M)), M
    if is_dense(M):
        places = np.flatnonzero(M != 0)
        return *np.divmod(places, max(M.shape[1], 1)), M.ravel()[places]
    M = as_csr(M)
    return np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)), M.indices, M.data


def tidy(M: Matrix) -> Matrix:
    if isinstance(M, Kronecker):
        return M.toarray() if M.shape[0] <= FEW_ROWS else M
    if isinstance(M, np.ndarray):
        return M
    return M.toarray() if math.prod(M.shape) <= max(SMALL, M.nnz / DENSITY) else as_csr(M)


def thinned(M: Matrix) -> Matrix:
    """Sparse, if it is large and nearly all zeros, as a small dense map is once its rows have been repeated."""
    if not is_dense(M) or M.size <= SMALL or np.count_nonzero(M[:: max(len(M) // 8, 1)]) > THIN * 16 * M.shape[1]:
        return M
    return as_csr(M) if np.count_nonzero(M) <= THIN * M.size else M


def entrywise(M: Matrix, change: Callable[[Array], Array]) -> Matrix:
    """For a change that keeps zeros."""
    if isinstance(M, np.ndarray):
        return change(M)
    M = M.tocsr() if isinstance(M, Kronecker) else M
    return sparse.csr_array((change(M.data), M.indices, M.indptr), shape=M.shape)


def apply(M: Matrix, v: Array) -> Array:
    """M v, for a vector or for each row of a batch."""
    if isinstance(M, Kronecker):
        return apply(M.left, M.layer.forward(v))
    return M * v if M.ndim == 1 else v @ M.T if is_dense(M) else (M @ v.T).T


def apply_back(M: Matrix, w: Array) -> Array:
    """M' w, for a vector or for each row of a batch."""
    if isinstance(M, Kronecker):
        return M.layer.backward(apply_back(M.left, w))
    return M * w if M.ndim == 1 else w @ M if is_dense(M) else (M.T @ w.T).T


def flipped(M: Matrix) -> Matrix:
    return M.T if isinstance(M, np.ndarray) else as_csr(M).T.tocsr()


def scale_rows(d: Array, M: Matrix) -> Matrix:
    if isinstance(M, Kronecker):
        return M.with_left(scale_rows(d, M.left))
    if isinstance(M, np.ndarray):
        return d * M if M.ndim == 1 else d[:, None] * M
    return entrywise(M, lambda data: data * np.repeat(d, np.diff(M.indptr)))


def compose(A: Matrix, B: Matrix) -> Matrix:
    if A.ndim == 1:
        return scale_rows(A, B)
    if isinstance(A, Kronecker) and B.ndim == 1 and (B == 1).all():
        return A
    if isinstance(B, Kronecker):
        return apply_back(B, A) if is_dense(A) else tidy(B.with_left(as_csr(A) @ B.left))
    if isinstance(A, Kronecker):
        return apply(A, B.T).T if is_dense(B) else compose(A.tocsr(), B)
    if B.ndim == 1:
        return A * B if is_dense(A) else entrywise(A, lambda data: data * B[A.indices])
    return tidy(A @ B)


def composed_entries(A: Matrix, B: Matrix) -> float:
    """About how many numbers `compose` would give."""
    (rows, inner), columns = shape_of(A), shape_of(B)[1]
    if A.ndim == 1 or B.ndim == 1:
        return entries_of(B if A.ndim == 1 else A).size
    if is_dense(A) or is_dense(B) or isinstance(A, Kronecker):
        return rows * columns
    return min(rows * columns, entries_of(A).size * entries_of(B).size / max(inner, 1))


def gram_entries(A: Matrix, B: Matrix) -> float:
    """About how many numbers A′ B would take, beyond those of its factors."""
    if factored := [M for M in (A, B) if isinstance(M, Kronecker)]:
        return factored[0].layer.data.size * factored[0].layer.places.shape[1] ** len(factored)
    return composed_entries(flipped(A), B) - entries_of(A).size - entries_of(B).size


def share_layer(A: Matrix, B: Matrix) -> bool:
    return isinstance(A, Kronecker) and isinstance(B, Kronecker) and A.layer is B.layer


def plus(A: Matrix, B: Matrix) -> Matrix:
    if A.ndim == B.ndim == 1:
        return A + B
    if is_dense(A) or is_dense(B):
        return as_dense(A) + as_dense(B)
    if share_layer(A, B):
        return A.with_left(A.left + B.left)
    if isinstance(A, Kronecker) != isinstance(B, Kronecker):
        return A.plus_sparse(as_csr(B)) if isinstance(A, Kronecker) else B.plus_sparse(as_csr(A))
    return tidy(as_csr(A) + as_csr(B))


def gathering(columns: Array, data: Array, width: int) -> Matrix:
    """Row i sums data[i, j] times input columns[i, j]."""
    rows, each = columns.shape
    data = np.broadcast_to(data, columns.shape)
    if rows * width <= max(SMALL, columns.size / DENSITY):
        places = columns + width * np.arange(rows)[:, None]
        return np.bincount(places.ravel(), data.ravel(), rows * width).reshape(rows, width).astype(float, copy=False)
    return sparse.csr_array((data.flatten(), columns.flatten(), np.arange(rows + 1) * each), shape=(rows, width))


def take_rows(M: Matrix, rows: Array) -> Matrix:
    if isinstance(M, Kronecker):
        return tidy(M.with_left(M.left[rows]))
    return gathering(rows[:, None], M[rows, None], len(M)) if M.ndim == 1 else tidy(M[rows])


def row_lists(M: Matrix) -> tuple[Array, Array] | None:
    """The columns and values of each row's non-zeros, if all rows have equally many."""
    if M.ndim == 1:
        return np.arange(len(M))[:, None], M[:, None]
    M = sparse.csr_array(as_csr(M), copy=True)
    M.sum_duplicates()
    M.eliminate_zeros()
    counts = np.diff(M.indptr)
    if not M.nnz or (counts != counts[0]).any():
        return None
    return M.indices.reshape(len(counts), -1), M.data.reshape(len(counts), -1)


def row_dots(A: Matrix, B: Matrix) -> Array:
    """An inner product of each pair of rows: for two matrices in factors, that of their left ones."""
    if share_layer(A, B):
        return row_dots(A.left, B.left)
    if A.ndim == B.ndim == 1:
        return A * B
    if is_dense(A) and is_dense(B):
        return np.einsum("ij,ij->i", A, B)
    return np.asarray(as_csr(A).multiply(as_csr(B)).sum(1)).ravel()


def by_sign(M: Matrix) -> tuple[Matrix, Matrix]:
    """The positive entries, and the sizes of the negative ones."""
    if isinstance(M, Kronecker):
        return M.by_sign()
    return entrywise(M, lambda a: np.maximum(a, 0)), entrywise(M, lambda a: np.maximum(-a, 0))


def box_span(M: Matrix, low: Array, high: Array) -> tuple[Array, Array]:
    """The range of each row over a box, or over each of a batch. Zeros stay exact, since signs rest on them."""
    up, down = by_sign(thinned(M))

    def least(near: Array, far: Array) -> Array:
        if np.isfinite(near).all() and np.isfinite(far).all():
            return apply(up, near) - apply(down, far)
        lost = apply(up, 1.0 * ~np.isfinite(near)) + apply(down, 1.0 * ~np.isfinite(far)) > 0
        return np.where(lost, -np.inf, least(*(np.where(np.isfinite(end), end, 0.0) for end in (near, far))))

    return least(low, high), -least(-high, -low)


def congruences(left: Array, M: Matrix, right: Array) -> Array:
    """Return L′ D R for each column of M, read as a matrix D or as a stack of them. The clock is checked as it goes."""
    (rows, columns), stack = shape_of(M), np.broadcast_shapes(left.shape, right.shape)
    transposed, result = flipped(M), np.empty((columns, rows))
    for start in range(0, columns, step := max(CHUNK // rows, 1)):
        tick()
        block = as_dense(take_rows(transposed, np.arange(start, min(start + step, columns))))
        result[start : start + step] = (left.swapaxes(-1, -2) @ block.reshape(-1, *stack) @ right).reshape(-1, rows)
    return result.T
