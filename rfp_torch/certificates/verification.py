"""Verified bounds for a pair of a payoff with no known shape: a tree of boxes for each player."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from samplers.core.clock import OutOfTime, until
from samplers.core.errors import PayoffError

from ..games.players import MixedCost, WorstCost
from ..games.problem import Problem
from ..responses.branching import Tree
from ..responses.response import Response, best_of, gap_of
from ..results.strategy import Strategy, pure

MOST_NUMBERS = 2**28  # that the relaxation of one box may take
GROWTHS, PATIENCE = 6, 12  # of each tree in a round; and the rounds in which the gap must move
SPARED = 0.02  # of eps, for rounding


def check_verifiable(problem: Problem) -> None:
    if not problem.declared and not problem.reading:
        raise PayoffError(f"verify=True needs the payoff's graph, but it uses {problem.unread}; rewrite that part")


def check_branchable(problem: Problem) -> None:
    assert problem.reading
    if problem.distributed:
        raise PayoffError("verify=True cannot share its branching over ranks; leave out `distributed`")
    for name, domain in zip("XY", problem.reading.domains):
        fault = domain.fault or ("" if np.isfinite(domain.variable.range).all() else "it is unbounded")
        if fault:
            raise PayoffError(f"verify=True cannot branch on {name}: {fault}. Use boxes, simplices, polytopes or balls")
        if domain.variable.size * sum(atom.size for atom in problem.reading.atoms) > MOST_NUMBERS:
            raise PayoffError(f"{name} is too large to verify: coordinates × units must be under {MOST_NUMBERS:,}")


class Verification:
    """With `cases`, x's cost is its worst against them, as for `minimax`."""

    def __init__(
        self, problem: Problem, x: Strategy, y: Strategy, found: Sequence[Response], cases: Tensor | None = None
    ) -> None:
        self.problem, self.pair, self.trees = problem, [x, y], []
        for player, own, other in zip(problem.players, (x, y), (y, x)):
            worst = cases is not None and not player.index
            cost = (
                WorstCost(player, cases)
                if cases is not None and worst
                else MixedCost(player, other.points, other.weights)
            )
            points = torch.cat(
                [own.points, *(response.point[None] for response in found[player.index : player.index + 1])]
            )
            self.trees.append(Tree(cost, None if worst else other.weights, best_of(points, cost(points))))
        moving = sum(not tree.exhausted for tree in self.trees)
        seen = -sum(tree.best.value for tree in self.trees)
        self.margin = ((1 - SPARED) * problem.eps - max(seen, 0.0) * (not problem.alone)) / max(moving, 1)
        self._levels = [tree.best.value - self.margin for tree in self.trees]

    @property
    def refuted(self) -> bool:
        """Whether a reply has been found that leaves too little of eps to close the gap."""
        if self.problem.alone:  # who simply moves to it
            return False
        return not all(
            tree.best.value - level > max(self.margin / 4, 0) for tree, level in zip(self.trees, self._levels)
        )

    @property
    def exhausted(self) -> bool:
        return all(tree.exhausted for tree in self.trees)

    @property
    def responses(self) -> list[Response]:
        return [tree.response for tree in self.trees]

    def grow(self, measuring: bool = False) -> None:
        """Toward a gap of eps; or, `measuring`, to within eps of the true one."""
        for tree, level in zip(self.trees, self._levels):
            level = tree.best.value - self.margin if self.problem.alone else level
            if not tree.exhausted:
                tree.grow(tree.best.value - self.problem.eps / 2 if measuring else level)

    def step(self) -> tuple[Strategy, Strategy, list[Response]]:
        """The pair and its bounds. One who plays alone moves to the best point that its tree has found."""
        pair, responses, player = list(self.pair), self.responses, self.problem.alone
        if player:
            best = responses[player.index]
            pair[player.index] = pure(best.point)
            responses[1 - player.index] = replace(
                best, point=pair[1 - player.index].points[0], value=-best.value, bound=-best.value - best.rounding
            )
        return pair[0], pair[1], responses


def verified_responses(problem: Problem, x: Strategy, y: Strategy, found: Sequence[Response]) -> list[Response]:
    """As tight as eps, or as time allows."""
    check_branchable(problem)
    with until(math.inf):
        proof = Verification(problem, x, y, found)
        proof.grow(measuring=True)
    gaps = [math.inf]
    with suppress(OutOfTime):
        while not proof.exhausted and not has_stalled(gaps):
            for _ in range(GROWTHS):
                proof.grow(measuring=True)
            gaps.append(gap_of(proof.responses))
    return proof.responses


def has_stalled(gaps: Sequence[float]) -> bool:
    """Across a jump, or beside a pole, no box is small enough."""
    return len(gaps) > PATIENCE and not gaps[-1] < (1 - 1e-3) * gaps[-PATIENCE]
