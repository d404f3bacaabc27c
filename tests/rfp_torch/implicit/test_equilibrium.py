"""`equilibrium` against closed forms, `solve` and finite differences."""

import pytest
import torch
from torch import nn

import rfp_torch as rfp
from tests.helpers import long
from tests.problems import games

CUBE, THREE, POINT, DATA = games.cube(3), rfp.Simplex(3), rfp.Box([0.0], [0.0]), games.normals(9)(8, 3)


def quadratic(x, y, A):
    return (x - A[0]).square().sum() + x @ A @ y - y @ y / 2


GAMES = {
    "entropies": (games.entropic, THREE, THREE),
    "a matrix": (lambda x, y, A: x @ A @ y, THREE, THREE),
    "balls": (quadratic, rfp.Ball([0, 0, 0], 0.5), rfp.Ball([0, 0, 0], 0.3, 1)),
    "lasso": (lambda x, y, A: quadratic(x, y, A) + x.abs().sum() + x[:2].norm(), CUBE, CUBE),
    "multipliers": (lambda x, m, A: (x - 2 * A[0]).square().sum() + m @ (A @ x - 0.2), rfp.Reals(3), rfp.Orthant(3)),
    "hinges": (lambda x, y, A: (1 - DATA @ A @ x).relu().sum() + x @ x + x @ y - y @ y, CUBE, CUBE),
    "a maximum": (lambda x, _, A: (DATA @ A @ x + DATA[:, 0]).max() + x @ x, CUBE, POINT),
    "top k": (lambda x, _, A: (DATA @ A @ x + DATA[:, 0]).topk(3).values.sum() + x @ x, CUBE, POINT),
    "curved sets": (quadratic, rfp.Sublevel(lambda z: z.exp().sum() - 3.2, CUBE), rfp.DivergenceBall(3, 0.05, "kl")),
    "a Python if": (lambda x, y, A: quadratic(x, y, A) if x[0] > -5 else x @ x, CUBE, rfp.CappedSimplex(3, 0.5)),
}


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
@pytest.mark.parametrize("seed", [0, *map(long, range(1, 10))])
@pytest.mark.parametrize("name", GAMES)
def test_the_answer_has_no_gap_and_its_gradient_is_that_of_differences(name, seed):
    (payoff, X, Y), A = GAMES[name], games.normals(seed)(3, 3).requires_grad_()
    way, fixed = games.normals(seed + 50)(3, 3), A.detach()
    xs, ys = rfp.equilibrium(payoff, X, Y, torch.stack([A, fixed + 1e-6 * way, fixed - 1e-6 * way]))
    losses = xs @ DATA[0] + ys.sum(1) + ys[:, 0]
    slope = (torch.autograd.grad(losses[0], A)[0] * way).sum()
    assert float(slope) == pytest.approx((losses[1] - losses[2]).item() / 2e-6, rel=2e-4, abs=1e-5)
    found = rfp.solve(lambda x, y: payoff(x, y, fixed), X, Y, eps=1e-7, seed=0, max_evaluations=5000)
    assert float(payoff(xs[0], ys[0], fixed).detach()) == pytest.approx(found.value, abs=1e-6 + found.gap)
    assert (xs[0] - found.x).abs().max() < 1e-2


def test_it_passes_gradcheck_through_a_kink_a_bound_and_the_set():
    def shrunk(target, price, radius):
        box = rfp.Box(-radius * torch.ones(3), radius)
        return rfp.equilibrium(lambda x, _: (x - target).square().sum() / 2 + price * x.abs().sum(), box, POINT)[0]

    given = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in ([0.1, -0.9, 3], 0.4, 1.0)]
    assert shrunk(*given).tolist() == pytest.approx([0, -0.5, 1], abs=1e-8)
    assert torch.autograd.gradcheck(shrunk, given, fast_mode=True)


def test_beta_gives_the_mode_of_the_densities():
    """The least of c x − (log x + log(1 − x)) / β."""
    c = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    x = rfp.equilibrium(lambda x, _: c * x.sum(), rfp.Box([0.0], [1.0]), POINT, beta=3)[0]
    exact = (3 * c + 2 - (9 * c**2 + 4).sqrt()) / (6 * c)
    assert x.item() == pytest.approx(exact.item(), abs=1e-8)
    assert torch.allclose(torch.autograd.grad(x, c)[0], torch.autograd.grad(exact, c)[0], atol=1e-7)


