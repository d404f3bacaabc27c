"""From a fractional cover to a real one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from samplers.core.tensors import Array

POWERS = (1, 2, 0.5, 0)  # of x, by which the greedy rule favours a set


def round_cover(covers: Any, f: Callable[[Array], float], prices: Array, x: Array) -> Array:
    """The cheapest of several roundings. `covers` is elements × sets, by columns, and `prices` is f of each set alone.

    The first takes the sets in order of x. Each element has a set with x ≥ 1/k, where k is the most sets that share
    an element, so that cover costs at most k times the relaxation. The others go by coverage for the price.
    """
    by_row, paid = covers.tocsr(), np.maximum(prices, 1e-9 * (prices.max() or 1))
    places = np.argsort(order := np.argsort(-x, kind="stable"))
    found = [np.unique(order[np.minimum.reduceat(places[by_row.indices], by_row.indptr[:-1])]).tolist()]
    found += [_greedy(covers, by_row, (x + 0.02) ** power / paid) for power in POWERS]
    return min((_pruned(covers, chosen, prices) for chosen in found), key=f)


def _line(matrix: Any, at: int) -> Array:
    return matrix.indices[matrix.indptr[at] : matrix.indptr[at + 1]]


def _greedy(covers: Any, by_row: Any, favour: Array) -> list[int]:
    bare, chosen, new = np.ones(covers.shape[0], dtype=bool), [], np.diff(covers.indptr).astype(float)
    while bare.any():
        chosen.append(int((new * favour).argmax()))
        rows = _line(covers, chosen[-1])
        for row in rows[bare[rows]]:
            new[_line(by_row, row)] -= 1
        bare[rows] = False
    return chosen


def _pruned(covers: Any, chosen: list[int], prices: Array) -> Array:
    """Drop the sets that the others make needless, dearest first."""
    times, kept = np.bincount(np.concatenate([_line(covers, at) for at in chosen])), []
    for at in sorted(chosen, key=lambda at: -prices[at]):
        if (times[_line(covers, at)] > 1).all():
            times[_line(covers, at)] -= 1
        else:
            kept.append(at)
    return np.sort(kept)
