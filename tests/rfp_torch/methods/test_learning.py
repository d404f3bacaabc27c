"""Networks as players, on games whose equilibria are known in closed form."""

import copy
import math
import time

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

import rfp_torch as rfp
from rfp_torch.results.strategy import mean_point

pytestmark = pytest.mark.filterwarnings("ignore::rfp_torch.ConvergenceWarning")


class Point(nn.Module):
    """A player whose weights are its move."""

    def __init__(self, *move):
        super().__init__()
        self.move = nn.Parameter(torch.tensor(move))

    def forward(self):
        return self.move


def quadratic(x, y, noise=0.0):
    """Its saddle point is x = y = 1/2, and the gap of a pair is 2 (x − 1/2)² + 2 (y − 1/2)² for noise of mean 0."""
    a, b = x().sum(), y().sum()
    return (a - 1 + noise) ** 2 + 2 * a * b - b**2


def noisy(x, y):
    return quadratic(x, y, 0.1 * torch.randn(()))


def true_gap(solution):
    """Mixing costs each player its variance."""
    gap = 0.0
    for strategy in (solution.x_strategy, solution.y_strategy):
        moves = strategy.points[:, 0]
        mean = strategy.weights @ moves
        gap += float(2 * (mean - 0.5) ** 2 + strategy.weights @ (moves - mean) ** 2)
    return gap


def hide_and_seek(x, y):
    """The seeker x and the hider y each pick a point of [−1, 1]. Any pair of single picks has a gap near 1."""
    return -torch.exp(-4 * ((4 * x()).tanh() - (4 * y()).tanh()).square()).sum()


@pytest.fixture(autouse=True)
def own_random_state():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def test_a_random_game_is_solved_and_the_modules_are_untouched():
    x, y, state = Point(0.0), Point(0.0), torch.get_rng_state()
    solution = rfp.solve(noisy, x, y, eps=1e-5, max_evaluations=4000, seed=0)
    assert true_gap(solution) < 0.02 and solution.evaluations <= 4000
    assert (solution.method, solution.certificate) == ("population", "empirical")
    assert x.move == y.move == 0 and x.move.grad is None and torch.equal(state, torch.get_rng_state())
    modules = solution.x_strategy.modules
    assert [float(each.move.detach()) for each in modules] == solution.x_strategy.points[:, 0].tolist()
    assert any("random" in note for note in solution.notes)


def test_a_seed_repeats_a_run():
    first, second = (rfp.solve(noisy, Point(0.0), Point(0.0), max_evaluations=500, seed=3) for _ in "ab")
    assert torch.equal(first.x_strategy.points, second.x_strategy.points) and first.gap == second.gap


def test_a_game_with_no_pure_equilibrium_gets_a_mixture_and_minimax_one_model():
    solution = rfp.solve(hide_and_seek, Point(0.025), Point(-0.05), eps=0.03, seed=0)
    grid, (x, y) = torch.linspace(-1, 1, 201).double(), (solution.x_strategy, solution.y_strategy)
    caught = [each.weights @ torch.exp(-4 * ((4 * each.points).tanh() - grid).square()) for each in (x, y)]
    assert caught[1].max() - caught[0].min() < 0.5 and len(x.modules) == len(x.weights) > 1
    assert isinstance(rfp.minimax(hide_and_seek, Point(0.1), Point(-0.2), max_evaluations=500, seed=0).x, Point)


def test_the_result_is_no_worse_than_a_start_at_the_equilibrium():
    solution = rfp.solve(quadratic, Point(0.5), Point(0.5), eps=1e-12, max_evaluations=1000, seed=0)
    assert true_gap(solution) < 1e-6 and solution.standard_error == 0


@pytest.mark.parametrize("evaluations", [100, 200])
def test_replies_that_were_barely_trained_cannot_end_a_run(evaluations):
    solution = rfp.solve(quadratic, Point(0.0), Point(0.0), eps=0.1, max_evaluations=evaluations, seed=0)
    assert solution.status == "iteration_limit" and any("barely trained" in note for note in solution.notes)


