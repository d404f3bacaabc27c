"""How often the statistical bound is wrong where it is tightest: `python -m benchmarks.coverage [SEEDS] [FIRST_SEED]`.

A linear cost with its minimum at a corner makes mean − minimum = dimension / β an equality.
"""

import sys

import numpy as np
import torch

import rfp_torch as rfp

from .report import publish

SIZES = (2, 3, 5, 10, 20, 30)
SHARES = (5, 5, 5, 3, 1, 1)  # of the seeds, since the larger ones are slow


def corner(seed, n):
    """A set of dimension n, a slope, and the least cost."""
    random = np.random.default_rng(seed)
    if seed % 3 == 0:
        slope = np.linspace(1, -1, n + 1)
        return rfp.Simplex(n + 1), slope, -1.0
    slope = random.uniform(0.2, 1, n) / n
    if seed % 3 == 1:
        return rfp.Box(np.zeros(n), 1), slope, 0.0
    inside = lambda z: (z >= 0).all(-1) & (z.sum(-1) <= 1)  # noqa: E731
    return rfp.MembershipOracle(inside, np.full(n, 1 / (n + 1)), 1.5), slope * n, 0.0


def used_share(seed, n):
    """How much of the bound's distance from the answer the true minimum took up; past 1, the bound is wrong."""
    space, slope, least = corner(seed, n)
    solution = rfp.minimize(lambda z: np.asarray(z) @ slope, space, eps=1e-2, seed=seed)
    assert (solution.status, solution.certificate) == ("converged", "statistical")
    return (solution.upper - least) / solution.gap


def rows(count, first):
    for n, share in zip(SIZES, SHARES):
        seeds = range(first, first := first + count * share // sum(SHARES))
        used = np.array([used_share(seed, n) for seed in seeds])
        yield [str(n), str(len(used)), str(int((used > 1).sum())), f"{np.median(used):.2f}", f"{used.max():.2f}"]


def main(count=500, first=100_000):
    torch.set_num_threads(1)
    publish("coverage", ["Dimension", "Seeds", "Wrong bounds", "Median share used", "Largest"], rows(count, first))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