def test_in_a_float32_module_it_trains_and_keeps_the_dtype():
    layer = nn.Linear(3, 3)
    x, y = rfp.equilibrium(lambda x, y: layer(x) @ y + x @ x - y @ y, CUBE, CUBE)
    x.sum().backward()
    assert x.dtype == y.dtype == torch.float32 and x.shape == (3,) and layer.weight.grad.any()
    with torch.inference_mode():
        assert rfp.equilibrium(quadratic, CUBE, CUBE, torch.ones(2, 3, 3))[0].shape == (2, 3)


@pytest.mark.parametrize(
    ("payoff", "X", "reason"),
    [
        (lambda x, y: ((x - y) ** 2).sum(), CUBE, "not convex-concave"),
        (lambda x, y: x @ x - y @ y - 50 * (x.sum() - 0.5).clamp(min=0) ** 3, CUBE, "not convex-concave"),
        (lambda x, y: x.sum() ** 2 - y @ y, CUBE, "not unique"),
        (lambda x, y: x.sum() - y @ y, rfp.Reals(3), "unbounded"),
        (lambda x, y: x @ y, rfp.MembershipOracle(lambda z: z @ z < 1, [0.0] * 3, 1), "no barrier"),
    ],
)
def test_an_answer_with_no_gradient_is_an_error(payoff, X, reason):
    with pytest.raises(ValueError, match=reason):
        rfp.equilibrium(payoff, X, CUBE)


def test_a_run_that_is_cut_short_is_an_error():
    with pytest.raises(rfp.PayoffError, match="did not converge"):
        rfp.equilibrium(quadratic, CUBE, CUBE, DATA[None, :3], max_rounds=2)


@pytest.mark.parametrize("entry", [rfp.value, lambda *game: rfp.equilibrium(*game)[0].sum()], ids=["value", "layer"])
def test_a_second_derivative_raises(entry):
    a = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(
        entry(lambda x, y: (x - a).square().sum() + x @ x - y @ y, CUBE, CUBE), a, create_graph=True
    )
    with pytest.raises(ValueError, match="second derivative"):
        torch.autograd.grad(slope, a)


def test_a_batch_on_curved_sets_ends_where_rounding_allows():
    payoff, X, Y = GAMES["curved sets"]
    matrices = games.normals(1)(16, 3, 3)
    together, alone = (rfp.equilibrium(payoff, X, Y, data)[0] for data in (matrices, matrices[:1]))
    assert torch.allclose(together[0], alone[0], atol=1e-6)


def in_place(x):
    copy = x.clone()
    nn.functional.relu(copy, inplace=True)
    return (2 * copy - x).sum()


@pytest.mark.parametrize(
    "size",
    [
        in_place,
        lambda x: x.clone().abs_().sum(),
        lambda x: (1e-9 * x).abs().sum() / 1e-9,
        lambda x: torch.dist(x, 0 * x, 1),
        lambda x: torch.stack([x, -x]).amax(axis=0, keepdims=True).sum(),
    ],
)
def test_every_spelling_and_unit_of_a_kink_shrinks_alike(size):
    targets = torch.tensor([[1.3, 0.2, -0.9]], dtype=torch.float64)
    x = rfp.equilibrium(lambda x, _, target: (x - target).square().sum() + size(x), CUBE, None, targets)[0]
    assert x[0].tolist() == pytest.approx([0.8, 0, -0.4], abs=1e-7)


def test_a_wide_box_and_a_gradient_in_a_later_row_only():
    c = torch.tensor([1.0, 2, 3], dtype=torch.float64, requires_grad=True)

    def payoff(x, y, row):
        return x.exp().sum() - ((c if row > 0 else 1) * x).sum() - y @ y

    x = rfp.equilibrium(payoff, rfp.Box([-30] * 3, 30), CUBE, torch.tensor([0, 1]))[0]
    assert torch.allclose(x[1], c.log(), atol=1e-7) and torch.allclose(torch.autograd.grad(x.sum(), c)[0], 1 / c)