def test_one_module_twice_is_two_players():
    module = Point(0.0)
    solution = rfp.solve(lambda x, y: (x() - 0.3) ** 2 - (y() + 0.3) ** 2, module, module, eps=1e-3, seed=0)
    x, y = (float(each.weights @ each.points[:, 0]) for each in (solution.x_strategy, solution.y_strategy))
    assert solution.status == "converged" and (x, y) == pytest.approx((0.3, -0.3), abs=0.05)


def test_the_gap_of_a_random_payoff_is_within_its_standard_errors_and_its_replies_are_returned():
    bounds = rfp.gap(noisy, Point(1.0), Point(0.25), max_evaluations=3000, seed=0)
    assert bounds.standard_error > 0 and bounds.gap == pytest.approx(0.625, abs=0.02 + 5 * bounds.standard_error)
    replies = float(bounds.x_reply.move.detach()), float(bounds.y_reply.move.detach())
    assert replies == pytest.approx((0.75, 1.0), abs=0.1)


def test_a_mixture_of_modules_is_measured():
    mixture = rfp.Strategy([Point(0.0), Point(1.0)], [0.5, 0.5])
    bounds = rfp.gap(quadratic, Point(0.0), Point(0.0), mixture, Point(0.5), max_evaluations=2000, seed=0)
    assert bounds.gap == pytest.approx(0.25, abs=1e-3)


def test_a_perfect_generator_is_not_blamed_for_an_overfitted_reply():
    critic = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))

    def payoff(G, D):
        real, fake = torch.randn(64, 1), torch.randn(64, 1) + G()
        return F.logsigmoid(D(real)).mean() + F.logsigmoid(-D(fake)).mean()

    bounds = rfp.gap(payoff, Point(0.0), critic, max_evaluations=1000, seed=0)
    assert bounds.upper == pytest.approx(-2 * math.log(2), abs=0.03)


def rows(kind):
    """Two groups with means 0 and 1. The best constant for the worse of them is 1/2."""
    groups = torch.arange(240) % 2
    data = TensorDataset(groups + 0.05 * torch.randn(240), groups)
    if kind == "loader":
        return DataLoader(data, 48, shuffle=True)
    return [dict(zip("tg", batch)) if kind == "dicts" else tuple(batch) for batch in DataLoader(data, 24)]


def worst_group(model, weights, batch):
    targets, groups = batch.values() if isinstance(batch, dict) else batch
    shares = F.one_hot(groups, 2).float()
    return weights @ ((model() - targets).square() @ shares / shares.sum(0).clamp_min(1))


@pytest.mark.parametrize("kind", ["loader", "tuples", "dicts"])
def test_against_group_weights_solve_gives_one_model(kind):
    solution = rfp.solve(worst_group, Point(0.0), rfp.Simplex(2), batches=rows(kind), max_evaluations=2000, seed=0)
    assert float(solution.x.move.detach()) == pytest.approx(0.5, abs=0.1) and solution.y.shape == (2,)


def test_the_bounds_are_measured_on_the_held_out_batches():
    train, test = [torch.zeros(1)] * 3, [torch.ones(1) * 0.2] * 3
    solution = rfp.minimize(
        lambda f, t: (f() - t) ** 2 + 50 * t, Point(0.0), batches=train, held_out=test, max_rounds=1
    )
    assert solution.value == pytest.approx(10.04, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batches": []}, "empty"),
        ({"batches": torch.ones(3)}, "iterable of batches"),
        ({"held_out": [1]}, "needs `batches`"),
        ({"batches": [1, 2], "verify": True}, "Leave out `verify`"),
        ({"batches": [1, 2], "method": "annealed"}, "any other method"),
    ],
)
def test_bad_batches_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rfp.solve(quadratic, Point(0.0), Point(0.0), **options)


def test_a_loader_that_runs_dry_keeps_the_best_profile():
    once = (0.1 * torch.randn(()) for _ in range(700))
    solution = rfp.solve(quadratic, Point(0.0), Point(0.0), batches=once, seed=0)
    assert any("ran dry" in note for note in solution.notes) and math.isfinite(solution.gap)


def test_a_loss_that_turns_nan_is_stepped_back_from():
    def payoff(x, y):
        return noisy(x, y) + 0 * (0.3 - x()).sqrt().sum()

    solution = rfp.solve(payoff, Point(0.0), Point(0.0), max_evaluations=2000, seed=0)
    assert math.isfinite(solution.gap) and true_gap(solution) < 1 and solution.x_strategy.points.isfinite().all()


