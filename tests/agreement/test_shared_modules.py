"""Two players that share tensors, in any way, play the game of their deep copies."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import rfp_torch as rfp
from rfp_torch.games.game import on_points

from .campaign import lengths, share_checked

INPUTS = torch.linspace(-1, 1, 6, dtype=torch.float64).reshape(3, 2)


def layer():
    return nn.Linear(2, 2).double()


def same_module():
    return [nn.Sequential(layer(), nn.Tanh(), layer())] * 2


def shared_trunk():
    trunk = layer()
    return [nn.Sequential(trunk, nn.ReLU(), layer()) for _ in "xy"]


def one_within_the_other():
    inner = layer()
    return inner, nn.Sequential(inner, nn.Tanh(), layer())


def tied_weight():
    first, second = layer(), layer()
    second.weight = first.weight
    return first, second


def tied_within_and_across():
    both = layer()
    return nn.Sequential(both, nn.Tanh(), both), nn.Sequential(layer(), both)


def aliased_memory():
    first, second = layer(), layer()
    second.weight = nn.Parameter(first.weight.data.T)
    return first, second


def frozen_and_shared():
    frozen, trunk = layer().requires_grad_(False), layer()
    return [nn.Sequential(frozen, trunk, layer()) for _ in "xy"]


def weight_normed():
    return [parametrizations.weight_norm(layer())] * 2


SHARINGS = (
    same_module,
    shared_trunk,
    one_within_the_other,
    tied_weight,
    tied_within_and_across,
    aliased_memory,
    frozen_and_shared,
    weight_normed,
)


def payoff(me, rival):
    penalty = sum(weights.square().sum() for weights in me.parameters())
    return (me(INPUTS) * rival(INPUTS.flip(0))).sum() + rival(me(INPUTS)).sin().sum() + penalty


def value_and_gradients(modules, radius, points):
    points = [point.clone().requires_grad_() for point in points]
    value = on_points(rfp.Game(payoff, *(rfp.Parameters(module, radius) for module in modules)))(*points)
    return value, *torch.autograd.grad(value, points)


@lengths
def test_the_payoff_is_that_of_deep_copies(is_long):
    def check(seed):
        torch.manual_seed(seed)
        random = np.random.default_rng(seed)
        modules = SHARINGS[seed % len(SHARINGS)]()[:: random.choice([1, -1])]
        copies, radius = [copy.deepcopy(module) for module in modules], random.choice([None, 1.0])
        scale = 10 ** random.uniform(-6, 2)
        points = [scale * torch.randn(rfp.Parameters(module).size, dtype=torch.float64) for module in modules]
        found, expected = (value_and_gradients(each, radius, points) for each in (modules, copies))
        torch.testing.assert_close(found, expected, rtol=1e-12, atol=0)
        for module, before in zip(modules, copies):
            torch.testing.assert_close(module.state_dict(), before.state_dict(), rtol=0, atol=0)
        return True

    assert share_checked(check, 64, is_long) == 1


def separable(me, rival):
    return ((me(INPUTS[2:]) - 1) ** 2 - (rival(INPUTS[2:]) + 1) ** 2).sum()


@pytest.mark.parametrize("sharing", [tied_weight, aliased_memory, lambda: [layer()] * 2])
def test_self_play_has_the_value_of_independent_players(sharing):
    X, Y = (rfp.Parameters(module, 5.0) for module in sharing())
    solution = rfp.solve(separable, X, Y, eps=1e-6)
    assert solution.verified
    assert solution.lower <= 0 <= solution.upper
    assert X.load(solution.x)(INPUTS[2]).tolist() == pytest.approx([1, 1], abs=1e-2)
    assert Y.load(solution.y)(INPUTS[2]).tolist() == pytest.approx([-1, -1], abs=1e-2)


def test_the_gap_of_one_module_against_itself():
    module = layer()
    outputs = module(INPUTS[2]).detach()
    expected = float(((outputs - 1) ** 2 + (outputs + 1) ** 2).sum())
    assert rfp.gap(separable, module, module).gap == pytest.approx(expected, rel=1e-4)


def test_a_pruned_module_plays_itself():
    module = prune.l1_unstructured(layer(), "weight", 1)
    solution = rfp.solve(separable, rfp.Parameters(module, 5.0), rfp.Parameters(module, 5.0))
    assert solution.value == pytest.approx(0, abs=1e-4)


def test_a_shared_weight_that_is_read_by_neither_player_is_refused():
    module = layer()
    with pytest.raises(rfp.PayoffError, match="unclear whose"):
        rfp.solve(lambda me, _: separable(me, module), rfp.Parameters(module, 1.0), rfp.Parameters(module, 1.0))


def test_players_in_one_flat_buffer_share_nothing():
    first, second = layer(), layer()
    nn.utils.vector_to_parameters(torch.zeros(12, dtype=torch.float64), [*first.parameters(), *second.parameters()])
    solution = rfp.solve(lambda *_: separable(first, second), rfp.Parameters(first, 5.0), rfp.Parameters(second, 5.0))
    assert solution.value == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("as_buffer", [False, True])
def test_a_weight_that_one_player_trains_is_fixed_for_the_other(as_buffer):
    online, target = nn.Linear(2, 1).double(), nn.Linear(2, 1).double()
    del target.weight
    if as_buffer:
        target.register_buffer("weight", online.weight.detach())
    else:
        target.weight = nn.Parameter(online.weight.detach(), requires_grad=False)

    def payoff(first, second):
        return (first.weight - 1).square().sum() + second.weight.sum() - second.bias.square().sum()

    solution = rfp.solve(payoff, rfp.Parameters(online, 5.0), rfp.Parameters(target, 5.0))
    assert solution.verified
    assert solution.lower <= float(online.weight.detach().sum()) <= solution.upper
