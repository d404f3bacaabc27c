"""Run a property on a few seeds in the quick tests, and on ten minutes' worth in the long ones."""

import os
import time

import pytest

from tests.conftest import SHIFT

SECONDS = float(os.environ.get("RFP_CAMPAIGN_SECONDS", 600))

lengths = pytest.mark.parametrize("is_long", [False, pytest.param(True, marks=pytest.mark.long)], ids=["quick", "long"])


def share_checked(check, quick_count, is_long):
    """Call `check` on each seed, and return the share for which it said that there was something to compare."""
    first = 10**6 * SHIFT + quick_count * is_long
    seed, checked, failures, deadline = first, 0, [], time.perf_counter() + SECONDS
    while (time.perf_counter() < deadline if is_long else seed < first + quick_count) and len(failures) < 20:
        try:
            checked += bool(check(seed))
        except Exception as error:  # so that one run reports every seed that fails
            failures.append(f"seed {seed}: {type(error).__name__}: {str(error).splitlines()[0][:300]}")
        seed += 1
    print(f"{seed - first} programs, {checked} compared")
    assert not failures, "\n".join(failures)
    return checked / (seed - first)