@pytest.mark.parametrize("autocast", [False, True])
def test_layers_in_training_mode_keep_their_statistics_with_the_result(autocast):
    model = nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 8), nn.Dropout(0.05), nn.Linear(8, 1))
    before = copy.deepcopy(model.state_dict())

    def loss(model):
        inputs = 5 + torch.randn(128, 1)
        with torch.autocast("cpu", enabled=autocast):
            return (model(inputs).float() - (inputs - 5)).square().mean()

    trained = rfp.minimize(loss, model, max_evaluations=1000, seed=0).x.eval()
    assert loss(trained) < 0.05 and float(trained[0].running_mean) == pytest.approx(5, abs=0.2)
    assert model.training and all(torch.equal(before[name], part) for name, part in model.state_dict().items())


def linear(*weights, bias=None):
    layer = nn.Linear(len(weights), 1, bias is not None)
    layer.load_state_dict(
        {"weight": torch.tensor([weights])} | ({} if bias is None else {"bias": torch.tensor([bias])})
    )
    return layer


def test_a_gradient_penalty():
    def payoff(G, D):
        between = torch.ones(2, 1, requires_grad=True)
        (slope,) = torch.autograd.grad(D(between).sum(), between, create_graph=True)
        return (D(torch.ones(1)) - D(G())).sum() - slope.square().mean()

    assert rfp.gap(payoff, Point(0.0), linear(0.0), max_evaluations=1000, seed=0).upper == pytest.approx(0.25, abs=0.01)


def test_a_spectral_norm_holds_its_critic_to_norm_one():
    critic = nn.utils.parametrizations.spectral_norm(linear(0.0, 1.0)).eval()
    bounds = rfp.gap(lambda G, D: D(G()).sum(), Point(3.0, 4.0), critic, max_evaluations=1500, seed=0)
    assert bounds.upper == pytest.approx(5, abs=0.05)


def test_a_reply_that_saturates_a_logarithm_does_not_end_the_audit():
    critic = nn.Sequential(linear(-1.0, bias=0.0), nn.Sigmoid())

    def payoff(G, D):
        return (D(torch.tensor([2.0])).log() + (1 - D(G())).log()).sum()

    assert -0.02 < rfp.gap(payoff, Point(0.0), critic, max_evaluations=1500, seed=0).upper <= 0


def test_a_payoff_that_cannot_be_mapped():
    def payoff(x, y):
        return noisy(x, y) if x().item() < 100 else x().sum()

    assert true_gap(rfp.solve(payoff, Point(0.0), Point(0.0), max_evaluations=3000, seed=0)) < 0.05


def test_a_network_faces_a_perturbation():
    def payoff(model, shift):
        return (model() - 0.4 + 0.05 * torch.randn(())).square().sum() + (model() * shift - shift**2).sum()

    solution = rfp.minimax(payoff, Point(0.0), rfp.Box([-1], [1]), max_evaluations=3000, seed=0)
    assert float(solution.x.move.detach()) == pytest.approx(0.32, abs=0.06)  # min (x − 0.4)² + x² / 4


def test_a_deep_model_that_meets_its_constraint_converges():
    model, inputs = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)), torch.zeros(1, 1)

    def lagrangian(model, price):
        return (model(inputs) - 2).square().sum() + price @ (model(inputs)[0] - 1)

    solution = rfp.solve(lagrangian, model, rfp.Orthant(1), eps=1e-3, seed=0)
    assert solution.status == "converged" and float(solution.x(inputs).detach()) == pytest.approx(1, abs=0.01)


def test_a_users_own_learner_needs_no_gradient():
    def respond(player, strategies):
        other = strategies[1 - player]
        mean = sum(float(weight * each.move.detach()) for weight, each in zip(other.weights, other.modules))
        return Point(mean if player else 1 - mean)

    method = rfp.Population(respond=respond)
    solution = rfp.solve(lambda x, y: quadratic(x, y).item(), Point(0.0), Point(0.0), method=method, eps=1e-3, seed=0)
    assert solution.status == "converged" and true_gap(solution) <= 1.01e-3
    with pytest.raises(rfp.PayoffError, match="respond"):
        rfp.solve(lambda x, y: quadratic(x, y).item(), Point(0.0), Point(0.0), method="population")


