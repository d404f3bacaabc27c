"""Verified bounds for a pair of a payoff with no known curvature: a tree of boxes for each player."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from samplers.core.errors import PayoffError
from samplers.graphs.atoms import PiecewiseLinear
from samplers.graphs.determinant import OfDefinite

from ..analysis.traced import TracedPayoff
from ..oracles.players import MixedCost, Player, WorstCost
from ..responses.response import Response, best_of
from ..results.strategy import Profile, Strategy, pure
from .input_splitting import InputTree
from .neuron_splitting import NeuronTree
from .tree import Tree

MOST_SPLIT_INPUTS = 24  # dimensions, past which splitting them gains less than splitting kinks
GROWTHS = 6  # of each tree in a round
PATIENCE = 12  # rounds in which the gap must move
LEAST_ROOM = 0.5  # of eps, that the trees aim for where the payoff's own rounding leaves less
SPARED = 0.02  # of eps, for rounding


def check_branchable(payoff: TracedPayoff, distributed: bool) -> None:
    if distributed:
        raise PayoffError("verify=True cannot share its branching over ranks; leave out `distributed`")
    if any(isinstance(atom, OfDefinite) for atom in payoff.atoms):
        raise PayoffError(
            "verify=True cannot relax `logdet` or an inverse in a payoff that is not convex-concave; leave out `verify`"
        )
    for name, domain in zip("XY", payoff.domains):
        fault = domain.fault or ("" if np.isfinite(domain.variable.range).all() else "it is unbounded")
        if fault:
            raise PayoffError(f"verify=True cannot branch on {name}: {fault}. Use boxes, simplices, polytopes or balls")


def kind_of_tree(payoff: TracedPayoff, index: int) -> type[Tree]:
    """Kinks are split on a box of many dimensions, if they are most of what is not linear."""
    domain = payoff.domains[index]
    moving = [atom for atom in payoff.atoms if domain.variable in atom.inputs]
    kinks = sum(atom.size for atom in moving if isinstance(atom, PiecewiseLinear))
    is_box = not (domain.inequalities or domain.equalities.terms)
    is_apt = is_box and domain.variable.size > MOST_SPLIT_INPUTS and 2 * kinks > sum(atom.size for atom in moving)
    return NeuronTree if is_apt else InputTree


class Verification:
    """Both trees, and the level that each must clear for the pair's gap to be within `eps`.

    `found` holds replies that are known already. With `cases`, x's cost is its worst against them, as for `minimax`.
    A `sole` player moves to the best point that its tree finds. While a `threshold` can still be cleared, only the tree
    that would clear it is grown, and only that far.
    """

    def __init__(
        self,
        payoff: TracedPayoff,
        players: Sequence[Player],
        pair: Profile,
        eps: float,
        *,
        found: Sequence[Response] = (),
        cases: Tensor | None = None,
        sole: int | None = None,
        threshold: float | None = None,
    ) -> None:
        self._pair, self._eps, self._sole, self._trees = pair, eps, sole, list[Tree]()
        self._aims = [] if threshold is None else [threshold, -threshold]
        for player, strategy, other in zip(players, pair, pair[::-1]):
            if cases is not None and player.index == 0:
                cost: MixedCost = WorstCost(player, cases)
                weights = None
            else:
                cost, weights = MixedCost(player, other.points, other.weights), other.weights
            points = torch.cat([strategy.points, found[player.index].point[None]]) if found else strategy.points
            self._trees.append(
                kind_of_tree(payoff, player.index)(payoff, cost, weights, best_of(points, cost(points)), eps)
            )
        seen = 0.0 if sole is not None else max(-sum(tree.best.value for tree in self._trees), 0.0)
        room = max((1 - SPARED) * eps - 2 * payoff.rounding, LEAST_ROOM * eps)
        self._margin = (room - seen) / max(sum(not tree.exhausted for tree in self._trees), 1)
        self._levels = [tree.best.value - self._margin for tree in self._trees]

    @property
    def decider(self) -> tuple[Tree, float] | None:
        """The tree that has found no reply on the wrong side of the threshold, and the level that it must clear."""
        levels = (
            (tree, aim + 2 * tree.noise) for tree, aim in zip(self._trees, self._aims) if tree.cost.space.dimension
        )
        return next(((tree, level) for tree, level in levels if tree.best.value > level), None)

    @property
    def has_decided(self) -> bool:
        return any(response.bound > aim for response, aim in zip(self.result()[1], self._aims))

    def offer(self, pair: Sequence[Strategy]) -> None:
        """Points that a search has found."""
        for tree, strategy in zip(self._trees, pair):
            tree.offer(strategy.points)

    @property
    def refuted(self) -> bool:
        """Whether a reply has been found that leaves too little of eps to close the gap."""
        rooms = (tree.best.value - level for tree, level in zip(self._trees, self._levels))
        return self._sole is None and not self.decider and not all(room > max(self._margin / 4, 0) for room in rooms)

    @property
    def exhausted(self) -> bool:
        return self.decider[0].exhausted if self.decider else all(tree.exhausted for tree in self._trees)

    @property
    def responses(self) -> list[Response]:
        return [tree.response for tree in self._trees]

    def grow(self, measuring: bool = False) -> None:
        """Toward a gap of eps; or, `measuring`, to within eps of the true one."""
        decider = self.decider
        for tree, level in zip(self._trees, self._levels):
            if decider and tree is decider[0]:
                tree.grow(decider[1], is_deciding=True)
            if decider and tree.has_root:
                continue
            level = level if self._sole is None else tree.best.value - self._margin
            if not tree.exhausted:
                tree.grow(tree.best.value - self._eps / 2 if measuring else level)

    def pursue(self) -> None:
        """The first reply that refutes a pair may be on the rim of a pit, so its tree grows while that improves."""
        for tree, level in zip(self._trees, self._levels):
            idle = 0 if tree.best.value - level <= self._margin / 4 else GROWTHS
            while idle < GROWTHS and not tree.exhausted:
                before = tree.best.value
                tree.grow(before - self._eps / 4)
                idle = 0 if tree.best.value < before - self._eps / 4 else idle + 1

    def result(self) -> tuple[Profile, list[Response]]:
        """The pair and its bounds."""
        pair, responses, sole = list(self._pair), self.responses, self._sole
        if sole is not None:
            best, pair[sole] = responses[sole], pure(responses[sole].point)
            responses[1 - sole] = replace(
                best, point=pair[1 - sole].points[0], value=-best.value, bound=-best.value - best.rounding
            )
        return tuple(pair), responses


def has_stalled(gaps: Sequence[float]) -> bool:
    """Across a jump, or beside a pole, no box is small enough."""
    return len(gaps) > PATIENCE and not gaps[-1] < (1 - 1e-3) * gaps[-PATIENCE]
