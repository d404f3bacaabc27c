"""What is convex, level or bounded only to within a tolerance is charged to the bound, or is not claimed."""

import math

import pytest
import torch

import rfp_torch as rfp
from tests.helpers import brackets, tensor

pytestmark = pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
DESIGN = torch.randn(3, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
SINGULAR = DESIGN.T @ DESIGN


def indefinite(z):
    return (z[0] + z[1]) ** 2 - 1e-15 * z[1] ** 2


@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_a_form_that_is_semidefinite_to_rounding_is_charged_for_a_wide_box(method):
    solution = rfp.minimize(indefinite, rfp.Box([-1e8] * 2, 1e8), method=method, max_rounds=10, seed=0)
    assert solution.lower <= -10


def test_it_is_not_verified_on_an_unbounded_set():
    solution = rfp.minimize(indefinite, rfp.Reals(2), seed=0)
    assert (solution.status, solution.verified) == ("radius_limit", False)


@pytest.mark.parametrize("outer", [lambda q: q, torch.sqrt, torch.exp])
def test_a_singular_covariance_on_a_simplex_costs_almost_nothing(outer):
    solution = rfp.minimize(lambda w: outer(w @ SINGULAR @ w + 1) + w[0], rfp.Simplex(8), eps=1e-8)
    spelt_out = rfp.minimize(lambda w: outer((DESIGN @ w).square().sum() + 1) + w[0], rfp.Simplex(8), eps=1e-10)
    assert solution.verified
    assert solution.lower <= spelt_out.upper <= solution.lower + 2e-8


def test_a_definite_form_is_verified_on_the_whole_space():
    solution = rfp.minimize(lambda z: z @ (SINGULAR + torch.eye(8)) @ z, rfp.Reals(8), eps=1e-9)
    brackets(solution, 0, 1e-9)
    assert solution.verified


@pytest.mark.parametrize(
    ("cost", "space", "witness"),
    [
        (lambda z: z.norm() - z[0] - 3e-6 * z[1], rfp.Reals(2), [1e12, 3e6]),
        (lambda z: 1e6 * (z[0] - z[1]) ** 2 - 1e-5 * (1 + z[0]).sqrt() + 1e-10 * z[0], rfp.Orthant(2), [2.5e9] * 2),
        (
            lambda z: torch.linalg.inv(torch.diag(1 + tensor([1, -1e-15]) * z)).trace(),
            rfp.Box([0], [1.37e15]),
            [1.01e15],
        ),
    ],
)
def test_no_verified_bound_is_above_a_far_point(cost, space, witness):
    solution = rfp.minimize(cost, space, seed=0, max_rounds=40, max_evaluations=3000)
    assert not solution.verified or solution.lower <= float(cost(tensor(witness)))


@pytest.mark.parametrize("cost", [lambda z: 1e-9 * z.sum() - (1 + z).log().sum(), lambda z: (1e-40 * z * z - z).sum()])
def test_a_far_minimum_is_not_called_unbounded(cost):
    assert rfp.minimize(cost, rfp.Orthant(2), seed=0).status != "unbounded"


@pytest.mark.parametrize("grows", [torch.log1p, lambda z: (1 + z).log(), lambda z: (1 + z) ** 0.01])
def test_a_cost_that_falls_ever_more_slowly_has_no_verified_bound(grows):
    solution = rfp.minimize(lambda z: -1e-8 * grows(z).sum(), rfp.Orthant(1), seed=0)
    assert solution.status == "radius_limit"
    assert not solution.verified


def test_a_singular_form_of_small_integers_is_verified_on_the_whole_space():
    laplacian = tensor([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    solution = rfp.minimize(lambda z: z @ laplacian @ z + (z - 2).abs().sum(), rfp.Reals(3))
    brackets(solution, 0, 1e-4)
    assert solution.verified


@pytest.mark.parametrize(
    ("cost", "least"),
    [
        (lambda p: (p * p.log() + (1 - p) * (-p).log1p()).sum(), -2 * math.log(2)),
        (lambda p: p.expm1().mean().log1p(), 0.0),
    ],
)
def test_log1p_keeps_the_curvature_of_log(cost, least):
    solution = rfp.minimize(cost, rfp.Box([0, 0], 1))
    brackets(solution, least, 1e-4)
    assert solution.verified
