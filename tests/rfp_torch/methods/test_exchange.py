"""One design against its worst case."""

import json

import pytest
import torch

import rfp_torch as rfp
from tests.helpers import LINE, G, bilinear, brackets, long, with_long
from tests.problems import attacks

GRID = torch.linspace(-1, 1, 2001, dtype=torch.float64)
DESIGNS = [
    lambda x, y: 5 * x * y - 2 * y**2 - 2 * x**2 * y - x,
    lambda x, y: -((x - y) ** 2),
    lambda x, y: (x - y) ** 2,
    lambda x, y: (5 * x + 3 * y).sin() + x * y + (x - 0.4) ** 2,
]


@pytest.mark.parametrize("options", [{}, {"verify": True}, {"max_evaluations": 3000}], ids=str)
@pytest.mark.parametrize("payoff", with_long(DESIGNS, DESIGNS[1], DESIGNS[3]))
def test_one_design_agrees_with_a_grid(payoff, options):
    solution = rfp.minimax(payoff, LINE, LINE, eps=2e-3, seed=0, **options)
    best, worst = float(payoff(GRID[:, None], GRID).amax(1).min()), float(payoff(solution.x, GRID).max())
    assert solution.status == "converged" and solution.verified == ("verify" in options)
    assert solution.lower <= best + 1e-5 and worst <= solution.upper + 1e-4 and worst <= best + 2e-3
    assert (payoff(solution.x, solution.y_strategy.points) >= worst - 3e-3).all()


def test_one_design_without_gradients_and_from_the_command_line(cli, write):
    solution = rfp.minimax(lambda x, y: DESIGNS[0](x.numpy(), y.numpy()), LINE, LINE, eps=1e-3, seed=0)
    assert solution.status == "converged" and abs(solution.upper + 0.0944) < 1e-3
    path = write(
        "import rfp_torch as r\ngame = r.Game(lambda x, y: (x - y) ** 2, r.Box([-1], 1), r.Box([-1], 1))", "g.py"
    )
    code, out, _ = cli("solve", path, "--pure", "--verify", "--json", "--seed", 0)
    assert code == 0 and json.loads(out)["verified"] and abs(json.loads(out)["x"][0]) < 1e-4


def test_a_convex_concave_design_is_a_saddle_point():
    brackets(rfp.minimax(bilinear(G), eps=1e-9), 1 / 7, 1e-9)


@pytest.mark.parametrize("number", [long(4), long(9), 10])
def test_worst_cases_that_are_many_or_move(number):
    (payoff, reply, best), cube = attacks.miyagi(5)[number - 1], rfp.Box(-3, [3] * 5)
    solution = rfp.minimax(payoff, cube, cube, eps=1e-5, seed=0)
    brackets(solution, float(payoff(best, reply(best))), 1e-5)
    assert payoff(solution.x, reply(solution.x)) <= solution.upper + 1e-6


def test_a_mixture_says_what_it_is_and_can_be_drawn_from():
    solution = rfp.solve(DESIGNS[1], LINE, LINE, seed=0)
    assert "minimax" in solution.notes[-1] and max(map(len, solution.notes)) < 160 and not hasattr(solution, "x")
    with pytest.raises(ValueError, match="mixed strategy"):
        _ = solution.x
    draws = [solution.x_strategy.sample((5, 2), generator=torch.Generator().manual_seed(1)) for _ in range(2)]
    assert draws[0].shape == (5, 2, 1) and torch.equal(*draws) and len(solution.x_strategy.weights) == 2
