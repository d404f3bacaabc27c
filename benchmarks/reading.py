"""Payoffs that are read, against the modelling language DSP and against HiGHS; and the same at ten times the size."""

import statistics

import rfp_torch as rfp
from tests.problems import games

from . import peers
from .report import figure, in_a_new_process, publish, timed

EPS = 1e-6
RACES = [
    ("ReLU networks, 16 + 16", games.convex_networks, (16,), [peers.dsp]),
    ("ReLU networks, 100 + 100", games.convex_networks, (100,), [peers.dsp]),
    ("hinge loss, 8 groups, 2,000 rows, 50 features", games.hinge, (50,), [peers.dsp, peers.highs_hinge]),
    ("the same, 500 features", games.hinge, (500,), [peers.dsp, peers.highs_hinge]),
    ("logistic CVaR, 20 + 1,000", games.logistic_cvar, (20, 1000), [peers.dsp]),
    ("robust Markowitz, 27 + 6", games.markowitz, (), [peers.dsp]),
    ("`x @ A @ y` as a lambda, 200 × 200", games.undeclared_matrix, (200,), []),
]
LARGE = [
    ("ReLU networks, 1,000 + 1,000", games.convex_networks, (1000,)),
    ("hinge loss, 20,000 rows, 50 features", games.hinge, (50, 20_000)),
    ("hinge loss, 20,000 rows, 500 features", games.hinge, (500, 20_000)),
    ("logistic CVaR, 20 + 10,000", games.logistic_cvar, (20, 10_000)),
    ("logistic CVaR, 150 + 20,000", games.logistic_cvar, (150, 20_000)),
    ("logistic CVaR, 150 + 200,000", games.logistic_cvar, (150, 200_000)),
    ("robust Markowitz, 230 + 20", games.markowitz, (0, 20)),
    ("separable, a million each, to under 1e-4 of its value", games.separable, (10**6,)),
]


def typical(function, *args, **options):
    """The median of three runs after a first, or one run if that takes seconds."""
    first, result = timed(function, *args, **options)
    return first if first > 8 else statistics.median(timed(function, *args, **options)[0] for _ in range(3)), result


def races():
    for name, build, sizes, rivals in RACES:
        known = build(*sizes)
        seconds, solution = typical(rfp.solve, known.game, eps=EPS)
        assert solution.verified and solution.gap <= EPS
        for rival in rivals:
            theirs = typical(rival, known.parts)[0]
            yield [name, seconds, "DSP" if rival is peers.dsp else "HiGHS", theirs, figure(theirs / seconds)]
        if not rivals:
            theirs = typical(rfp.solve, games.matrix(*sizes).game, eps=EPS)[0]
            yield [name, seconds, "a declared `Bilinear`", theirs, figure(theirs / seconds)]


def run(index):
    _, build, sizes = LARGE[index]
    game = build(*sizes).game
    eps = 1e-2 if build is games.separable else EPS
    solution = rfp.solve(game, eps=eps, max_seconds=120)
    assert eps == EPS or solution.gap < 1e-4 * abs(solution.value)
    return solution.seconds, f"{solution.status} by {solution.method}"


def large():
    for index, (name, *_) in enumerate(LARGE):
        _, (seconds, outcome), peak, _ = in_a_new_process(run, index)
        yield [name, outcome, seconds, peak]


def main():
    publish("races", ["Game", "Ours, s", "Peer", "Peer, s", "Ratio"], races())
    publish("large", ["Game", "Outcome", "Seconds", "Peak MB, with torch"], large())
