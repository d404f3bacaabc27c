"""One linear program, for a `Bilinear` payoff on explicit polytopes."""

from contextlib import suppress
from dataclasses import dataclass

from samplers.geometry.linear import LinearProgramError

from ..analysis.structure import Structure
from ..certificates.certify import linear_response
from ..context import Context
from ..games.bilinear_program import snapped, solve_bilinear
from ..games.placed import PlacedGame
from ..responses.response import gap_of
from ..results.status import Status
from .base import Method, Needs, Step, Warm


@dataclass(frozen=True)
class Attempts:
    """How many programs have been solved."""

    made: int = 0  # the second scales the payoff differently


@dataclass(frozen=True)
class LinearProgram(Method):
    """HiGHS solves it, and its multipliers bound both best responses."""

    name = "lp"
    State = Attempts
    needs = Needs(calls=False, batches=False, matrix=True)

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        if not structure.bilinear:
            return "it needs a payoff declared as Bilinear, or read to be so"
        if not game.both_can("inequalities"):
            return "it needs both sets as linear inequalities"
        return None

    def init(self, context: Context, warm: Warm | None) -> Attempts:
        return Attempts()

    def step(self, context: Context, state: Attempts) -> tuple[Attempts, Step]:
        assert context.structure.bilinear
        a, b = (vector.cpu().numpy() for vector in context.structure.bilinear.linear)
        X, Y = (space.inequalities() for space in context.game.spaces)
        try:
            optima = solve_bilinear(context.structure.bilinear.matrix, a, b, X, Y, typical=state.made > 0)
        except ValueError:  # HiGHS gave up, though the sets are known to be sound
            pair = [context.game.any_point(index) for index in (0, 1)]
            return Attempts(1), Step.of(pair, stop=Status.PRECISION_LIMIT if state.made else None)
        with context.budget.until(context.budget.last_moment):  # the answer is in hand, and checking it is quick
            x, y = (snapped(p.space, optimum.point, context.game.device) for p, optimum in zip(context.players, optima))
            costs = context.costs(x, y)
            responses = [linear_response(cost, optimum) for cost, optimum in zip(costs, optima)]
            if gap_of(responses) > context.eps:
                with suppress(LinearProgramError):
                    responses = [response.merge(linear_response(cost)) for response, cost in zip(responses, costs)]
        return Attempts(1), Step.of((x, y), responses, stop=Status.PRECISION_LIMIT if state.made else None)
