"""What a training loop asks for: reweighting, a network as a player, a constraint, and batches of games."""

import math
import statistics
import time
import timeit

import torch
from sklearn.datasets import load_breast_cancer
from torch.nn import functional as F

import rfp_torch as rfp
from tests.problems import games
from tests.problems.network_games import grouped_network

from .report import figure, publish, timed


def reweighting():
    for n, number in ((256, 2000), (10**6, 3)):
        batches = (
            games.normals(0)(8 if n < 1000 else 1, n).exp().float().unbind()
        )  # one alone trains the branch predictor

        def seconds(function, batches=batches, number=number):
            return min(
                timeit.repeat(lambda: [function(losses) for losses in batches], number=number // len(batches), repeat=5)
            )

        sets = [rfp.CappedSimplex(n, 8 / n), *(rfp.DivergenceBall(n, 0.5, kind) for kind in ("chi2", "kl", "tv"))]
        yield [
            f"{n:,}",
            *(
                seconds(lambda losses, space=space: rfp.worst_case(losses, space)) / seconds(torch.sort)
                for space in sets
            ),
        ]


def deep_groups(seconds=2):
    for seed in range(10):
        model, losses = grouped_network(seed)
        ours = rfp.minimax(
            lambda m, q, f=losses: q @ f(m), rfp.Parameters(model), rfp.Simplex(4), max_seconds=seconds, seed=0
        )
        best = math.inf
        for rate in (0.003, 0.01, 0.03):
            model = grouped_network(seed)[0]
            optimiser, end = torch.optim.Adam(model.parameters(), rate), time.perf_counter() + seconds
            while time.perf_counter() < end:
                optimiser.zero_grad()
                (worst := losses(model).max()).backward()
                optimiser.step()
                best = min(best, worst.item())
        yield [type(model[1]).__name__, str(seed), f"{ours.upper:.3g}", f"{best:.3g}"]


def constrained_fit(accuracy=1e-4):
    """Logistic regression on the breast cancer data, with the weights' squared norm at most 1."""
    import cooper

    data, labels = (torch.from_numpy(part).double() for part in load_breast_cancer(return_X_y=True))
    data = (data - data.mean(0)) / data.std(0)

    def parts(w):
        return F.binary_cross_entropy_with_logits(data @ w[1:] + w[0], labels), w[1:].square().sum() - 1

    def lagrangian(w, price):
        loss, excess = parts(w)
        return loss + price[0] * excess

    ours, solution = min(
        (timed(rfp.solve, lagrangian, rfp.Reals(31), rfp.Orthant(1), eps=accuracy) for _ in range(3)),
        key=lambda run: run[0],
    )
    value = rfp.solve(lagrangian, rfp.Reals(31), rfp.Orthant(1), eps=1e-9).value

    class Fit(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(num_constraints=1, dtype=torch.float64)
            self.norm = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self, w):
            loss, excess = parts(w)
            return cooper.CMPState(loss=loss, observed_constraints={self.norm: cooper.ConstraintState(excess[None])})

    def run(primal, dual, limit):
        w, fit = torch.zeros(31, dtype=torch.float64, requires_grad=True), Fit()
        optimiser = cooper.optim.AlternatingDualPrimalOptimizer(
            cmp=fit,
            primal_optimizers=primal([w]),
            dual_optimizers=torch.optim.SGD(fit.dual_parameters(), dual, maximize=True),
        )
        started = time.perf_counter()
        while time.perf_counter() < started + limit:
            state = optimiser.roll(compute_cmp_state_kwargs={"w": w}).cmp_state
            if abs(state.loss.item() - value) < accuracy and state.observed_constraints[fit.norm].violation < accuracy:
                return time.perf_counter() - started
        return math.inf

    primals = [
        lambda w, r=rate, m=momentum: torch.optim.SGD(w, r, momentum=m)
        for rate in (0.3, 1, 3)
        for momentum in (0, 0.5, 0.8)
    ]
    theirs = math.inf
    for primal in [*primals, *(lambda w, r=rate: torch.optim.Adam(w, r) for rate in (0.03, 0.1))]:
        for dual in (0.003, 0.01, 0.03, 0.1):
            theirs = min(theirs, run(primal, dual, min(theirs, 1.0)))
    yield [f"{accuracy:.0e}", f"{solution.status}, verified" * solution.verified, ours, theirs]


def batches(count=256):
    draw, three, ball = games.normals(0), rfp.Simplex(3), rfp.Ball([0, 0, 0], 1)
    for name, payoff, X in (
        ("3 × 3 matrix games", lambda x, y, A: x @ A @ y, three),
        ("with kinks, on a ball", lambda x, y, A: y @ (A @ x - 0.5).abs() + x @ x, ball),
    ):
        data = draw(count, 3, 3)
        together = statistics.median(timed(rfp.solve_many, payoff, X, three, data)[0] for _ in range(3))
        loop = sum(timed(rfp.solve, lambda x, y, A=A, f=payoff: f(x, y, A), X, three)[0] for A in data)
        yield [name, together, loop, figure(loop / together)]


def main():
    publish("reweighting", ["Losses", "CVaR", "χ²", "KL", "Total variation"], reweighting())
    publish("deep", ["Activation", "Seed", "Our worst loss", "Adam's, best of three rates"], deep_groups())
    rows = (row for accuracy in (1e-4, 1e-7) for row in constrained_fit(accuracy))
    publish("cooper", ["Accuracy", "Our verdict", "Ours, s", "Cooper's best of 44 settings, s"], rows)
    publish("batches", ["256 games", "solve_many, s", "A loop, s", "Ratio"], batches())
