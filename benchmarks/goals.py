"""The annealed solver against its rivals where they take too long for the main table."""

import math

import torch

import rfp_torch as rfp
from rfp_torch.games.payoffs import read_entries

from . import games, peers
from .report import figure, median, publish, time_to, timed

LIMIT = 125


def row(game, target, seconds, rival, taken, limit=None):
    if taken == math.inf:
        return [game, target, seconds, rival, f"over {figure(limit)}", f"over {figure(limit / seconds)}"]
    return [game, target, seconds, rival, taken, taken / seconds]


def annealed(build, eps):
    return median(lambda seed: time_to(build(seed), eps, LIMIT, method="annealed", seed=seed))


def best_extragradient(known, eps, limit):
    best = math.inf
    for rate in (0.3, 0.1, 0.03, 0.01):
        trail = peers.gradient_play(known.game, rate, min(limit, best), every=1000)
        best = min(best, next((t for t, *pairs in trail if min(known.gap(*pair) for pair in pairs) <= eps), math.inf))
    return best


def width_one(seed):
    """Bilinear on cubes, with its answer off the centre, scaled so that the payoff's largest magnitude is 1."""
    known, corners = games.bilinear_boxes(10, seed), torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).double()] * 10)
    payoff = known.game.payoff
    width = float(payoff(corners[:, None], corners).abs().max())
    game = rfp.Game(lambda x, y: payoff(x, y) / width, known.game.X, known.game.Y)
    return games.Known(game, lambda x, y: known.gap(x, y) / width)


def rows():
    name, relu = "ReLU networks, 16 + 16", lambda seed: games.convex_networks(16, seed)
    seconds = annealed(relu, 1e-4)
    yield row(name, "1e-4", seconds, "extragradient, best of 4 steps", best_extragradient(relu(0), 1e-4, 40), 40)
    ellipsoid = median(lambda seed: time_to(relu(seed), 1e-6, LIMIT, method="ellipsoid", seed=seed))
    yield row(name, "1e-6", annealed(relu, 1e-6), "ellipsoid", ellipsoid, LIMIT)

    for n in (10, 30):
        name, known = f"values and membership, {n} + {n}", games.black_box(n)
        seconds = annealed(lambda seed, n=n: games.black_box(n, seed), 1e-4)
        yield row(name, "1e-4", seconds, "nested", time_to(known, 1e-4, LIMIT, method="nested", seed=0), LIMIT)
        taken = min((t for t, off in peers.nested_scipy(known, LIMIT) if off <= 1e-4), default=math.inf)
        yield row(name, "1e-4", seconds, "nested SciPy", taken, LIMIT)

    # Its steps grow as 1 / eps², so the time to 0.1 is multiplied by 100.
    slow = time_to(width_one(0), 0.1, LIMIT, method=rfp.Randomized(width=1.0), kernel="hmc", seed=0)
    name = "bilinear of width 1, 10 + 10"
    yield row(name, "1e-2", annealed(width_one, 1e-2), "randomized under HMC, extrapolated from 0.1", 100 * slow)


def implicit(n=100_000):
    seconds, solution = timed(rfp.solve, games.implicit(n), rfp.Simplex(n), rfp.Simplex(n), eps=0.1, seed=0)
    sample = read_entries(games.implicit(n), torch.arange(0, n, 37)[:, None], torch.arange(0, n, 41))
    uniform = float(sample.mean(0).max() - sample.mean(1).min())
    yield [f"{n:,} × {n:,}", uniform, f"{solution.gap:.3f}", f"{solution.evaluations / n**2:.1%}", seconds]


def main():
    publish("goals", ["Game", "Gap", "annealed, s", "Rival", "Rival, s", "Ratio"], rows())
    publish("implicit", ["Size", "Gap of uniform play", "Proved gap", "Entries read", "Seconds"], implicit())
