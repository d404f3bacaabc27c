"""Every example runs, and its answer is right."""

import importlib.util
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import rfp_torch as rfp
from examples import (
    batch_attack,
    blotto,
    cvar_training,
    digits_defence,
    fair_regression,
    fairness_constraint,
    gan,
    posterior_decision,
    project_allocation,
    robust_controller,
    robust_portfolio,
    security_game,
    self_play,
    sensor_cover,
    simulator_game,
    training_loop,
    verified_surrogate,
)

from .helpers import ROOT, brackets


def test_the_demo_agrees_with_an_lp(capsys):
    with torch.random.fork_rng():
        solution = fair_regression.main()
    features, targets, shares = (part.numpy() for part in fair_regression.patients())
    features = np.c_[features, np.ones(len(features))]
    (count, size), groups = features.shape, shares.shape[1]
    # The variables are the layer, each patient's absolute error, and the worst group's mean.
    errors, none = -np.eye(count), np.zeros((count, 1))
    rows = np.block(
        [
            [features, errors, none],
            [-features, errors, none],
            [np.zeros((groups, size)), shares.T, -np.ones((groups, 1))],
        ]
    )
    bounds = [(None, None)] * size + [(0, None)] * (count + 1)
    best = linprog(np.eye(len(bounds))[-1], rows, np.r_[targets, -targets, np.zeros(groups)], bounds=bounds).fun
    assert solution.lower - 1e-8 <= best <= solution.upper + 1e-8 and solution.gap <= 1e-6
    assert "verified gap" in capsys.readouterr().out


def test_the_robust_portfolio_brackets_the_published_value(data):
    solution = robust_portfolio.main([str(data / "finance" / "ff_data.csv")])
    assert solution.lower - 5e-9 <= 0.07611197 <= solution.upper + 5e-9 and solution.gap <= 1e-6


def test_the_robust_portfolio_of_one_risky_asset_and_cash(write):
    path = write("month;stock;cash\n2020-01;3,5;0,5\n2020-02;1,5;0,5\n2020-03;2,5;0,5\n")
    # The stock earns 2 more and has variance 1.2 at worst, so its weight is 2 / 2.4.
    brackets(robust_portfolio.main([str(path)]), 0.3 + 2**2 / 4.8, 1e-6)


@pytest.fixture
def picture(tmp_path):
    with torch.random.fork_rng():
        yield tmp_path / "picture.png"
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_the_digit_defence(picture):
    solution, kept = digits_defence.main(picture)
    undefended, single, mixture = kept.values()
    assert (solution.status, solution.method) == ("converged", "mixed") and mixture > max(undefended, single)


def test_the_decision_under_a_posterior(picture):
    solution, worst = posterior_decision.main(picture)
    assert solution.status == "converged" and worst["robust"] < worst["trusting the posterior"]


def test_the_training_loop(picture):
    values = training_loop.main(picture)
    assert abs(values[-1]) < 0.01 * abs(values[0])


def test_blotto():
    table, result = blotto.main()
    assert (result.row_strategy.numpy() @ table).min() == pytest.approx(4 / 9)
    assert (table @ result.column_strategy.numpy()).max() == pytest.approx(4 / 9)


def test_the_project_allocation():
    lottery = project_allocation.main()
    assert lottery.margin < 1e-9 and lottery.chances["student 1"] == lottery.chances["student 2"]


def test_the_sensor_cover():
    result = sensor_cover.main()
    assert len(set().union(*(sensor_cover.SEES[at] for at in result.cover))) == sensor_cover.ROOMS
    assert result.lower_bound == pytest.approx(sensor_cover.cost(range(sensor_cover.ROOMS)) / 3, abs=1e-4)


def test_cvar_training_a_fairness_constraint_and_a_batch_of_attacks():
    with torch.random.fork_rng():
        tails, (solution, disparity), (clean, robust) = (
            cvar_training.main(),
            fairness_constraint.main(),
            batch_attack.main(16),
        )
    assert tails["CVaR"] < 0.9 * tails["mean"] and robust < clean - 0.2
    assert solution.verified and solution.status == "converged" and 0.0999 < disparity <= 0.1


@pytest.fixture
def pretrained():
    """Runs an example that fetches a model, in a process of its own, since those libraries warn and change settings."""

    def run(package, code):
        if not importlib.util.find_spec(package):
            pytest.skip("the [models] extra is not installed")
        done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
        if re.search("couldn't connect|ConnectError|ConnectionError|LocalEntryNotFound", done.stderr):
            pytest.skip("the model hub cannot be reached")
        assert done.returncode == 0, done.stderr

    return run


@pytest.mark.long
def test_the_sentiment_game(pretrained):
    pretrained("transformers", "from examples.sentiment_game import main; assert main().status == 'converged'")


@pytest.mark.long
def test_the_last_layer(pretrained):
    pretrained("transformers", "from examples.last_layer import main; assert main()[0].verified")


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
def test_the_gan_finds_the_data(picture):
    _, fake = gan.main(picture, 4000)
    assert (fake.mean(0) - torch.tensor([0, 2])).norm() < 1  # the untrained generator's mean is 2 away


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
def test_the_controller_comes_near_the_riccati_value(picture):
    period, price = robust_controller.PERIOD, robust_controller.PRICE
    A, B, P = np.array([[1, period], [0, 1]]), np.array([[0, 0], [period, period]]), np.zeros((2, 2))
    for _ in range(robust_controller.STEPS):
        P = np.eye(2) + A.T @ P @ (A - B @ np.linalg.solve(np.diag([1, -price]) + B.T @ P @ B, B.T @ P @ A))
    solution = robust_controller.main(picture, 1200)
    assert solution.upper == pytest.approx(np.trace(P) / robust_controller.STEPS, rel=0.35)


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
def test_self_play_lowers_the_exploitability(picture):
    before, after = self_play.main(picture, 4000)
    assert after < before / 2


def test_the_simulator_game():
    solution = rfp.solve(simulator_game.cost, *simulator_game.sets(), method="cutting_plane", eps=1e-2, seed=0)
    assert (solution.status, solution.certificate) == ("converged", "proved") and solution.evaluations < 1000


def test_the_surrogates_equilibrium_is_verified_and_near_the_games():
    with torch.random.fork_rng():
        solution, true = verified_surrogate.main()
    assert solution.verified and solution.gap <= 1e-2 and true.verified and true.gap < 0.2


def test_a_security_games_payoffs_are_recovered(tmp_path):
    with torch.random.fork_rng():
        assert security_game.main(tmp_path / "worth.png", steps=30) < 0.5
    assert (tmp_path / "worth.png").stat().st_size
