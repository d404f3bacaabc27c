"""Properties of the answer over random sets, scales, offsets and spellings."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

import rfp_torch as rfp
from tests.helpers import seeds_with
from tests.problems import games
from tests.problems.disguised import Case

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("seed", seeds_with(6, 40))
def test_the_answer_is_feasible_and_its_bounds_hold(seed):
    case = Case.draw(seed)
    convex = all(side.term != "ripple" for side in case.sides)
    assert case.judge(case.solve(seed=seed)).startswith("converged" if convex else ("converged", "not_convex_concave"))


@settings(max_examples=4)
@given(seeds.map(Case.draw).filter(lambda case: all(side.term != "ripple" for side in case.sides)))
def test_swapping_the_players_negates_the_value(case):
    game = case.game
    first, second = case.solve(), case.solve(rfp.Game(lambda y, x: -game.payoff(x, y), game.Y, game.X))
    assert first.status == second.status == "converged" and max(first.lower, -second.upper) <= min(
        first.upper, -second.lower
    )


@settings(max_examples=4)
@given(seeds, st.floats(-5, 5))
def test_an_affine_change_of_coordinates_leaves_the_value_alone(seed, exponent):
    game, random = games.convex_networks(3, seed).game, np.random.default_rng(seed)
    undo = torch.from_numpy((np.eye(3) + 0.4 * random.normal(size=(3, 3))) * 10**exponent)
    origin, rows = torch.from_numpy(random.normal(size=3) * 10**-exponent), torch.cat([undo.T, -undo.T])
    moved = rfp.Game(lambda x, y: game.payoff((x - origin) @ undo, y), rfp.Polytope(rows, 1 + rows @ origin), game.Y)
    first, second = (rfp.solve(each, eps=1e-6, seed=seed) for each in (game, moved))
    assert max(first.lower, second.lower) <= min(first.upper, second.upper)