def test_a_users_own_optimiser_is_the_one_that_steps():
    def solved(rate):
        method = rfp.Population(optimizer=lambda parameters: torch.optim.SGD(parameters, rate))
        return rfp.solve(noisy, Point(0.0), Point(0.0), method=method, max_evaluations=1500, seed=0)

    assert true_gap(solved(0.05)) < 0.02 and true_gap(solved(0.0)) == 1


def test_a_run_resumes_from_its_checkpoint_and_its_file_loads(tmp_path):
    options, records = {"checkpoint": tmp_path / "run.rfp", "seed": 0, "eps": 1e-9, "max_evaluations": 3000}, []
    rfp.solve(noisy, Point(0.0), Point(0.0), callback=lambda record: record.round == 3, **options)
    solution = rfp.solve(noisy, Point(0.0), Point(0.0), callback=records.append, **options)
    stored = rfp.load(options["checkpoint"])
    assert records[0].round == 4 and true_gap(solution) < 0.02
    assert stored.standard_error == solution.standard_error
    assert torch.equal(stored.x_strategy.points, solution.x_strategy.points)


def test_the_history_is_thinned_to_the_memory():
    players = Point(*[0.0] * 1000), Point(*[0.0] * 1000)
    solution = rfp.solve(hide_and_seek, *players, memory=100_000, max_evaluations=2500, seed=0)
    assert max(len(solution.x_strategy.weights), len(solution.y_strategy.weights)) <= 100_000 / 8000


def test_a_random_payoff_on_plain_sets():
    def payoff(x, y):
        return noisy(lambda: x, lambda: y)

    assert true_gap(rfp.solve(payoff, rfp.Box([-1], [1]), rfp.Box([-1], [1]), max_evaluations=3000, seed=0)) < 0.02


def test_solve_many_takes_a_dict():
    data = {"centre": torch.tensor([[0.2], [0.7]]), "floor": torch.tensor([1.0, 2.0])}
    found = rfp.solve_many(
        lambda x, _, row: (x - row["centre"]).square().sum() + row["floor"], rfp.Box([0], [1]), None, data
    )
    assert [each.value for each in found] == pytest.approx([1, 2], abs=1e-3)


def apart(cost):
    """Make a game in which y is already at its best, so that only x's cost is at stake."""
    return lambda x, y, *batch: cost(x(), *batch).sum() - y().square().sum()


def test_draws_that_agree_at_the_start_are_still_draws():
    payoff = apart(lambda x: (F.dropout(x, 0.5) - 1) ** 2)
    solution = rfp.solve(payoff, Point(0.0), Point(0.0), max_evaluations=1900, seed=0)
    assert solution.standard_error > 0 and float(mean_point(solution.x_strategy)) == pytest.approx(0.5, abs=0.2)


def test_a_gradient_that_is_nan_at_the_start_is_named():
    with pytest.raises(rfp.PayoffError, match="gradient is not finite"):
        rfp.solve(apart(lambda x: (x - 3) ** 2 + x.square().sqrt()), Point(0.0), Point(0.0), max_evaluations=500)


@pytest.mark.parametrize(
    ("payoff", "options"),
    [
        (quadratic, {"method": rfp.Population(optimizer=lambda parameters: torch.optim.SGD(parameters, 1e-12))}),
        (lambda x, y: 1e8 + quadratic(x, y), {}),
        (lambda x, y: 1e20 * quadratic(x, y), {"eps": 1e17}),
        (lambda x, y: quadratic(lambda: 1e6 * x(), lambda: 1e6 * y()), {}),
    ],
)
def test_a_start_that_training_cannot_leave_is_not_called_converged(payoff, options):
    solution = rfp.solve(payoff, Point(0.0), Point(0.0), max_evaluations=1900, seed=0, **options)
    assert solution.status != "converged" or solution.x_strategy.points.min() > 0


