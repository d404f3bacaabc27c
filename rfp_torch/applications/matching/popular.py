"""Mixed popular matchings (Kavitha, Mestre and Nasre): the paper's appendix A.1."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import torch

from samplers.core.tensors import unwrapped
from samplers.sets.box import Box

from ...api.solve import solve
from ...games.game import Game
from ...games.payoffs import Bilinear
from ...planning.options import RunOptions
from ...results.solution import Solution
from ...results.strategy import Strategy, mean_point
from .assignment import Assignment
from .ballots import Ballots
from .mixture import MOST_LISTED, NEGLIGIBLE, Matching, Matchings, Mixture
from .roommates import Roommates


@dataclass(frozen=True, eq=False, repr=False)
class Lottery:
    """Matchings with their probabilities, likeliest first. A matching maps each person to an item, or to None.

    `margin` is the most votes by which any other matching beats the lottery on average; 0 means that it is popular.
    `chances` maps each person to the probability of each outcome that they may get.
    """

    matchings: Sequence[Matching]
    probabilities: tuple[float, ...]
    chances: dict[Hashable, dict[Hashable | None, float]]
    margin: float
    solution: Solution

    def draw(self, seed: int | None = None) -> Matching:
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
    **options: Unpack[RunOptions],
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
        return _lottery(ballots, Mixture.of(np.zeros((1, 0)), np.ones(1)), 0.0, solution)
    solution = solve(market.game(options.get("method", "auto")), eps=eps, **options)
    offers = [market.greedy()] if solution.status != "converged" and isinstance(market, Assignment) else []
    if not offers or solution.gap < math.inf:
        offers.append(market.lottery(mean_point(solution.x_strategy).cpu().numpy()))
    # The margin is that of the lottery itself, and owes nothing to the solver's own bounds.
    margins = [market.best_gain(ballots.gains(offer.chances)) - float(offer.chances.sum()) for offer in offers]
    return _lottery(ballots, offers[int(np.argmin(margins))], max(min(margins), 0.0), solution)


def _lottery(ballots: Ballots, mixture: Mixture, margin: float, solution: Solution) -> Lottery:
    choices = [(ballots.people[person], ballots.items[item]) for person, item in zip(ballots.person, ballots.item)]
    chances: dict[Hashable, dict[Hashable | None, float]] = {person: {} for person in ballots.people}
    for (person, item), chance in zip(choices, mixture.chances.tolist()):
        if chance:
            chances[person][item] = min(chance, 1.0)
    for of_agent in chances.values():
        if 1 - sum(of_agent.values()) > NEGLIGIBLE:
            of_agent[None] = 1 - sum(of_agent.values())
    matchings = Matchings(ballots, mixture)
    listed = tuple(matchings) if len(matchings) * len(chances) <= MOST_LISTED else matchings
    return Lottery(listed, tuple(mixture.weights.tolist()), chances, margin, solution)
