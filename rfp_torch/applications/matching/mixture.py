"""A lottery over matchings, which may be too many to list."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplers.core.tensors import Array

from .ballots import Ballots

NEGLIGIBLE = 1e-11  # a probability that only rounding put there
MOST_LISTED = 10**7  # matchings times people
Matching = dict[Hashable, Hashable | None]


@dataclass(frozen=True)
class Mixture:
    """`weights` fall. `taken` gives one matching as 0 or 1 over the choices, and `chances` is their mean."""

    weights: Array
    taken: Callable[[int], Array]
    chances: Array

    @classmethod
    def of(cls, matchings: Array, weights: Array) -> "Mixture":
        order = np.argsort(-weights, kind="stable")[: (weights > NEGLIGIBLE).sum()]
        matchings, weights = matchings[order], weights[order] / weights[order].sum()
        return cls(weights, matchings.__getitem__, np.einsum("i,ij->j", weights, matchings))


class Matchings(Sequence[Matching]):
    """Each is written out only when it is asked for."""

    def __init__(self, ballots: Ballots, mixture: Mixture) -> None:
        self._ballots, self._mixture = ballots, mixture
        self._nobody: Matching = dict.fromkeys(ballots.people)

    def __len__(self) -> int:
        return len(self._mixture.weights)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(map(self.__getitem__, range(len(self))[index]))
        return self._nobody | self.assigned(range(len(self))[index])

    def assigned(self, index: int) -> Matching:
        ballots, taken = self._ballots, np.flatnonzero(self._mixture.taken(index))
        pairs = zip(ballots.person[taken].tolist(), ballots.item[taken].tolist())
        return {ballots.people[person]: ballots.items[item] for person, item in pairs}
