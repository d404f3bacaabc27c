"""Autograd is distrusted for a missing term, and never for curvature, kinks, jumps or rounding."""

import itertools

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp
from samplers.densities.energy import FunctionEnergy
from tests.helpers import seeds_with


def network(*widths, scale=1.0, activation=nn.Tanh):
    layers = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), activation())][:-1]
    with torch.no_grad():
        for weights in nn.Sequential(*layers).parameters():
            weights *= scale
    return nn.Sequential(*layers)


def is_trusted(function, size=6):
    return FunctionEnergy.adapt(function, rfp.Box([-1] * size, 1), "energy").function.differentiable


@pytest.mark.parametrize("seed", seeds_with(3, 40))
@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
@pytest.mark.parametrize("scale", [1, 30, 300])
def test_exact_gradients_are_kept(scale, activation, seed):
    torch.manual_seed(seed)
    net = network(6, 32, 32, 32, 1, scale=scale, activation=activation)
    assert is_trusted(lambda z: net(z).sum(-1))
    assert is_trusted(lambda z: net(z.float()).sum(-1))
    assert is_trusted(lambda z: (1e5 * scale * z).sin().sum(-1))


@pytest.mark.parametrize("share", [1.0, 1e-2])
def test_a_term_that_autograd_misses_is_caught(share):
    net = network(6, 32, 1)
    assert not is_trusted(lambda z: net(z).sum(-1) + share * z[..., 2].detach())


@pytest.mark.parametrize("seed", seeds_with(2, 20))
def test_a_network_player_is_checked_near_its_own_weights(seed):
    torch.manual_seed(seed)
    maker, critic, (real, noise) = network(2, 32, 32, 2), network(2, 32, 32, 1), torch.randn(2, 64, 2)

    def payoff(G, D):
        return F.logsigmoid(D(real)).mean() + F.logsigmoid(-D(G(noise))).mean()

    with pytest.warns(rfp.ConvergenceWarning):
        solution = rfp.solve(payoff, rfp.Parameters(maker), rfp.Parameters(critic), max_evaluations=150, seed=0)
    assert not any("autograd" in note for note in solution.notes)


def hidden_penalty(layer):
    """The least is 320/11, at weights of 15/11. Autograd misses the penalty, which is zero at the first weights."""
    weights = torch.cat([layer.weight[0], layer.bias])
    return (weights - 5).square().sum() + torch.tensor(10 * (weights.detach().numpy() - 1).clip(0) ** 2).sum()


def zero_layer():
    layer = nn.Linear(1, 1).double()
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
    return layer


def test_a_term_that_is_hidden_only_away_from_a_modules_weights_is_found():
    bounds = rfp.gap(
        lambda layer, _: hidden_penalty(layer),
        rfp.Parameters(zero_layer(), 10.0),
        rfp.Box([0], [0]),
        [5.0, 5.0],
        [0.0],
        seed=0,
        max_evaluations=3000,
    )
    assert any("autograd disagrees" in note for note in bounds.notes)
    assert bounds.lower < 40
