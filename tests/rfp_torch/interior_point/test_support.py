"""Support functions and matrix atoms, at answers that are known in closed form or by an LP."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import rfp_torch as rfp
from tests.problems import games
from tests.rfp_torch.methods.test_convex_forms import is_verified_at

CORNERS = np.r_[np.eye(3), -np.eye(3)]
EDGES = np.array([p + q for p in CORNERS for q in CORNERS if p @ q == 0])  # the vertices of a budget of 2


@pytest.mark.parametrize(
    ("space", "vertices"),
    [
        (lambda: games.cube(3) & rfp.Ball([0, 0, 0], 2, 1), EDGES),
        (lambda: rfp.Polytope([[1, 1, 1]], [1], bounds=(0, 1)), np.eye(4)[:, :3]),
        (lambda: rfp.Product(rfp.Simplex(2), games.cube(1)), [[a, 1 - a, b] for a in (0, 1) for b in (-1, 1)]),
        (lambda: rfp.Sublevel(lambda z: z.abs().sum() - 1, rfp.Box([-2] * 3, 2)), CORNERS),
    ],
    ids=["budget", "polytope", "product", "sublevel"],
)
def test_a_robust_constraint_holds_at_every_vertex_of_its_set(space, vertices):
    draw, U = games.normals(0), space()
    c, A, P = draw(4), draw(2, 4), draw(2, 3, 4) / 2
    solution = rfp.solve(
        lambda x, m: c @ x + m @ (A @ x + rfp.worst_case(P @ x, U) - 0.5), games.cube(4), rfp.Orthant(2), eps=1e-6
    )
    rows = (A.numpy()[:, None] + np.asarray(vertices) @ P.numpy()).reshape(-1, 4)
    assert is_verified_at(solution, linprog(c.numpy(), rows, np.full(len(rows), 0.5), bounds=(-1, 1)).fun)


def test_a_worst_case_within_the_payoff_is_the_game_against_that_set():
    A, ball = games.normals(0)(8, 3), rfp.DivergenceBall(8, 0.1, "kl")
    game = rfp.solve(lambda x, q: q @ (A @ x - 1).square(), rfp.Reals(3), ball, eps=1e-8)
    assert is_verified_at(
        rfp.minimize(lambda x: rfp.worst_case((A @ x - 1).square(), ball), rfp.Reals(3), eps=1e-6), game.value
    )


def test_a_set_with_no_linear_minimiser_has_a_worst_case_and_its_gradient():
    losses = torch.tensor([3.0, 4.0], dtype=torch.float64, requires_grad=True)
    worst = rfp.worst_case(losses, rfp.Sublevel(lambda z: z @ z - 1, rfp.Box([-2, -2], 2)))
    assert worst.item() == pytest.approx(5, abs=1e-8)
    assert torch.autograd.grad(worst, losses)[0].tolist() == pytest.approx([0.6, 0.8], abs=1e-4)


def test_the_nuclear_norm_shrinks_singular_values():
    M = games.normals(0)(3, 4)
    sizes = torch.linalg.svdvals(M)
    solution = rfp.minimize(
        lambda X: 1.5 * torch.linalg.matrix_norm(X, "nuc") + (X - M).square().sum() / 2, rfp.Reals((3, 4)), eps=1e-6
    )
    assert is_verified_at(solution, float(torch.where(sizes > 1.5, 1.5 * sizes - 1.125, sizes**2 / 2).sum()))


def test_the_least_largest_variance_is_the_dimension():
    """Kiefer and Wolfowitz's equivalence theorem."""
    V = games.normals(0)(15, 4)
    solution = rfp.minimize(lambda w: (V @ (V.T * w @ V).inverse() * V).sum(1).max(), rfp.Simplex(15), eps=1e-6)
    assert is_verified_at(solution, 4.0)


@pytest.mark.parametrize("g", [lambda u: u.norm(3) - 1, lambda u: u.abs().pow(3).sum() - 1])
def test_the_worst_case_over_a_curved_set_is_the_dual_norm_under_torch_func_too(g):
    losses, U = games.normals(0)(3, 4), rfp.Sublevel(g, rfp.Box([-2] * 4, 2))
    slopes, values = torch.vmap(torch.func.grad_and_value(lambda row: rfp.worst_case(row, U)))(losses)
    assert torch.allclose(values, losses.norm(1.5, 1)) and torch.allclose(slopes.norm(3, 1), values * 0 + 1)


def test_a_set_may_be_built_within_the_payoff():
    c = games.normals(1)(3)
    solution = rfp.minimize(
        lambda x: rfp.worst_case(x + 2 * c.sign(), games.cube(3) & rfp.Ball([0, 0, 0], 2, 1)), games.cube(3), eps=1e-6
    )
    assert is_verified_at(solution, 2.0)


def test_a_polytope_answers_rows_of_any_sizes_at_once():
    slopes = games.normals(2)(40, 3) * torch.logspace(-12, 12, 40, dtype=torch.float64)[:, None]
    worst = rfp.worst_case(slopes, rfp.Polytope([[1, 1, 1]], [1], bounds=(0, 1)))
    torch.testing.assert_close(worst, slopes.amax(1).relu(), rtol=1e-9, atol=0)
