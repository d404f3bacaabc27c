"""Boxes from one LP, against an LP for each side."""

import numpy as np
import pytest
from scipy.optimize import linprog

import samplers as s
from samplers.geometry.linear import LinearSystem
from tests.problems import wide_targets


def free_rows(seed):
    draw = np.random.default_rng(seed)
    A = draw.normal(size=(200, 40)) * np.geomspace(1e-3, 1e3, 40)
    return A, draw.uniform(0.5, 2, 200), None, None, (None, None)


@pytest.mark.parametrize("given", [free_rows(0), free_rows(1), (None, None, *wide_targets.grid_flow(12), (0, None))])
def test_the_box_holds_the_set_and_takes_few_programs(given, monkeypatch):
    minimize, calls = LinearSystem.minimize, []
    monkeypatch.setattr(
        LinearSystem, "minimize", lambda *args, **options: calls.append(1) or minimize(*args, **options)
    )
    low, high = s.Polytope(*given).extent
    assert len(calls) < 8
    for at in range(0, len(low), len(low) // 8):
        least, most = (sign * linprog(sign * np.eye(len(low))[at], *given).fun for sign in (1, -1))
        assert low[at] <= least + 1e-9 and most - 1e-9 <= high[at] and high[at] - low[at] < 300 * (most - least)


def test_an_unbounded_set_is_still_refused():
    A, b, *_ = free_rows(0)
    with pytest.raises(s.UnboundedSetError):
        s.Polytope(np.c_[A, -np.ones(200)], b)
