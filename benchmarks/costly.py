"""Games on a budget of evaluations, attacks in many dimensions, and one design against its worst case."""

import statistics

import numpy as np
import torch
from torch.nn import functional as F

import rfp_torch as rfp
from tests.problems import games
from tests.problems.attacks import auto_pgd, digit_network, miyagi

from .report import publish, timed


class Counted:
    """Counts the points at which a payoff is called, and in `work` a gradient as three."""

    def __init__(self, payoff):
        self.payoff, self.points, self.work = payoff, 0, 0

    def __call__(self, *args):
        values = self.payoff(*args)
        self.points += values.numel()
        self.work += values.numel() * (3 if values.requires_grad else 1)
        return values


def budgets(seeds=range(100, 130)):
    for n, budget in ((2, 1500), (4, 10_000)):
        runs = []
        for seed in seeds:
            game = rfp.Game(games.Network(n, seed=seed).requires_grad_(False), games.cube(n), games.cube(n))
            counted = Counted(game.payoff)
            found = rfp.solve(counted, game.X, game.Y, eps=1e-2, seed=seed, max_evaluations=budget)
            true = games.searched_exploitability(game, found.x_strategy, found.y_strategy, starts=500, steps=60)
            runs.append((found.status == "converged", true, counted.points))
        confirmed = sum(converged and true <= 1e-2 for converged, true, _ in runs)
        refuted = [true for converged, true, _ in runs if converged and true > 1e-2]
        spent = statistics.median(points for *_, points in runs)
        worst = f"{max(refuted):.3f}" if refuted else "–"
        yield [f"{n} + {n}", budget, spent, f"{confirmed} of {len(runs)}", str(len(refuted)), worst]


def attacks(seeds=range(10)):
    network, images, labels = digit_network()
    for count, budget in ((1, 200), (1, 1000), (32, 200), (32, 1000)):
        pairs = []
        for seed in seeds:
            chosen = slice(seed * count, (seed + 1) * count)
            low, high = (images[chosen] - 0.15).clamp(0, 1), (images[chosen] + 0.15).clamp(0, 1)

            def loss(z, chosen=chosen):
                return F.cross_entropy(network(z), labels[chosen])

            ours = rfp.minimize(lambda z, loss=loss: -loss(z), rfp.Box(low, high), seed=seed, max_evaluations=budget)
            pairs.append((-ours.value, auto_pgd(loss, low, high, budget, torch.Generator().manual_seed(seed))))
        ours, theirs = np.array(pairs).T
        level = int((ours >= theirs * (1 - 1e-3)).sum())
        yield [f"{64 * count:,}", budget, f"{ours.mean():.4f}", f"{theirs.mean():.4f}", f"{level} of {len(ours)}"]


def designs(n=20):
    cube = rfp.Box(-3, [3] * n)
    for number, (payoff, reply, best) in enumerate(miyagi(n), 1):
        counted = Counted(payoff)
        seconds, found = timed(rfp.minimax, counted, cube, cube, eps=1e-6, seed=number, max_seconds=120)
        regret = float(payoff(found.x, reply(found.x)) - payoff(best, reply(best)))
        work = max(counted.work, 3 * found.evaluations * (found.method == "central"))
        yield [f"f{number}", found.method, str(found.status), f"{regret:.0e}", work, seconds]


def main():
    publish(
        "budgets",
        ["Inputs", "Budget", "Median spent", "Converged and confirmed", "Refuted", "Worst true gap"],
        budgets(),
    )
    publish("attacks", ["Pixels", "Evaluations", "Our mean loss", "Auto-PGD's", "Level or ahead"], attacks())
    publish("designs", ["Function", "Method", "Status", "Regret", "Calls", "Seconds"], designs())
