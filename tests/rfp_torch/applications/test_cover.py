"""Submodular cover, held to an LP over all subsets."""

import itertools

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import linprog

import rfp_torch as rfp
from tests.helpers import long

TRIANGLE = [{1, 2}, {2, 3}, {1, 3}]


def relaxation(sets, costs, g):
    """The least Σ λ_S f(S) with which the subsets S cover every element, and the cheapest real cover."""
    subsets = np.array(list(itertools.product((0, 1), repeat=len(sets))))
    covers = subsets @ [[element in each for element in set().union(*sets)] for each in sets]
    prices = g(subsets @ costs)
    return linprog(prices, -covers.T, -np.ones(covers.shape[1])).fun, prices[covers.all(1)].min()


@pytest.mark.parametrize(
    ("method", "eps"), [("auto", 1e-8), ("double_oracle", 1e-8), ("annealed", 1e-5), long("randomized", 0.2)]
)
def test_all_methods_give_one_bound(method, eps):
    result = rfp.submodular_cover(TRIANGLE, lambda chosen: len(chosen) ** 0.5, method=method, eps=eps, seed=0)
    assert 0 <= 3**0.5 / 2 - result.lower_bound <= eps and result.cost == 2**0.5 and len(result.cover) == 2
    assert result.ratio == result.cost / result.lower_bound


@given(
    st.lists(
        st.tuples(st.sets(st.integers(0, 7), min_size=1, max_size=4), st.integers(0, 20)), min_size=11, max_size=12
    ),
    st.sampled_from([np.sqrt, np.log1p, None]),
)
def test_a_function_and_a_list_of_costs_agree_with_the_lp(instance, concave):
    sets, costs, g = [each for each, _ in instance], np.array([cost for _, cost in instance]), concave or (lambda s: s)
    bound, best = relaxation(sets, costs, g)
    for result in (
        rfp.submodular_cover(sets, costs, concave=concave, eps=1e-6),
        rfp.submodular_cover(sets, lambda chosen: g(costs[list(chosen)].sum()), eps=1e-6),
    ):
        assert -1e-9 <= bound - result.lower_bound <= 1e-6
        assert set().union(*(sets[at] for at in result.cover)) == set().union(*sets)
        assert best <= result.cost == g(costs[list(result.cover)].sum())


@pytest.mark.parametrize("size", [4, 30])
@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda chosen: len(chosen) ** 2, "not submodular"),
        (lambda chosen: len(chosen) + ({0, 1} <= chosen), "not submodular"),
        (lambda chosen: min(len(chosen), 2) - 0.5 * (len(chosen) > 3), "not monotone"),
        (lambda chosen: 1 + len(chosen), "empty set must be 0"),
    ],
)
def test_a_bad_function_is_refused(f, message, size):
    with pytest.raises(ValueError, match=message):
        rfp.submodular_cover([{at, (at + 1) % size} for at in range(size)], f)


def test_a_convex_function_of_the_costs_is_refused():
    with pytest.raises(ValueError, match="not submodular"):
        rfp.submodular_cover([{at} for at in range(20)], np.ones(20), concave=np.square)
