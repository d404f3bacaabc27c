"""Payoffs that are modules, or that call them."""

import copy

import pytest
import torch
from torch import nn

import rfp_torch as rfp
from tests.helpers import LINE, PAIR, stopped
from tests.problems import games


class Normalised(nn.Module):
    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.hidden, self.coupling = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4)), nn.Linear(2, 2)

    def forward(self, x, y):
        return self.hidden(x.reshape(-1, 2)).abs().sum(-1) + (self.coupling(x) * y).sum(-1)


FORMS = {
    "compiled": lambda module, pair: torch.compile(module, backend="eager"),
    "scripted": lambda module, pair: torch.jit.script(module),
    "traced": torch.jit.trace,
    "exported": lambda module, pair: torch.export.export(module, pair).module(),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("form", FORMS)
def test_any_module_is_solved_as_the_plain_one(form):
    module, square = Normalised().eval(), games.cube(2)
    plain, before = rfp.solve(module, square, square, eps=1e-9), copy.deepcopy(module.state_dict())
    made = FORMS[form](module, (torch.zeros(2), torch.zeros(2)))
    for payoff, method, eps in (
        (made, "auto", 1e-8),
        (lambda x, y: made(x, y), "annealed", 1e-3),
        (lambda x, y: made(x, y), "auto", 1e-8),
    ):
        solution = rfp.solve(payoff, square, square, eps=eps, method=method, seed=0)
        assert solution.gap <= eps and solution.lower <= plain.upper and plain.lower <= solution.upper
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_payoff_that_writes_to_a_module_leaves_it_as_it_was(in_place):
    layer = nn.Linear(1, 1, bias=False)
    before = copy.deepcopy(layer.state_dict())

    def payoff(z):
        if in_place:
            layer.load_state_dict({"weight": z[None]})
        else:
            nn.utils.vector_to_parameters(z, layer.parameters())
        return (layer(torch.ones(1)) - 0.3).square().sum()

    solution = rfp.minimize(payoff, LINE, eps=1e-3, seed=0)
    assert solution.value < 1e-3 and "Parameters" in solution.notes[0]
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_a_heavy_model_stays_in_float32_unless_eps_needs_more():
    model, kinds = nn.Sequential(nn.Linear(2, 1100), nn.Tanh(), nn.Linear(1100, 1000)), set()
    model[2].register_forward_hook(lambda layer, given, result: kinds.add(result.dtype))
    for eps, kind in ((1e-2, torch.float32), (1e-6, torch.float64)):
        kinds.clear()
        stopped("iteration_limit", lambda x, y: model(x - y).norm(), PAIR, PAIR, eps=eps, max_evaluations=25)
        assert kinds == {kind}
