"""A method whose step cannot fit in `max_seconds` or `memory` is not begun, and the run still has bounds."""

import math
import tracemalloc

import numpy as np
import pytest
import torch

import rfp_torch as rfp
from samplers.core import clock
from samplers.graphs.matrices import congruences
from tests.problems import games

pytestmark = pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")


def denoising(side):
    """The least of ‖Z‖_* + ‖Z − M‖², by soft thresholding of the singular values. The box does not bind."""
    M = torch.randn(side, side, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    values = torch.linalg.svdvals(M)
    least = float(((values - 0.5).relu() + values.clamp(max=0.5) ** 2).sum())
    return (lambda Z: torch.linalg.matrix_norm(Z, "nuc") + (Z - M).square().sum()), rfp.Box(-9 + 0 * M, 9), least


@pytest.mark.parametrize("method", ["auto", "central"])
@pytest.mark.parametrize(("limit", "word"), [({"max_seconds": 60}, "max_seconds"), ({"memory": 1e8}, "`memory`")])
def test_a_large_nuclear_norm(limit, word, method):
    cost, space, least = denoising(70)
    tracemalloc.start()
    solution = rfp.minimize(cost, space, method=method, max_rounds=1, seed=0, **limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    assert -math.inf < solution.lower <= least <= solution.upper < math.inf
    assert any("'central' was not begun" in note and word in note for note in solution.notes)


def test_a_small_one_is_verified_under_the_same_limits():
    cost, space, least = denoising(5)
    solution = rfp.minimize(cost, space, max_seconds=60, memory=1e8)
    assert (solution.method, solution.verified) == ("central", True)
    assert solution.lower <= least <= solution.upper


def test_the_gap_of_a_pair_keeps_to_the_memory():
    cost, space, least = denoising(70)
    bounds = rfp.gap(
        lambda Z, _: cost(Z), space, rfp.Box([0], [0]), space.center.view(70, 70), [0.0], memory=1e8, max_evaluations=60
    )
    assert -math.inf < bounds.lower <= least


def test_sampling_a_large_polytope_is_not_begun():
    side, prices = 30, torch.linspace(0, 1, 900, dtype=torch.float64)
    sums = np.r_[np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))]
    space = rfp.Polytope(-np.eye(side**2), np.zeros(side**2), A_eq=sums, b_eq=np.ones(2 * side))
    solution = rfp.minimize(lambda z: z @ z + z @ prices, space, method="annealed", memory=5e7)
    assert solution.history == ()
    assert -math.inf < solution.lower <= 16 <= solution.upper + 1e-9  # the prices cost 15 at every point
    assert "'annealed' was not begun" in solution.notes[0]


def test_a_cones_products_stop_at_the_deadline():
    with clock.until(0.0), pytest.raises(clock.OutOfTime):
        congruences(np.eye(3), np.ones((9, 4)), np.eye(3))


def test_a_few_dense_rows_are_cheap_however_long():
    draw = games.normals(0)
    rows, prices, design = draw(5, 3000).abs(), draw(3000), draw(3000, 4)
    knapsack = rfp.Polytope(rows, [150.0] * 5, bounds=(0, 1))
    assert rfp.minimize(lambda z: z @ z + prices @ z, knapsack, memory=2e7).verified
    assert rfp.minimize(lambda w: -(design.T @ (w[:, None] * design)).logdet(), rfp.Simplex(3000), memory=2e7).verified
