"""Proved gaps from values and membership, held to closed forms."""

import numpy as np
import pytest
import torch

import rfp_torch as rfp
from rfp_torch.methods.cutting_plane.secants import enclosed, outward, stencil
from tests.helpers import long, same_answer
from tests.problems import games
from tests.problems.black_boxes import lasso_game, random_game

CUT = {"method": "cutting_plane", "seed": 0}
quiet = pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")


@pytest.mark.parametrize("seed", range(20))
def test_a_plane_from_secants_lies_below_a_kinked_function(seed):
    draw = np.random.default_rng(seed)
    A, (u, *others), step = draw.normal(size=(9, 4)), draw.uniform(-1, 1, (500, 4)), 10 ** draw.uniform(-3, 0)

    def f(z):
        return np.abs((z - u * (seed % 2)) @ A.T).sum(-1) + np.square(z).sum(-1)

    found = enclosed(f(u), f(u + stencil(outward(u), step)), outward(u), step)
    assert (f(others) >= f(u) + (others - u) @ found.slopes - found.slope_error * (1 - np.abs(u)).max() - 1e-9).all()


def test_it_takes_few_calls_and_none_outside_the_sets():
    known = lasso_game(6)
    solution = rfp.solve(known.game, **CUT)
    assert (solution.status, solution.certificate, solution.verified) == ("converged", "proved", False)
    assert known.gap(solution.x, solution.y) <= solution.gap <= 1e-4
    assert known.values < 2000 and known.tests < 30_000 and not known.outside


@quiet
@pytest.mark.parametrize("seed", [0, 1, 2, *map(long, range(3, 100))])
def test_kinks_corners_thin_sets_and_any_units(seed):
    known, unit = random_game(seed, most=3 if seed < 3 else 5)
    solution = rfp.solve(known.game, eps=1e-3 * unit, max_evaluations=19_000, **CUT)
    assert known.gap(solution.x, solution.y) <= solution.gap <= 3e-3 * unit and not known.outside


class Diamond(rfp.ConvexSet):
    def __init__(self):
        super().__init__([0.1, 0.0, 0.0])

    def inside(self, points):
        return points.abs().sum(-1) < 1


SLOPE = np.array([1.0, -2.0, 0.5])
SETS = {
    "own": (Diamond, -2.0),
    "simplex": (lambda: rfp.Simplex(3), -2.0),
    "ball": (lambda: rfp.Ball([0, 0, 0], 2), -2 * np.linalg.norm(SLOPE)),
    "pinned box": (lambda: rfp.Box([0, 1, -1e3], [1e-3, 1, 1e3]), -502.0),
    "flat polytope": (lambda: rfp.Polytope(None, None, [[1, 1, 0]], [1], bounds=(0, 1)), -2.0),
}


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("name", SETS)
def test_every_kind_of_set_by_values_or_gradients(name, gradients):
    build, least = SETS[name]
    slope = torch.from_numpy(SLOPE)
    solution = rfp.minimize((lambda z: z @ slope) if gradients else (lambda z: float(z @ slope)), build(), **CUT)
    assert (solution.status, solution.method) == ("converged", "cutting_plane")
    assert solution.lower <= least <= solution.upper


@quiet
@pytest.mark.parametrize("budget", [500, 900])
def test_a_budget_leaves_a_true_gap(budget):
    known = lasso_game(5)
    solution = rfp.solve(known.game, max_evaluations=budget, eps=1e-6, seed=0)
    assert (solution.method, solution.certificate) == ("cutting_plane", "proved") and known.values <= budget
    assert known.gap(solution.x, solution.y) <= solution.gap < 3


@quiet
def test_it_resumes_exactly_and_a_warm_start_keeps_the_cuts(tmp_path):
    known = lasso_game(4)
    whole, cold = rfp.solve(known.game, **CUT), known.tests
    rfp.solve(known.game, checkpoint=tmp_path / "run", max_rounds=3, **CUT)
    same_answer(rfp.solve(known.game, checkpoint=tmp_path / "run", **CUT), whole)
    known.tests = 0
    assert rfp.solve(known.game, warm_start=whole, **CUT).status == "converged" and known.tests < 0.8 * cold


def test_the_gap_of_a_pair_and_of_a_mixture():
    known, (x, y) = lasso_game(4), games.normals(0)(2, 4).tanh() / 5
    for strategy in (y, rfp.Strategy(torch.stack([y + 0.02, y - 0.02]), [0.5, 0.5])):
        bounds = rfp.gap(known.game, x, strategy, method="cutting_plane", seed=0)
        assert bounds.certificate == "proved" and known.gap(x, y) <= bounds.gap <= 1.3 * known.gap(x, y)


