"""An outer minimisation of max F(x, ·) over an inner maximisation, each by sampling (Bertsimas, Kalai and Vempala).

The outer particles follow exp(−β·model), where the model is the maximum of F(·, y) over the inner answers so far. A
round maximises at their mean, and cools them if that teaches the model little. y mixes the inner answers.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.chains.annealing import cool, particle_count
from samplers.chains.ensemble import Ensemble
from samplers.densities.energy import Energy

from ..certificates.certifiers import Request
from ..certificates.certify import respond
from ..context import Context
from ..games.bilinear_program import solve_matrix
from ..oracles.players import Player
from ..results.status import Status
from .base import Method, Step, Warm

ANSWERS_PER_DIMENSION = 6


@dataclass(frozen=True)
class NestedState:
    """The outer particles, and the inner maximisers so far."""

    ensemble: Ensemble
    answers: Tensor


class _Model(Energy):
    """max of F(·, y) over the inner answers: a lower model of the worst case."""

    differentiable = affine = zero = False

    def __init__(self, player: Player, answers: Tensor) -> None:
        self.player, self.answers = player, answers

    def __call__(self, points: Tensor) -> Tensor:
        return self.player.table(points, self.answers).amax(-1)


@dataclass(frozen=True)
class Nested(Method):
    """The baseline that takes each player's problem in turn."""

    name = "nested"
    State = NestedState

    def init(self, context: Context, warm: Warm | None) -> NestedState:
        outer, inner = context.players
        count = particle_count(outer.space.dimension)
        return NestedState(
            outer.sampler(exact=True, values_only=True).start(count, context.generator), inner.space.center[None]
        )

    def step(self, context: Context, state: NestedState) -> tuple[NestedState, Step]:
        outer, inner = context.players
        sampler, ensemble, generator = outer.sampler(exact=True, values_only=True), state.ensemble, context.generator
        points = sampler.points(ensemble)
        x, before = points.mean(0), _Model(outer, state.answers)(points)
        temperature = 1 / ensemble.beta if ensemble.beta else float(before.std()) + context.eps
        answer = respond(context, inner.cost(x), state.answers[-1:], max(temperature, context.eps / 8))
        answers = torch.cat([state.answers, answer.point[None]])
        table = outer.table(points, answers)
        weights = torch.from_numpy(solve_matrix(table.cpu().numpy())[1]).to(table)
        y, after = weights @ answers, table.amax(-1)
        dimension = outer.space.dimension
        recent = torch.arange(len(answers), 0, -1, device=x.device) <= ANSWERS_PER_DIMENSION * (dimension + 1)
        answers = answers[recent | (weights > 0)]

        model, learned = _Model(outer, answers), ensemble.beta * (after - before)
        ensemble = sampler.equilibrate(
            sampler.resample(ensemble, (-learned).softmax(0), ensemble.beta, generator), model, generator
        )
        if learned.mean() < 1:
            ensemble = cool(sampler, ensemble, model, generator)
        close = 4 * (dimension + 1) * temperature < (2 if dimension else 10) * context.eps
        request = Request.UNLESS_FAR if close else Request.NOTHING
        stop = Status.PRECISION_LIMIT if ensemble.beta * context.oracle.noise(after) > 1 else None
        step = Step.of((x, y), request=request, stop=stop, beta=ensemble.beta, acceptance=ensemble.acceptance)
        return NestedState(ensemble, answers), step
