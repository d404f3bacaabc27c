"""What tracing finds, and what happens when a finding is refuted."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp
from tests.helpers import LINE, PAIR, G, brackets, context_of
from tests.problems import games


def verified(solution, method="central"):
    assert (solution.status, solution.method, solution.verified, solution.notes) == ("converged", method, True, ())
    return solution


def bilinear_layer():
    layer = nn.Bilinear(2, 2, 1)
    layer.weight.data, layer.bias.data = G[None].float(), torch.zeros(1)
    return layer


@pytest.mark.parametrize(
    "payoff",
    [
        lambda x, y: x @ G @ y,
        lambda x, y: torch.einsum("i,ij,j", x, G, y),
        lambda x, y: (x[:, None] * G * y).sum(),
        lambda x, y: (x + 1) @ G @ y - G.sum(0) @ y + 5 - 5 * x.sum(),
        bilinear_layer(),
    ],
)
def test_a_bilinear_graph_goes_to_an_lp(payoff):
    brackets(verified(rfp.solve(payoff, PAIR, PAIR, eps=1e-9), "lp"), 1 / 7, 1e-9)


def test_shapes_rest_on_the_sets_and_the_weights():
    features, labels = games.normals(0)(5, 2), torch.tensor([0, 1, 2, 0, 1])

    def payoff(x, y):
        return y @ F.cross_entropy(features @ x, labels, reduction="none")

    def shown(*game):
        return context_of(rfp.Game(*game)).structure.is_convex_concave

    weights = rfp.Box(-torch.ones(2, 3), 1)
    verified(rfp.solve(payoff, weights, rfp.Simplex(5)))
    assert not shown(payoff, weights, games.cube(5))
    networks = games.convex_networks(4).game
    assert shown(networks.payoff, networks.X, networks.Y)
    networks.payoff.f.inner.data[:, 0] = -1e-3
    assert not shown(networks.payoff, networks.X, networks.Y)
    assert not shown(lambda x, y: x @ x - 100 * (x.sum() - 19.5).relu(), games.cube(20), LINE)


def test_a_form_that_depends_on_the_opponent_is_judged_at_the_answer():
    line = rfp.Box([-1], [2])
    game = rfp.Game(lambda x, y: (x[0] * y[0] + x[1]) * x[0] + x[1] * x[1] - 9 * (y[0] + 1) ** 2, games.cube(2), line)
    assert rfp.gap(game, [0.0, 0.0], [1.0]).verified
    bounds = rfp.gap(game, [0.0, 0.0], [-1.0], seed=0)
    assert not bounds.verified and bounds.lower < -1.2


@pytest.mark.parametrize(
    "payoff",
    [
        lambda x, y: (x - 0.5).square().sum() if x[0] > 0 else 0.25 - x.sum(),
        lambda x, y: (x[0].item() - 0.5) ** 2,
        lambda x, y: np.square(x.detach().numpy() - 0.5).sum(),
    ],
)
def test_what_cannot_be_read_is_sampled_with_a_note(payoff):
    solution = rfp.solve(payoff, LINE, LINE, eps=1e-3, seed=0)
    brackets(solution, 0, 1e-3)
    assert not solution.verified and "black box" in solution.notes[-1]
    with pytest.raises(ValueError, match="'central' cannot take this game: the payoff uses"):
        rfp.solve(payoff, LINE, LINE, method="central")


def test_a_graph_is_held_to_the_payoff_at_the_answer(monkeypatch):
    monkeypatch.setattr("samplers.graphs.tracing.WAYS_OUT", {})

    def payoff(z):
        return (z - 0.99).abs().sum() - 0.5 * (z.tolist()[0] > 0.98)

    solution = rfp.minimize(payoff, LINE, seed=0)
    assert abs(solution.value + 0.5) < 1e-4
    assert not solution.verified and "at the answer" in solution.notes[0]


def test_a_wrong_backward_misleads_neither_the_path_nor_the_label():
    class Reversed(torch.autograd.Function):
        @staticmethod
        def forward(ctx, z):
            return (z - 0.5).square().sum()

        @staticmethod
        def backward(ctx, weight):
            return -weight.expand(1)

    brackets(verified(rfp.minimize(Reversed.apply, LINE, eps=1e-8)), 0, 1e-8)
    assert not rfp.minimize(Reversed.apply, LINE, method="annealed", seed=0).verified
    assert rfp.minimize(lambda z: (z - 0.5).square().sum(), LINE, method="annealed", seed=0).verified
