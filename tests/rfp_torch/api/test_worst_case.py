"""Reweighting in closed form."""

import math

import numpy as np
import pytest
import torch

import rfp_torch as rfp
from samplers import sample
from tests.helpers import LINE, brackets, has_moments, long, tensor, with_long
from tests.problems import games

LOSSES = tensor([1.0, 2.0, 3.0, 4.0])


@pytest.mark.parametrize(
    ("space", "value"),
    [
        (rfp.CappedSimplex(4, 0.5), 3.5),
        (rfp.CappedSimplex(4, 0.25), 2.5),
        (rfp.CappedSimplex(4, 0.4), 3.2),
        (rfp.DivergenceBall(4, 0.2, "chi2"), 3),
        (rfp.DivergenceBall(4, 0.25, "tv"), 3.25),
        (rfp.DivergenceBall(4, 2.0, "kl"), 4),
        (rfp.DivergenceBall(4, 0, "kl"), 2.5),
        (rfp.DivergenceBall([0.5, 0.5, 0, 0], 9, "chi2"), 2),
        (rfp.DivergenceBall([0.5, 0.5, 0, 0], 0.1, "tv"), 1.8),
        (rfp.Simplex(4), 4),
        (rfp.Ball(np.zeros(4), 2, norm=1), 8),
        (rfp.Ball(np.zeros(4), 2, norm=math.inf), 20),
    ],
    ids=repr,
)
def test_the_worst_case_its_gradient_and_its_batches(space, value):
    losses = LOSSES.float().requires_grad_()
    worst = rfp.worst_case(losses, space)
    worst.backward()
    assert worst.dtype == torch.float32 and worst.item() == pytest.approx(value) and space.contains(losses.grad)
    assert (losses.grad @ losses).item() == pytest.approx(value)
    assert rfp.worst_case(LOSSES.expand(2, 3, 4), space).flatten().tolist() == pytest.approx([value] * 6)
    assert rfp.worst_case(0 * LOSSES, space) == 0
    brackets(rfp.minimize(lambda q: -q @ LOSSES, space, eps=1e-8, method="central"), -value, 1e-8)


def test_bad_reweighting_is_refused():
    with pytest.raises(rfp.EmptySetError, match="cap ≥ 1/4"):
        rfp.CappedSimplex(4, 0.2)
    with pytest.raises(ValueError, match="reduction='none'"):
        rfp.worst_case(LOSSES.mean(), rfp.Simplex(4))
    for sets in ((LINE, rfp.Box([2], [3])), (rfp.Ball([0, 0], 1), rfp.Ball([2, 2], 1))):
        with pytest.raises(rfp.EmptySetError, match="do not meet"):
            rfp.Intersection(*sets)
    with pytest.raises(rfp.UnboundedSetError, match=r"Reals.*Orthant"):
        rfp.Box([0], [math.inf])


P = tensor([0.1, 0.15, 0.2, 0.25, 0.3])
SHAPED = {
    "capped": (lambda: rfp.CappedSimplex(5, 0.3), lambda cp, z: [z >= 0, cp.sum(z) == 1, z <= 0.3]),
    "chi2": (
        lambda: rfp.DivergenceBall(P, 0.9),
        lambda cp, z: [z >= 0, cp.sum(z) == 1, cp.square(z - P) @ (1 / P.numpy()) <= 0.9],
    ),
    "kl": (
        lambda: rfp.DivergenceBall(P, 0.4, "kl"),
        lambda cp, z: [cp.sum(z) == 1, cp.sum(cp.rel_entr(z, P.numpy())) <= 0.4],
    ),
    "tv": (lambda: rfp.DivergenceBall(P, 0.3, "tv"), lambda cp, z: [z >= 0, cp.sum(z) == 1, cp.norm1(z - P) <= 0.6]),
    "l1": (lambda: rfp.Ball(P, 0.7, 1), lambda cp, z: [cp.norm1(z - P) <= 0.7]),
    "ball in box": (
        lambda: rfp.Ball(P - 0.12, 0.5) & rfp.Box(0, [0.4] * 5),
        lambda cp, z: [cp.norm(z - P + 0.12) <= 0.5, z >= 0, z <= 0.4],
    ),
    "l1 in box": (
        lambda: rfp.Ball(P, 0.6, 1) & rfp.Box(0, [0.4] * 5),
        lambda cp, z: [cp.norm1(z - P) <= 0.6, z >= 0, z <= 0.4],
    ),
    "ball in simplex": (
        lambda: rfp.Simplex(5) & rfp.Ball(P, 0.3),
        lambda cp, z: [cp.norm(z - P) <= 0.3, z >= 0, cp.sum(z) == 1],
    ),
    "ball in orthant": (lambda: rfp.Orthant(5) & rfp.Ball(P, 0.5), lambda cp, z: [cp.norm(z - P) <= 0.5, z >= 0]),
}


