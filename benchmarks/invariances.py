"""The campaign's games in disguise, and games with jumps: `python -m benchmarks.invariances [GAMES] [FIRST_SEED]`.

No disguise changes the value, and each answer is still judged by the best responses in closed form.
"""

import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import torch

import rfp_torch as rfp
from tests.problems.disguised import PATIENCE, Case

from . import campaign


def in_other_units(case, random):
    """Each polytope's coordinates are permuted and scaled by up to 1e±12, and it gets bounds that are far too loose."""

    def disguised(side):
        if side.body not in ("box", "polytope", "sheared"):
            return side
        order, units = random.permutation(len(side.origin)), 10.0 ** random.uniform(-12, 12, len(side.origin))
        origin, undo = side.origin[order] * units, side.undo[order] / units[:, None]
        loose = (abs(origin) + abs(np.linalg.inv(undo * units[:, None])).sum(0) * units) * 10.0 ** random.uniform(1, 12)
        rows = np.r_[undo.T, -undo.T]
        space = rfp.Polytope(rows, 1 + rows @ origin, bounds=list(zip(-loose, loose)))
        return replace(side, space=space, origin=origin, undo=undo)

    case = replace(case, sides=tuple(map(disguised, case.sides)))
    return case.judge(case.solve())


def swapped(case, random):
    game = replace(case, spelling="batched" if case.spelling == "declared" else case.spelling).game
    found = case.solve(rfp.Game(lambda y, x: -game.payoff(x, y), game.Y, game.X))
    kept = {name: getattr(found, name) for name in ("status", "certificate", "violation")}
    strategies = {"x_strategy": found.y_strategy, "y_strategy": found.x_strategy}
    return case.judge(SimpleNamespace(lower=-found.upper, upper=-found.lower, **strategies, **kept))


def warmed_by_another_game(case, random):
    other = replace(case, A=case.A + random.choice([1e-3, 1]) * random.normal(size=case.A.shape))
    return case.judge(case.solve(warm_start=other.solve()))


def with_a_lost_gradient(case, random):
    """Autograd sees nothing of one coordinate."""
    game = replace(case, spelling="batched").game
    lost = torch.arange(len(case.A)) == int(random.integers(len(case.A)))
    return case.judge(case.solve(rfp.Game(lambda x, y: game.payoff(x.detach().where(lost, x), y), game.X, game.Y)))


def with_jumps(_, random, eps=0.02):
    """A game of timing on [0, 1]². It is linear between its jumps, so a best response is at one, or beside it."""
    first, step, a, b, c = random.normal(size=5).tolist()
    edge = float(random.choice([0, 1, random.random()]))

    def payoff(x, y):
        return (first * (x - y).sign() + step * (x >= edge).double() + a * x + b * y + c * x * y)[..., 0]

    found = rfp.solve(payoff, *[rfp.Box([0], [1])] * 2, eps=eps, seed=0, max_seconds=PATIENCE / 20)
    x, y = found.x_strategy, found.y_strategy
    marks = torch.cat([x.points[:, 0], y.points[:, 0], torch.tensor([0, edge, 1], dtype=torch.float64)])
    tries = torch.cat([marks - 1e-9, marks, marks + 1e-9]).clamp(0, 1)[:, None, None]
    gap = (payoff(x.points, tries) @ x.weights).max() - (payoff(tries, y.points) @ y.weights).min()
    if found.status == "converged":
        return "FALSELY CONVERGED" if gap > 2 * eps else f"converged ({found.certificate})"
    return "stopped short, with jumps"


KINDS = (in_other_units, swapped, warmed_by_another_game, with_a_lost_gradient, in_other_units, with_jumps)


def trial(seed):
    kind, case = KINDS[seed % len(KINDS)], Case.draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rfp.ConvergenceWarning)
        return kind(case, np.random.default_rng([seed, 1])), f"{kind.__name__}: {case}"


if __name__ == "__main__":
    sys.exit(campaign.main(*map(int, sys.argv[1:]), trial=trial))
