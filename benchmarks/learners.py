"""Networks as players, against Adam's descent-ascent. The games and their judges come from `RFP_SUITE`."""

import copy
import importlib
import os
import statistics
import sys

import torch

import rfp_torch as rfp

from .report import SEEDS, figure, publish, timed

ADAM_STEPS, ADAM_RATES = 4000, (1e-2, 3e-3, 1e-3)
AUDIT_SHARE = 0.12  # of a run's time, that its last audit takes
AUDITED = ("preferences", "regulator", "ring")


def race(suite, name, seed):
    """Return the judge's figure for Adam's best rate and for `solve` in the time of all three, and the two gaps."""
    payoff, x, y, judge = suite.GAMES[name](seed)
    runs = [timed(suite.adam, payoff, copy.deepcopy(x), copy.deepcopy(y), ADAM_STEPS, rate) for rate in ADAM_RATES]
    seconds = sum(seconds for seconds, _ in runs)
    solution = rfp.solve(payoff, x, y, max_seconds=seconds, seed=seed)
    strategies = solution.x_strategy, solution.y_strategy
    with torch.no_grad():
        theirs = min(judge(*found) for _, found in runs)
        ours = judge(*(part for each in strategies for part in (list(each.modules), each.weights.float())))
    if name not in AUDITED:
        return seconds, theirs, ours, solution.gap, None
    longer = rfp.gap(payoff, x, y, *strategies, max_seconds=10 * AUDIT_SHARE * seconds, seed=seed)
    return seconds, theirs, ours, solution.gap, longer.gap


def rows(suite):
    for name in suite.GAMES:
        seconds, theirs, ours, stated, longer = zip(*(race(suite, name, seed) for seed in SEEDS))
        each = [
            ", ".join("–" if gap is None else figure(gap) for gap in gaps) for gaps in (theirs, ours, stated, longer)
        ]
        yield [name, statistics.mean(seconds), *each[:2], statistics.mean(ours) / statistics.mean(theirs), *each[2:]]


def main():
    if "RFP_SUITE" not in os.environ:
        print("skipped: set RFP_SUITE to the folder that holds learners.py")
        return
    sys.path.append(os.environ["RFP_SUITE"])
    header = ["Game", "Seconds", "Adam", "Ours", "Ratio of the means", "Stated gap", "By a longer audit"]
    publish("learners", header, rows(importlib.import_module("learners")))
