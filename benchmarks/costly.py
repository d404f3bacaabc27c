"""Games on a budget of evaluations, attacks in many dimensions, and one design against its worst case."""

import math
import statistics

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

import rfp_torch as rfp

from . import games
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


def digit_network():
    """A small CNN, trained, with the images and their labels."""
    images, labels = (torch.from_numpy(part) for part in load_digits(return_X_y=True))
    images = images.float().view(-1, 1, 8, 8) / 16
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()]
        network = nn.Sequential(*layers, nn.Linear(64, 10))
        optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
        for _ in range(150):
            batch = torch.randint(len(images), (64,))
            optimiser.zero_grad()
            F.cross_entropy(network(images[batch]), labels[batch]).backward()
            optimiser.step()
    return network.eval().requires_grad_(False), images, labels


def auto_pgd(loss, low, high, evaluations, generator, steps=100):
    """The highest loss, by Croce and Hein's schedule from random starts. It shares no code with the solver."""
    marks = [0.0, 0.22]
    while marks[-1] < 1:
        marks.append(marks[-1] + max(marks[-1] - marks[-2] - 0.03, 0.06))
    marks, record = [math.ceil(mark * steps) for mark in marks], -math.inf
    for _ in range(evaluations // steps):
        x = previous = low + (high - low) * torch.rand(low.shape, generator=generator)
        size, best, trail, checked = (high - low).max(), (-math.inf,), [], (None, None)
        for step in range(steps):
            value = loss(leaf := x.clone().requires_grad_())
            slope = torch.autograd.grad(value, leaf)[0]
            trail.append(value.item())
            best = max(best, (value.item(), x, slope), key=lambda entry: entry[0])
            if step in marks[1:]:
                rises = np.diff(trail[marks[marks.index(step) - 1] :]) > 0
                halve, checked = rises.mean() < 0.75 or checked == (size, best[0]), (size, best[0])
                size, (_, x, slope) = (size / 2, best) if halve else (size, (0, x, slope))
            ahead, share = (x + size * slope.sign()).clamp(low, high), 0.75 if step else 1.0
            previous, x = x, (x + share * (ahead - x) + (1 - share) * (x - previous)).clamp(low, high)
        record = max(record, best[0])
    return record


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


def miyagi(n=20):
    """Miyagi, Fukuchi, Sakuma and Akimoto's eleven functions on [−3, 3]ⁿ, with B = I: each with its best reply
    and x*.
    """
    scales = 10 ** (-3 * torch.arange(1, n + 1, dtype=torch.float64) / n)
    first, zero = torch.arange(n) < 3, torch.zeros(n, dtype=torch.float64)

    def square(z):
        return z.square().sum(-1)

    def size(z):
        return z.abs().sum(-1)

    def dot(x, y):
        return (x * y).sum(-1)

    def corner(x):
        return torch.where(x < 0, -3.0, 3.0).double()

    def wavy(x, y):
        return torch.where(first, (x + y.sign().exp() * (math.pi * y / 3).sin()) ** 2, x * x - y * y).sum(-1)

    return [
        (dot, corner, zero),
        (lambda x, y: square(x) / 2 + dot(x, y), corner, zero),
        (lambda x, y: square(x + 3.7) / 2 + dot(x, y), corner, zero - 0.7),
        (lambda x, y: square(x) / 2 + dot(x, y) + square(y) / 2, corner, zero),
        (lambda x, y: square(x) / 2 + dot(x, y) - square(y) / 2, lambda x: x, zero),
        (
            lambda x, y: square(x) / 2 + size(x) + dot(x, y) - size(y) - square(y) / 2,
            lambda x: F.softshrink(x, 1),
            zero,
        ),
        (
            lambda x, y: square(x) ** 2 / 4 + dot(x, y) - square(y) ** 2 / 4,
            lambda x: x / (square(x) + 1e-99) ** (1 / 3),
            zero,
        ),
        (lambda x, y: size(x) + dot(x, y) - size(y), lambda x: corner(x) * (x.abs() > 1), zero),
        (wavy, lambda x: first * corner(x + math.sinh(1)) / 2, zero - first.double() * math.sinh(1)),
        (lambda x, y: square(x) - 2 * square(y - x), lambda x: x, zero),
        (
            lambda x, y: square(x) / 2 + dot(scales * x, y) - square(scales * y) / 2,
            lambda x: (x / scales).clamp(-3, 3),
            zero,
        ),
    ]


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
