"""Mixed popular matchings (Kavitha, Mestre and Nasre): the paper's appendix A.1."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from samplers.core.tensors import unwrapped
from samplers.sets.box import Box

from ...api.solve import solve
from ...games.game import Game
from ...games.payoffs import Bilinear
from ...results.solution import Solution
from ...results.strategy import Strategy, mean_point
from .assignment import Assignment
from .ballots import Ballots
from .roommates import Roommates

NEGLIGIBLE = 1e-11  # a probability that only rounding put there


@dataclass(frozen=True, eq=False, repr=False)
class Lottery:
    """Matchings with their probabilities, likeliest first. A matching maps each person to an item, or to None.

    `margin` is the most votes by which any other matching beats the lottery on average; 0 means that it is popular.
    `chances` maps each person to the probability of each outcome that they may get.
    """

    matchings: tuple[dict[Hashable, Hashable | None], ...]
    probabilities: tuple[float, ...]
    chances: dict[Hashable, dict[Hashable | None, float]]
    margin: float
    solution: Solution

    def draw(self, seed: int | None = None) -> dict[Hashable, Hashable | None]:
        """One matching, drawn by the probabilities."""
        indices = Strategy(torch.arange(len(self.matchings), device="cpu"), self.probabilities)  # type: ignore[arg-type]
        return dict(self.matchings[int(indices.sample(seed=seed))])

    def __repr__(self) -> str:
        return f"Lottery({len(self.matchings)} matchings of {len(self.chances)} people, margin {self.margin:.3g})"


def popular_matching(
    preferences: Mapping[Any, Sequence[Any]] | Sequence[Sequence[Any]],
    *,
    capacity: int | Mapping[Any, int] = 1,
    groups: Iterable[tuple[Iterable[Hashable], int]] = (),
    roommates: bool = False,
    eps: float = 1e-7,
    **options: Any,
) -> Lottery:
    """A lottery over matchings that no other matching beats in an expected vote. It takes the options of `solve`.

        popular_matching({"Ann": ["a", "b"], "Bo": ["a", {"b", "c"}]}).chances["Ann"]

    Args:
        preferences: each person's choices, best first, with a tie as a list or a set. Unassigned comes last for all.
        capacity: the places in every item, or a dict by item, where those left out have 1.
        groups: (items, places) for items that share places, such as one supervisor's projects.
        roommates: the choices are other people, and two are paired only if each lists the other.
        eps: the wanted margin, in votes.
    """
    ballots, groups = Ballots.of(preferences), unwrapped(list(groups))
    if roommates and (groups or capacity != 1):
        raise ValueError("roommates come in pairs; leave out the capacities")
    market = Roommates(ballots) if roommates else Assignment(ballots, unwrapped(capacity), groups)
    ballots = market.ballots
    if not len(ballots.person):  # nobody can be placed, so the game has one point
        solution = solve(Game(Bilinear([[0.0]]), Box([0], [0]), Box([0], [0])), eps=eps, **options)
        return _lottery(ballots, np.zeros((1, 0), dtype=bool), np.ones(1), 0.0, solution)
    solution = solve(market.game(options.get("method", "auto")), eps=eps, **options)
    stopped = solution.status != "converged"
    offers = [(market.greedy()[None], np.ones(1))] if stopped and isinstance(market, Assignment) else []
    if not offers or solution.gap < math.inf:
        offers.append(market.lottery(mean_point(solution.x_strategy).cpu().numpy()))
    return _lottery(ballots, *min((_judged(market, *offer) for offer in offers), key=lambda each: each[2]), solution)


def _judged(
    market: Assignment | Roommates, matchings: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The margin is that of the lottery itself, and owes nothing to the solver's own bounds."""
    order = np.argsort(-weights, kind="stable")[: (weights > NEGLIGIBLE).sum()]
    matchings, weights = matchings[order], weights[order] / weights[order].sum()
    chances = np.einsum("i,ij->j", weights, matchings)
    return matchings, weights, max(market.best_gain(market.ballots.gains(chances)) - float(chances.sum()), 0.0)


def _lottery(
    ballots: Ballots, matchings: np.ndarray, weights: np.ndarray, margin: float, solution: Solution
) -> Lottery:
    choices = [(ballots.people[person], ballots.items[item]) for person, item in zip(ballots.person, ballots.item)]
    nobody: dict[Hashable, Hashable | None] = dict.fromkeys(ballots.people)
    named, last, before = [], nobody, np.zeros(len(choices), dtype=bool)
    for matching in matchings:  # each differs little from the one before, and copying a dict is quick
        last = last | {choices[at][0]: None for at in np.flatnonzero(before & ~matching).tolist()}
        last.update(choices[at] for at in np.flatnonzero(matching & ~before).tolist())
        named.append(last)
        before = matching
    chances: dict[Hashable, dict[Hashable | None, float]] = {person: {} for person in ballots.people}
    for (person, item), chance in zip(choices, np.einsum("i,ij->j", weights, matchings).tolist()):
        if chance:
            chances[person][item] = min(chance, 1.0)
    for own in chances.values():
        if 1 - sum(own.values()) > NEGLIGIBLE:
            own[None] = 1 - sum(own.values())
    return Lottery(tuple(named), tuple(weights.tolist()), chances, margin, solution)
