"""Try to get a wrong answer: `python -m benchmarks.campaign [GAMES] [FIRST_SEED]`."""

import collections
import sys
import time
import traceback

import torch

from tests.problems.disguised import MISS, Case


def plain_trial(seed):
    case = Case.draw(seed)
    return case.judge(case.solve(seed=seed)), case


def main(count=1000, first=0, trial=plain_trial):
    torch.set_num_threads(1)
    outcomes, slowest = collections.Counter(), 0.0
    for seed in range(first, first + count):
        started, case = time.perf_counter(), None
        try:
            outcome, case = trial(seed)
        except Exception:
            outcome = "TRACEBACK"
            traceback.print_exc(limit=-2)
        seconds = time.perf_counter() - started
        outcomes[outcome], slowest = outcomes[outcome] + 1, max(slowest, seconds)
        if seconds > 10 or not outcome.startswith(("converged", "not_convex", "stopped")):
            print(f"seed {seed}: {outcome} in {seconds:.1f} s: {case}", flush=True)
    print(dict(outcomes.most_common()), f"slowest {slowest:.1f} s")
    statistical = sum(count for outcome, count in outcomes.items() if "statistical" in outcome)
    return any(outcome[0].isupper() for outcome in outcomes) or outcomes[MISS] > 0.01 * statistical


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
