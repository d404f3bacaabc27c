"""Models as players, reweighting, unbounded sets and batches of games."""

import copy
import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp
from benchmarks import games
from benchmarks.training import grouped_network
from samplers import sample
from tests.helpers import LINE, PAIR, brackets, has_moments, stopped, tensor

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


@pytest.mark.parametrize("name", SHAPED)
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


@pytest.mark.parametrize("name", ["capped", "kl", "ball in simplex", "l1 in box"])
def test_draws_agree_with_rejection(name):
    space = SHAPED[name][0]()
    outer = rfp.Simplex(5) if space.dimension == 4 else rfp.Box(0, [0.4] * 5)
    kept = outer.draw_uniform(2_000_000, torch.Generator().manual_seed(0))
    has_moments(sample(None, space, draws=100, chains=32, seed=0).points, kept[space.inside(kept)].mean(0))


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


def test_a_linear_head_gets_a_verified_gap_and_only_load_changes_it():
    draw, head = games.normals(0), nn.Linear(3, 2)
    features, labels, groups = draw(60, 3).float(), (draw(60) > 0).long(), torch.arange(60) % 3
    before = copy.deepcopy(head.state_dict())

    def losses(model):
        return F.cross_entropy(model(features), labels, reduction="none") @ F.one_hot(groups).float() / 20

    for radius in (None, 5.0):
        space = rfp.Parameters(head, radius)
        solution = rfp.solve(
            lambda model, q: q @ losses(model) + 0.01 * model.weight.square().sum(), space, rfp.Simplex(3), eps=1e-7
        )
        assert (solution.status, solution.verified) == ("converged", True)
        torch.testing.assert_close(head.state_dict(), before, rtol=0, atol=0)
    assert (losses(space.load(solution.x)).max() + 0.01 * head.weight.square().sum()).item() == pytest.approx(
        solution.value, abs=1e-5
    )


def test_a_deep_model_gets_one_network_with_its_true_worst_case():
    model, losses = grouped_network()
    space, first = rfp.Parameters(model), losses(model).max().item()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rfp.ConvergenceWarning)
        solution = rfp.minimax(lambda model, q: q @ losses(model), space, rfp.Simplex(4), max_rounds=6, seed=0)
    assert solution.method == "local" and "local" in solution.notes[-1] and solution.upper < first / 2
    assert losses(space.load(solution.x)).max().item() == pytest.approx(solution.upper, rel=1e-3)


def test_a_start_is_used_and_checked():
    def wells(z):
        return -(-1e6 * (z - 0.61).square().sum(-1)).exp()

    assert rfp.minimize(wells, games.cube(3), start=[0.6101] * 3, method="mixed", seed=0).value < -0.97
    assert rfp.solve(lagrangian, rfp.Reals(2), rfp.Orthant(1), start=(None, [5.0])).status == "converged"
    for start, message in (([2.0], "outside X"), ([0.0, 0.0, 0.0], "shape")):
        with pytest.raises(ValueError, match=message):
            rfp.solve(lambda x, y: x @ y, LINE, LINE, start=start)


def test_many_games_each_get_their_own_answer_and_a_bad_one_spoils_none():
    tables = games.normals(0)(24, 3, 2)
    tables[5, 0, 0] = math.nan
    with pytest.warns(rfp.ConvergenceWarning, match="1 of 24 games.*game 5 at failed"):
        solutions = rfp.solve_many(lambda x, y, A: x @ A @ y, rfp.Simplex(3), PAIR, tables, eps=1e-6)
    assert "nan" in solutions.pop(5).notes[0]
    for A, solution in zip([*tables[:5], *tables[6:]], solutions):
        assert solution.status == "converged" and solution.verified and solution.gap <= 1e-6
        assert solution.lower - 1e-14 <= (A @ solution.y).min() and (solution.x @ A).max() <= solution.upper + 1e-14


def test_many_games_with_sets_of_their_own():
    centers, radii = games.normals(1)(8, 2), torch.linspace(0.1, 0.5, 8, dtype=torch.float64)
    radii[3] = -1
    with pytest.warns(rfp.ConvergenceWarning):
        solutions = rfp.solve_many(
            lambda x, y, row: x.norm(), lambda row: rfp.Ball(*row), None, (centers, radii), eps=1e-6
        )
    assert solutions[3].status == "failed" and "empty" in solutions[3].notes[0]
    for at in (0, 1, 2, 4, 7):
        brackets(solutions[at], max(float(centers[at].norm() - radii[at]), 0), 1e-6)


def test_many_searches_side_by_side():
    shifts, grid = torch.linspace(0, 3, 12, dtype=torch.float64), torch.linspace(-1, 1, 4001, dtype=torch.float64)

    def cost(x, y, shift):
        return (5 * x + shift).sin() + x * x / 2

    for shift, solution in zip(shifts, rfp.solve_many(cost, LINE, None, shifts, eps=1e-3, seed=0)):
        assert solution.certificate == "empirical" and abs(solution.value - cost(grid, None, shift).min()) < 1e-3


def test_rows_stream_in_chunks():
    rows = games.normals(0)(3000, 2)
    payoff = rfp.ExpectedPayoff(lambda x, y, row: (x - row).square().sum() + x @ y, rows)
    whole, streamed = (rfp.solve(payoff, games.cube(2), games.cube(2), eps=1e-6, seed=0, memory=m) for m in (None, 1e5))
    assert (whole.method, streamed.method) == ("central", "extragradient") and "`memory`" in streamed.notes[0]
    brackets(streamed, float(rows.square().sum(-1).mean()), 1e-6)
