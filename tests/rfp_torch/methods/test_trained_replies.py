"""`gap` of modules, against replies that are known in closed form."""

import copy

import pytest
import torch
from torch import nn

import rfp_torch as rfp
from tests.problems import games, network_games

ROWS = games.normals(0)(20, 2).float()


def small(seed):
    with network_games.seeded(seed):
        return nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))


def misfits(first, second):
    """Each network can match its constant exactly, so the replies reach −misfit(second) and misfit(first)."""
    return (first(ROWS) - 1).square().mean() - (second(ROWS) + 2).square().mean()


@pytest.mark.parametrize("form", ["modules", "sets", "sets and modules", "game", "checkpoints"])
def test_both_replies_are_found_and_no_module_changes(form):
    first, second = small(0), small(1)
    before, X, Y = copy.deepcopy([first.state_dict(), second.state_dict()]), *map(rfp.Parameters, (first, second))
    arguments = {
        "modules": (misfits, first, second),
        "sets": (misfits, X, Y),
        "sets and modules": (misfits, X, Y, first, second),
        "game": (rfp.Game(misfits, X, Y), first, second),
        "checkpoints": (misfits, rfp.Parameters(small(2)), rfp.Parameters(small(3)), first, second),
    }
    bounds = rfp.gap(*arguments[form], max_evaluations=400)
    assert bounds.certificate == "empirical"
    assert bounds.upper == pytest.approx((first(ROWS) - 1).square().mean().item(), abs=1e-2)
    assert bounds.lower == pytest.approx(-(second(ROWS) + 2).square().mean().item(), abs=1e-2)
    torch.testing.assert_close([first.state_dict(), second.state_dict()], before, rtol=0, atol=0)


def test_a_module_against_a_simplex_is_taken_as_it_is_now():
    model = small(0)
    space = rfp.Parameters(model)
    model[2].bias.data += 3

    def losses(model):
        return torch.stack([(model(ROWS) - target).square().mean() for target in (0, 1)])

    bounds = rfp.gap(lambda m, q: q @ losses(m), space, rfp.Simplex(2), model, [0.5, 0.5], eps=1e-4)
    assert (bounds.lower, bounds.upper) == pytest.approx((0.25, losses(model).max().item()), abs=2e-3)


def test_a_module_of_another_build_is_refused():
    with pytest.raises(ValueError, match="names and shapes"):
        rfp.gap(misfits, rfp.Parameters(small(0)), rfp.Parameters(small(1)), nn.Linear(2, 1), small(1))


def test_a_reply_on_the_reals_leaves_a_stationary_point():
    bounds = rfp.gap(lambda x, y: (x**4 - 2 * x**2 - y**2).sum(), rfp.Reals(1), rfp.Reals(1), [0.0], [0.0], seed=0)
    assert bounds.gap == pytest.approx(1, abs=1e-3) and "elsewhere" in bounds.notes[-1]


@pytest.mark.parametrize("seed", range(6))
def test_float32_kinks_do_not_cost_a_network_its_gradients(seed):
    with network_games.seeded(seed):
        images, targets = torch.randn(32, 1, 5, 5), torch.randn(32, 1)
        model = nn.Sequential(nn.Conv2d(1, 3, 3), nn.ReLU(), nn.Flatten(), nn.Linear(27, 1))

    def loss(model, shift):
        return (model(images + shift.float()) - targets).square().mean()

    bounds = rfp.gap(loss, model, rfp.Box([-0.3], [0.3]), None, [0.0], max_evaluations=100, seed=seed)
    assert bounds.lower < loss(model, torch.zeros(1)).item()
