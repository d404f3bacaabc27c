"""Submodular set cover: the paper's appendix A.2.

f(S) is the maximum of 1_S · y over f's polymatroid, so min over the covering polytope, max over the polymatroid, of
x · y bounds the cheapest cover from below.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from scipy import sparse

from samplers.core.tensors import Array, as_tensor, unwrapped
from samplers.sets.box import Box
from samplers.sets.polymatroid import Polymatroid
from samplers.sets.polytope import Polytope

from ...api.solve import solve
from ...games.payoffs import Bilinear
from ...planning.options import SolveOptions
from ...results.solution import Solution
from ...results.strategy import mean_point
from .concave import ConcaveCosts, PrimalDual
from .rounding import round_cover


@dataclass(frozen=True, eq=False)
class Cover:
    """`cover` holds the indices of the chosen sets, and `cost` is f of them. No cover costs less than `lower_bound`.

    `solution.x` is the fractional cover from which it was rounded.
    """

    cover: tuple[int, ...]
    cost: float
    lower_bound: float
    solution: Solution

    @property
    def ratio(self) -> float:
        """cost / lower_bound: the cover is within this factor of the best."""
        return self.cost / self.lower_bound if self.lower_bound > 0 else 1.0 if self.cost <= 0 else np.inf


def submodular_cover(
    sets: Sequence[Iterable[Hashable]],
    f: Callable[[frozenset[int]], Any] | Any,
    *,
    concave: Callable[[Any], Any] | None = None,
    **options: Unpack[SolveOptions],
) -> Cover:
    """Cover every element of `sets` by some of them, at a low cost f. It takes the options of `solve`.

    `f` takes a frozenset of indices into `sets`, and must be monotone and submodular with f(∅) = 0; a function caught
    being otherwise is refused. `f` may also be a list of costs, which are added up; `concave`, a NumPy function such as
    `numpy.sqrt`, is then applied to the total. Those two forms are far faster on hundreds of sets.

        submodular_cover([{1, 2}, {2, 3}, {1, 3}], lambda chosen: len(chosen) ** 0.5).lower_bound   # √3 / 2
    """
    covers = _incidence(sets)
    rows, count = covers.shape
    payoff, covering = Bilinear(sparse.eye_array(count)), Polytope(-covers, -np.ones(rows), bounds=(0, 1))
    space: Polymatroid
    if callable(f):
        if concave:
            raise ValueError("concave applies to a list of costs; with a function f, apply it inside f")
        space, cost = Polymatroid(f, count), f
    else:
        costs = _costs(f, count)
        if not concave:
            # This polymatroid is the box under the costs, whose top corner beats all its other points.
            solution = solve(payoff, covering, Box(costs, costs), **options)
            return _rounded(covers, lambda chosen: float(costs[chosen].sum()), costs, solution)
        space = ConcaveCosts(costs, concave)
        cost = space.total
        if options.get("method", "auto") == "auto" and not space.can("inequalities"):
            options["method"] = PrimalDual(covers)
    solution = solve(payoff, covering, space, **options)
    assert space.extent is not None  # its top corner holds f of each set alone
    return _rounded(covers, lambda chosen: float(cost(frozenset(chosen.tolist()))), space.extent[1].numpy(), solution)


def _costs(given: Any, count: int) -> Array:
    costs = as_tensor("the costs", given).numpy()
    if costs.shape != (count,):
        raise ValueError(f"there are {count} sets, so f must be a function or a list of {count} costs")
    if (costs < 0).any():
        raise ValueError(f"f is not monotone: set {int(costs.argmin())} costs {costs.min():g}; give costs of 0 or more")
    return costs


def _incidence(sets: Sequence[Iterable[Hashable]]) -> Any:
    elements: dict[Hashable, int] = {}
    try:
        columns = [list(each) for each in unwrapped(sets)]
        rows = [elements.setdefault(element, len(elements)) for column in columns for element in column]
    except TypeError as error:
        raise ValueError(f"sets must be a list of collections of elements ({error})") from None
    if not elements:
        raise ValueError("there is nothing to cover; give at least one set with an element")
    starts = np.cumsum([0, *map(len, columns)])
    covers = sparse.csc_array((np.ones(len(rows)), rows, starts), shape=(len(elements), len(columns)))
    covers.sum_duplicates()
    return covers.sign()


def _rounded(covers: Any, f: Callable[[Array], float], prices: Array, solution: Solution) -> Cover:
    chosen = round_cover(covers, f, prices, mean_point(solution.x_strategy).cpu().numpy())
    return Cover(tuple(chosen.tolist()), f(chosen), min(max(solution.lower, 0.0), f(chosen)), solution)
