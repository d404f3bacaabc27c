"""The central path, against answers that are known otherwise."""

import tracemalloc

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import isotonic_regression

import rfp_torch as rfp
from rfp_torch.interior_point import solver
from tests.helpers import LINE, brackets, same_answer, seeds_with, stopped, tensor
from tests.problems import games, shapes


def verified(solution, method="central"):
    assert (solution.status, solution.method, solution.verified, solution.notes) == ("converged", method, True, ())
    return solution


@pytest.mark.parametrize(
    "build",
    [
        lambda: games.convex_networks(16),
        lambda: games.softplus_networks(8),
        lambda: games.weighted_errors(16),
        lambda: games.hinge(20, 400),
        lambda: games.hinge(700, 40),
        lambda: games.logistic_cvar(10, 500),
        lambda: games.separable(50_000),
        games.markowitz,
    ],
)
def test_the_gap_holds_by_an_independent_measure(build):
    known = build()
    solution = verified(rfp.solve(known.game, eps=1e-6))
    assert -1e-9 <= known.gap(solution.x, solution.y) <= solution.gap + 1e-9
    assert "verified" in str(solution)


@pytest.mark.parametrize("seed", seeds_with(20, 400))
def test_no_point_beats_the_bounds_of_a_random_game(seed):
    game = shapes.random_game(seed)[1]
    solution = rfp.solve(game, eps=1e-5, seed=0)
    assert solution.status == "converged" and solution.verified
    assert game.X.contains(solution.x) and game.Y.contains(solution.y) and shapes.best_gain(game, solution) < 1e-12


def test_a_stall_hands_over_to_annealed(monkeypatch):
    monkeypatch.setattr(solver, "HALVINGS", 0)
    for method in ("auto", "central"):
        solution = rfp.minimize(lambda z: (z - 0.3).abs().sum(), LINE, method=method, seed=0)
        brackets(verified(solution, "annealed"), 0, 1e-4)


def test_a_checkpoint_resumes_and_a_warm_start_saves_steps(tmp_path):
    game = games.hinge(20, 400).game
    whole = rfp.solve(game, eps=1e-8)
    assert stopped("iteration_limit", game, eps=1e-8, max_rounds=1, checkpoint=tmp_path / "run").verified
    same_answer(whole, rfp.solve(game, eps=1e-8, checkpoint=tmp_path / "run"))
    assert rfp.load(tmp_path / "run").verified
    moved = rfp.Game(lambda x, y: game.payoff(1.001 * x, y), game.X, game.Y)
    cold, warm = rfp.solve(moved, eps=1e-8), verified(rfp.solve(moved, eps=1e-8, warm_start=whole))
    assert warm.evaluations < cold.evaluations and abs(warm.value - cold.value) < 2e-8


def test_the_gap_of_any_pair_is_verified():
    known = games.weighted_errors(12)
    x, y = torch.ones(6, dtype=torch.float64), tensor([0.5, 0.5] + [0] * 10)
    bounds = rfp.gap(known.game, x, y)
    assert bounds.verified and 0 <= bounds.gap - known.gap(x, y) < 1e-6


def test_large_sets_cost_no_square_matrix():
    n = 30_000
    tracemalloc.start()
    capped = rfp.Polytope(None, None, sparse.csr_array(np.ones((1, n))), [1], bounds=(0, 2 / n))
    budget = rfp.Sublevel(lambda q: (q - 1 / n).square().sum() * n - 0.1, rfp.Simplex(n))
    sets = [games.cube(n), rfp.Simplex(n), rfp.Ball(np.zeros(n), 1), rfp.CappedSimplex(n, 2 / n), capped, budget]
    assert rfp.Product(*sets).dimension == 6 * n - 4 and all(space.contains(space.center) for space in sets)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    for refused in (lambda: sets[0].basis, lambda: rfp.minimize(lambda z: z.sum(-1), sets[0], method="annealed")):
        with pytest.raises(ValueError, match="limited to 20,000"):
            refused()


def test_reweighting_has_its_closed_forms_on_large_sets():
    n = 5000
    losses = games.normals(0)(n).tanh()
    capped = rfp.Polytope(sparse.csr_array(np.ones((1, n))), [1], bounds=(0, 1 / 500))
    budget = rfp.Sublevel(lambda q: (q - 1 / n).square().sum() * n - 0.1, rfp.Simplex(n))
    for space, most in (
        (capped, losses.topk(500).values.mean()),
        (rfp.CappedSimplex(n, 1 / 500), losses.topk(500).values.mean()),
        (budget, losses.mean() + (0.1 * losses.var(correction=0)).sqrt()),
        (rfp.Ball(np.zeros(n), 2), 2 * losses.norm()),
    ):
        brackets(verified(rfp.minimize(lambda q: -q @ losses, space, eps=1e-7, method="central")), -float(most), 1e-7)


def test_a_sparse_chain_is_solved_as_one():
    n, steps = 2000, sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(1999, 2000))
    target = torch.linspace(0, 1, n, dtype=torch.float64) + games.normals(0)(n) / 4
    solution = rfp.minimize(lambda z: (z - target).square().sum(), rfp.Polytope(steps, np.zeros(n - 1), bounds=(-9, 9)))
    brackets(verified(solution), np.square(isotonic_regression(target.numpy()).x - target.numpy()).sum(), 1e-4)
