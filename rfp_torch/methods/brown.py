"""Brown's fictitious play: each player adds a best response to the other's average.

x(t + 1) = (t·x(t) + argmin F(·, y(t))) / (t + 1),  and likewise for y
"""

from dataclasses import dataclass

from torch import Tensor

from ..certificates.certify import respond
from ..games.problem import Problem
from ..responses.response import gap_of
from .base import ACCURACY, Method, Step, Warm, block


@dataclass(frozen=True)
class Averages:
    pair: tuple[Tensor, ...]
    t: int = 0


@dataclass(frozen=True)
class Brown(Method):
    name = "brown"
    State = Averages

    def unfit(self, problem: Problem) -> str | None:
        if problem.bilinear and all(player.space.can("minimize_linear") for player in problem.players):
            return None
        return super().unfit(problem)

    def init(self, problem: Problem, warm: Warm | None) -> Averages:
        return Averages(warm.means if warm else tuple(player.space.center for player in problem.players))

    def step(self, problem: Problem, state: Averages) -> tuple[Averages, Step]:
        pair, t, steps = state.pair, state.t, []
        for _ in range(block(t) if problem.bilinear else 1):
            # The best responses are the certificate too.
            responses = [
                respond(player.cost(other), own[None], ACCURACY * problem.eps)
                for player, own, other in zip(problem.players, pair, pair[::-1])
            ]
            steps.append((gap_of(responses), pair, responses))
            pair, t = tuple(own.lerp(response.point, 1 / (t + 1)) for own, response in zip(pair, responses)), t + 1
        _, best, responses = min(steps, key=lambda step: step[0])
        return Averages(pair, t), Step.of(best, responses)
