"""Searches on a budget of evaluations."""

import math
import warnings

import pytest
import torch
from torch.nn import functional as F

import rfp_torch as rfp
from tests.helpers import long
from tests.problems import attacks, games


@pytest.mark.parametrize("budget", [1, 10, 100, 1500])
def test_a_budget_is_kept_and_few_pairs_are_repeated(budget):
    network, seen = games.Network(2, seed=1), []

    def payoff(x, y):
        value = network(x, y)
        seen.append(value)
        return value

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rfp.ConvergenceWarning)
        solution = rfp.solve(payoff, games.cube(2), games.cube(2), eps=1e-2, seed=0, max_evaluations=budget)
    assert len(seen) <= budget and len(seen) - len({value.item() for value in seen}) <= 6
    assert solution.status == ("converged" if budget == 1500 else "iteration_limit")
    if budget >= 100:
        true = games.grid_exploitability(network, solution.x_strategy, solution.y_strategy)
        assert solution.certificate == "empirical" and len(seen) <= solution.evaluations <= budget
        assert true / 2 <= max(solution.gap, 1e-2) < math.inf and (budget == 100 or true < 1e-2)


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
def test_every_method_keeps_the_budget():
    for method in ("annealed", "randomized", "extragradient"):
        found = rfp.solve(games.weighted_errors(6).game, eps=1e-9, method=method, max_evaluations=900, seed=0)
        assert found.evaluations <= 900
        # From about one start in ten, extragradient lands on the answer.
        assert found.status == "iteration_limit" or (method, found.status) == ("extragradient", "converged")


@pytest.fixture(scope="module")
def digits():
    return attacks.digit_network()


@pytest.mark.parametrize(("count", "budget"), [(1, 400), long(8, 400), long(1, None)])
def test_an_attack_is_as_strong_as_auto_pgd(digits, count, budget):
    """On the mean, since either search differs by a few percent from seed to seed."""
    network, images, labels = digits
    ratios = []
    for seed in range(4):
        chosen = slice(seed * count, (seed + 1) * count)
        low, high = (images[chosen] - 0.15).clamp(0, 1), (images[chosen] + 0.15).clamp(0, 1)

        def gain(z, chosen=chosen):
            return F.cross_entropy(network(z), labels[chosen])

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rfp.ConvergenceWarning)
            found = rfp.minimize(lambda z: -gain(z), rfp.Box(low, high), eps=1e-2, seed=seed, max_evaluations=budget)
        theirs = attacks.auto_pgd(gain, low, high, 400, torch.Generator().manual_seed(seed))
        ratios.append(gain(found.x.float()).item() / theirs)
    assert sum(ratios) / len(ratios) >= 0.99