@pytest.mark.parametrize("name", with_long(SHAPED, "tv"))
def test_closed_forms_agree_with_the_central_path_and_the_samplers(name):
    space, targets = SHAPED[name][0](), games.normals(1)(3, 5) * tensor([[0.1], [1], [5]])
    for target, nearest, lowest in zip(targets, space.project(targets), space.minimize_linear(targets)):
        assert space.contains(nearest) and space.contains(lowest)
        for cost, point in (
            (lambda z, t=target: (z - t).square().sum(-1), nearest),
            (lambda z, t=target: z @ t, lowest),
        ):
            solution = rfp.minimize(cost, space, eps=1e-7, method="central")
            assert solution.method == "central" and solution.lower - 1e-11 <= cost(point) <= solution.upper + 1e-11
    brackets(
        rfp.minimize(lambda z: z @ target, space, eps=1e-2, method="annealed", seed=0), float(lowest @ target), 1e-2
    )


@pytest.mark.parametrize("name", SHAPED)
def test_closed_forms_agree_with_cvxpy(name):
    cp = pytest.importorskip("cvxpy")
    space, z = SHAPED[name][0](), cp.Variable(5)
    for target in games.normals(2)(4, 5):
        for goal, point in (
            (cp.sum_squares(z - target), space.project(target[None])),
            (z @ target.numpy(), space.minimize_linear(target[None])),
        ):
            cp.Problem(cp.Minimize(goal), SHAPED[name][1](cp, z)).solve(solver=cp.CLARABEL)
            assert np.abs(z.value - point[0].numpy()).max() < 5e-4


@pytest.mark.parametrize("name", ["capped", long("kl"), "ball in simplex", long("l1 in box")])
def test_draws_agree_with_rejection(name):
    space = SHAPED[name][0]()
    outer = rfp.Simplex(5) if space.dimension == 4 else rfp.Box(0, [0.4] * 5)
    kept = outer.draw_uniform(2_000_000, torch.Generator().manual_seed(0))
    has_moments(sample(None, space, draws=100, chains=32, seed=0).points, kept[space.inside(kept)].mean(0))


BALLS = [
    rfp.DivergenceBall([0.7, 0.1, 0.1, 0.1], radius, kind) for kind in ("chi2", "kl", "tv") for radius in (0.1, 3.0)
]
REWEIGHTINGS = [*BALLS, rfp.CappedSimplex(4, 0.4), rfp.Simplex(4)]


@pytest.mark.parametrize("space", REWEIGHTINGS, ids=repr)
def test_ties_near_ties_and_any_scale(space):
    pattern = tensor([0.0, 1.0, 1.0, -2.0])
    gain = float(rfp.worst_case(pattern, space))
    for level, step in [(7.7, 0), (7.7, 2.0**-48), (1e9, 2.0**-20), (0, 1e-300), (0, 1e300), (-3, 1)]:
        losses = (level + step * pattern).requires_grad_()
        (value := rfp.worst_case(losses, space)).backward()
        assert value.item() == pytest.approx(level + step * gain, rel=1e-12, abs=0) and space.contains(losses.grad)


