"""Convex problems as people write them are verified, at answers that are found in another way."""

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment, linprog
from sklearn.linear_model import Lasso

import rfp_torch as rfp
from rfp_torch.interior_point.constraints import inequalities_of
from samplers.geometry.convex_set import domain_of
from tests.helpers import brackets, long, with_long
from tests.problems import games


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


@pytest.mark.parametrize("log_det", [torch.logdet, lambda S: torch.linalg.slogdet(S)[1]])
def test_d_optimal_design(log_det):
    V = games.normals(5)(30, 4)
    solution = rfp.minimize(lambda w: -log_det(V.T @ (w[:, None] * V)), rfp.Simplex(30), eps=1e-7)
    w = torch.full((30,), 1 / 30, dtype=torch.float64)
    for _ in range(5000):  # Titterington's multiplicative steps
        w = w * (V @ torch.linalg.inv(V.T @ (w[:, None] * V)) * V).sum(-1) / 4
    assert is_verified_at(solution, -float(torch.logdet(V.T @ (w[:, None] * V))), slack=1e-4)


def test_the_determinant_of_a_matrix_that_may_be_indefinite_is_not_read():
    flip = torch.tensor([[0.0, 1], [1, 0]], dtype=torch.float64)
    bounds = rfp.gap(
        lambda x, y: -torch.logdet(3 * torch.eye(2) + x[0] * flip) + 0 * y[0],
        games.cube(1),
        games.cube(1),
        [0.0],
        [0.0],
    )
    assert not bounds.verified and "not shown to be symmetric and semidefinite" in bounds.notes[-1]


def test_both_results_of_var_mean():
    solution = rfp.minimize(lambda z: sum(torch.var_mean(z * torch.tensor([1.0, -1]))), games.cube(2), eps=1e-7)
    assert is_verified_at(solution, -1.0)


def test_branch_and_bound_refuses_a_determinant():
    with pytest.raises(rfp.PayoffError, match="cannot relax `logdet`"):
        rfp.minimize(lambda w: torch.logdet(w.diag() + torch.eye(2)) + w.sin().sum(), rfp.Simplex(2), verify=True)


