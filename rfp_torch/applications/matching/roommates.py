"""People to each other. The matching polytope has a facet for each odd set, so it is known by a linear minimiser."""

import math

import networkx
import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor

from samplers.core.tensors import Array
from samplers.geometry.convex_set import ConvexSet
from samplers.sets.linear_oracle import LinearOracle, decompose
from samplers.sets.oracle import MembershipOracle

from ...games.game import Game
from ...games.payoffs import Bilinear
from .ballots import Ballots, incidence
from .mixture import Mixture

MOST_SAMPLED = 12  # people; a membership test goes through every odd set
BY_MINIMISER = ("auto", "double_oracle", "brown")
WEIGHT_UNITS = 2**50  # NetworkX's matching is exact for whole weights only


class Roommates:
    """A point holds a chance for each pair of people who list each other."""

    def __init__(self, ballots: Ballots) -> None:
        index = {person: at for at, person in enumerate(ballots.people)}
        for item in ballots.items:
            if item not in index:
                raise ValueError(f"{item!r} is chosen as a roommate but has no preferences; add them, even if empty")
        crowd = len(index)
        other = np.array([index[item] for item in ballots.items], dtype=np.int64)[ballots.item]
        for person in ballots.person[ballots.person == other][:1]:
            raise ValueError(f"{ballots.people[person]!r} lists themselves as a roommate; leave that out")
        mutual = np.isin(ballots.person * crowd + other, other * crowd + ballots.person)
        self.ballots, ends = ballots.only(mutual), np.sort([ballots.person[mutual], other[mutual]], axis=0)
        codes, pair = np.unique(ends[0] * crowd + ends[1], return_inverse=True)
        self._pairs, self._choices = np.c_[codes // crowd, codes % crowd], incidence(pair, len(codes))
        self._met: dict[bytes, Array] = {}

    def _cheapest(self, slope: Tensor | Array) -> Array:
        gains = -np.asarray(slope)
        graph, scale = networkx.Graph(), float(gains.max())
        for at in np.flatnonzero(gains > 0):
            graph.add_edge(*self._pairs[at].tolist(), weight=round(gains[at] / scale * WEIGHT_UNITS), at=at)
        matching = np.zeros(len(gains))
        matching[[graph.edges[edge]["at"] for edge in networkx.max_weight_matching(graph)]] = 1
        return self._met.setdefault(matching.nonzero()[0].tobytes(), matching)

    def _by_membership(self) -> ConvexSet:
        """Edmonds: each person is in at most one pair, and an odd set of k people holds at most (k − 1) / 2."""
        crowd = len(self.ballots.people)
        if crowd > MOST_SAMPLED:
            raise ValueError(f"sampling takes at most {MOST_SAMPLED} roommates, not {crowd}; use method='auto'")
        subsets = np.arange(2**crowd)[:, None] >> np.arange(crowd) & 1
        odd = subsets[(subsets.sum(1) % 2 == 1) & (subsets.sum(1) > 1)]
        rows = np.r_[np.eye(crowd)[:, self._pairs].sum(-1), odd[:, self._pairs].prod(-1)]
        A, b = torch.from_numpy(rows), torch.from_numpy(np.r_[np.ones(crowd), odd.sum(1) // 2])

        def contains(z: Tensor) -> Tensor:
            return (z >= 0).all(-1) & (z @ A.to(z).T <= b.to(z)).all(-1)

        return MembershipOracle(contains, np.full(len(self._pairs), 0.5 / crowd), math.sqrt(crowd))

    def game(self, method: object) -> Game:
        count = len(self._pairs)
        space = LinearOracle(self._cheapest, count) if method in BY_MINIMISER else self._by_membership()
        steps, ties, V = self.ballots.votes
        running = spsolve(sparse.csc_array(steps), sparse.csc_array(ties))
        coupling = self._choices @ running.T @ V @ self._choices.T
        return Game(Bilinear(coupling, np.full(count, -2.0), np.full(count, 2.0)), space, space)

    def best_gain(self, gains: Array) -> float:
        paired = self._choices @ gains
        return float(paired @ self._cheapest(-paired))

    def lottery(self, point: Array) -> Mixture:
        """Matchings that give the point's chances."""
        known = [matching for matching in self._met.values() if (point[matching > 0] > 0).all()]
        space, start = LinearOracle(self._cheapest, len(point)), torch.from_numpy(np.array(known)) if known else None
        matchings, weights = decompose(space, torch.from_numpy(point), start)
        return Mixture.of(matchings.numpy() @ self._choices > 0, weights.numpy())
