"""Verified gaps of networks that are not convex: against a MILP, as they grow, and as a check on the search."""

import numpy as np
import torch
from torch import nn

import rfp_torch as rfp
from tests.problems import games
from tests.problems.milp import milp_response

from .report import figure, publish, timed

EPS, LIMIT = 1e-3, 60


def against_milp(seeds=(0, 1, 6)):
    for seed in seeds:
        network, game = games.plain_network(6, seed=seed)
        solution = rfp.solve(game, eps=EPS, seed=0)
        ours = timed(rfp.gap, game, solution.x_strategy, solution.y_strategy, eps=EPS, verify=True)[0]
        limit = min(max(12 * ours, 5), LIMIT)
        seconds, found = timed(milp_response, network, 1, solution, EPS / 2, limit)
        theirs = f"over {figure(limit)}" if found is None else figure(seconds)
        yield [str(seed), str(len(solution.y_strategy.weights)), ours, theirs]


GROWTH = [
    *((nn.ReLU, n, 32, 2) for n in (2, 4, 6, 8)),
    *((activation, 6, 32, 2) for activation in (nn.Tanh, nn.GELU)),
    *((nn.ReLU, 4, width, 2) for width in (64, 128)),
    *((nn.ReLU, 4, 32, depth) for depth in (3, 4, 6)),
]


def growth(cases=GROWTH, seeds=range(3)):
    for activation, n, width, depth in cases:
        cells = []
        for seed in seeds:
            game = games.plain_network(n, activation, width, depth, seed)[1]
            plain = timed(rfp.solve, game, eps=EPS, seed=0)[0]
            seconds, found = timed(rfp.solve, game, eps=EPS, seed=0, verify=True, max_seconds=LIMIT)
            closed = f"{figure(seconds)} ({figure(seconds / plain)}×)"
            cells.append(closed if found.status == "converged" else f"gap {found.gap:.2g} at {LIMIT}")
        yield [activation.__name__, f"{n} + {n}", str(width), str(depth), *cells]


def search_errors(count=100, first=1000):
    """How far a verified best response gets past the empirical bound."""
    misses = []
    for seed in range(first, first + count):
        game = games.plain_network((4, 5, 6)[seed % 3], (nn.ReLU, nn.ReLU, nn.Tanh, nn.GELU)[seed % 4], seed=seed)[1]
        found = rfp.solve(game, eps=EPS, seed=seed)
        bounds = rfp.gap(game, found.x_strategy, found.y_strategy, eps=EPS / 5, verify=True, max_seconds=LIMIT)
        misses.append((max(found.lower - bounds.lower, bounds.upper - found.upper) - EPS / 10, bounds.gap - EPS / 5))
    misses, gaps = np.array(misses).T
    counts = (misses > EPS / 10).sum(), (misses > EPS).sum(), (gaps > EPS).sum()
    yield [str(count), *map(str, counts), f"{max(misses.max(), 0):.1e}"]


def main():
    torch.set_num_threads(1)
    publish("milp", ["Seed", "Opponent's points", "Both sides by us, s", "x's side by HiGHS, s"], against_milp())
    publish("growth", ["Activation", "Inputs", "Width", "Depth", "Seed 0, s", "Seed 1, s", "Seed 2, s"], growth())
    header = ["Networks", "A bound off by over eps / 10", "By over eps", "True gap over eps", "Largest miss"]
    publish("misses", header, search_errors())
