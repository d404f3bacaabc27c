"""Factor the two parts of a KKT matrix. Each function returns the solve, for a vector or for columns."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import splu

from samplers.core.clock import interruptible, is_timed, tick
from samplers.core.tensors import ROUNDOFF, Array
from samplers.graphs.matrices import UNPIVOTED, coordinate_lists, scale_rows

Solve = Callable[[Array], Array]
RUIZ_PASSES = 3  # each takes the square root of the imbalance that is left
DIAGONAL_RIDGE = 8 * ROUNDOFF  # keeps a block definite where its weakest curvature is lost in rounding
ALWAYS_PIVOTED = 2000  # unknowns, up to which the safer factorisation is as quick
LEAST_PIVOT = 0.1  # of its column's largest entry, for one on the diagonal
ACCURATE = 1e-13  # the residual of a trial solve, whose entries are about 1
REFINABLE = 1e-7  # and one that a step of refinement squares
BLOCK = 256  # rows or columns between two looks at the clock: enough for BLAS to run at speed


class Stalled(Exception):
    """Newton's method can go no further."""


def factor_dense(matrix: Array) -> Solve:
    """LU with partial pivoting, after Ruiz's scaling so that units do not choose the pivots. It spoils the matrix."""
    size, scale = len(matrix), np.ones(len(matrix))
    blocks = [slice(start, start + BLOCK) for start in range(0, size, BLOCK)]
    for _ in range(RUIZ_PASSES):
        largest = np.empty(size)
        for rows in blocks:
            tick()
            largest[rows] = (np.abs(matrix[rows]) * scale).max(1) * scale[rows]
        scale /= np.sqrt(np.where(largest > 0, largest, 1.0))
    for rows in blocks:
        tick()
        matrix[rows] *= scale
        matrix[rows] *= scale[rows, None]
    matrix[np.diag_indices(size)] *= 1 + DIAGONAL_RIDGE
    # The transpose is in Fortran's order, so LAPACK needs no copy of it.
    lu, pivots = blocked_lu(matrix.T) if is_timed(2 * size**3 / 3) else lapack.dgetrf(matrix.T, overwrite_a=True)[:2]
    return lambda rhs: scale_rows(scale, lapack.dgetrs(lu, pivots, scale_rows(scale, rhs), trans=1)[0])


def blocked_lu(matrix: Array) -> tuple[Array, Array]:
    """What LAPACK's `dgetrf` gives, a panel at a time so that a deadline can stop it. In place, in Fortran's order."""
    size, pivots = len(matrix), np.zeros(len(matrix), np.int32)
    for start in range(0, size, BLOCK):
        end = min(start + BLOCK, size)
        matrix[start:, start:end], swaps, _ = lapack.dgetrf(matrix[start:, start:end])
        pivots[start:end] = start + swaps
        lower, below = matrix[start:end, start:end], np.asfortranarray(matrix[end:, start:end])
        for first in (first for first in range(0, size, BLOCK) if first != start):
            tick()
            strip = matrix[:, first : first + BLOCK]
            lapack.dlaswp(strip, pivots, k1=start, k2=end - 1, overwrite_a=True)
            if first > start:
                upper = solve_triangular(lower, strip[start:end], lower=True, unit_diagonal=True, check_finite=False)
                strip[start:end] = upper
                strip[end:] -= (upper.T @ below.T).T
    return matrix, pivots


def factor_sparse(blocks: list[list[Any]]) -> Solve:
    """From the blocks on and above its diagonal: in closed form if they are all diagonal, and otherwise by SuperLU."""
    if all(M is None or M.ndim == 1 for row in blocks for M in row):
        if len(blocks) < 2 or all(M is None for i, row in enumerate(blocks) for M in row[i + 1 :]):
            diagonal = np.concatenate([np.zeros(0), *(row[at] for at, row in enumerate(blocks))])
            return lambda r: (r.T / diagonal).T
        if len(blocks) == 2:
            (a, b), (_, c) = blocks
            determinant = a * c - b * b

            def paired(r: Array) -> Array:
                p, q = np.split(r.T, 2, -1)
                return np.concatenate([(c * p - b * q) / determinant, (a * q - b * p) / determinant], -1).T

            return paired
    rows, columns, data = _entries(blocks)
    largest = np.zeros(sum(row[at].shape[0] for at, row in enumerate(blocks)))
    np.maximum.at(largest, rows, np.abs(data))
    scale = 1 / np.sqrt(largest)
    solve = _sparse_lu(sparse.csc_array((data * scale[rows] * scale[columns], (rows, columns)), (len(scale),) * 2))
    return lambda r: scale_rows(scale, solve(scale_rows(scale, r)))


def _entries(blocks: list[list[Any]]) -> tuple[Array, ...]:
    """The rows, columns and values of the whole symmetric matrix."""
    starts, parts = np.cumsum([0, *(row[at].shape[0] for at, row in enumerate(blocks))]), []
    for i, j in itertools.combinations_with_replacement(range(len(blocks)), 2):
        if blocks[i][j] is not None:
            rows, columns, data = coordinate_lists(blocks[i][j])
            parts.append((rows + starts[i], columns + starts[j], data))
            if i != j:
                parts.append((columns + starts[j], rows + starts[i], data))
    return tuple(map(np.concatenate, zip(*parts)))


def _sparse_lu(matrix: Any) -> Solve:
    """A quasi-definite matrix has an LDL′ in any symmetric order (Vanderbei, 1995), so first try with no pivoting.

    That is unstable where the diagonal is tiny: a trial solve shows it, and partial pivoting then takes over.
    """
    flops = float(matrix.nnz) * matrix.shape[0]
    with suppress(RuntimeError):
        if matrix.shape[0] <= ALWAYS_PIVOTED:
            return splu(matrix, **UNPIVOTED | {"diag_pivot_thresh": LEAST_PIVOT}).solve
        factors = interruptible(partial(splu, **UNPIVOTED), matrix, flops=flops)
        trial = matrix @ np.cos(np.arange(matrix.shape[0]))
        error = np.abs(matrix @ factors.solve(trial) - trial).max()
        if error < ACCURATE:
            return factors.solve
        if error < REFINABLE:
            return lambda r: (x := factors.solve(r)) + factors.solve(r - matrix @ x)
    try:
        return interruptible(splu, matrix, flops=flops).solve
    except RuntimeError as error:
        raise Stalled("Newton's equations are singular") from error
