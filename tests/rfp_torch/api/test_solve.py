"""Games whose answers are known in closed form."""

import math

import numpy as np
import pytest
import torch

import rfp_torch as rfp
from tests.helpers import G_X, G_Y, LINE, PAIR, G, bilinear, brackets, long, stopped, tensor
from tests.problems import games

both_ways = pytest.mark.parametrize("method", ["auto", "annealed"])
MATRICES = {
    "pure": ([[1, 2], [3, 4]], 2, [1, 0], [0, 1]),
    "negated": ([[-1, -2], [-3, -4]], -3, [0, 1], [1, 0]),
    "huge row": ([[2, 0], [0, 1], [1e4, 1e4]], 2 / 3, [1 / 3, 2 / 3, 0], [1 / 3, 2 / 3]),
    "one entry": ([[0]], 0, [1], [1]),
    "zeros": ([[0, 0, 0], [0, 0, 0]], 0, None, None),
    "one row": ([[4, -1, 2]], 4, [1], [1, 0, 0]),
    "corner": ([[0, -1, -2], [1, 0, -1], [2, 1, 0]], 0, [1, 0, 0], [1, 0, 0]),
}


@pytest.mark.parametrize("method", ["auto", "annealed", "lp"])
@pytest.mark.parametrize("name", MATRICES)
def test_matrices(name, method):
    A, value, x, y = MATRICES[name]
    game = bilinear(A)
    solution = rfp.solve(
        rfp.Bilinear(A) if method == "lp" else game.payoff, game.X, game.Y, eps=1e-6, method=method, seed=0
    )
    brackets(solution, value, 1e-6)
    assert solution.certificate == "proved"
    if x:
        assert solution.x.tolist() == pytest.approx(x, abs=1e-5)
        assert solution.y.tolist() == pytest.approx(y, abs=1e-5)


@both_ways
def test_clones_share_their_weight(method):
    A = [[0, 1, -1, -1], [-1, 0, 1, 1], [1, -1, 0, 0], [1, -1, 0, 0]]
    solution = rfp.solve(bilinear(A), eps=1e-6, method=method, seed=0)
    brackets(solution, 0, 1e-6)
    for z in (solution.x, solution.y):
        assert [z[0], z[1], z[2] + z[3]] == pytest.approx([1 / 3] * 3, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "annealed", "lp"])
@pytest.mark.parametrize(("scale", "offset"), [(1e20, 0), (1e-8, 0), (1, -1000)])
def test_scale_and_offset(scale, offset, method):
    A = scale * G + offset
    payoff = rfp.Bilinear(A) if method == "lp" else bilinear(A).payoff
    solution = rfp.solve(payoff, PAIR, PAIR, eps=1e-6 * scale, method=method, seed=0)
    brackets(solution, scale / 7 + offset, 1e-6 * scale)
    assert [*solution.x, *solution.y] == pytest.approx(G_X + G_Y, abs=1e-5)


CURVED = {
    "ignores y": (lambda x, y: (x - 0.25).square().sum(-1) + 2, games.cube(2), games.cube(2), 2),
    "exp log": (
        lambda x, y: (x.exp() * y.log()).sum(-1),
        rfp.Box([2, 2], [4, 4]),
        rfp.Box([2, 2], [3, 3]),
        2 * math.e**2 * math.log(3),
    ),
    "entropy": (lambda x, y: (x * x.log() + x * y).sum(-1), rfp.Simplex(3), rfp.Simplex(3), 1 / 3 - math.log(3)),
    "spectraplex": (lambda x, Y: x @ Y @ x, PAIR, rfp.Spectraplex(2), 1 / 2),
    "kinks": (lambda x, y: (x - 0.3).abs() + x * y - y.abs(), LINE, LINE, 0),
    "balls": (lambda x, y: x @ y + 3 * x[0], rfp.Ball([0, 0], 1), rfp.Ellipsoid([0, 0], [[4, 0], [0, 1]]), -1),
    "lens": (lambda x, y: x[0] + y[0], rfp.Sublevel(lambda z: (z - 1).norm() - 1, rfp.Ball([0, 0], 1)), LINE, 1),
    "product": (lambda x, y: x[:2] @ G @ y + x[2], rfp.Product(PAIR, LINE), PAIR, 1 / 7 - 1),
    "flat polytope": (
        lambda x, y: x @ G @ y,
        rfp.Polytope([[1, 1], [-1, -1], [1, 0]], [1, -1, 7], bounds=(0, None)),
        rfp.Polytope(None, None, [[1, 1]], [1], bounds=(0, 1)),
        1 / 7,
    ),
    "matrix points": (
        lambda X, Y: (X * Y).sum() + X[0, 1],
        rfp.Box(torch.zeros(2, 3), 1),
        rfp.Box(-1, torch.ones(2, 3)),
        0,
    ),
}


