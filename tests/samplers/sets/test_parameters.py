"""However a module reaches its weights, they are the player, and the loss after `load` is the one reported."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import rfp_torch as rfp
from tests.problems import games

ROWS = games.normals(0)(30, 3).float()
TARGETS = ROWS @ torch.tensor([1.0, 2.0, 3.0]) + games.normals(1)(30).float() / 10


class Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, weight):
        return 2 * weight

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient


class Odd(nn.Module):
    """`way` is its forward pass."""

    def __init__(self, way):
        super().__init__()
        self.line, self.other, self.kept = nn.Linear(3, 1), nn.Linear(3, 1, bias=False), []
        self.other.weight = nn.Parameter(self.line.weight)
        self.head, self.transposed, self.way = lambda x: self.line(x), self.line.weight.detach().T, way

    def forward(self, x):
        self.last = self.way(self, x)
        self.kept.append(self.last)
        return self.last


def pruned():
    return prune.custom_from_mask(nn.Linear(3, 1), "weight", torch.tensor([[0.0, 1.0, 1.0]]))


def loss(model):
    return (model(ROWS)[:, 0] - TARGETS).square().mean()


@pytest.mark.parametrize(
    ("build", "features"),
    [
        (lambda: Odd(lambda self, x: self.head(x)), ROWS),
        (lambda: Odd(lambda self, x: self.line(x) + self.other(x.flip(-1) / 2)), ROWS + ROWS.flip(-1) / 2),
        (lambda: Odd(lambda self, x: self.line(x) + x.square() @ self.transposed), ROWS + ROWS.square()),
        (lambda: Odd(lambda self, x: x @ Scaled.apply(self.line.weight).T + self.line.bias), ROWS),
        (pruned, ROWS[:, 1:]),
        (lambda: parametrizations.weight_norm(nn.Linear(3, 1)), ROWS),
    ],
    ids=["a closure", "a tie", "a view", "a custom function", "pruning", "weight norm"],
)
@pytest.mark.parametrize("outer", [False, True])
def test_least_squares_through_any_module(build, features, outer):
    model = build()
    model(ROWS)
    before, space = dict(vars(model)), rfp.Parameters(model)
    solution = rfp.minimize(lambda given: loss(model if outer else given), space, seed=0)
    assert all(vars(model)[name] is value for name, value in before.items()) and len(getattr(model, "kept", [0])) == 1
    least = np.linalg.lstsq(np.c_[features, np.ones(30)], TARGETS.numpy(), rcond=None)[1][0] / 30
    assert [solution.value, loss(space.load(solution.x)).item()] == pytest.approx([least] * 2, abs=1e-4)


def test_a_penalty_on_the_trainable_parameters_counts():
    def penalty(model):
        return sum((weights - 1).square().sum() for weights in model.parameters() if weights.requires_grad)

    model = nn.Linear(3, 1)
    model.bias.requires_grad_(False)
    assert rfp.minimize(penalty, rfp.Parameters(model), eps=1e-10).x.tolist() == pytest.approx([1] * 3, abs=1e-4)


def test_weights_that_the_module_cannot_hold_are_said_to_be_rounded():
    model, times = nn.Linear(1, 1), 1.7e9 + torch.arange(10.0, dtype=torch.float64)[:, None] * 60
    space = rfp.Parameters(model)
    solution = rfp.minimize(lambda model: (model(times)[:, 0] - torch.arange(10)).square().sum(), space)
    assert solution.upper < 1e-4 and "`.double()`" in solution.notes[0]
    model.double()
    assert (space.load(solution.x)(times)[:, 0] - torch.arange(10)).square().sum() < 1e-4


def times(rows, weight):
    return rows @ weight.T


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_weight_that_reaches_torchscript_by_a_closure_is_refused():
    model, scripted = nn.Linear(3, 1).double(), torch.jit.script(times)
    weight = model.weight
    with pytest.raises(rfp.PayoffError, match="cannot replace"):
        rfp.minimize(lambda m: (scripted(ROWS.double(), weight) + m.bias).square().mean(), rfp.Parameters(model))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_head_on_a_frozen_scripted_backbone():
    backbone = torch.jit.script(nn.Linear(3, 3).double().requires_grad_(False))
    model, rows = nn.Sequential(backbone, nn.Linear(3, 1).double()), ROWS.double()
    found = rfp.minimize(lambda m: (m(rows)[:, 0] - rows.sum(1)).square().mean(), rfp.Parameters(model), eps=1e-8)
    assert found.value == pytest.approx(0, abs=1e-7)


def test_what_a_call_keeps_in_a_dict_is_undone():
    model = nn.Linear(3, 1)
    model.kept = {}

    def loss(m):
        m.kept["last"] = m(ROWS)[:, 0]
        return (m.kept["last"] - TARGETS).square().mean()

    rfp.minimize(loss, rfp.Parameters(model))
    assert not model.kept
