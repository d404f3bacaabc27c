"""`gap` by cutting planes: each player's best reply is a game of its own, in which the other has no choice."""

from dataclasses import dataclass, replace

import numpy as np

from ...analysis.structure import Structure
from ...context import Context
from ...games.placed import PlacedGame
from ...oracles.players import Cost
from ...responses.noise import measure_noise
from ...responses.response import Response, best_of
from ...results.status import Status
from ...results.strategy import Strategy, mean_point
from ..base import Step, Warm
from ..fixed_pair import FixedPairMethod
from .localisation import Contradicted
from .method import CONTRADICTED, CuttingPlane, CuttingPlaneState, advanced, first_model, first_state, has_stalled
from .models import Model
from .separation import Chart, Region

TOLERANCE = 1 / 8  # of eps, or of the gap that has been seen, for each reply


@dataclass(frozen=True)
class _Reply:
    """One player's bracket, with the models behind it; None once they can do no more."""

    response: Response
    state: CuttingPlaneState | None


@dataclass(frozen=True)
class CutPair(FixedPairMethod):
    """Proved bounds, which tighten in every round."""

    name = "cutting_plane"
    needs = CuttingPlane.needs
    most_rounds = CuttingPlane.most_rounds

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        return CuttingPlane().unfit(game, structure)

    def init(self, context: Context, warm: Warm | None) -> tuple[Warm, list[_Reply]]:
        assert warm
        return warm, list(map(_first_reply, context.costs(*warm.profile), warm.profile))

    def step(self, context: Context, state: tuple[Warm, list[_Reply]]) -> tuple[tuple[Warm, list[_Reply]], Step]:
        pair, replies = state
        try:
            replies = [
                _improved(context, cost, reply) if _is_open(context, reply, replies) else reply
                for cost, reply in zip(context.costs(*pair.profile), replies)
            ]
        except Contradicted:
            return state, Step(pair.profile, stop=Status.ITERATION_LIMIT, retracts=True, note=CONTRADICTED)
        stop = None if any(_is_open(context, reply, replies) for reply in replies) else Status.CONVERGED
        return (pair, replies), Step(pair.profile, [reply.response for reply in replies], stop=stop)


def _is_open(context: Context, reply: _Reply, replies: list[_Reply]) -> bool:
    seen = -sum(each.response.value for each in replies)
    return reply.state is not None and reply.response.width > TOLERANCE * max(context.eps, seen)


def _nobody(cost: Cost) -> Region:
    return Region(cost.player, Chart.of_point(np.zeros(1)))


def _first_reply(cost: Cost, strategy: Strategy) -> _Reply:
    values = cost(strategy.points)
    response = best_of(strategy.points, values)
    if not cost.space.dimension:
        return _Reply(replace(response, bound=response.value - cost.noise(values)), None)
    measure_noise(cost)
    return _Reply(
        response, first_state([first_model(cost.player, None, mean_point(strategy)), Model.of_cuts(_nobody(cost))])
    )


def _improved(context: Context, cost: Cost, reply: _Reply) -> _Reply:
    assert reply.state
    region = Region(cost.player, reply.state.progress.models[0].chart)
    state, proof = advanced(
        replace(context, eps=TOLERANCE * context.eps), [region, _nobody(cost)], lambda *_: cost, reply.state
    )
    model, values = state.progress.models[0], state.progress.values
    found = Response(region.points(model.points[model.planes[values.argmin()]]), float(values.min()), proof.bounds[0])
    return _Reply(reply.response.merge(found), None if has_stalled(state) else state)
