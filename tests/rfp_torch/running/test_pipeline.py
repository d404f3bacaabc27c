"""The same budgets and the same checks from every entry point. Clocks here are made up, so nothing is timed."""

import math
import time

import numpy as np
import pytest
import torch
from torch import nn

import rfp_torch as rfp
from tests.helpers import same_answer, tensor
from tests.problems import games

pytestmark = pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
SQUARE = games.cube(2)
ENTRY_POINTS = {
    "solve": lambda payoff, **budget: rfp.solve(payoff, SQUARE, SQUARE, **budget),
    "minimax": lambda payoff, **budget: rfp.minimax(payoff, SQUARE, SQUARE, **budget),
    "minimize": lambda payoff, **budget: rfp.minimize(lambda x: payoff(x, x), SQUARE, **budget),
    "value": lambda payoff, **budget: rfp.value(payoff, SQUARE, SQUARE, **budget).solution,
    "gap": lambda payoff, **budget: rfp.gap(payoff, SQUARE, SQUARE, [0.1, 0.2], [0.3, 0.4], **budget),
    "solve_many": lambda payoff, **budget: rfp.solve_many(
        lambda x, _, row: payoff(x, row), SQUARE, None, games.normals(0)(5, 2), **budget
    )[0],
}
each_entry_point = pytest.mark.parametrize("entry", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


class Waves:
    """A payoff that is the clock: a call takes `fixed` seconds, and `per_row` more for each point."""

    def __init__(self, monkeypatch, fixed=0.0, per_row=0.0):
        self.fixed, self.per_row, self.now, self.sizes = fixed, per_row, 0.0, []
        monkeypatch.setattr(time, "perf_counter", lambda: self.now)

    def __call__(self, x, y):
        values = (3 * x + y).sin().sum(-1)
        self.sizes.append(values.numel())
        self.now += self.fixed + self.per_row * values.numel()
        return values


@each_entry_point
@pytest.mark.parametrize("calls", [5, 200])
def test_the_clock_holds(entry, calls, monkeypatch):
    payoff = Waves(monkeypatch, fixed=1.0)
    result = entry(payoff, max_seconds=calls, eps=1e-9, seed=0)
    assert payoff.now <= 1.1 * calls + 1 and (calls < 200 or result.gap < math.inf)


@each_entry_point
@pytest.mark.parametrize("most", [8, 600])
def test_the_evaluations_hold(entry, most, monkeypatch):
    payoff = Waves(monkeypatch)
    result = entry(payoff, max_evaluations=most, eps=1e-9, seed=0)
    assert sum(payoff.sizes) <= most and (most < 600 or result.gap < math.inf)


@each_entry_point
def test_one_round_gives_bounds(entry, monkeypatch):
    assert entry(Waves(monkeypatch), max_rounds=1, seed=0).gap < math.inf


def test_a_fixed_cost_changes_neither_the_batches_nor_the_answer(monkeypatch):
    answers = []
    for fixed in (0.0, 0.003, 1.0):
        payoff = Waves(monkeypatch, fixed, per_row=1e-6)
        answers.append(rfp.solve(payoff, games.cube(5), games.cube(5), max_rounds=2, seed=0))
        assert max(payoff.sizes) > 256 and answers[-1].notes == answers[0].notes
        same_answer(answers[-1], answers[0])


def test_costly_rows_size_the_search_and_say_so(monkeypatch):
    payoff = Waves(monkeypatch, per_row=0.02)
    solution = rfp.solve(payoff, SQUARE, SQUARE, eps=1e-2, seed=0)
    assert any("sized by the clock" in note for note in solution.notes) and sum(payoff.sizes) < 6000


def test_a_long_rollout_gets_bounds_in_time(monkeypatch):
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks) / 100)  # each look at the clock takes 10 ms

    def rollout(x):
        state = x[..., 0]
        for _ in range(365):
            state = state + 0.01 * torch.tanh(x[..., 1] - state)
        return state

    solution = rfp.minimize(rollout, SQUARE, max_seconds=5, seed=0)
    assert solution.seconds < 5.5 and -math.inf < solution.lower <= solution.upper < 0


