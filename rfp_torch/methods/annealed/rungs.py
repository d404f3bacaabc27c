"""Both players' particles at one β."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from samplers.chains.ensemble import Ensemble, Sampler

from ...games.players import Cost
from ...games.problem import Problem
from .recentring import Cloud


@dataclass(frozen=True)
class Rung:
    """Both ensembles in equilibrium with a pair, and the particles' costs."""

    ensembles: tuple[Ensemble, ...]
    centers: tuple[Tensor, ...]
    costs: tuple[Tensor, ...]

    @property
    def beta(self) -> float:
        return self.ensembles[0].beta


def clouds_of(problem: Problem, samplers: list[Sampler], rung: Rung) -> list[Cloud]:
    return [
        Cloud.of(player, sampler.points(ensemble), center, rung.beta * costs)
        for player, sampler, ensemble, center, costs in zip(
            problem.players, samplers, rung.ensembles, rung.centers, rung.costs
        )
    ]


def samplers_of(problem: Problem) -> list[Sampler]:
    return [player.sampler() for player in problem.players]


def costs_at(problem: Problem, centers: Sequence[Tensor]) -> list[Cost]:
    return [player.cost(other) for player, other in zip(problem.players, centers[::-1])]
