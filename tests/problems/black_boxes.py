"""Games known only by values and membership tests, which count their calls and have gaps in closed form."""

from dataclasses import dataclass

import numpy as np

import rfp_torch as rfp


@dataclass
class Counted:
    """A game with the rows that its functions have been given, and its exact gap."""

    game: rfp.Game = None
    gap: object = None
    values: int = 0
    tests: int = 0
    outside: int = 0  # of the values, those at points outside the sets

    def oracle(self, contains, interior_point, radius):
        def counted(z):
            self.tests += len(np.atleast_2d(np.asarray(z)))
            return contains(np.asarray(z))

        return rfp.MembershipOracle(counted, interior_point, radius)

    def payoff(self, function, in_x, in_y):
        def counted(x, y):
            x, y = np.asarray(x), np.asarray(y)
            values = function(x, y)
            self.values += np.size(values)
            self.outside += np.sum(~(in_x(x) & in_y(y)))
            return values

        return counted


def lasso_game(n, seed=0):
    """Smooth and kinked terms on a ball, against a cross-polytope."""
    draw, found = np.random.default_rng(seed), Counted()
    B, c, d = (draw.normal(size=size) * scale / n**0.5 for size, scale in (((n, n), 1), (n, 2), (n, 1)))
    weight = 0.1 / n**0.5

    def function(x, y):
        return np.square(x - c).sum(-1) + weight * np.abs(x).sum(-1) + ((x @ B + d) * y).sum(-1)

    def gap(x, y):
        x, y = np.asarray(x), np.asarray(y)
        free = c - B @ y / 2
        shrunk = free - free.clip(-weight / 2, weight / 2)
        return function(x, 0 * y) + np.abs(x @ B + d).max() - function(shrunk / max(np.linalg.norm(shrunk), 1), y)

    tests = (lambda x: np.square(x).sum(-1) <= 1), (lambda y: np.abs(y).sum(-1) <= 1)
    found.game = rfp.Game(found.payoff(function, *tests), *(found.oracle(test, np.zeros(n), 1) for test in tests))
    found.gap = gap
    return found


def random_game(seed, most=5):
    """Kinks and a coupling on two balls of a random norm, each moved, turned and stretched, in random units.

    Gives the game and the unit of its payoff. In its own coordinates a cost is slope · u + w ‖u‖, with the ball's norm,
    so that its least value is min(0, w − ‖slope‖*): at the kink in the middle, or at a corner.
    """
    draw, found = np.random.default_rng(seed), Counted()
    unit, sizes = 10 ** draw.uniform(-6, 6), draw.integers(1, most + 1, 2)
    norms, weights = draw.choice([1, 2, np.inf], 2), draw.uniform(0, 3, 2) * draw.integers(2, size=2)
    B, slopes = draw.normal(size=sizes), [draw.normal(size=n) for n in sizes]
    maps = [_stretch(draw, n) for n in sizes]
    shifts = [draw.normal(size=len(M)) * np.abs(M).max() * draw.integers(2) for M in maps]
    inverses = list(map(np.linalg.inv, maps))

    def own(at, z):
        return (np.asarray(z) - shifts[at]) @ inverses[at]

    def norm(at, u, dual=False):
        return np.linalg.norm(u, {1: np.inf, 2: 2, np.inf: 1}[norms[at]] if dual else norms[at], axis=-1)

    def alone(at, u):
        return u @ slopes[at] + weights[at] * norm(at, u)

    def function(x, y):
        u, v = own(0, x), own(1, y)
        return unit * (alone(0, u) - alone(1, v) + (u @ B * v).sum(-1))

    def gap(x, y):
        u, v = own(0, x), own(1, y)
        least = [min(0, weights[at] - norm(at, g, True)) for at, g in enumerate((slopes[0] + B @ v, slopes[1] - u @ B))]
        return unit * (alone(0, u) + alone(1, v) - sum(least))

    tests = [lambda z, at=at: norm(at, own(at, z)) <= 1 for at in (0, 1)]
    spaces = [
        found.oracle(test, shift + draw.uniform(-0.9, 0.9, len(M)) @ M / len(M), 3 * len(M) * np.linalg.norm(M, 2))
        for test, shift, M in zip(tests, shifts, maps)
    ]
    found.game, found.gap = rfp.Game(found.payoff(function, *tests), *spaces), gap
    return found, unit


def _stretch(draw, n):
    """Half of them are up to ten thousand times thinner one way than another."""
    widths = 10 ** (draw.uniform(-6, 6) - draw.uniform(0, 4, n) * draw.integers(2))
    return widths[:, None] * np.linalg.qr(draw.normal(size=(n, n)))[0]