@pytest.mark.parametrize("space", REWEIGHTINGS, ids=repr)
def test_an_infinite_loss_is_the_limit_of_large_ones(space):
    for at, sign in [(0, -1), (1, -1), (2, 1)]:
        large, infinite = (LOSSES.index_fill(0, torch.tensor(at), sign * size) for size in (1e7, math.inf))
        limit = float(rfp.worst_case(large, space))
        assert rfp.worst_case(infinite, space).item() == pytest.approx(
            limit if abs(limit) < 9 else sign * math.inf, abs=1e-4
        )
    assert rfp.worst_case(LOSSES * tensor([1, math.nan, 1, 1]), space).isnan()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("kind", ["chi2", "kl", "tv", "capped"])
def test_every_dtype_rounds_only_the_result(kind, dtype):
    space = rfp.CappedSimplex(3000, 0.0007) if kind == "capped" else rfp.DivergenceBall(3000, 0.2, kind)
    losses = (games.normals(0)(3000) + 5).to(dtype)
    value = rfp.worst_case(losses, space)
    assert value.dtype == dtype and float(value) == pytest.approx(
        float(rfp.worst_case(losses.double(), space)), rel=4 * torch.finfo(dtype).eps
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: rfp.DivergenceBall(torch.full((4,), 0.25), 0.1, "kl"),
        lambda: rfp.CappedSimplex(4, 0.4),
        lambda: rfp.Ball([0] * 4, 1),
    ],
)
def test_under_torch_func_even_with_the_set_made_there(build):
    batch = games.normals(0)(3, 4)
    weights = build().minimize_linear(-batch)
    for transform in (torch.func.grad, torch.func.jacrev):
        derivative = transform(lambda losses: rfp.worst_case(losses, build()))
        assert torch.allclose(derivative(batch[0]), weights[0]) and torch.allclose(
            torch.vmap(derivative)(batch), weights
        )


@pytest.mark.parametrize(
    "losses", [[7.7] * 4, [7.7, 7.7 + 1e-13, 7.7, 7.7], [1, 3, 3, 3 - 1e-9], [2, -math.inf, 1, 2]], ids=str
)
@pytest.mark.parametrize("kind", ["chi2", "kl", "tv"])
def test_ties_and_infinities_agree_with_cvxpy(kind, losses):
    cp = pytest.importorskip("cvxpy")
    p, q, finite = np.array([0.7, 0.1, 0.1, 0.1]), cp.Variable(4, nonneg=True), np.isfinite(losses)
    divergence = {"chi2": cp.sum(cp.square(q - p) / p), "kl": cp.sum(cp.rel_entr(q, p)), "tv": cp.norm1(q - p) / 2}[
        kind
    ]
    best = cp.Problem(
        cp.Maximize(np.where(finite, losses, 0) @ q), [cp.sum(q) == 1, divergence <= 0.2, q <= finite]
    ).solve("CLARABEL")
    assert float(rfp.worst_case(losses, rfp.DivergenceBall(p, 0.2, kind))) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("kind", ["chi2", "kl", "tv"])
def test_both_infinities_where_the_lower_can_be_dropped(kind):
    losses = torch.tensor([1, torch.inf, -torch.inf, 3])
    assert rfp.worst_case(losses, rfp.DivergenceBall(4, 0.5, kind)) == torch.inf


@pytest.mark.parametrize("space", [rfp.DivergenceBall(6, 0.1), rfp.Ball(torch.zeros(6), 1), rfp.Simplex(6)], ids=repr)
def test_under_functionalize(space):
    def loss(values):
        return rfp.worst_case(values.clone().mul_(2), space)

    rows = torch.randn(3, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    pure = torch.func.functionalize(loss)
    torch.testing.assert_close(pure(rows), loss(rows))
    torch.testing.assert_close(torch.func.vmap(pure)(rows), loss(rows))
    torch.testing.assert_close(torch.func.grad(pure)(rows[0]), torch.func.grad(loss)(rows[0]))
    gradients = torch.func.vmap(torch.func.grad(loss))
    torch.testing.assert_close(torch.func.functionalize(gradients)(rows), gradients(rows))
