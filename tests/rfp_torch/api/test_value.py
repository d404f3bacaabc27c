"""Differentiating through a game, and warm starts."""

import copy

import pytest
import torch

import rfp_torch as rfp
from tests.helpers import G_X, G_Y, LINE, PAIR, G, brackets, long
from tests.problems import games


@pytest.mark.parametrize("declared", [True, False])
def test_the_gradient_of_a_matrix_game_is_the_product_of_its_strategies(declared):
    A = G.float().requires_grad_()
    value = rfp.value(rfp.Bilinear(A) if declared else lambda x, y: x @ A @ y, PAIR, PAIR, eps=1e-8, seed=0)
    value.backward()
    assert value.item() == pytest.approx(1 / 7) and value.solution.status == "converged"
    assert torch.allclose(A.grad, torch.outer(torch.tensor(G_X), torch.tensor(G_Y)), atol=1e-6)


@pytest.mark.parametrize(
    ("payoff", "method", "eps"),
    [(games.softplus_networks(2).game.payoff, "central", 1e-9), long(games.Network(2, seed=1), "mixed", 1e-6)],
)
@pytest.mark.parametrize("memory", [long(None), 30_000])
def test_the_gradient_agrees_with_finite_differences(payoff, method, eps, memory):
    payoff, square = copy.deepcopy(payoff), games.cube(2)
    value = rfp.value(
        payoff,
        square,
        square,
        eps=eps,
        seed=0,
        memory=memory,
        warm_start=rfp.solve(payoff, square, square, eps=eps, seed=0),
    )
    value.backward()
    assert value.solution.method == method
    moved = [games.perturbed(payoff, size) for size in (2e-3, -2e-3)]
    change = sum((p.grad * (up - down)).sum() for p, up, down in zip(*(m.parameters() for m in (payoff, *moved))))
    up, down = (rfp.solve(m, square, square, eps=eps, seed=0, warm_start=value.solution).value for m in moved)
    assert abs(change) > 100 * eps and change.item() == pytest.approx(up - down, rel=0.02)


@pytest.mark.parametrize(
    ("payoff", "method"), [(games.convex_networks(8).game.payoff, "annealed"), long(games.Network(4), "auto")]
)
def test_a_warm_start_costs_at_most_half(payoff, method):
    space = games.cube(8 if method == "annealed" else 4)
    warm = cold = 0
    for seed in range(3):
        options = {"eps": 1e-3, "method": method, "seed": seed}
        earlier, changed = rfp.solve(payoff, space, space, **options), games.perturbed(payoff, 0.01, seed)
        again, fresh = (rfp.solve(changed, space, space, warm_start=start, **options) for start in (earlier, None))
        assert again.status == "converged" and again.value == pytest.approx(fresh.value, abs=2e-3)
        warm, cold = warm + again.evaluations, cold + fresh.evaluations
    assert warm <= cold / 2


@pytest.mark.parametrize("method", ["auto", "annealed", "mixed"])
def test_a_stale_warm_start_still_ends_in_the_right_answer(method):
    old, new = games.convex_networks(2, seed=0), games.convex_networks(2, seed=1)
    stale = rfp.solve(old.game, eps=1e-4, method=method, seed=0)
    solution = rfp.solve(new.game, eps=1e-4, method=method, seed=0, warm_start=stale)
    x, y = (s.weights @ s.points for s in (solution.x_strategy, solution.y_strategy))
    assert solution.status == "converged" and new.gap(x, y) <= 1e-4 * (2 if method == "mixed" else 1)


def test_a_warm_start_survives_moved_sets_and_lost_convexity():
    old = rfp.solve(lambda x, y: x * y, LINE, LINE, seed=0)
    brackets(rfp.solve(lambda x, y: x * y, rfp.Box([2], [3]), LINE, warm_start=old, seed=0), 2, 1e-4)
    turned = rfp.solve(lambda x, y: (x - y) ** 2, LINE, LINE, warm_start=old, seed=0)
    assert turned.method == "mixed" and turned.value == pytest.approx(1, abs=1e-4)
    with pytest.raises(ValueError, match="warm_start has points of shape"):
        rfp.solve(lambda x, y: x @ y, PAIR, PAIR, warm_start=old)
