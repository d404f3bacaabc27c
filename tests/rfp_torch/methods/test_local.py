"""Models as players."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp
from tests.problems import games
from tests.problems.network_games import grouped_network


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


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    ("bound", "can_be_met", "budget"),
    [(0.3, True, {"max_rounds": 3}), (-0.5, False, {"max_rounds": 1}), (-0.5, False, {"max_evaluations": 60})],
)
def test_a_constraint_is_met_or_named_first(bound, can_be_met, budget):
    model, losses = grouped_network()
    space = rfp.Parameters(model)

    def lagrangian(model, prices):
        each = losses(model)
        return each[2:].mean() + prices[0] * (each[0] - 100) + prices[1] * (each[1] - bound)

    solution = rfp.solve(lagrangian, space, rfp.Orthant(2), seed=0, **budget)
    excess, first_line = losses(space.load(solution.x))[1].item() - bound, str(solution).splitlines()[0]
    if can_be_met:
        assert excess < 1e-6 and "breaks" not in str(solution)
    else:
        assert first_line.startswith("x breaks a constraint: that of y[1] by")
        assert float(first_line.split()[-1]) == pytest.approx(excess, rel=1e-2)


@pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")
def test_a_far_optimum_is_no_broken_constraint():
    def payoff(x, y):
        return (3 * x).sin().sum() - (y - 50 - x).square().sum()

    found = rfp.minimax(payoff, rfp.Box([-1], [1]), rfp.Reals(1), max_rounds=2, max_evaluations=3000, seed=0)
    assert "breaks" not in str(found)
