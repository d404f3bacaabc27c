"""Random convex-concave payoffs from every kind of atom, on every set that `central` reads.

`python -m benchmarks.shapes [GAMES] [FIRST_SEED]` counts how many it solves itself, and tries to beat each bound.
"""

import collections
import sys
import warnings

import torch

import rfp_torch as rfp
from tests.problems.shapes import best_gain, random_game


def main(count=500, first=0):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", rfp.ConvergenceWarning)
    outcomes = collections.Counter()
    for seed in range(first, first + count):
        name, game = random_game(seed)
        solution = rfp.solve(game, eps=1e-7, seed=seed, max_seconds=2)
        outcome = "WRONG BOUND" if best_gain(game, solution) > 1e-12 else f"{solution.status} by {solution.method}"
        outcomes[outcome] += 1
        if not outcome.startswith(("converged by central", "converged by lp")):
            print(f"seed {seed}: {outcome}, gap {solution.gap:.1e}: {name}", *solution.notes, flush=True)
    print(dict(outcomes.most_common()))
    return bool(outcomes["WRONG BOUND"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
