"""`proved` without `verified` follows from tests of convexity that have all finished."""

import pytest
import torch

import rfp_torch as rfp
from rfp_torch.responses.convexity import ByChords, ByPlanes, ConvexityTest, InBatches
from rfp_torch.responses.violations import NotConvexConcave
from samplers.core.clock import OutOfTime
from tests.helpers import context_of, seeds_with, tensor
from tests.problems import games

pytestmark = pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
TESTS = pytest.mark.parametrize("test", [InBatches(), ByPlanes(), ByChords()], ids=lambda test: type(test).__name__)


def cost_of(function):
    context = context_of(rfp.Game(lambda x, _: function(x), games.cube(2), rfp.Box([0], [0])))
    return context.players[0].cost(tensor([0.0]))


@TESTS
def test_a_true_bound_stands_and_a_false_one_falls(test):
    bowl = cost_of(lambda z: z.square().sum(-1))
    test.screen(bowl)
    assert test.challenge(bowl, tensor([0.0, 0.0]), -1e-9)
    assert not test.challenge(bowl, tensor([0.9, 0.9]), 1.6)


@TESTS
def test_a_concave_cost_fails_the_screen(test):
    with pytest.raises(NotConvexConcave):
        test.screen(cost_of(lambda z: -z.square().sum(-1)))


def with_saturated_units(size, units, seed):
    """Least squares plus tanh units that are flat near its minimum, and the least cost from the units' own corners."""
    draw = games.normals(seed)
    A, W = draw(2 * size, size) / (2 * size) ** 0.5, 2 * draw(units, size) / size**0.5
    shifts, heights = 3 * draw(units), 2 * draw(units)

    def cost(z):
        return (z @ A.T).square().sum(-1) / 2 + (z @ W.T + shifts).tanh() @ heights

    points = torch.cat([W.sign(), -W.sign()])
    for _ in range(400):
        points = (points - 0.05 * torch.func.grad(lambda z: cost(z).sum())(points)).clamp(-1, 1)
    return cost, float(cost(points).min())


@pytest.mark.parametrize("seed", seeds_with(4, 40))
def test_a_local_minimum_is_not_called_proved(seed):
    cost, least = with_saturated_units(60, 8, seed)
    solution = rfp.minimize(cost, games.cube(60), seed=seed, max_rounds=30)
    assert solution.certificate == "empirical" or solution.lower <= least + 1e-6


def black_box(z):
    return (z - 0.3).square().sum(-1) + 0 * float(z.detach().sum())


def test_the_printed_line_says_that_convexity_was_only_tested():
    solution = rfp.minimize(black_box, games.cube(3), seed=0)
    assert (solution.certificate, solution.verified) == ("proved", False)
    assert "convex-concave, which was only tested" in str(solution)


@pytest.fixture
def tests_never_finish(monkeypatch):
    def out_of_time(*_):
        raise OutOfTime

    monkeypatch.setattr(ConvexityTest, "_search", out_of_time)


@pytest.mark.parametrize("options", [{}, {"threshold": -1.0}, {"max_rounds": 1}, {"method": "annealed"}])
def test_a_test_that_is_cut_short_leaves_no_proof(options, tests_never_finish):
    solution = rfp.minimize(black_box, games.cube(3), seed=0, **options)
    assert solution.certificate == "empirical"
    assert solution.status not in ("converged", "decided")


def test_the_gap_of_a_pair_needs_the_tests_too(tests_never_finish):
    bounds = rfp.gap(lambda x, y: black_box(x) - black_box(y), games.cube(2), games.cube(2), [0.0] * 2, [0.0] * 2)
    assert bounds.certificate == "empirical"


def test_a_checkpoint_claims_no_proof_before_the_tests(tmp_path):
    labels = []
    solution = rfp.minimize(
        black_box,
        games.cube(3),
        method="annealed",
        seed=0,
        max_rounds=2,
        checkpoint=tmp_path / "run",
        callback=lambda _: labels.append(rfp.load(tmp_path / "run").certificate),
    )
    assert labels[0] == "empirical"
    assert solution.certificate == "proved"


@pytest.mark.parametrize("budget", [{"max_evaluations": 300}, {"max_evaluations": 600}, {"max_rounds": 2}])
def test_a_run_that_stops_short_keeps_enough_for_its_tests(budget):
    solution = rfp.minimize(
        lambda z: (z - 0.3).cumsum(-1).norm(3) + black_box(z), games.cube(8), eps=1e-11, seed=0, **budget
    )
    assert (solution.status, solution.certificate) == ("iteration_limit", "proved")
    assert solution.lower <= 0


@pytest.mark.parametrize("seed", seeds_with(3, 20))
def test_a_budget_that_is_left_goes_to_the_search(seed):
    """About one corner in twenty lies in the deeper basin, whose floor is below −4.5."""

    def cost(z):
        return 0.1 * z.square().sum(-1) - 5 * (12 * (z.sum(-1) / 20**0.5 - 1.6)).sigmoid() + 0 * z.sum().item()

    solution = rfp.minimize(cost, games.cube(20), seed=seed, max_evaluations=2000)
    assert solution.certificate == "empirical" or solution.lower < -4.5


def test_a_payoff_that_takes_one_point_at_a_time_gets_a_small_search():
    solution = rfp.minimize(lambda z: black_box(z.reshape(4)), games.cube(4), seed=0)
    assert (solution.status, solution.certificate) == ("converged", "proved")
    assert solution.evaluations < 2500
