"""Payoffs whose graph is apt to differ from them. What is called verified must hold."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp
from tests.helpers import LINE, brackets, tensor
from tests.problems import games

ONE = rfp.Simplex(1)


def in_inference_mode(x):
    with torch.inference_mode():
        return x.float().sum()


def in_a_thread(function):
    def call(x):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, x.detach()).result()

    return call


@pytest.mark.parametrize(
    ("cost", "size", "least"),
    [
        (lambda x: -(in_inference_mode(x) - 3).relu(), 4, -1),
        (lambda x: -((x.sum() + 0.5).clamp(max=3.4e38) - 2).relu(), 2, -0.5),
        (lambda x: -(torch.maximum(x + 0.5, 1e20 * x.flip(0) - 2e20).sum() - 2.5).relu(), 2, -0.5),
    ],
)
def test_a_hinge_behind_a_cast_or_a_huge_constant(cost, size, least):
    solution = rfp.minimize(cost, games.cube(size), eps=1e-3, verify=True, seed=0)
    brackets(solution, least, 1e-3)
    assert solution.verified


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: -(x.new([x[0], x[1]]).sum() - 1.5).relu(),
        lambda x: -(torch.DoubleTensor([x[0], x[1]]).sum() - 1.5).relu(),
        lambda x: -(in_a_thread(torch.sum)(x) - 1.5).relu(),
        in_a_thread(lambda x: -(x.sum() - 1.5).relu()),
    ],
)
def test_a_value_that_leaks_is_never_verified(cost):
    with pytest.raises(rfp.PayoffError, match="needs the payoff's graph"):
        rfp.minimize(cost, games.cube(2), verify=True, seed=0)


def test_what_a_payoff_only_logs_is_no_leak():
    calls, seen = torch.zeros(()), []

    def cost(x):
        seen.append((calls.add_(1) * 2, x.detach().clone(), torch.rand(1, generator=torch.Generator())))
        return (x - 0.3).abs().sum()

    assert rfp.minimize(cost, LINE).verified


def test_a_root_behind_a_guard():
    def most(payoff, low):
        return rfp.gap(lambda x, y: payoff(y).sum(), ONE, rfp.Box([low], [1]), [1.0], [0.25], verify=True)

    bounds = most(lambda y: torch.where(y > 0, y.sqrt() - y, -15 * y), -0.02)
    assert bounds.verified and 0.3 - 1e-12 <= bounds.upper < 0.3 + 1e-5
    with pytest.raises(rfp.PayoffError, match="not shown to be defined"):
        most(lambda y: torch.where(y.sqrt().isfinite(), y.sqrt() - y, 0.5), -0.05)


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_bounds_hold_a_payoff_that_rounds(dtype):
    network = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 1)).to(dtype).requires_grad_(False)
    X, Y, grid = rfp.Box([0.69], [0.71]), rfp.Box([0.59], [0.61]), torch.linspace(-0.01, 0.01, 401).double()[:, None]
    middle = network(tensor([0.7, 0.6]).to(dtype)).double()

    def payoff(x, y):
        return (
            network(torch.cat(torch.broadcast_tensors(x, y), -1).to(dtype)).double()
            - middle
            + 30 * (x - 0.7) * (y - 0.7)
        )

    def holds(bounds, x, y):
        least = sum(weight * payoff(0.7 + grid, point) for point, weight in zip(y.points, y.weights)).min()
        most = sum(weight * payoff(point, 0.6 + grid) for point, weight in zip(x.points, x.weights)).max()
        return bounds.verified and bounds.lower <= least and most <= bounds.upper

    pair = [rfp.Strategy([[at]], [1.0]) for at in (0.7, 0.6)]
    assert holds(rfp.gap(payoff, X, Y, *pair, verify=True), *pair)
    solution = rfp.solve(payoff, X, Y, verify=True, seed=0, max_rounds=20)
    assert holds(solution, solution.x_strategy, solution.y_strategy)
    assert solution.status == "converged" or dtype != torch.float32


def test_a_cross_entropy_of_probabilities_is_solved_by_its_logits():
    features, labels = games.normals(0)(80, 3), (games.normals(1)(80) > 0).double()
    losses = (F.binary_cross_entropy, torch.sigmoid), (F.binary_cross_entropy_with_logits, torch.clone)
    cut, exact = (
        rfp.minimize(lambda b, f=f, g=g: f(g(features @ b), labels), rfp.Reals(3), eps=1e-8) for f, g in losses
    )
    assert cut.status == "converged" and cut.value == pytest.approx(exact.value, abs=1e-8)
    assert exact.verified and not cut.verified and "not verified" in cut.notes[0]


@pytest.mark.parametrize("seed", range(2))
def test_a_payoff_with_a_pole_on_the_boundary_is_convex(seed):
    rows = games.normals(seed)(8, 3)
    solution = rfp.minimize(
        lambda w: torch.linalg.inv(rows.T @ (w[:, None] * rows)).trace(), rfp.Simplex(8), eps=1e-3, seed=0
    )
    # The equivalence theorem of optimal design bounds the gap by the gradient.
    inverse = torch.linalg.inv(rows.T @ (solution.x[:, None] * rows))
    assert solution.status == "converged" and solution.violation is None and solution.certificate == "proved"
    assert solution.lower <= inverse.trace() and (rows @ inverse).square().sum(-1).max() < 1.2 * inverse.trace()


def test_a_function_of_tensors_is_not_given_arrays():
    @torch.no_grad()
    def spread(x):
        return x.std() if x[0] > -1 else x.sum()

    brackets(rfp.minimize(spread, rfp.Box([0, 1], [0.2, 2]), eps=1e-3, seed=0), 0.8 / math.sqrt(2), 1e-3)
