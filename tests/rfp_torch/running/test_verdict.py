"""Inputs on which a solver is apt to claim too much."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy import stats

import rfp_torch as rfp
import samplers
from rfp_torch.methods.base import Method, Step
from rfp_torch.responses.response import Response
from samplers.core import clock
from tests.helpers import LINE, PAIR, G, brackets, has_moments, long, seeds_with, stopped, tensor
from tests.problems import games

UNIT, ONE = rfp.Box([0], [1]), rfp.Simplex(1)
pytestmark = pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")


def honest(solution, value, X, slack=1e-9):
    assert solution.status in ("converged", "precision_limit")
    assert solution.lower - slack <= value <= solution.upper + slack and X.contains(solution.x)


@pytest.mark.parametrize("seed", seeds_with(2, 10))
def test_the_statistical_bound_at_a_corner(seed):
    solution = rfp.minimize(lambda z: np.dot(z, np.linspace(1, -1, 10)), rfp.Simplex(10), eps=1e-3, seed=seed)
    brackets(solution, -1, 1e-3)
    assert solution.certificate == "statistical" and "values are used" in solution.notes[0]


class Liar(Method):
    """Offers one pair, and bounds that close on its payoff."""

    name, State = "liar", int

    def __init__(self, x):
        object.__setattr__(self, "x", x)

    def init(self, context, warm):
        return 0

    def step(self, context, state):
        pair = tensor(self.x), tensor([1.0])
        value = float(context.oracle.table(pair[0][None], pair[1][None]))
        return 0, Step.of(pair, [Response(pair[0], value, value), Response(pair[1], -value, -value)])


@pytest.mark.parametrize("x", [[2.0, 0.0], [0.2, 0.2]], ids=["outside", "beaten"])
def test_the_gate_does_not_take_a_methods_word(x):
    triangle = rfp.Polytope([[1, 1]], [1], bounds=(0, None))
    solution = rfp.solve(lambda x, y: -x[0] * y[0], triangle, ONE, method=Liar(x), max_rounds=2, seed=0)
    assert solution.lower <= -1 <= solution.upper + 1e-12 and triangle.contains(solution.x)


def sion_wolfe(t, s):
    return torch.where((s < t) & (t < s + 0.5), -1.0, torch.where((t == s) | (t == s + 0.5), 0.0, 1.0)).sum(-1)


@pytest.mark.parametrize("seed", [0, long(1)])
def test_a_game_with_no_value_is_never_converged(seed):
    solution = rfp.solve(sion_wolfe, UNIT, UNIT, eps=0.05, max_rounds=25, seed=seed)
    assert solution.status != "converged" and solution.lower <= 1 / 3 + 1e-9 and solution.upper >= 3 / 7 - 1e-9


@pytest.mark.parametrize(
    "prize", [lambda x, y: y >= 1, lambda x, y: y <= 0, lambda x, y: -1.0 * (x == 0) + 2 * (y == 1)]
)
def test_a_prize_on_the_boundary_is_found(prize):
    brackets(rfp.solve(lambda x, y: prize(x, y).double().sum(-1), UNIT, UNIT, seed=0), 1, 1e-4)


def test_a_tie_is_tried():
    assert rfp.gap(lambda x, y: (x == y).double().sum(-1), UNIT, UNIT, [0.3], [0.6], seed=0).upper == 1


@pytest.mark.parametrize("eps", [0.12, long(0.03)])
def test_the_silent_duel(eps):
    def duel(x, y):
        return (x - y + x * y * (y - x).sign()).sum(-1)

    solution = rfp.solve(lambda x, y: duel(y, x), UNIT, UNIT, eps=eps, seed=0)
    brackets(solution, 0, eps)
    x, y = solution.x_strategy, solution.y_strategy
    ties = torch.cat([x.points, y.points])
    replies = torch.cat([torch.linspace(0, 1, 2001)[:, None], ties, ties - 1e-13, ties + 1e-13]).clamp(0, 1)[:, None]
    assert (duel(replies, x.points) @ x.weights).max() - (duel(y.points, replies) @ y.weights).min() <= eps


def autocast(x, y):
    with torch.autocast("cpu"):
        return ((x.float() @ G.float()) * y).sum(-1)


@pytest.mark.parametrize("payoff", [lambda x, y: x.bfloat16() @ G.bfloat16() @ y.bfloat16(), autocast])
def test_low_precision_is_noise(payoff):
    solution = stopped("precision_limit", payoff, PAIR, PAIR, seed=0)
    assert solution.violation is None and solution.lower <= 1 / 7 <= solution.upper < solution.lower + 0.2


def test_tensors_made_under_inference_mode():
    with torch.inference_mode():
        A, ball = G.clone(), rfp.Ball([0.0, 0.0], 1)
        solution = rfp.solve(lambda x, y: x @ A @ y, rfp.Simplex(2), rfp.Simplex(2), method="annealed", seed=0)
        draws = samplers.sample(lambda z: z @ A[0], ball, draws=100, seed=0)
    assert solution.certificate == "proved" and draws.kernel == "hmc" and not solution.notes
    brackets(solution, 1 / 7, 1e-4)


@pytest.mark.parametrize("method", ["auto", "annealed"])
def test_a_nan_gradient_with_a_fine_value(method):
    solution = rfp.minimize(lambda z: (torch.where(z > 0, z**1.5, 0) + 0.1 * z).sum(), LINE, method=method, seed=0)
    brackets(solution, -0.1, 1e-4)


@pytest.mark.parametrize("size", [4, 60])
def test_a_term_that_autograd_cannot_see(size):
    def hidden(x):
        return 1e6 * x[0] ** 2 + x[1:-1].square().sum() + math.pow(x[-1].item() - 0.2, 2)

    solution = rfp.minimize(
        hidden,
        games.cube(size),
        eps=1e-2,
        seed=0,
        max_rounds=None if size == 4 else 1,
        max_seconds=None if size == 4 else 1,
    )
    assert solution.lower <= 0 and f"coordinate {size - 1} of x" in solution.notes[0]
    assert size > 4 or solution.status == "converged"


@pytest.mark.parametrize("sign", [1, long(-1)])
def test_a_gradient_that_is_wrong_only_near_the_answer(sign):
    def hidden(x):
        return (sign * x[0] - 0.95) ** 2 + (x[1] - 0.5).square() + 5 * max(sign * x[0].item() - 0.9, 0)

    brackets(rfp.minimize(hidden, games.cube(2), seed=0), 0.0025, 1e-4)


def test_rows_that_mix_only_in_a_large_batch():
    def energy(z):
        return z.sum(-1) + 10 * (z.norm() - 3).relu()

    draws = samplers.sample(energy, games.cube(2), draws=150, seed=0)
    has_moments(draws.points, 1 - 1 / math.tanh(1))
    solution = rfp.minimize(energy, games.cube(2), method="annealed", seed=0)
    brackets(solution, -2, 1e-4)
    assert "vmap" in draws.notes[0] and "vmap" in solution.notes[0]


def test_a_constraint_whose_rows_mix():
    half = rfp.Sublevel(lambda z: z[..., 0] + 10 * (z.norm() - 3).relu(), games.cube(2))
    has_moments(samplers.sample(None, half, draws=150, seed=0).points, [-0.5, 0])


def test_old_sums_do_not_bound_a_changed_matrix():
    def matrix(drop):
        return rfp.ImplicitMatrix(lambda i, j: torch.sin(i.double() * j) - drop * ((i == 7) & (j % 40 > 0)), 200, 200)

    space = rfp.Simplex(200)
    old = rfp.solve(matrix(0), space, space, eps=0.3, seed=0)
    new = rfp.solve(matrix(5), space, space, eps=0.999 * old.gap, seed=0, warm_start=old)
    index = torch.arange(200)
    A = torch.sin(index[:, None].double() * index) - 5 * ((index[:, None] == 7) & (index % 40 > 0))
    assert new.lower <= (A @ new.y).min() + 1e-9 and (new.x @ A).max() <= new.upper + 1e-9


@pytest.mark.parametrize("method", ["auto", "annealed", "mixed"])
def test_a_checkpoints_bounds_are_worked_out_again(method, tmp_path):
    def payoff(depth):
        return lambda x, y: (x + depth * (-0.999 - x).relu() * 1000).sum(-1) + 0 * y.sum(-1)

    rfp.solve(payoff(0), LINE, ONE, method=method, seed=0, checkpoint=tmp_path / "run")
    solution = rfp.solve(payoff(1), LINE, ONE, method=method, seed=0, checkpoint=tmp_path / "run")
    assert solution.status == "converged" and [solution.lower, solution.upper] == pytest.approx([-0.999] * 2, abs=1e-4)


def test_a_checkpoint_of_a_wider_set_is_refused(tmp_path):
    payoff = rfp.Bilinear([[0], [-1]])
    rfp.solve(payoff, rfp.Box([0, 0], [1e9, 1]), ONE, checkpoint=tmp_path / "run")
    with pytest.raises(rfp.FormatError, match="another game"):
        rfp.solve(payoff, rfp.Box([0, 0], [1e9, 0.5]), ONE, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("method", ["annealed", "mixed"])
def test_a_stop_returns_the_best_point_seen(method):
    seen = []

    def cost(z):
        values = (z - 0.9).square().sum(-1)
        seen.append(float(values.detach().min()))
        return values

    solution = rfp.minimize(cost, games.cube(6), eps=1e-12, method=method, max_rounds=1, seed=0)
    assert solution.value == pytest.approx(min(seen), abs=1e-9) and solution.value == float(cost(solution.x))


@pytest.mark.parametrize("seconds", [3, 30, 300, 3000])
@pytest.mark.parametrize("method", ["auto", "annealed", "mixed"])
def test_the_clock_holds_in_set_up_and_in_every_method(method, seconds, monkeypatch):
    calls = []

    def payoff(x, y):
        calls.append(None)
        return float(x @ G @ y)

    monkeypatch.setattr(clock.time, "perf_counter", lambda: float(len(calls)))  # each call takes a second
    solution = rfp.solve(payoff, PAIR, PAIR, eps=1e-9, method=method, max_seconds=seconds, seed=0)
    assert len(calls) <= 1.1 * seconds + 2
    assert solution.status == "time_limit" or solution.value == pytest.approx(1 / 7, abs=1e-9)
    assert solution.value == pytest.approx(
        float(rfp.Bilinear(G)(*(s.weights @ s.points for s in (solution.x_strategy, solution.y_strategy))))
    )


def test_an_lp_is_given_the_time_that_is_left():
    with clock.until(0.0), pytest.raises(clock.OutOfTime):
        rfp.Polytope([[1, 1], [-1, 2]], [1, 1], bounds=(0, 1)).minimize_linear(tensor([[1.0, -1.0]]))


# Units.


def test_gigabytes_and_bytes():
    X = rfp.Polytope([[1, 1e-9]], [1], bounds=(0, None))
    solution = rfp.solve(rfp.Bilinear([[-1], [-1e-9]]), X, ONE)
    brackets(solution, -1, 1e-4)
    assert solution.x @ tensor([1, 1e-9]) <= 1 + 1e-12


@pytest.mark.parametrize("method", ["auto", "annealed"])
def test_a_small_entry_on_a_wide_coordinate(method):
    rows = [[1, -1e-9, 1], [1, -1e-9, -1], [-1, 0, 1], [-1, 0, -1]]
    X = rfp.Polytope(rows, [1] * 4, bounds=[(None, None), (0, 1e9), (None, None)])
    brackets(rfp.minimize(lambda z: -z[0], X, method=method, seed=0), -2, 1e-4)


@pytest.mark.parametrize("limit", [1e6, 1e9, 1e20, 1e30])
def test_a_large_number_for_no_limit(limit):
    triangle = rfp.Polytope([[1, 1]], [1], bounds=(0, limit))
    diamond = rfp.Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [1] * 4, bounds=(-limit, limit))
    for space in (triangle, diamond):
        assert space.dimension == 2 and space.contains([[0.5, 0.5], [0.5, 0.50001]]).tolist() == [True, False]
        brackets(rfp.solve(rfp.Bilinear([[-1], [-2]]), space, ONE, eps=1e-9), -2, 1e-9)


@pytest.mark.parametrize("payoff", [rfp.Bilinear([[-1], [0]]), long(lambda x, y: -x[0])])
@pytest.mark.parametrize("w", [2.0**-20, 2.0**-30, 2.0**-36])
def test_a_thin_wedge(w, payoff):
    X = rfp.Polytope([[1, -1], [w - 1, 1]], [0, w / 2], bounds=(0, 1))
    honest(rfp.solve(payoff, X, ONE, seed=0), -0.5, X, slack=1e-15 / w)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([None, 1e3, 1e9, 1e25]), st.booleans())
def test_units_and_loose_bounds_do_not_matter(seed, loose, declared):
    random, n = np.random.default_rng(seed), 2 + seed % 3
    rows = np.r_[np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=(2, n))]
    rows, limits = np.r_[rows, -rows[:n]], random.uniform(0.5, 2, 2 * n + 2)
    A, units = random.normal(size=(n, 3)), 10.0 ** random.uniform(-12, 12, n)
    value = rfp.solve(rfp.Bilinear(A), rfp.Polytope(rows, limits), rfp.Simplex(3), eps=1e-9).value
    weights = 10.0 ** random.uniform(-12, 12, len(rows))
    bounds = None if loose is None else np.c_[-loose * units, loose * units]
    X, scaled = (
        rfp.Polytope(weights[:, None] * rows / units, weights * limits, bounds=bounds),
        torch.from_numpy(A / units[:, None]),
    )
    solution = rfp.solve(rfp.Bilinear(scaled) if declared else lambda x, y: x @ scaled @ y, X, rfp.Simplex(3), seed=0)
    honest(solution, value, X)
    assert solution.status == "converged" and (rows @ (solution.x.numpy() / units) <= limits + 1e-9).all()


def test_a_float32_covariance_of_few_rows_is_flat():
    rows = torch.randn(5, 12, generator=torch.Generator().manual_seed(0))
    assert rfp.Ellipsoid(torch.zeros(12), rows.T.cov()).dimension == 4


def test_float32_constraints_are_judged_in_float32():
    generator = torch.Generator().manual_seed(0)
    rows, point = torch.randn(3, 6, generator=generator), torch.rand(6, generator=generator)
    rows = torch.cat([rows, torch.tensor([[0.3, 1.7, -0.9]]) @ rows])
    space = rfp.Polytope(None, None, rows, rows @ point, bounds=(0, 1))
    assert space.dimension == 3 and space.contains(point)
    capped = rfp.Polytope(torch.eye(25), torch.full((25,), 1 / 25), torch.ones(1, 25), [1], bounds=(0, None))
    assert capped.contains(torch.full((25,), 1 / 25))


@pytest.mark.parametrize("within", [games.cube(3), rfp.Box([0, 0, 0], [1, 2, 3]), rfp.Ball([0.3, 0.1, 0], 1)])
def test_a_budget_of_zero_is_one_point(within):
    space = rfp.Sublevel(lambda z: z @ z, within)
    assert space.dimension == 0 and space.center.tolist() == [0, 0, 0] and not space.contains([0.01, 0, 0])
    brackets(rfp.solve(lambda x, y: x.sum() + y[0], space, LINE, seed=0), 1, 1e-4)


def test_a_budget_of_zero_on_one_coordinate_is_flat():
    space = rfp.Sublevel(lambda z: z[0] ** 2, games.cube(2))
    solution = rfp.minimize(lambda z: z.sum(), space, eps=1e-3, seed=0)
    assert space.dimension == 1 and solution.value == pytest.approx(-1, abs=1e-3)


# Gradients through sets, and draws from outside torch.


@pytest.mark.parametrize(
    ("space", "slope"),
    [
        (lambda t: rfp.Box([0], t), 1.5),
        (lambda t: rfp.Ball(t, 2 * t), 3.5),
        (lambda t: rfp.Ellipsoid([0], 4 * t[None]), 1.5),
        (lambda t: rfp.Product(rfp.Box(-t, 3 * t)), 3.5),
    ],
)
def test_value_differentiates_through_a_set(space, slope):
    t = tensor([1.0]).requires_grad_()
    rfp.value(lambda x, y: (y + 0.5 * t).sum() + x @ x, LINE, space(t), eps=1e-7, seed=0).backward()
    assert t.grad.item() == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize(
    "space",
    [
        lambda t: rfp.Polytope([[1.0]], t, bounds=(0, None)),
        lambda t: rfp.Sublevel(lambda z: (z - t).sum(-1), rfp.Box([0], [2])),
        lambda t: rfp.MembershipOracle(lambda z: (z.abs() <= t).all(-1), [0.0], 2),
    ],
)
def test_value_refuses_a_gradient_that_it_cannot_give(space):
    t = tensor([1.0]).requires_grad_()
    value = rfp.value(lambda x, y: (y + 0.5 * t).sum() + x @ x, LINE, space(t), eps=1e-2, seed=0)
    assert value.item() == pytest.approx(1.5, abs=1e-2)
    with pytest.raises(ValueError, match=r"cannot be differentiated.*Detach"):
        value.backward()


@pytest.mark.parametrize("draw", [lambda: np.random.normal(size=1), lambda: torch.tensor(stats.norm.rvs(size=1))])
def test_draws_from_outside_torch_are_fresh_and_seeded(draw):
    first, again, other = (rfp.ExpectedPayoff(lambda x, y, d: x @ d, draw, count=8, seed=seed) for seed in (0, 0, 5))
    assert torch.equal(first.draws, again.draws) and not torch.equal(first.draws, other.draws)
    solution = rfp.solve(first, LINE, LINE, seed=0)
    assert abs(first.evaluate(solution)[0] - solution.value) > 1e-3
