"""Deep, wide, convolutional and attending networks, against a MILP, grids, CROWN and published verdicts."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn

import rfp_torch as rfp
from tests.helpers import long, seeds_with
from tests.problems import DATA, games, milp, trained
from tests.rfp_torch.verification.test_branch_and_bound import closed

quiet = pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")


@pytest.mark.parametrize("seed", seeds_with(1, 20))
@pytest.mark.parametrize(("inputs", "width", "depth"), [(3, 5, 4), (30, 4, 3)], ids=["inputs split", "kinks split"])
def test_bounds_against_a_mixture_hold_an_exact_milp(inputs, width, depth, seed):
    network, game = games.plain_network(inputs, width=width, depth=depth, seed=seed)
    points = game.X.spread_points(2, torch.Generator().manual_seed(seed))
    mixed = rfp.Strategy(points, torch.tensor([0.3, 0.7], dtype=torch.float64))
    pair = SimpleNamespace(x_strategy=mixed, y_strategy=mixed, value=0.0)
    lower, upper = (sign * milp.milp_response(network, sign, pair, 1e-7) for sign in (1, -1))
    bounds = rfp.gap(game, mixed, mixed, eps=0.02, verify=True)
    assert bounds.verified and -1e-6 <= lower - bounds.lower < 0.03 and -1e-6 <= bounds.upper - upper < 0.03


@pytest.mark.parametrize("pick", [torch.amin, torch.amax])
def test_a_final_extreme_is_taken_apart_without_losing_a_point(pick):
    network = games.plain_network(1, width=10, depth=4)[0][:-1]

    def cost(z):
        return pick(network(z)[..., :4] - z.sum(-1, True) * torch.tensor([1.0, -1, 0.5, 0]), -1)

    grid = float(cost(torch.cartesian_prod(*[torch.linspace(-1, 1, 301, dtype=torch.float64)] * 2)).min())
    solution = closed(rfp.minimize(cost, games.cube(2), eps=1e-4, verify=True, seed=0), 1e-4)
    assert solution.lower <= grid and solution.upper <= grid + 1e-4


@pytest.mark.long
def test_a_needle_among_forty_inputs_is_never_proved_away():
    network, needle = games.plain_network(20, width=8)[0], games.normals(0)(40).tanh()
    depth = float(network(needle)) - 50
    with pytest.warns(rfp.ConvergenceWarning):
        solution = rfp.minimize(
            lambda z: network(z) - 50 * (1 - 100 * (z - needle).abs().sum(-1, True)).relu(),
            games.cube(40),
            verify=True,
            threshold=depth,
            eps=1e-12,
            max_rounds=3,
            seed=0,
        )
    assert solution.verified and solution.lower <= depth


@pytest.mark.parametrize("seed", [0, *map(long, range(1, 5))])
def test_a_pit_in_a_game_joins_the_support(seed):
    game, pit = games.plain_network(2, nn.ELU, width=8, seed=seed)[1], games.normals(seed)(2).tanh()
    solution = rfp.solve(
        lambda x, y: game.payoff(x, y)[..., 0] - 4 * (1 - 2000 * (x - pit).abs().sum(-1)).relu(),
        game.X,
        game.Y,
        eps=1e-2,
        verify=True,
        seed=0,
    )
    assert (closed(solution, 1e-2).x_strategy.points - pit).abs().max() < 1e-3
    assert solution.history[0].gap < torch.inf  # before any search


@quiet
def test_a_convolutional_network_is_bounded_as_tightly_as_by_crown():
    network, images, labels = trained.convolutional(side=8, epochs=2)
    found, crown = trained.against_crown(network, images[0], labels[0], 0.05, max_rounds=1)
    assert found.verified and crown - 1e-8 <= found.lower < found.upper


@quiet
@pytest.mark.parametrize("causal", [long(False), True])
def test_an_encoder_layer_is_bounded(causal):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layer = nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0, batch_first=True).double().eval()
    tokens, ways, readout = games.normals(0)(3, 4), games.normals(1)(2, 12) / 3, games.normals(2)(4)
    mask = torch.full((3, 3), -torch.inf, dtype=torch.float64).triu(1) if causal else None

    def cost(z):
        return (layer(tokens + (z @ ways).view(-1, 3, 4), mask) @ readout).mean(-1)

    grid = float(cost(torch.cartesian_prod(*[torch.linspace(-1, 1, 101, dtype=torch.float64)] * 2)).min().detach())
    solution = closed(rfp.minimize(cost, games.cube(2), eps=1e-2, verify=True, seed=0), 1e-2)
    assert solution.lower <= grid and solution.upper <= grid + 1e-2


@pytest.mark.skipif(not (DATA / "networks").exists(), reason="needs the networks of VNN-COMP")
@pytest.mark.parametrize(
    ("family", "name", "number"),
    [
        ("acasxu", "1_6", "3"),
        ("acasxu", "2_1", "2"),
        ("acasxu", "1_1", "1"),
        *(("mnist", "256x2", k) for k in ("7", "9")),
        ("mnist", "256x6", "2"),
    ],
)
def test_published_verdicts(family, name, number):
    network, low, high, margins = trained.loaded(family, name, number)
    verdict, solution = trained.verdict(family, network, low, high, margins, None)
    assert (name, number, verdict) in trained.instances(family) and solution.status == "decided" and solution.verified
    assert (float(trained.margin_of(family, network, margins)(solution.x)) < 0) == (verdict == "violated")


@pytest.mark.parametrize("seed", seeds_with(1, 12))
def test_a_tree_whose_kinks_run_out_reaches_the_exact_value(seed):
    network, game = games.plain_network(26, width=4, seed=seed)
    fixed = rfp.Strategy(game.Y.center[None], torch.ones(1, dtype=torch.float64))
    least = milp.milp_response(network, 1, SimpleNamespace(y_strategy=fixed, value=0.0), 1e-9)
    solution = rfp.minimize(lambda x: game.payoff(x, 0 * x), game.X, eps=1e-6, verify=True, seed=0)
    assert closed(solution, 1e-6).lower - 1e-6 <= least <= solution.upper + 1e-6


@pytest.mark.parametrize("fill", [-torch.inf, torch.finfo(torch.float64).min])
def test_a_masked_entry_is_left_out_of_a_maximum(fill):
    def cost(z):
        masked = z.tanh().masked_fill(torch.tensor([True, False, False]), fill)
        return masked.relu().sum(-1) - 3 * masked.amax(-1).sin() + 0 * masked.softmax(-1)[..., 0]

    solution = closed(rfp.minimize(cost, games.cube(3), eps=1e-3, verify=True, seed=0), 1e-3)
    assert solution.lower <= float(cost(torch.tensor([0, 1, -1.0], dtype=torch.float64))) <= solution.upper + 1e-12