@quiet
@pytest.mark.parametrize(
    "blur",
    [np.float32, lambda value: np.round(value, 6), lambda value: value + 1e-7 * np.random.default_rng().normal()],
)
def test_noise_is_measured_and_hands_over(blur):
    def simulator(z):
        return float(blur(1 + np.square(np.asarray(z) - 0.3).sum()))

    solution = rfp.minimize(simulator, games.cube(2), eps=3e-4, **CUT)
    assert solution.violation is None and solution.lower <= 1 + 1e-6 and solution.gap < 2e-3
    assert any(record.method == "cutting_plane" and record.gap < 0.1 for record in solution.history)
    assert solution.method == "cutting_plane" or any("noise" in note for note in solution.notes)


@quiet
def test_a_payoff_or_a_set_that_is_not_convex_is_reported():
    wavy = rfp.minimize(lambda z: float(np.sin(4 * np.asarray(z)).sum()), games.cube(3), **CUT)
    assert wavy.status == "not_convex_concave" and wavy.violation.excess > 0 and not wavy.violation.of_set
    star = rfp.MembershipOracle(lambda z: z.abs().sqrt().sum(-1) <= 1, [0.0, 0.0], 1)
    dented = rfp.minimize(lambda z: float(z.sum()), star, **CUT)
    found = dented.violation
    assert dented.status == "not_convex_concave" and found.of_set and "X is not convex" in str(found)
    assert star.contains(torch.stack([found.a, found.b, found.between])).tolist() == [True, True, False]


@quiet
@pytest.mark.parametrize(
    ("n", "options", "method"),
    [(11, {}, "cutting_plane"), (2, {}, "annealed"), (11, {"kernel": "hit_and_run"}, "annealed")],
)
def test_auto_takes_it_where_sampling_is_dear(n, options, method):
    assert rfp.solve(lasso_game(n).game, max_rounds=1, seed=0, **options).method == method


@quiet
@pytest.mark.parametrize("seed", range(3))
def test_auto_does_not_prove_the_wrong_one_of_two_wells(seed):
    def wells(z):
        z = np.asarray(z)
        return float(min(np.square(z + 0.3).sum(), 22 * np.square(z - 0.6).sum() - 1))

    solution = rfp.minimize(wells, games.cube(2), max_evaluations=5000, seed=seed)
    assert solution.violation and solution.certificate == "empirical" and solution.value < -0.9


@quiet
def test_a_result_printed_to_three_decimals_is_noise():
    solution = rfp.minimize(lambda z: round(0.05 * float(z.sum()), 3), games.cube(3), max_evaluations=3000, **CUT)
    assert solution.violation is None and solution.lower <= -0.149 and solution.status == "precision_limit"


@quiet
def test_noise_that_the_first_line_missed_makes_it_begin_again(monkeypatch):
    monkeypatch.setattr("rfp_torch.responses.noise.noise_in", lambda values: 0.0)

    def rough_near_the_answer(z):
        z = np.asarray(z)
        return float(z.sum() + 2e-14 * np.sin(1e13 * z).sum() * (z.max() < -0.9))

    solution = rfp.minimize(rough_near_the_answer, games.cube(2), max_evaluations=5000, **CUT)
    assert (solution.status, solution.certificate) == ("converged", "proved") and solution.lower <= -2


def test_minimax_takes_it_too():
    known = lasso_game(2)
    design = rfp.minimax(known.game, **CUT)
    assert (design.method, design.status) == ("cutting_plane", "converged")
    assert known.gap(design.x, design.y) <= design.gap


@quiet
def test_a_simulator_that_draws_afresh_is_bounded_by_its_mean_but_only_if_the_method_is_named():
    draw, square = np.random.default_rng(0), rfp.Box([-1, -1], 1)

    def simulated(z):
        return np.square(np.asarray(z) - 0.3).sum() + 1e-6 * draw.normal()

    found = rfp.minimize(simulated, square, eps=0.1, **CUT)
    assert (found.status, found.certificate) == ("converged", "statistical")
    assert found.lower <= 0 <= float((found.x - 0.3).square().sum()) <= found.upper + 1e-5
    assert any("random" in note for note in found.notes)
    with pytest.raises(rfp.PayoffError, match=r"is random.*cutting_plane"):
        rfp.minimize(lambda z: simulated(z) + draw.normal(), square)


def test_the_particles_start_from_the_pair_that_is_handed_over():
    cube = rfp.Box([-1, -1, -1], 1)

    def printed(x, y):
        u, v = np.asarray(x) - 0.3, np.asarray(y) - 0.3
        return np.round((np.abs(u) + u * v - v * v).sum(-1), 7)

    found = rfp.solve(printed, cube, cube, **CUT)
    u, v = found.x - 0.3, found.y - 0.3
    assert (
        found.status == "converged" and next(record.beta for record in found.history if record.beta) > 20
    )  # afresh, under 1
    assert float((u.abs() + u * u / 4).sum() + v.square().sum()) <= found.gap