def test_the_gap_of_a_modules_own_weights():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))
    weights = nn.utils.parameters_to_vector(model.parameters()).detach()
    bounds = rfp.gap(lambda m, y: m(y).sum(), rfp.Parameters(model, 1.0), SQUARE, weights, [0, 0], seed=0)
    on_grid = model(torch.cartesian_prod(*[torch.linspace(-1, 1, 101)] * 2)).detach()
    # Moving the last bias alone gains the whole radius.
    assert bounds.lower <= on_grid[5100] - 1 and bounds.upper == pytest.approx(float(on_grid.max()), abs=1e-3)


def test_a_gap_that_is_cut_short_says_so():
    bounds = rfp.gap(lambda x, y: (3 * x + y).sin().sum(-1), SQUARE, SQUARE, [0, 0], [0, 0], max_rounds=1, seed=0)
    assert bounds.certificate == "empirical" and "before the bounds were final" in bounds.notes[-1]


def test_each_attack_of_a_batch_is_audited_as_if_alone():
    network, rows = games.Network(2), games.normals(0)(6, 2).tanh()
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 201, dtype=torch.float64)] * 2)
    options = {
        "payoff": lambda x, _, row: network(x, row),
        "X": SQUARE,
        "Y": None,
        "data": rows,
        "eps": 1e-3,
        "seed": 0,
    }
    for row, solution in zip(rows, rfp.solve_many(**options)):
        assert solution.status == "converged" and solution.value <= network(grid, row.expand_as(grid)).min() + 1e-3
    for solution in rfp.solve_many(**options, max_rounds=1):
        assert solution.status == "iteration_limit" and solution.gap > 1e-3


def test_a_batch_of_maximisers_gets_its_own_signs():
    shifts = tensor([0.0, 0.5, 1.0, 1.5])
    for shift, solution in zip(
        shifts, rfp.solve_many(lambda x, y, s: s + (4 * y).sin().sum(), rfp.Simplex(1), SQUARE, shifts)
    ):
        assert [solution.lower, solution.value, solution.upper] == pytest.approx([float(shift) + 2] * 3, abs=1e-4)


def test_a_batch_whose_first_set_is_one_point():
    def box(radius):
        return rfp.Box([-radius] * 2, [radius] * 2)

    solutions = rfp.solve_many(lambda x, y, _: (3 * x).sin().sum(), box, None, tensor([0.0, 1, 2, 3]), seed=0)
    assert [solution.value for solution in solutions] == pytest.approx([0, -2, -2, -2], abs=1e-4)


def test_ctrl_c_ends_all_the_games_of_a_batch():
    calls = []

    def payoff(x, y, row):
        calls.append(None)
        if len(calls) == 150:
            raise KeyboardInterrupt
        return (3 * x + y + row).sin().sum(-1)

    solutions = rfp.solve_many(payoff, SQUARE, SQUARE, tensor([0.0, 1, 2]), seed=0)
    assert {solution.status for solution in solutions} == {"interrupted"}


@pytest.mark.parametrize("most", [60, 200, 5000])
def test_the_gap_of_a_convex_black_box_on_a_budget(most):
    def payoff(x, y):
        return float(np.sum((np.asarray(x) - 0.3) ** 2) + np.dot(x, y) - np.dot(y, y))

    assert 0.03 < rfp.gap(payoff, SQUARE, SQUARE, [0, 0], [0, 0], seed=0, max_evaluations=most).gap < math.inf


def test_a_deadline_of_few_calls_is_not_spent_on_probes(monkeypatch):
    payoff = Waves(monkeypatch, fixed=1.0)
    solution = rfp.minimize(lambda x: payoff(x, 1.0), SQUARE, max_seconds=80, seed=0)
    assert solution.value == pytest.approx(-2, abs=1e-3)
