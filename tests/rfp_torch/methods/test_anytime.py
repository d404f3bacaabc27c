"""Bounds come early, and hold up wherever a budget ends the run."""

import math
import time
import warnings
from types import SimpleNamespace

import pytest
import torch

import rfp_torch as rfp
from rfp_torch.running import driver
from rfp_torch.running.concluding import conclude
from samplers.core import clock
from tests.helpers import seeds_with, stopped
from tests.problems import games, network_games

pytestmark = pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")


@pytest.mark.parametrize("entry", [rfp.solve, rfp.minimax])
def test_finite_bounds_after_a_few_hundred_calls(entry):
    network, calls = games.Network(40), []

    def payoff(x, y):
        calls.append(None)
        return network(x, y)

    def at_first_bounds(record):
        counts.append(len(calls))
        return record.gap < math.inf

    counts = []
    found = entry(
        payoff, games.cube(40), games.cube(40), eps=1e-3, seed=0, callback=at_first_bounds, max_evaluations=10**6
    )
    assert found.history[-1].gap < math.inf and counts[-1] < 600


@pytest.mark.parametrize("seed", seeds_with(1, 20))
@pytest.mark.parametrize("evaluations", [100, 3_000, 200_000])
def test_the_gap_at_a_stop_is_at_least_half_of_what_a_larger_search_finds(evaluations, seed):
    game = rfp.Game(games.Network(16, torch.relu, seed), games.cube(16), games.cube(16))
    found = stopped("iteration_limit", game, eps=1e-6, seed=seed, max_evaluations=evaluations)
    assert games.searched_exploitability(game, found.x_strategy, found.y_strategy, 256, 60) <= 2 * found.gap < math.inf


def test_a_pure_saddle_point_needs_no_supports():
    def payoff(x, y):
        return (
            (1 - (-(x - 0.2).square()).exp()).sum(-1)
            + ((-(y + 0.1).square()).exp() - 1).sum(-1)
            + ((x - 0.2) * (y + 0.1)).sum(-1) / 10
        )

    found = rfp.solve(payoff, games.cube(10), games.cube(10), eps=1e-4, seed=0)
    assert (found.status, found.method) == ("converged", "mixed") and len(found.history) < 8
    assert (found.x - 0.2).abs().max() < 1e-3 and (found.y + 0.1).abs().max() < 1e-3


def test_float32_steers_the_search_but_the_bounds_are_in_float64():
    game, dtypes = network_games.rollout(3), []

    def payoff(x, y):
        dtypes.append(x.dtype)
        return game.payoff(x, y) + (3 * x).sin().sum(-1)

    found = rfp.solve(payoff, game.X, game.Y, eps=1e-2, seed=0)
    assert found.status == "converged" and dtypes.count(torch.float32) > dtypes.count(torch.float64)
    assert any(bound != torch.tensor(bound, dtype=torch.float32).item() for bound in (found.lower, found.upper))


def test_a_heavy_model_behind_a_float32_product_is_not_widened():
    model, words, dtypes = torch.nn.Sequential(torch.nn.Linear(1100, 1000), torch.nn.Tanh()), torch.ones(3, 1100), []

    def payoff(x, y):
        value = model((x * y) @ words).mean()
        dtypes.append(value.dtype)
        return value

    rfp.solve(payoff, rfp.Simplex(3), rfp.Simplex(3), eps=1e-2, max_evaluations=40, seed=0)
    assert dtypes.count(torch.float64) == 1 < dtypes.count(torch.float32)


@pytest.mark.parametrize("method", ["central", "annealed"])
def test_a_deadline_that_passes_as_the_rounds_end_does_not_cost_the_answer(method, monkeypatch):
    """What is left then still reads the graph for a note, or asks the set about the best point."""

    def late(*args):
        monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: time.perf_counter() + 1e4))
        return conclude(*args)

    monkeypatch.setattr(driver, "conclude", late)
    disc = rfp.Sublevel(lambda x: x @ x - 1, games.cube(2))
    with warnings.catch_warnings(action="ignore", category=rfp.ConvergenceWarning):
        solution = rfp.minimize(
            lambda x: x @ x + 0.3 * (2 * x).cos().sum(), disc, method=method, max_rounds=2, max_seconds=1000, seed=0
        )
    assert solution.method == method and solution.history and 0.6 <= solution.value < 0.7
