"""Unbounded sets."""

import math

import pytest
from torch.nn import functional as F

import rfp_torch as rfp
from tests.helpers import LINE, brackets, stopped, tensor
from tests.problems import games


def lagrangian(x, m):
    return (x - tensor([2.0, 1.0])).square().sum() + m[0] * (x[0] + x[1] - 1)


@pytest.mark.parametrize(
    "X", [rfp.Reals(2), rfp.Box([-5, -5], 5), rfp.Product(rfp.Reals(1), rfp.Box([-1], 1))], ids=repr
)
@pytest.mark.parametrize("Y", [rfp.Orthant(1), rfp.Reals(1)], ids=repr)
def test_a_multiplier_needs_no_cap(X, Y):
    solution = rfp.solve(lagrangian, X, Y, eps=1e-8)
    brackets(solution, 2, 1e-8)
    assert solution.verified and solution.x.tolist() + solution.y.tolist() == pytest.approx([1, 0, 2], abs=1e-3)


def test_far_answers_kinks_and_the_gap_on_a_whole_set():
    brackets(rfp.minimize(lambda z: (z - 3e5).abs().sum() + F.softplus(-z).sum(), rfp.Reals(3), eps=1e-5), 0, 1e-5)
    assert rfp.gap(lagrangian, rfp.Reals(2), rfp.Orthant(1), [1.0, 0.1], [2.0]).upper == math.inf
    assert rfp.gap(lagrangian, rfp.Reals(2), rfp.Orthant(1), [1.0, -0.1], [2.0]).gap == pytest.approx(0.21, abs=1e-5)


@pytest.mark.parametrize(
    ("payoff", "status", "note"),
    [
        (lambda x, m: x @ x + m[0] * (x @ x + 1), "unbounded", "infeasible"),
        (lambda x, m: x @ x + m[0] * (x.abs().sum() + 1e-3), "unbounded", "infeasible"),
        (lambda x, m: 1e-3 * x[0] + m[0] * (x[1] - 1) + x[1] ** 2, "unbounded", "falls"),
        (lambda x, m: lagrangian(x, m) + 0 * x.floor().sum(), "radius_limit", "radius of 10"),
    ],
)
def test_what_has_no_bound_on_the_whole_set_is_never_converged(payoff, status, note):
    solution = stopped(status, payoff, rfp.Reals(2), rfp.Orthant(1), seed=0)
    assert note in solution.notes[-1] and not solution.verified


def test_a_start_is_used_and_checked():
    def wells(z):
        return -(-1e6 * (z - 0.61).square().sum(-1)).exp()

    assert rfp.minimize(wells, games.cube(3), start=[0.6101] * 3, method="mixed", seed=0).value < -0.97
    assert rfp.solve(lagrangian, rfp.Reals(2), rfp.Orthant(1), start=(None, [5.0])).status == "converged"
    for start, message in (([2.0], "outside X"), ([0.0, 0.0, 0.0], "shape")):
        with pytest.raises(ValueError, match=message):
            rfp.solve(lambda x, y: x @ y, LINE, LINE, start=start)
