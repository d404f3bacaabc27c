"""`minimax`, budgets of evaluations, and modules as people have them."""

import copy
import json
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp
from benchmarks import costly, games
from tests.helpers import LINE, PAIR, G, bilinear, brackets, long, stopped

GRID = torch.linspace(-1, 1, 2001, dtype=torch.float64)
DESIGNS = [
    lambda x, y: 5 * x * y - 2 * y**2 - 2 * x**2 * y - x,
    lambda x, y: -((x - y) ** 2),
    lambda x, y: (x - y) ** 2,
    lambda x, y: (5 * x + 3 * y).sin() + x * y + (x - 0.4) ** 2,
]


@pytest.mark.parametrize("options", [{}, {"verify": True}, {"max_evaluations": 3000}], ids=str)
@pytest.mark.parametrize("payoff", DESIGNS)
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


@pytest.mark.parametrize("number", [4, long(9), 10])
def test_worst_cases_that_are_many_or_move(number):
    (payoff, reply, best), cube = costly.miyagi(5)[number - 1], rfp.Box(-3, [3] * 5)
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
        assert solution.certificate == "empirical" and solution.gap < 1 and len(seen) <= solution.evaluations <= budget
        assert budget == 100 or true < 1e-2


def test_every_method_keeps_the_budget():
    for method in ("annealed", "randomized", "extragradient"):
        game = games.weighted_errors(6).game
        assert stopped("iteration_limit", game, eps=1e-9, method=method, max_evaluations=900).evaluations <= 900


@pytest.fixture(scope="module")
def digits():
    return costly.digit_network()


@pytest.mark.parametrize(("count", "budget"), [(1, 400), (8, 400), pytest.param(1, None, marks=pytest.mark.long)])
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
        theirs = costly.auto_pgd(gain, low, high, 400, torch.Generator().manual_seed(seed))
        ratios.append(gain(found.x.float()).item() / theirs)
    assert sum(ratios) / len(ratios) >= 0.99


class Normalised(nn.Module):
    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.hidden, self.coupling = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4)), nn.Linear(2, 2)

    def forward(self, x, y):
        return self.hidden(x.reshape(-1, 2)).abs().sum(-1) + (self.coupling(x) * y).sum(-1)


FORMS = {
    "compiled": lambda module, pair: torch.compile(module, backend="eager"),
    "scripted": lambda module, pair: torch.jit.script(module),
    "traced": torch.jit.trace,
    "exported": lambda module, pair: torch.export.export(module, pair).module(),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("form", FORMS)
def test_any_module_is_solved_as_the_plain_one(form):
    module, square = Normalised().eval(), games.cube(2)
    plain, before = rfp.solve(module, square, square, eps=1e-9), copy.deepcopy(module.state_dict())
    made = FORMS[form](module, (torch.zeros(2), torch.zeros(2)))
    for payoff, method, eps in (
        (made, "auto", 1e-8),
        (lambda x, y: made(x, y), "annealed", 1e-3),
        (lambda x, y: made(x, y), "auto", 1e-8),
    ):
        solution = rfp.solve(payoff, square, square, eps=eps, method=method, seed=0)
        assert solution.gap <= eps and solution.lower <= plain.upper and plain.lower <= solution.upper
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_payoff_that_writes_to_a_module_leaves_it_as_it_was(in_place):
    layer = nn.Linear(1, 1, bias=False)
    before = copy.deepcopy(layer.state_dict())

    def payoff(z):
        if in_place:
            layer.load_state_dict({"weight": z[None]})
        else:
            nn.utils.vector_to_parameters(z, layer.parameters())
        return (layer(torch.ones(1)) - 0.3).square().sum()

    solution = rfp.minimize(payoff, LINE, eps=1e-3, seed=0)
    assert solution.value < 1e-3 and "Parameters" in solution.notes[0]
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_a_heavy_model_stays_in_float32_unless_eps_needs_more():
    model, kinds = nn.Sequential(nn.Linear(2, 1100), nn.Tanh(), nn.Linear(1100, 1000)), set()
    model[2].register_forward_hook(lambda layer, given, result: kinds.add(result.dtype))
    for eps, kind in ((1e-2, torch.float32), (1e-6, torch.float64)):
        kinds.clear()
        stopped("iteration_limit", lambda x, y: model(x - y).norm(), PAIR, PAIR, eps=eps, max_evaluations=25)
        assert kinds == {kind}