def test_held_out_rows_that_come_sorted_are_sampled():
    rows = torch.arange(2000.0) // 1000
    batches = {"batches": DataLoader(rows, 8, shuffle=True), "held_out": DataLoader(rows, 2)}
    bounds = rfp.gap(
        apart(lambda x, batch: x**2 + batch.mean()), Point(0.0), Point(0.0), **batches, max_evaluations=900
    )
    assert bounds.upper == pytest.approx(0.5, abs=0.35) and any("random 256" in note for note in bounds.notes)


def test_no_held_out_row_is_trained_on_whatever_the_sampler():
    seen = {True: set(), False: set()}

    def cost(x, batch):
        seen[torch.is_grad_enabled()].update(batch.tolist())
        return x**2

    loader = DataLoader(torch.arange(200), 4, sampler=SubsetRandomSampler(range(200)))
    rfp.solve(apart(cost), Point(1.0), Point(0.0), batches=loader, max_evaluations=600, seed=0)
    assert len(seen[False]) == 40 and len(seen[True] & seen[False]) <= 4  # the first call looks for gradients


def test_a_payoff_may_use_up_its_batch():
    def cost(x, batch):
        return (x - batch.pop("target").div_(4)) ** 2

    batches = [{"target": torch.tensor(2.0)} for _ in range(10)]
    solution = rfp.solve(apart(cost), Point(0.0), Point(0.0), batches=batches, max_evaluations=1900, seed=0)
    assert float(mean_point(solution.x_strategy)) == pytest.approx(0.5, abs=0.02)


def test_a_step_out_of_a_distributions_domain_is_taken_back():
    def loss(scale):
        return torch.distributions.Normal(0.0, scale()).rsample().square().sum() + scale().sum()

    assert 0 < rfp.minimize(loss, Point(0.1), max_evaluations=900, seed=0).x.move < 0.1


def test_sparse_gradients():
    def loss(table):
        return (table(torch.randint(3, (4,))) - 1).square().mean()

    table = nn.Embedding.from_pretrained(torch.full((3, 1), 0.7), freeze=False, sparse=True)
    assert rfp.minimize(loss, table, max_evaluations=900, seed=0).value < 0.01


def test_other_frozen_weights_are_not_ignored():
    player, other = (linear(1.0, bias=offset) for offset in (0.0, 5.0))
    for module in (player, other):
        module.bias.requires_grad_(False)
    for given in (other, rfp.Strategy([other], [1.0])):
        with pytest.raises(ValueError, match="other frozen weights"):
            rfp.gap(lambda x, y: x(y()).sum(), player, Point(0.0), given, Point(0.0))


def test_parameters_that_are_read_by_a_closure_still_give_one_model():
    model = Point(0.0)

    def payoff(_, shift):
        return (model() - 0.4 + 0.1 * shift.square()).square().sum()

    assert rfp.solve(payoff, rfp.Parameters(model), rfp.Box([-1], [1]), seed=0).x == pytest.approx(0.35, abs=0.01)


def test_a_payoff_that_is_too_slow_for_one_round_still_returns():
    def payoff(x, y):
        time.sleep(0.1)
        return noisy(x, y)

    assert rfp.solve(payoff, Point(0.0), Point(0.0), max_seconds=0.1).status == "time_limit"


@pytest.mark.parametrize(
    ("cost", "cause"),
    [(lambda x: (x - 3) ** 2 + x.square().sqrt(), "not finite"), (lambda x: 1e12 + x.sin(), "rounding")],
)
def test_gap_says_why_no_reply_could_gain(cost, cause):
    bounds = rfp.gap(apart(cost), Point(0.0), Point(0.0), method="population", seed=0)
    assert any(cause in note for note in bounds.notes)


def test_a_sampler_of_a_few_keys_is_split_among_those():
    rows = {str(at): torch.tensor(0.3) for at in range(1000)}
    loader = DataLoader(rows, 2, sampler=list(rows)[:8])
    solution = rfp.minimize(lambda x, batch: (x() - batch).square().mean(), Point(0.0), batches=loader, seed=0)
    assert solution.x.move.item() == pytest.approx(0.3, abs=0.02)


def test_parameters_are_mixed_where_that_is_needed():
    spaces = rfp.Parameters(Point(0.025)), rfp.Parameters(Point(-0.05))
    assert len(rfp.solve(hide_and_seek, *spaces, eps=0.03, seed=0).x_strategy.weights) > 1
