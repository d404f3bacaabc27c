"""Payoffs as people write them."""

import gc

import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn

import rfp_torch as rfp
from tests.helpers import LINE, PAIR, G, bilinear, brackets, same_answer, stopped, with_long


class Layer(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.layer, self.dropout = nn.Linear(2, 2, bias=False), nn.Dropout(dropout)
        self.layer.weight.data = G.float()

    def forward(self, x, y):
        return (x * self.dropout(self.layer(y))).sum(-1)


def writes_to_its_arguments(x, y):
    x *= 2
    return x @ G @ y / 2


SPELLINGS = {
    "one point": lambda x, y: x @ G @ y,
    "batch only": lambda x, y: torch.einsum("ki,ij,kj->k", x, G, y),
    "column": lambda x, y: (x @ G * y).sum(-1, keepdim=True),
    "sums the batch": lambda x, y: (x @ G * y).sum(),
    "indices": lambda x, y: 3 * x[0] * y[0] - x[0] * y[1] - 2 * x[1] * y[0] + x[1] * y[1],
    "branches": lambda x, y: x @ G @ y if x[0] > -1 else 0 * x[0],
    "float32 closure": lambda x, y, A=G.float(): x @ A @ y,  # noqa: B008
    "numpy": lambda x, y: np.dot(x, G.numpy().dot(y)),
    "python float": lambda x, y: float(x @ G @ y),
    "detached": lambda x, y: x.detach() @ G @ y,
    "in place": writes_to_its_arguments,
    "module": Layer(),
    "method": Layer().forward,
    "sparse": rfp.Bilinear(sparse.csr_array(G.numpy())),
}


@pytest.mark.parametrize("name", with_long(SPELLINGS, "python float"))
def test_spellings(name):
    solution = rfp.solve(SPELLINGS[name], PAIR, PAIR, eps=1e-5, method="annealed", seed=0)
    brackets(solution, 1 / 7, 1e-5)
    assert solution.certificate == ("statistical" if name in ("numpy", "python float", "detached") else "proved")


def test_as_many_particles_as_rows():
    A = torch.from_numpy(np.random.default_rng(0).normal(size=(32, 3)))
    X, Y = rfp.Box(torch.zeros(32), (torch.arange(32) < 2).double()), rfp.Simplex(3)
    solution = rfp.solve(lambda x, y: x @ A @ y - x.sum(), X, Y, method=rfp.Annealed(particles=32), seed=0)
    brackets(solution, rfp.solve(rfp.Bilinear(A, -torch.ones(32)), X, Y).value, 1e-4)


def test_a_module_and_the_global_state_are_left_as_they_were():
    module = Layer()
    module.layer.weight.grad = torch.ones(2, 2)
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    brackets(rfp.solve(module, PAIR, PAIR, eps=1e-8, method="annealed"), 1 / 7, 1e-8)
    weight = module.layer.weight
    assert module.training and weight.requires_grad and torch.equal(weight, G.float())
    assert torch.equal(weight.grad, torch.ones(2, 2))
    assert torch.equal(states[0], torch.get_rng_state()) and (states[1] == np.random.get_state()[1]).all()
    assert torch.get_default_dtype() == torch.float32


def test_no_graph_outlives_its_round():
    graphs = []

    def count(record):
        graphs.append(
            sum(type(item) is torch.Tensor and item.requires_grad and not item.is_leaf for item in gc.get_objects())
        )

    module = Layer()
    options = {"method": rfp.Annealed(polish=False), "max_rounds": 4, "callback": count}
    stopped("iteration_limit", lambda x, y: module(x, y), PAIR, PAIR, eps=1e-9, **options)
    assert graphs == graphs[:1] * 4


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_grad_mode_changes_nothing(mode):
    with mode():
        inside = rfp.solve(bilinear(G), seed=0)
    same_answer(inside, rfp.solve(bilinear(G), seed=0))


def test_a_payoff_that_rounds_to_float32_stops_at_its_precision():
    A = G.float()
    solution = stopped("precision_limit", lambda x, y: x.float() @ A @ y.float(), PAIR, PAIR, eps=1e-10, seed=0)
    assert solution.lower <= 1 / 7 <= solution.upper < solution.lower + 1e-4


def test_the_payoff_is_evaluated_only_inside_the_sets():
    ball, triangle = rfp.Ball([0, 0], 1), rfp.Polytope([[3, 4]], [12], bounds=(0, None))

    def payoff(x, y):
        if not (ball.contains(x.detach()).all() and triangle.contains(y.detach()).all()):
            strays.append((x, y))
        return (x * y).sum(-1) + x[..., 0]

    strays = []
    assert rfp.solve(payoff, ball, triangle, seed=0).status == "converged"
    assert not strays


def test_chunks_keep_to_the_memory_budget():
    sizes, weights = [], torch.ones(2, 1000, dtype=torch.float64) / 1000

    def payoff(x, y):
        sizes.append(len(x) if x.ndim > 1 else 1)
        return (x @ G * y).sum(-1) + 0 * (x @ weights).tanh().sum(-1)

    brackets(rfp.solve(payoff, PAIR, PAIR, method="annealed", memory=200_000, seed=0), 1 / 7, 1e-4)
    assert 1 < max(sizes) <= 200_000 / 8000


def test_nan_is_reported_with_its_point():
    with pytest.raises(rfp.PayoffError, match=r"nan at x = \[0\.[5-9]"):
        rfp.solve(lambda x, y: torch.where(x > 0.5, torch.nan, x * y), LINE, LINE)


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (lambda x, y: (x @ y + torch.rand(())).item(), r"random.*\.eval\(\)"),
        (rfp.Bilinear(torch.ones(2, 3)), "2 × 3.*2 and 2"),
        (lambda x, y: x * y, "returned 2 numbers"),
        (lambda x, y: (x @ y, x), "a tuple of 2"),
        (lambda x, y: None, "NoneType"),
        (lambda x: x.sum(), "2 argument"),
        (nn.Linear(4, 1), r"torch\.cat"),
        (lambda x, y: x @ torch.ones(3, 3) @ y, r"shape \(2,\)"),
        (G, "Bilinear"),
    ],
)
def test_bad_payoffs(payoff, message):
    with pytest.raises(rfp.PayoffError, match=message):
        rfp.solve(payoff, PAIR, PAIR)


def test_batch_norm_in_training_mode_is_refused_before_it_learns():
    network = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 1))
    game = rfp.Game(lambda x, y: network(torch.cat([x, y], -1)), PAIR, PAIR)
    with pytest.raises(rfp.PayoffError, match=r"BatchNorm1d in training mode.*\.eval\(\)"):
        rfp.solve(game)
    assert network[0].num_batches_tracked == 0
    network.eval()
    assert rfp.solve(game, seed=0).status == "converged"