def test_a_sparse_fit_with_far_more_features_than_rows_and_some_unused():
    draw = np.random.default_rng(0)
    dense = torch.from_numpy(draw.normal(size=(150, 3000)) * (draw.random((150, 3000)) < 0.015))
    rows, targets = dense.to_sparse(), torch.from_numpy(draw.normal(size=150))
    solution = rfp.minimize(
        lambda x: (rows @ x - targets).square().mean() / 2 + 0.01 * x.abs().sum(), rfp.Reals(3000), eps=1e-7
    )
    fit = torch.from_numpy(Lasso(0.01, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(dense, targets).coef_)
    assert is_verified_at(solution, float((dense @ fit - targets).square().mean() / 2 + 0.01 * fit.abs().sum()))


def test_squares_over_an_affine_function():
    solution = rfp.minimize(lambda z: (z[:2] - 2).square().sum() / (z[2] + 2) + z[2], games.cube(3), eps=1e-7)
    assert is_verified_at(solution, 2 * 2**0.5 - 2)


def test_a_note_names_the_line_where_the_rules_fail():
    def cost(z):
        shifted = z + 2
        return (shifted * shifted.flip(0).log()).sum() + 9 * z @ z

    solution = rfp.minimize(cost, games.cube(2), seed=0)
    assert (
        not solution.verified
        and f"`mul` (test_convex_forms.py, line {cost.__code__.co_firstlineno + 2})" in solution.notes[-1]
    )


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
def test_a_steep_kink_hides_no_slope_across_it():
    solution = rfp.minimize(lambda x: 1e8 * (x[0] - x[1]).abs() + 1e-7 * (x.sum() - 1e6).abs(), rfp.Reals(2))
    assert not solution.verified or solution.lower <= 0


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
def test_the_sign_of_a_singular_determinant_is_zero():
    solution = rfp.minimize(lambda x: torch.slogdet(x.diag())[0] + x.sum(), rfp.Box([0, 0], 2), seed=0, max_rounds=3)
    assert not solution.verified


def test_a_lopsided_box_and_an_empty_batch():
    solution = rfp.minimize(lambda x: rfp.worst_case(x, rfp.Box([-1e9], [0.3])), rfp.Box([1], [2]))
    assert is_verified_at(solution, 0.3)
    discs = rfp.Product(*[rfp.Ball([0, 0], 1)] * 64)
    assert discs.contains(torch.zeros(0, 128)).shape == rfp.worst_case(torch.zeros(0, 128), discs).shape == (0,)


@pytest.mark.parametrize("p", with_long([1.1, 1.5, 3, 20], 1.5, 20))
def test_a_p_norm_from_its_kink_meets_holders_inequality(p):
    """As a ball, as the least norm on a plane, and as a penalty that is just enough to hold x at 0."""
    c = games.normals(4)(6)
    dual = float(c.norm(p / (p - 1)))
    for solution, value in [
        (rfp.minimize(lambda x: c @ x, rfp.Sublevel(lambda x: x.norm(p) - 1, rfp.Box([-2] * 6, 2)), eps=1e-6), -dual),
        (rfp.solve(lambda x, m: x.norm(p) + m[0] * (c @ x - 1), rfp.Reals(6), rfp.Reals(1), eps=1e-6), 1 / dual),
        (rfp.minimize(lambda x: (x - c) @ (x - c) + 2.1 * dual * x.norm(p), rfp.Reals(6), eps=1e-6), float(c @ c)),
    ]:
        assert solution.method == "central" and is_verified_at(solution, value)


def test_the_capacity_of_a_vector_channel_is_that_of_water_filling():
    H, eye = games.normals(5)(4, 3), torch.eye(4, dtype=torch.float64)
    floors = torch.linalg.svdvals(H) ** -2
    level = ((1 + floors.cumsum(0)) / torch.arange(1, 4)).min()
    solution = rfp.minimize(lambda Q: -(eye + H @ Q @ H.T).logdet(), rfp.Spectraplex(3), eps=1e-6)
    assert is_verified_at(solution, -float((level / floors).log().relu().sum()))


@pytest.mark.parametrize(
    "matrix",
    [
        lambda Q: torch.where(torch.eye(3) == 1, Q, -Q),
        lambda Q: Q * (1 - torch.eye(3).flip(0) + torch.eye(3)).clip(0, 1),
    ],
    ids=["signs", "corners"],
)
def test_a_map_that_can_spoil_a_semidefinite_matrix_is_not_read(matrix):
    eye = torch.eye(3, dtype=torch.float64)
    assert torch.linalg.eigvalsh(matrix(eye * 0 + 1 / 3) + eye / 10)[0] < 0
    with pytest.raises(rfp.PayoffError, match="not shown to be symmetric and semidefinite"):
        rfp.minimize(lambda Q: -torch.linalg.slogdet(matrix(Q) + eye / 10)[1], rfp.Spectraplex(3), verify=True)


@pytest.mark.parametrize(
    "misfit",
    [lambda r: r.nan_to_num().square().sum(), lambda r: r.square().nansum(), lambda r: (r.abs() ** 2).nansum()],
)
def test_data_with_missing_entries(misfit):
    seen = torch.tensor([2.0, torch.nan, -0.2, torch.nan], dtype=torch.float64)
    solution = rfp.minimize(lambda x: misfit(x - seen) + x.abs().sum(), rfp.Reals(4), eps=1e-6)
    assert is_verified_at(solution, 1.75 + 0.04)


def test_a_smooth_game_that_no_rule_shows_takes_newton_steps():
    """A jammer mixes two binary symmetric channels, and the one that it leaves has a capacity of log 2 − H(0.3)."""
    channels = torch.tensor([[[0.9, 0.1], [0.1, 0.9]], [[0.7, 0.3], [0.3, 0.7]]], dtype=torch.float64)

    def information(mix, p):
        W = torch.einsum("k,kij->ij", mix, channels)
        return (p[:, None] * W * (W / (p @ W)).log()).sum()

    solution = rfp.solve(information, rfp.Simplex(2), rfp.Simplex(2), eps=1e-6, seed=0)
    brackets(solution, np.log(2) + 0.3 * np.log(0.3) + 0.7 * np.log(0.7), 1e-6)
    assert (solution.method, solution.certificate, solution.verified) == ("central", "proved", False)


@pytest.mark.parametrize(
    "bump", [lambda t: t**2 + 0.01 * (-2000 * t**2).exp(), lambda t: t**4 + 0.3 * t**3], ids=["maximum", "inflection"]
)
@pytest.mark.parametrize("pull", [0, long(3)], ids=["inside", "on a face"])
def test_newtons_method_does_not_end_at_a_point_that_is_only_stationary(bump, pull):
    """One coordinate in forty is not convex, and the path starts at its stationary point."""
    solution = rfp.minimize(lambda x: bump(x[0]) + (x[1:] - pull).square().sum(), games.cube(40), seed=0)
    least = float(bump(torch.linspace(-1, 1, 20_001, dtype=torch.float64)).min()) + 39 * max(pull - 1, 0) ** 2
    assert solution.violation and solution.value == pytest.approx(least, abs=1e-4)


def test_a_convex_cost_that_no_rule_shows_on_a_spectraplex():
    solution = rfp.minimize(lambda Z: (Z**2 + 0.1 * Z.cos()).sum(), rfp.Spectraplex(2), eps=1e-6, seed=0)
    brackets(solution, 0.7 + 0.2 * np.cos(0.5), 1e-6)
    assert solution.method == "central"


def test_two_bounds_on_a_spectrum_are_two_matrix_inequalities():
    """Over 0 ⪯ P ⪯ I, the most of tr(C P) is the sum of the positive eigenvalues of C."""

    def excess(P):
        values = torch.linalg.eigvalsh((P + P.T) / 2)
        return torch.maximum(values[-1] - 1, -values[0])

    C, space = (root := games.normals(6)(3, 3)) + root.T, rfp.Sublevel(excess, rfp.Box(-2 * torch.ones(3, 3), 2))
    inequalities = inequalities_of(domain_of(space, space.spread_points(3, torch.Generator().manual_seed(0))), 0)
    assert [each.side for each in inequalities if not each.on_box] == [3, 3]
    solution = rfp.minimize(lambda P: -(C * P).sum(), space, eps=1e-7)  # P − P′ is all but free of curvature
    assert is_verified_at(solution, -float(torch.linalg.eigvalsh(C).relu().sum()))
