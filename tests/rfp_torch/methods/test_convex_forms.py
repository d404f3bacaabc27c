"""Convex problems as people write them are verified, at answers that are found in another way."""

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment, linprog

import rfp_torch as rfp
from benchmarks import games


def is_verified_at(solution, value, slack=1e-7):
    return (
        solution.status == "converged"
        and solution.verified
        and solution.lower - slack <= value <= solution.upper + slack
    )


@pytest.mark.parametrize(("inner", "outer"), [(torch.square, torch.sqrt), (torch.exp, torch.log)])
def test_a_norm_or_a_log_sum_exp_that_the_opponent_weighs(inner, outer):
    A, b = games.normals(0)(12, 2), games.normals(1)(12)
    solution = rfp.solve(lambda x, y: outer(y @ inner(A @ x - b)), games.cube(2), rfp.Simplex(12), eps=1e-6)
    rows = np.r_[A, -A] if inner is torch.square else A.numpy()  # the worst row alone counts
    limits = np.r_[b, -b][: len(rows)]
    best = linprog([0, 0, 1], np.c_[rows, -np.ones(len(rows))], limits, bounds=[(-1, 1), (-1, 1), (None, None)])
    assert is_verified_at(solution, best.fun)


@pytest.mark.parametrize(
    "payoff",
    [
        lambda x, y: (y @ x.square() + 0.1).log(),
        lambda x, y: (y @ (x + 2) ** 1.5).sqrt(),
        lambda x, y: (y @ x.exp() - 0.3).log(),
    ],
)
def test_forms_that_only_look_alike_are_not_verified(payoff):
    assert not rfp.gap(payoff, games.cube(2), rfp.Simplex(2), [0.1, 0.2], [0.5, 0.5], seed=0).verified


@pytest.mark.parametrize(
    "uncertain",
    [
        rfp.Ball([0.1, 0, 0], 1),
        rfp.Ball([0.1, 0, 0], 1, 1),
        rfp.Box([0, -1, -2], 1),
        rfp.Ellipsoid([0, 0.1, 0], [[2, 1, 0], [1, 2, 0], [0, 0, 1]]),
        rfp.CappedSimplex(3, 0.4),
        rfp.Simplex(3),
    ],
    ids=repr,
)
def test_a_robust_constraint(uncertain):
    P, c = games.normals(2)(2, 3, 2), torch.tensor([-1.0, -2.0], dtype=torch.float64)

    def excess(x):
        return x.sum() + rfp.worst_case(P @ x, uncertain) - 1

    solution = rfp.solve(lambda x, m: c @ x + m @ excess(x), games.cube(2), rfp.Orthant(2), eps=1e-6)
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 401, dtype=torch.float64)] * 2)
    feasible = (grid.sum(-1, True) + rfp.worst_case(torch.einsum("kij,nj->nki", P, grid), uncertain) <= 1).all(-1)
    least = float((grid[feasible] @ c).min())
    assert is_verified_at(solution, least, slack=0.02) and solution.lower <= least


def test_a_product_of_thousands_of_discs():
    pull = games.normals(3)(3000, 2)
    solution = rfp.minimize(lambda z: (z - pull.flatten()).square().sum(), rfp.Product(*[rfp.Ball([0, 0], 1)] * 3000))
    assert is_verified_at(solution, float((pull.norm(dim=-1) - 1).relu().square().sum()))


def test_transport_by_multipliers():
    n = 40
    C, mass = games.normals(4)(n, n).square(), torch.full((n,), 1 / n, dtype=torch.float64)

    def payoff(P, y):
        return (C * P).sum() + y[0] @ (mass - P.sum(1)) + y[1] @ (mass - P.sum(0))

    solution = rfp.solve(payoff, rfp.Orthant((n, n)), rfp.Reals((2, n)), eps=1e-6)
    assert is_verified_at(solution, float(C[linear_sum_assignment(C)].mean()))
