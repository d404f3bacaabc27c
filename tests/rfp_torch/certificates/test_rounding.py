"""Verified bounds for a payoff in float32, on sets too large for one bound on its rounding."""

import pytest
import torch

import rfp_torch as rfp
from tests.problems import games

WIDE = rfp.Box([-10] * 3, [10] * 3)


@pytest.mark.parametrize("space", [rfp.Reals(3), WIDE], ids=repr)
@pytest.mark.parametrize("seed", range(2))
def test_least_squares_is_verified_as_torch_computes_it(space, seed):
    normal = games.normals(seed)
    rows, targets = normal(40, 3).float(), normal(40).float()

    def loss(z):
        return (z.float() @ rows.T - targets).square().mean(-1)

    solution = rfp.minimize(loss, space, eps=1e-4)
    best = torch.linalg.lstsq(rows.double(), targets.double()[:, None]).solution[:, 0]
    nearby = best + normal(20_000, 3) * torch.logspace(-7, 0, 20_000)[:, None]
    assert solution.status == "converged" and solution.verified and not solution.notes
    assert solution.lower <= loss(nearby).min() and loss(solution.x) <= solution.upper


def test_a_flat_valley_that_rounds_far_out_is_not_verified():
    def loss(z):
        u = z.float()
        return (3 * u[0] - u[1] + 0.1).relu() - 3 * u[0] + u[1] + u[2] ** 2

    solution = rfp.minimize(loss, WIDE, eps=2e-4)
    assert not solution.verified and "not verified" in solution.notes[0]
