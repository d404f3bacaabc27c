"""A heavy network, and a long data set, on two one-thread ranks, against one."""

import os
import subprocess
import sys

import torch

import rfp_torch as rfp
from tests.problems import games

from .report import ROOT, publish

WIDTHS = (64, 1024)


def play():
    for width in WIDTHS:
        payoff = games.ConvexConcave(8, torch.nn.functional.softplus, 0, width)
        solution = rfp.solve(
            payoff, games.cube(8), games.cube(8), method="annealed", seed=0, distributed="RANK" in os.environ
        )
        if os.environ.get("RANK", "0") == "0":
            print(solution.seconds)

    rows = games.normals(0)(200_000, 50)
    rows = rows * (rows.sum(1, keepdim=True) + games.normals(1)(200_000, 1)).sign()
    for method, eps in (("central", 1e-8), ("extragradient", 1e-2)):
        game = rfp.Game(rfp.ExpectedPayoff(robust_loss, rows), games.cube(50), rfp.Simplex(2))
        solution = rfp.solve(game, eps=eps, method=method, seed=0, distributed="RANK" in os.environ)
        if os.environ.get("RANK", "0") == "0":
            print(solution.seconds)


def robust_loss(x, y, row):
    """The worse of the mean logistic loss and the mean squared hinge."""
    margin = row @ x
    return y[0] * torch.nn.functional.softplus(-margin) + y[1] * (1 - margin).relu().square()


def seconds(*launcher):
    command = [sys.executable, *launcher, "-m", "benchmarks.distributed"]
    return list(map(float, subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout.split()))


def main():
    one, two = seconds(), seconds("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1")
    names = [
        *(f"`annealed`, networks of width {width}" for width in WIDTHS),
        "`central`, 200,000 rows",
        "`extragradient`, 200,000 rows",
    ]
    rows = [[name, a, b, f"{a / b:.2f}"] for name, a, b in zip(names, one, two)]
    publish("distributed", ["Work", "One rank, s", "Two ranks, s", "Speed-up"], rows)


if __name__ == "__main__":
    play()
