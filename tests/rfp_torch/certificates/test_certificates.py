"""Bounds hold against gaps that are known independently."""

import math

import pytest
import torch
from scipy.stats import binom

import rfp_torch as rfp
from rfp_torch.certificates.statistical import RISK
from tests.helpers import G_X, G_Y, LINE, PAIR, G, bilinear, long, seeds_with, stopped, tensor, with_long
from tests.problems import games

PROVABLE = {
    "bilinear": lambda seed: games.bilinear_boxes(3, seed),
    "relu": lambda seed: games.convex_networks(3, seed),
    "softplus": lambda seed: games.softplus_networks(3, seed),
    "weighted errors": lambda seed: games.weighted_errors(6, seed),
    "ball": lambda seed: games.black_box(3, seed, values=False, membership=False),
}


@pytest.mark.parametrize("name", PROVABLE)
@pytest.mark.parametrize("seeds", [(0, 3), long((1, 2, 4, 5, 6, 7))])
def test_a_proved_bound_is_never_below_the_true_gap(name, seeds):
    for seed in seeds:
        known = PROVABLE[name](seed)
        solution = rfp.solve(known.game, eps=10.0 ** -(1 + seed % 6), method="annealed", seed=seed)
        assert (solution.status, solution.certificate) == ("converged", "proved")
        assert known.gap(solution.x, solution.y) <= solution.gap + 1e-10


@pytest.mark.parametrize("name", PROVABLE)
def test_gap_is_true_and_tight_for_any_pair(name):
    for seed in range(4):
        known, generator = PROVABLE[name](seed), torch.Generator().manual_seed(seed)
        x, y = (space.draw_uniform(1, generator)[0] for space in (known.game.X, known.game.Y))
        bounds, true = rfp.gap(known.game, x, y, seed=seed), known.gap(x, y)
        assert bounds.certificate == "proved" and true - 1e-10 <= bounds.gap <= 1.3 * true


@pytest.mark.parametrize("seeds", [range(8), long(range(8, 60))])
def test_statistical_bounds_fail_no_more_often_than_they_say(seeds):
    failures = 0
    for seed in seeds:
        known = games.black_box(1 + seed % 3, seed, membership=seed % 2)
        solution = rfp.solve(known.game, eps=0.02, seed=seed)
        assert (solution.status, solution.certificate) == ("converged", "statistical")
        failures += known.gap(solution.x, solution.y) > solution.gap
    assert failures <= binom.ppf(0.99, len(seeds), RISK)


def test_gap_of_a_black_box():
    known, origin = games.black_box(3), torch.zeros(3, dtype=torch.float64)
    bounds = rfp.gap(known.game, origin, origin, seed=0)
    assert bounds.certificate == "statistical" and 1 <= bounds.gap / known.gap(origin, origin) <= 1.3


def test_gap_takes_lists_float32_and_mixtures():
    game = bilinear(G)
    assert rfp.gap(game, [1, 0], [1, 0]).gap == pytest.approx(5)
    assert rfp.gap(game.payoff, PAIR, PAIR, torch.tensor(G_X), torch.tensor(G_Y)).gap < 1e-6
    assert rfp.gap(game, rfp.Strategy(torch.eye(2), G_X), rfp.Strategy(torch.eye(2), G_Y)).gap < 1e-6
    for x, message in (([0.7, 0.7], "outside its set"), ([1, 0, 0], "shape"), (None, "missing")):
        with pytest.raises(ValueError, match=message):
            rfp.gap(game.payoff, PAIR, PAIR, x, G_Y)


NOT_CONVEX_CONCAVE = {
    "convex in y": (lambda x, y: (x - y).square().sum(-1), LINE),
    "cubic": (lambda x, y: (5 * x * y - 2 * y**2 - 2 * x**2 * y - x).sum(-1), LINE),
    "ripple": (lambda x, y: (x.square() + 0.001 * (80 * x).cos() + x * y).sum(-1), LINE),
    "one direction of twenty": (
        lambda x, y: x.square() @ tensor([1.0] * 19 + [-0.01]) - y.square().sum(-1),
        games.cube(20),
    ),
    "values only": (lambda x, y: float((x - y).square()), LINE),
}


@pytest.mark.parametrize("name", with_long(NOT_CONVEX_CONCAVE, "values only"))
def test_a_violation_is_shown_by_three_points(name):
    payoff, space = NOT_CONVEX_CONCAVE[name]
    solution = stopped("not_convex_concave", payoff, space, space, method="annealed", seed=0)
    shown = solution.violation
    sign = 1 if shown.player == "x" else -1
    a, b, between = (sign * float(payoff(*(z, shown.opponent)[::sign])) for z in (shown.a, shown.b, shown.between))
    share = (shown.between - shown.a).norm() / (shown.b - shown.a).norm()
    assert between > (1 - share) * a + share * b
    assert solution.certificate == "empirical" and "chord" in str(solution)


@pytest.mark.parametrize("seed", seeds_with(1, 4))
def test_a_dent_at_one_corner_is_found(seed):
    def payoff(x, y):
        return x.square().sum(-1) - 20 * (x.sum(-1) - 4).relu()

    solution = rfp.solve(payoff, games.cube(5), LINE, seed=seed)
    assert solution.method == "mixed" and solution.value == pytest.approx(-15, abs=1e-4)


def test_gap_at_a_boundary_where_the_payoff_is_undefined():
    bounds = rfp.gap(lambda x, y: (x * x.log() + x * y).sum(-1), PAIR, PAIR, [1, 0], [0.5, 0.5], seed=0)
    assert 1 <= bounds.gap / (0.5 + math.log(2)) + 1e-9 <= 1.3
