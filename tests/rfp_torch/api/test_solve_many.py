"""Batches of games."""

import math

import pytest
import torch

import rfp_torch as rfp
from tests.helpers import LINE, PAIR, brackets
from tests.problems import games


def test_many_games_each_get_their_own_answer_and_a_bad_one_spoils_none():
    tables = games.normals(0)(24, 3, 2)
    tables[5, 0, 0] = math.nan
    with pytest.warns(rfp.ConvergenceWarning, match="1 of 24 games.*game 5 at failed"):
        solutions = rfp.solve_many(lambda x, y, A: x @ A @ y, rfp.Simplex(3), PAIR, tables, eps=1e-6)
    assert "nan" in solutions.pop(5).notes[0]
    for A, solution in zip([*tables[:5], *tables[6:]], solutions):
        assert solution.status == "converged" and solution.verified and solution.gap <= 1e-6
        assert solution.lower - 1e-14 <= (A @ solution.y).min() and (solution.x @ A).max() <= solution.upper + 1e-14


def test_many_games_with_sets_of_their_own():
    centers, radii = games.normals(1)(8, 2), torch.linspace(0.1, 0.5, 8, dtype=torch.float64)
    radii[3] = -1
    with pytest.warns(rfp.ConvergenceWarning):
        solutions = rfp.solve_many(
            lambda x, y, row: x.norm(), lambda row: rfp.Ball(*row), None, (centers, radii), eps=1e-6
        )
    assert solutions[3].status == "failed" and "empty" in solutions[3].notes[0]
    for at in (0, 1, 2, 4, 7):
        brackets(solutions[at], max(float(centers[at].norm() - radii[at]), 0), 1e-6)


def test_many_searches_side_by_side():
    shifts, grid = torch.linspace(0, 3, 12, dtype=torch.float64), torch.linspace(-1, 1, 4001, dtype=torch.float64)

    def cost(x, y, shift):
        return (5 * x + shift).sin() + x * x / 2

    for shift, solution in zip(shifts, rfp.solve_many(cost, LINE, None, shifts, eps=1e-3, seed=0)):
        assert solution.certificate == "empirical" and abs(solution.value - cost(grid, None, shift).min()) < 1e-3
