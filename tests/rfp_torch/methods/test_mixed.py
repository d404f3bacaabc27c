"""Payoffs that are not convex-concave."""

import itertools

import numpy as np
import pytest
import torch

import rfp_torch as rfp
from tests.helpers import LINE, long, seeds_with
from tests.problems import games


def weight_near(strategy, point):
    return float(strategy.weights[(strategy.points[:, 0] - point).abs() < 5e-3].sum())


def test_squared_distance():
    solution = rfp.solve(lambda x, y: (x - y) ** 2, LINE, LINE, eps=1e-5, seed=0)
    assert (solution.status, solution.method, solution.certificate) == ("converged", "mixed", "empirical")
    assert "auto turned to mixed" in str(solution) and "the true gap may be larger" in str(solution)
    assert solution.value == pytest.approx(1, abs=1e-5) and weight_near(solution.x_strategy, 0) == pytest.approx(1)
    assert [weight_near(solution.y_strategy, end) for end in (-1, 1)] == pytest.approx([0.5, 0.5], abs=2e-3)
    with pytest.raises(ValueError, match="y_strategy"):
        _ = solution.y


def test_cubic():
    solution = rfp.solve(lambda x, y: 5 * x * y - 2 * y**2 - 2 * x**2 * y - x, LINE, LINE, eps=1e-5, seed=0)
    assert solution.status == "converged" and solution.value == pytest.approx(-0.48, abs=1e-5)
    assert weight_near(solution.y_strategy, 0.2) == pytest.approx(1)
    assert [weight_near(solution.x_strategy, end) for end in (1, -1)] == pytest.approx([0.78, 0.22], abs=2e-3)


DISC = {
    "ball": rfp.Ball([0, 0], 1),
    "oracle": rfp.MembershipOracle(lambda z: z.norm(dim=-1) <= 1, [0.1, 0.0], 1.2),
    "sublevel": rfp.Sublevel(lambda z: z.square().sum(-1) - 1, games.cube(2)),
}


RADII = [  # the squared radius of the least ball around the set
    *((space, 1) for space in DISC.values()),
    (rfp.Simplex(3), 2 / 3),
    (rfp.Polytope([[3, 4]], [12], bounds=(0, None)), 6.25),
    (rfp.Spectraplex(2), 1 / 2),
    (rfp.Product(LINE, rfp.Simplex(2)), 3 / 2),
]
QUICK = {(0, True), (3, False), (4, True), (6, True)}


@pytest.mark.parametrize(
    ("space", "value", "gradients"),
    [
        (*case, way) if (at, way) in QUICK else long(*case, way)
        for at, case in enumerate(RADII)
        for way in (True, False)
    ],
)
def test_every_set_with_gradients_or_without(space, value, gradients):
    def payoff(x, y):
        squares = (x - y) ** 2 if gradients else np.square(np.asarray(x) - np.asarray(y))
        return squares.sum(tuple(range(-len(space.shape), 0)))

    solution = rfp.solve(payoff, space, space, eps=2e-3, method="mixed", seed=0)
    assert solution.status == "converged" and solution.value == pytest.approx(value, abs=2e-3)
    assert space.contains(solution.y_strategy.points).all()


@pytest.mark.parametrize("seed", seeds_with(1, 10))
def test_small_networks_cannot_be_exploited_on_a_fine_grid(seed):
    network = games.Network(2, torch.relu if seed % 2 else torch.tanh, seed)
    solution = rfp.solve(network, games.cube(2), games.cube(2), eps=5e-4, seed=seed)
    exploited = games.grid_exploitability(network, solution.x_strategy, solution.y_strategy)
    assert solution.status == "converged" and exploited <= min(1e-3, 2 * solution.gap + 1e-4)


@pytest.mark.parametrize(
    ("activation", "n"), [(torch.tanh, 2), long(torch.relu, 3), long(torch.tanh, 8), long(torch.relu, 8)]
)
def test_a_far_larger_search_finds_little_more(activation, n):
    game = rfp.Game(games.Network(n, activation), games.cube(n), games.cube(n))
    solution = rfp.solve(game, eps=1e-3, seed=0)
    assert solution.status == "converged"
    assert games.searched_exploitability(game, solution.x_strategy, solution.y_strategy) <= 2e-3


def test_gap_measures_how_exploitable_a_point_is():
    bounds = rfp.gap(lambda x, y: (x - y) ** 2, LINE, LINE, [0.5], [0.25], seed=0)
    assert bounds.certificate == "empirical" and [bounds.lower, bounds.upper] == pytest.approx([0, 2.25], abs=1e-6)


@pytest.mark.parametrize("entry", [rfp.solve, long(rfp.minimax)])
def test_a_pit_that_refutes_convexity_is_not_then_lost(entry):
    """On most seeds the chord that fails has an end well within the pit, which a fresh search would often miss."""

    def payoff(x, y):
        return x @ x - y @ y - 3 * (-200 * (x - 0.8).square().sum()).exp()

    runs = (entry(payoff, games.cube(2), games.cube(2), eps=1e-3, seed=seed) for seed in range(20))
    caught = itertools.islice((run for run in runs if run.violation and run.violation.excess > 0.05), 2)
    assert [run.value < -1.7 for run in caught] == [True, True]
