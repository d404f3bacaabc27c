"""Whole bounds against a MILP, grids and planted needles."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp
from tests.helpers import LINE, PAIR, brackets, long, seeds_with, stopped
from tests.problems import games, milp


def closed(solution, eps):
    assert (solution.status, solution.certificate, solution.verified) == ("converged", "proved", True)
    assert solution.gap <= eps
    return solution


@pytest.mark.parametrize("seed", seeds_with(1, 10))
def test_bounds_hold_an_exact_milp(seed):
    network, game = games.plain_network(3, width=8, seed=seed)
    solution = closed(rfp.solve(game, eps=1e-3, seed=seed, verify=True), 1e-3)
    lower, upper = (milp.milp_response(network, sign, solution, 1e-7) for sign in (1, -1))
    assert solution.lower <= lower + 1e-6 and -upper - 1e-6 <= solution.upper
    bounds = rfp.gap(game, solution.x_strategy, solution.y_strategy, eps=1e-4, verify=True)
    assert bounds.verified and -1e-6 <= lower - bounds.lower < 1e-4 and -1e-6 <= bounds.upper + upper < 1e-4


@pytest.mark.parametrize("activation", [nn.Tanh, nn.GELU, long(nn.SiLU), long(nn.Softplus), long(nn.ELU)])
def test_bounds_hold_a_grid(activation):
    game = games.plain_network(2, activation, width=12)[1]
    solution = closed(rfp.solve(game, eps=1e-3, seed=0, verify=True), 1e-3)
    assert (
        games.grid_exploitability(lambda x, y: game.payoff(x, y)[..., 0], solution.x_strategy, solution.y_strategy)
        <= solution.gap
    )


@pytest.mark.parametrize(
    "space",
    [
        games.cube(4),
        rfp.Simplex(4),
        rfp.Ball(np.zeros(4), 1),
        long(rfp.Polytope([[1, 1, 1, 1], [1, -1, 0, 0]], [1.2, 0.3], bounds=(0, None))),
        long(rfp.Product(PAIR, rfp.Ball([0, 0], 1))),
    ],
    ids=repr,
)
def test_a_needle_that_no_search_finds_is_found(space):
    needle = space.spread_points(1, torch.Generator().manual_seed(5))[0]
    slope = games.normals(1)(4) / 10

    def cost(z):
        return (z - needle) @ slope - 1e4 * (1e-4 - (z - needle).abs().sum(-1)).relu()

    solution = closed(rfp.minimize(cost, space, eps=1e-3, seed=0, verify=True), 1e-3)
    brackets(solution, -1, 1e-3)
    assert space.contains(solution.x)
    # With the needle gone, the minimum is on the boundary, where the set's own rows decide the bound.
    least = float(space.minimize_linear(slope[None])[0] @ slope)
    brackets(
        closed(rfp.minimize(lambda z: (z @ slope).tanh(), space, eps=1e-3, seed=0, verify=True), 1e-3),
        np.tanh(least),
        1e-3,
    )


def test_a_dent_in_one_corner_of_twenty_dimensions():
    brackets(
        closed(
            rfp.minimize(lambda x: x @ x - 100 * (x.sum() - 19.5).relu(), games.cube(20), seed=0, verify=True), 1e-4
        ),
        -30,
        1e-4,
    )


def test_convolutions_normalisation_and_jumps():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Conv2d(1, 2, 2, padding=1), nn.BatchNorm2d(2), nn.LeakyReLU(), nn.MaxPool2d(2), nn.Flatten()
        network, basis = nn.Sequential(*layers, nn.Linear(8, 3)).double().eval(), torch.randn(2, 9).double()

    def cost(z):
        logits = network((3 * z @ basis).view(-1, 1, 3, 3))
        return (
            -F.cross_entropy(logits, torch.zeros(len(logits), dtype=torch.long), reduction="none")
            + (z[..., 0] > 0.3) / 9
        )

    solution = closed(rfp.minimize(cost, games.cube(2), eps=1e-3, seed=0, verify=True), 1e-3)
    grid = float(cost(torch.cartesian_prod(*[torch.linspace(-1, 1, 201, dtype=torch.float64)] * 2)).min().detach())
    assert solution.lower <= grid and solution.upper <= grid + 1e-3


def test_a_stop_keeps_verified_bounds():
    game = games.plain_network(8, seed=8)[1]
    solution = stopped("time_limit", game, eps=1e-6, seed=0, verify=True, max_seconds=1.5, memory=2**22)
    assert solution.verified and solution.certificate == "proved"
    true = games.searched_exploitability(
        rfp.Game(lambda x, y: game.payoff(x, y)[..., 0], game.X, game.Y),
        solution.x_strategy,
        solution.y_strategy,
        64,
        20,
    )
    assert true <= solution.gap < np.inf


def test_what_cannot_be_verified_is_refused_by_name():
    with pytest.raises(rfp.PayoffError, match=r"`floor` \(test_branch_and_bound.py, line"):
        rfp.solve(lambda x, y: (x * y).floor(), LINE, LINE, verify=True)
    with pytest.raises(rfp.PayoffError, match="Python `if`"):
        rfp.gap(lambda x, y: x if x > 0 else y, LINE, LINE, [0.0], [0.0], verify=True)
    with pytest.raises(rfp.PayoffError, match="cannot branch on X"):
        rfp.minimize(torch.sin, rfp.MembershipOracle(lambda z: z.abs().sum(-1) < 1, [0.0], 1), verify=True)