@both_ways
@pytest.mark.parametrize("name", CURVED)
def test_payoffs_and_sets(name, method):
    payoff, X, Y, value = CURVED[name]
    solution = rfp.solve(payoff, X, Y, eps=1e-6, method=method, seed=0)
    brackets(solution, value, 1e-6)
    assert solution.certificate == "proved"
    assert X.contains(solution.x) and Y.contains(solution.y)
    if name == "kinks":
        assert [*solution.x, *solution.y] == pytest.approx([0.3, 0], abs=1e-5)


@pytest.mark.parametrize("kernel", ["hmc", "nuts", "hit_and_run", "coordinate_hit_and_run", "reflective_hmc"])
def test_annealed_under_each_kernel(kernel):
    brackets(rfp.solve(bilinear(G), eps=1e-6, method=rfp.Annealed(polish=False), kernel=kernel, seed=0), 1 / 7, 1e-6)


@pytest.mark.parametrize("kernel", ["pyro_hmc", long("pyro_nuts")])
def test_annealed_under_pyros_kernels(kernel):
    brackets(rfp.solve(bilinear(G), eps=0.05, method=rfp.Annealed(particles=16), kernel=kernel, seed=0), 1 / 7, 0.05)


def test_relu_networks_reach_a_proved_gap_that_an_lp_confirms():
    known = games.convex_networks(16)
    solution = rfp.solve(known.game, eps=1e-6, seed=0)
    assert (solution.status, solution.certificate) == ("converged", "proved")
    assert known.gap(solution.x, solution.y) <= solution.gap + 1e-9 <= 1e-6 + 1e-9


@pytest.mark.parametrize("n", [4, long(10)])
def test_values_and_membership_alone_reach_a_statistical_gap(n):
    known = games.black_box(n)
    solution = rfp.solve(known.game, seed=0)
    assert (solution.status, solution.certificate) == ("converged", "statistical")
    assert known.gap(solution.x, solution.y) <= solution.gap <= 1e-4


@both_ways
def test_an_eps_below_rounding_ends_at_the_precision_limit(method):
    solution = stopped("precision_limit", bilinear(G), eps=1e-30, method=method, seed=0)
    assert solution.lower <= 1 / 7 <= solution.upper < solution.lower + 1e-10
    assert len(solution.history) < 100


def test_minimize():
    solution = rfp.minimize(lambda z: np.abs(np.asarray(z) - 0.3).sum(), games.cube(2), seed=0)
    brackets(solution, 0, 1e-4)
    assert torch.allclose(solution.x, tensor([0.3, 0.3]), atol=1e-4)


@pytest.mark.parametrize("large", [1e9, 1e10, 1e13])
def test_an_lp_with_entries_far_apart(large):
    brackets(rfp.solve(rfp.Bilinear([[large, 0], [0, 1]]), PAIR, PAIR), large / (large + 1), 1e-4)


@pytest.mark.parametrize("width", [1e-12, 1e12, 1e25])
def test_an_lp_on_sets_of_any_size(width):
    space = rfp.Box([-width], [width])
    brackets(rfp.solve(rfp.Bilinear([[width**-2]], [0.5 / width], [-0.2 / width]), space, space), 0.1, 1e-4)


@pytest.mark.parametrize(("n", "rounds"), [(14, 14), long(24, 30)])
def test_values_alone_keep_pace_with_beta_in_many_dimensions(n, rounds):
    known = games.black_box(n, membership=False)
    solution = stopped("iteration_limit", known.game, eps=1e-9, seed=0, max_rounds=rounds, method="annealed")
    # In equilibrium the gap is at most N / β, and on these sets about three quarters of that.
    assert known.gap(solution.x, solution.y) * solution.history[-1].beta < 2 * n
