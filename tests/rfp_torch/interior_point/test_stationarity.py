"""Least squares on all of Rⁿ against its known minimum, however the data is conditioned."""

import math

import mpmath
import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.nn import functional as F

import rfp_torch as rfp
from tests.helpers import brackets, seeds_with, stopped, tensor
from tests.problems import games


def fit(A, b, **options):
    A, b = torch.as_tensor(A, dtype=torch.float64), torch.as_tensor(b, dtype=torch.float64)
    return rfp.minimize(lambda z: (A @ z - b).square().sum(), rfp.Reals(A.shape[1]), **options)


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
@pytest.mark.parametrize("seed", seeds_with(3, 60))
@pytest.mark.parametrize("condition", [1e2, 1e8, 1e10, 1e12, math.inf])
def test_any_condition_number(condition, seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(10, 60), random.integers(2, 9)
    U, V = (np.linalg.qr(random.normal(size=(size, columns)))[0] for size in (rows, columns))
    singular = np.geomspace(1, 1 / condition, columns) if condition < math.inf else np.r_[np.ones(columns - 1), 0]
    span = U[:, singular > 0]
    b = random.normal(size=rows) if seed % 3 else span @ random.normal(size=span.shape[1])
    A = U * singular @ V * 10 ** random.uniform(-3, 3, columns)
    with mpmath.workdps(60):  # of A as it was rounded, which at 1e12 differs in the fifth digit
        least = (
            np.square(b - span @ (span.T @ b)).sum()
            if condition == math.inf
            else mpmath.qr_solve(mpmath.matrix(A), mpmath.matrix(b))[1] ** 2
        )
    solution = fit(A, b)
    assert solution.verified and solution.lower - 1e-12 <= least <= solution.upper + 1e-12
    assert solution.status == "converged" or (solution.status == "precision_limit" and 1e10 <= condition <= 1e12)


def test_nearly_collinear_uncentred_and_exact_fits():
    days, powers = np.arange(10), np.linspace(0, 1, 50)[:, None] ** np.arange(13)
    noisy = np.sin(6 * powers[:, 1]) + games.normals(0)(50).numpy() / 10
    for A, b, least in [
        ([[1, 1], [1, 1 + 1e-9], [1, 1 - 1e-9]], [0, 1, -1.2], 1 / 150),
        (np.c_[1.7e9 + 86400 * days, np.ones(10)], days + 0.1 * (-1) ** days, 16 / 165),
        ([[0.3, 0.7], [0.9, -0.2]], [0.1, 0.7], 0),
        (powers, noisy, np.linalg.lstsq(powers, noisy, rcond=None)[1][0]),
    ]:
        solution = fit(A, b)
        assert (
            solution.status == "converged"
            and solution.verified
            and solution.lower - 1e-7 <= least <= solution.upper + 1e-7
        )


def test_least_absolute_errors_of_a_polynomial():
    grid = np.linspace(0, 1, 50)
    powers, b = torch.from_numpy(grid[:, None] ** np.arange(13)), np.sin(6 * grid) + games.normals(0)(50).numpy() / 10
    dual = linprog(-b, A_eq=np.polynomial.chebyshev.chebvander(2 * grid - 1, 12).T, b_eq=np.zeros(13), bounds=(-1, 1))
    brackets(rfp.minimize(lambda z: (powers @ z - tensor(b)).abs().sum(), rfp.Reals(13)), -dual.fun, 1e-4)


def test_the_gap_of_a_point_that_only_looks_stationary():
    A, b = tensor([[1, 1], [1, 1 + 1e-9], [1, 1 - 1e-9]]), tensor([0, 1, -1.2])
    bounds = rfp.gap(lambda z, _: (A @ z - b).square().sum(), rfp.Reals(2), rfp.Simplex(1), [-1 / 30] * 2, [1.0])
    assert bounds.verified and bounds.lower == pytest.approx(1 / 150, abs=1e-5)


def test_a_sublevel_of_all_space():
    brackets(rfp.minimize(torch.sum, rfp.Sublevel(lambda z: z @ z - 1, rfp.Reals(2))), -math.sqrt(2), 1e-4)


def test_infeasible_constraints_are_seen_at_once_and_large_multipliers_are_not_taken_for_them():
    features, labels = games.normals(0)(100, 4), (games.normals(1)(100) > 0).double()

    def lagrangian(b, m):
        losses = F.binary_cross_entropy_with_logits(features @ b, labels, reduction="none").view(4, 25).mean(1)
        return losses.mean() + m @ (losses - 0.1)

    solution = stopped("unbounded", lagrangian, rfp.Reals(4), rfp.Orthant(4))
    assert solution.evaluations < 100 and "infeasible" in solution.notes[-1]
    brackets(rfp.solve(lambda x, m: 1e12 * x @ x + m[0] * (1 - x[0]), rfp.Reals(2), rfp.Orthant(1), eps=1), 1e12, 1)


@pytest.mark.parametrize(
    ("status", "options"), [("radius_limit", {}), ("iteration_limit", {"max_evaluations": 30, "eps": 1e-12})]
)
def test_the_gap_line_says_when_it_covers_only_a_radius(status, options):
    solution = stopped(
        status,
        lambda x, y: (x - 1).abs().sum() + x.exp().sum() / 9 + 0 * x.floor().sum(),
        rfp.Reals(1),
        rfp.Simplex(1),
        seed=0,
        **options,
    )
    assert "only within a radius of 10" in str(solution).splitlines()[2]


def nearly_opposite(seed, closeness):
    """Two columns whose fit needs large positive weights, a target, and the least residual norm."""
    u, v, noise = np.random.default_rng(seed).normal(size=(3, 20))
    A, b = np.c_[u, closeness * v - u], v + noise / 10
    with mpmath.workdps(60):
        least = mpmath.qr_solve(mpmath.matrix(A.tolist()), mpmath.matrix(b.tolist()))[1]
    return tensor(A), tensor(b), float(least)


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
@pytest.mark.parametrize("seed", seeds_with(3, 30))
@pytest.mark.parametrize(("space", "power"), [(rfp.Orthant(2), 2), (rfp.Reals(2), 1)], ids=["orthant", "norm"])
def test_a_minimum_far_along_a_weak_direction(space, power, seed):
    A, b, least = nearly_opposite(seed, 1e-11)
    loss = (lambda z: (A @ z - b).square().sum()) if power == 2 else (lambda z: (A @ z - b).norm())
    found = rfp.minimize(loss, space, seed=seed, max_rounds=60)
    assert not found.verified or found.lower <= least**power <= found.upper
