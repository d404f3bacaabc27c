"""Verified gaps of networks that are not convex: against a MILP, as they grow, and as a check on the search."""

import math

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import nn

import rfp_torch as rfp

from . import games
from .report import figure, publish, timed

EPS, LIMIT = 1e-3, 60


def milp_response(network, sign, solution, tolerance, seconds=math.inf):
    """A player's least cost on a ReLU network by HiGHS, with a binary for each unit in doubt. None if time runs out."""
    opponent, layers = solution.y_strategy if sign > 0 else solution.x_strategy, network[::2]
    n = opponent.points.shape[1]
    own, other = (slice(0, n), slice(n, None))[::sign]
    limits, binary, rows, cost, offset = [(-1.0, 1.0)] * n, [0] * n, [], {}, 0.0
    for point, weight in zip(opponent.points.numpy(), opponent.weights.tolist()):
        inputs = list(range(n))
        for layer in layers:
            W, b = layer.weight.numpy(), layer.bias.numpy()
            W, b = (W[:, own], b + W[:, other] @ point) if layer is layers[0] else (W, b)
            if layer is layers[-1]:
                cost, offset = cost | dict(zip(inputs, sign * weight * W[0])), offset + sign * weight * b[0]
                break
            ends, outputs = W[..., None] * np.array([limits[at] for at in inputs]), []
            for w, shift, low, high in zip(W, b, ends.min(-1).sum(1) + b, ends.max(-1).sum(1) + b):
                unit, on, drive = len(limits), len(limits) + 1, dict(zip(inputs, -w))
                limits += [(max(low, 0), max(high, 0)), (float(low >= 0), float(high > 0))]
                rows += [(drive | {unit: 1}, shift, np.inf), (drive | {unit: 1, on: -low}, -np.inf, shift - low)]
                rows.append(({unit: 1, on: -high}, -np.inf, 0))
                binary, outputs = [*binary, 0, 1], [*outputs, unit]
            inputs = outputs
    A = sparse.dok_array((len(rows), len(limits)))
    for at, (entries, _, _) in enumerate(rows):
        A[at, list(entries)] = list(entries.values())
    c = np.bincount(list(cost), list(cost.values()), len(limits))
    constraints = LinearConstraint(A.tocsr(), *zip(*(row[1:] for row in rows)))
    options = {"mip_rel_gap": tolerance / max(abs(sign * solution.value - offset), 1e-3), "time_limit": seconds}
    found = milp(c, constraints=constraints, integrality=binary, bounds=Bounds(*zip(*limits)), options=options)
    return found.fun + offset if found.status == 0 else None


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
