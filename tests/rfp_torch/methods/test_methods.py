"""Every method against one table of games, and `auto`."""

import pytest
import torch

import rfp_torch as rfp
from rfp_torch.games.payoffs import read_entries
from rfp_torch.methods import METHODS
from tests.helpers import LINE, PAIR, G, brackets
from tests.problems import games

EPS = {"randomized": 0.2, "centroid": 0.1, "grigoriadis_khachiyan": 0.05, "brown": 0.02, "multiplicative_weights": 0.03}
GAMES = {
    "matrix": (games.matrix(3, seed=2), set()),
    "relu": (games.convex_networks(2), {"lp", "double_oracle", "grigoriadis_khachiyan", "multiplicative_weights"}),
    "black box": (
        games.black_box(1),
        {
            "lp",
            "double_oracle",
            "grigoriadis_khachiyan",
            "multiplicative_weights",
            "extragradient",
            "ellipsoid",
            "central",
        },
    ),
}


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"mixed", "population"}))
@pytest.mark.parametrize("name", GAMES)
def test_each_method_is_right_or_says_why_it_cannot_run(name, method):
    (known, unfit), eps = GAMES[name], EPS.get(method, 1e-3)
    eps = 0.02 if (name, method) == ("relu", "extragradient") else eps  # kinks slow it to 1/√t
    if method in unfit:
        with pytest.raises(
            ValueError, match=f"'{method}' cannot take this game: (it needs|the payoff uses) .*Use method='annealed'"
        ):
            rfp.solve(known.game, method=method)
        return
    solution = rfp.solve(known.game, eps=eps, method=method, seed=0)
    assert (solution.status, solution.method) == ("converged", method)
    assert known.gap(solution.x, solution.y) <= solution.gap + 1e-12 <= eps + 1e-12


def unread(game):
    return rfp.Game(lambda x, y: game.payoff(x, y) + (x / 4).trunc().sum(-1), game.X, game.Y)


def corners(n):
    return rfp.LinearOracle(lambda slope: torch.eye(n)[slope.argmin()], n)


@pytest.mark.parametrize(
    ("game", "method"),
    [
        (games.matrix(20).game, "lp"),
        (rfp.Game(rfp.Bilinear(G), corners(2), PAIR), "double_oracle"),
        (games.convex_networks(8).game, "central"),
        (unread(games.softplus_networks(4).game), "extragradient"),
        (unread(games.convex_networks(8).game), "annealed"),
        (games.black_box(2).game, "annealed"),
        (rfp.Game(lambda x, y: (x - y) ** 2, LINE, LINE), "mixed"),
    ],
)
def test_auto_chooses(game, method):
    solution = rfp.solve(game, eps=1e-5, seed=0)
    assert (solution.status, solution.method) == ("converged", method)


@pytest.mark.parametrize(("method", "eps"), [("double_oracle", 1e-8), ("brown", 0.03)])
def test_sets_known_by_a_linear_minimiser(method, eps):
    known = games.matrix(12)
    solution = rfp.solve(known.game.payoff, corners(12), corners(12), eps=eps, method=method)
    assert solution.status == "converged" and known.gap(solution.x, solution.y) <= solution.gap <= eps
    assert corners(12).contains(solution.x) and not corners(12).contains(2 * solution.x)


def test_multiplicative_weights_on_the_least_of_concave_functions():
    def payoff(x, y):
        return -(x * (y - torch.tensor([-0.5, 0.7])).square()).sum(-1)

    brackets(rfp.solve(payoff, PAIR, LINE, eps=0.03, method="multiplicative_weights", seed=0), -0.36, 0.03)


def test_an_implicit_matrix_is_solved_from_a_few_of_its_entries():
    size = 3000
    payoff = games.implicit(size)
    solution = rfp.solve(payoff, rfp.Simplex(size), rfp.Simplex(size), eps=0.25, seed=0)
    assert (solution.status, solution.method) == ("converged", "grigoriadis_khachiyan")
    A = read_entries(payoff, torch.arange(size)[:, None], torch.arange(size))
    assert (solution.x @ A).max() - (A @ solution.y).min() == pytest.approx(solution.gap, abs=1e-8)
    assert A.mean(0).max() - A.mean(1).min() > 0.5 and solution.evaluations < size**2 / 2
