"""The block elimination against a dense solve of the same matrix."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import lapack

from rfp_torch.interior_point.factorisation import Stalled, blocked_lu, factor_dense, factor_sparse
from rfp_torch.interior_point.kkt import KKTSystem
from rfp_torch.oracles.ranks import ONE_RANK
from samplers.core import clock
from samplers.graphs.expressions import Input


def rows_of(kind, count, size, random):
    if kind == "dense":
        return random.normal(size=(count, size))
    rows = sparse.eye_array(count, size) + sparse.eye_array(count, size, k=1) * random.normal()
    return sparse.csr_array(sparse.vstack([rows, np.ones((1, size))]) if kind == "wide" else rows)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(
    ("sizes", "kinds", "equalities"),
    [
        ((5, 4), ("dense", "dense", "dense"), 2),
        ((20, 200), ("dense", None, "dense"), 1),
        ((150, 150), (None, None, "sparse"), 0),
        ((150, 120), ("sparse", "sparse", "sparse"), 40),
        ((150, 120), ("sparse", None, "dense"), 3),
        ((400, 10), ("wide", "dense", "dense"), 1),
    ],
    ids=str,
)
def test_a_solve_agrees_with_the_dense_matrix(sizes, kinds, equalities, refine):
    random, (m, n) = np.random.default_rng(0), sizes
    inputs = [Input(np.zeros(size), np.ones(size)) for size in sizes]
    kkt, dense = KKTSystem(inputs, ONE_RANK), np.zeros((m + n + equalities,) * 2)
    places = slice(0, m), slice(m, m + n), slice(m + n, None)

    def mapped(index, rows):
        return inputs[index].whole().mapped(rows), rows.toarray() if sparse.issparse(rows) else rows

    for index, (size, kind, sign) in enumerate(zip(sizes, kinds, (1, -1))):
        diagonal = sign * random.uniform(0.1, 10, size)
        kkt.add_block(index, index, diagonal)
        dense[places[index], places[index]] += np.diag(diagonal)
        if kind:
            jacobian, J = mapped(index, rows_of(kind, size // 2, size, random))
            weights = sign * random.uniform(0.1, 10, len(J))
            kkt.add_gram(weights, jacobian)
            dense[places[index], places[index]] += J.T * weights @ J
    (left, A), (right, B) = (mapped(index, rows_of(kinds[2], 4, sizes[index], random)) for index in (0, 1))
    kkt.add_gram(weights := random.normal(size=4), left, right)
    dense[places[0], places[1]] = A.T * weights @ B
    if equalities:
        rows, dense[places[2], places[1]] = mapped(1, rows_of("sparse", equalities, n, random))
        dense[places[1], places[2]] = dense[places[2], places[1]].T
        kkt.add_equalities(rows, independent=True)
    dense[places[1], places[0]] = dense[places[0], places[1]].T
    kkt.factor()
    for side in (random.normal(size=len(dense)), random.normal(size=(3, len(dense)))):
        found = kkt.solve([side[..., place] for place in places if side[..., place].size], refine)
        np.testing.assert_allclose(np.concatenate(found, -1), np.linalg.solve(dense, side.T).T, atol=1e-8)


def test_a_sparse_block_that_is_all_but_singular_is_not_eliminated_alone():
    """Only the other player holds x along half of its directions, as in a degenerate LP."""
    random, sizes = np.random.default_rng(0), (200, 150)
    A = sparse.csr_array(sparse.kron(sparse.eye_array(100), np.ones((2, 2))) + 1e-15 * sparse.eye_array(200))
    B, kkt = random.normal(size=sizes), KKTSystem([Input(np.zeros(size), np.ones(size)) for size in sizes], ONE_RANK)
    for i, j, M in ((0, 0, A), (0, 1, B), (1, 1, -np.ones(150))):
        kkt.add_block(i, j, M)
    kkt.factor()
    answer = random.normal(size=350)
    side = np.block([[A.toarray(), B], [B.T, -np.eye(150)]]) @ answer
    np.testing.assert_allclose(np.concatenate(kkt.solve(np.split(side, [200]), refine=True)), answer, atol=1e-8)


def test_units_do_not_spoil_a_dense_solve():
    random = np.random.default_rng(0)
    matrix, units, answer = random.normal(size=(30, 30)), 10 ** random.uniform(-9, 9, 30), random.normal(size=30)
    matrix = units[:, None] * (matrix + matrix.T) * units
    np.testing.assert_allclose(factor_dense(matrix.copy())(matrix @ (answer / units)) * units, answer, rtol=1e-6)


def test_the_blocked_factorisation_is_lapacks_and_stops_at_a_deadline():
    matrix = np.asfortranarray(np.random.default_rng(0).normal(size=(600, 600)))
    (lu, pivots), (expected, expected_pivots, _) = blocked_lu(matrix.copy(order="F")), lapack.dgetrf(matrix)
    assert np.array_equal(pivots, expected_pivots) and np.allclose(lu, expected, atol=1e-9)
    with clock.until(0.0), pytest.raises(clock.OutOfTime):
        blocked_lu(matrix)


def test_a_singular_sparse_matrix_is_a_stall():
    with pytest.raises(Stalled, match="singular"):
        factor_sparse([[sparse.csr_array(np.ones((3, 3)))]])
