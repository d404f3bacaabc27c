"""One linear program, for a `Bilinear` payoff on explicit polytopes."""

from contextlib import suppress
from dataclasses import dataclass

from samplers.geometry.linear import LinearProgramError

from ..certificates.certify import linear_response
from ..games.bilinear_program import snapped, solve_bilinear
from ..games.problem import Problem
from ..responses.response import gap_of
from ..results.status import Status
from .base import Method, Step, Warm


@dataclass(frozen=True)
class Attempts:
    made: int = 0  # the second scales the payoff differently


@dataclass(frozen=True)
class LinearProgram(Method):
    name = "lp"
    State = Attempts
    frugal = True

    def unfit(self, problem: Problem) -> str | None:
        if not problem.bilinear:
            return "it needs a payoff declared as Bilinear, or read to be so"
        if not all(player.space.can("inequalities") for player in problem.players):
            return "it needs both sets as linear inequalities"
        return None

    def init(self, problem: Problem, warm: Warm | None) -> Attempts:
        return Attempts()

    def step(self, problem: Problem, state: Attempts) -> tuple[Attempts, Step]:
        assert problem.bilinear
        a, b = (vector.cpu().numpy() for vector in problem.bilinear.linear)
        X, Y = (player.space.inequalities() for player in problem.players)
        try:
            optima = solve_bilinear(problem.bilinear.matrix, a, b, X, Y, typical=state.made > 0)
        except ValueError:  # HiGHS gave up, though the sets are known to be sound
            pair = [player.any_point() for player in problem.players]
            return Attempts(1), Step.of(pair, stop=Status.PRECISION_LIMIT if state.made else None)
        with problem.until(problem.last_moment):  # the answer is in hand, and checking it is quick
            x, y = (snapped(p.space, optimum.point, problem.device) for p, optimum in zip(problem.players, optima))
            costs = [player.cost(other) for player, other in zip(problem.players, (y, x))]
            responses = [linear_response(cost, optimum) for cost, optimum in zip(costs, optima)]
            if gap_of(responses) > problem.eps:
                with suppress(LinearProgramError):
                    responses = [response.merge(linear_response(cost)) for response, cost in zip(responses, costs)]
        return Attempts(1), Step.of((x, y), responses, stop=Status.PRECISION_LIMIT if state.made else None)
