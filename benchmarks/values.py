"""Games known by values and membership: the calls that `cutting_plane` takes, and whether its proofs hold."""

import collections

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

import rfp_torch as rfp
from tests.problems.black_boxes import Counted, lasso_game, random_game

from .report import publish, timed

EPS, LIMIT = 1e-4, 30


def calls():
    runs = [(n, "cutting_plane") for n in (3, 10, 30, 100)] + [(3, "annealed"), (10, "annealed"), (3, "nested")]
    for n, method in runs:
        known = lasso_game(n)
        seconds, found = timed(rfp.solve, known.game, eps=EPS, method=method, seed=0, max_seconds=LIMIT)
        gaps = f"{found.gap:.1e}", f"{known.gap(found.x, found.y):.1e}"
        yield [f"{n} + {n}", method, str(found.status), *gaps, known.values, known.tests, seconds]


def one_player():
    """COBYQA is given the ball's own equation, and may call the cost outside it."""
    for n in (10, 30):
        centre = 2 * np.random.default_rng(0).normal(size=n) / n**0.5
        for name, weight in (("smooth", 0.0), ("kinked", 1 / n**0.5)):
            shrunk, counted = centre - centre.clip(-weight / 2, weight / 2), Counted()

            def cost(x, centre=centre, weight=weight):
                return np.square(np.asarray(x) - centre).sum(-1) + weight * np.abs(np.asarray(x)).sum(-1)

            least = cost(shrunk / max(np.linalg.norm(shrunk), 1))
            payoff = counted.payoff(lambda x, y: cost(x), lambda x: np.True_, lambda y: np.True_)
            ball = counted.oracle(lambda x: np.square(x).sum(-1) <= 1, np.zeros(n), 1)
            ours = rfp.minimize(lambda x, payoff=payoff: payoff(x, 0), ball, eps=EPS, method="cutting_plane", seed=0)
            within = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
            options = {"target": least + EPS, "maxfev": 600}
            theirs = minimize(cost, np.full(n, 0.1 / n**0.5), method="COBYQA", constraints=within, options=options)
            yield [
                f"{name}, {n}",
                counted.values,
                f"{ours.value - least:.0e}",
                theirs.nfev,
                f"{theirs.fun - least:.0e}",
            ]


def outcome(seed):
    known, unit = random_game(seed)
    found = rfp.solve(known.game, eps=EPS * unit, method="cutting_plane", seed=seed, max_evaluations=19_000)
    is_wrong = known.gap(found.x, found.y) > found.gap or known.outside
    return "wrong" if is_wrong else f"{found.status}, {found.certificate}", found.gap / unit


def proofs(seeds=range(2000, 2500)):
    gaps = collections.defaultdict(list)
    for status, gap in map(outcome, seeds):
        gaps[status].append(gap)
    for status in sorted({"wrong", *gaps}):
        yield [status, str(len(gaps[status])), f"{max(gaps[status]):.1e}" if gaps[status] else ""]


def main():
    publish("calls", ["Game", "Method", "Status", "Stated gap", "True gap", "Values", "Tests", "Seconds"], calls())
    publish("cobyqa", ["Cost", "Our values", "Our error", "COBYQA's values", "Its error"], one_player())
    publish("proofs", ["Outcome", "Games", "Largest gap"], proofs())
