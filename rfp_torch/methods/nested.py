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

from ..certificates.certify import certify, respond
from ..games.bilinear_program import solve_matrix
from ..games.players import Player
from ..games.problem import Problem
from ..results.status import Status
from .base import Method, Step, Warm

ANSWERS_PER_DIMENSION = 6


@dataclass(frozen=True)
class NestedState:
    ensemble: Ensemble
    answers: Tensor


class _Model(Energy):
    differentiable = affine = zero = False

    def __init__(self, player: Player, answers: Tensor) -> None:
        self.player, self.answers = player, answers

    def __call__(self, points: Tensor) -> Tensor:
        return self.player.table(points, self.answers).amax(-1)


@dataclass(frozen=True)
class Nested(Method):
    name = "nested"
    State = NestedState

    def init(self, problem: Problem, warm: Warm | None) -> NestedState:
        outer, inner = problem.players
        count = particle_count(outer.space.dimension)
        return NestedState(
            outer.sampler(exact=True, values_only=True).start(count, problem.generator), inner.space.center[None]
        )

    def step(self, problem: Problem, state: NestedState) -> tuple[NestedState, Step]:
        outer, inner = problem.players
        sampler, ensemble, generator = outer.sampler(exact=True, values_only=True), state.ensemble, problem.generator
        points = sampler.points(ensemble)
        x, before = points.mean(0), _Model(outer, state.answers)(points)
        temperature = 1 / ensemble.beta if ensemble.beta else float(before.std()) + problem.eps
        answer = respond(inner.cost(x), state.answers[-1:], max(temperature, problem.eps / 8))
        answers = torch.cat([state.answers, answer.point[None]])
        table = outer.table(points, answers)
        weights = torch.from_numpy(solve_matrix(table.cpu().numpy())[1]).to(table)
        y, after = weights @ answers, table.amax(-1)
        recent = torch.arange(len(answers), 0, -1, device=x.device) <= ANSWERS_PER_DIMENSION * (
            outer.space.dimension + 1
        )
        answers = answers[recent | (weights > 0)]

        model, learned = _Model(outer, answers), ensemble.beta * (after - before)
        ensemble = sampler.equilibrate(
            sampler.resample(ensemble, (-learned).softmax(0), ensemble.beta, generator), model, generator
        )
        if learned.mean() < 1:
            ensemble = cool(sampler, ensemble, model, generator)
        close = 4 * (outer.space.dimension + 1) * temperature < 2 * problem.eps + 8 * problem.eps * (
            not outer.space.dimension
        )
        responses = certify(problem, x, y, thorough=False) if close else ()
        stop = Status.PRECISION_LIMIT if ensemble.beta * problem.function.error(after) > 1 else None
        step = Step.of((x, y), responses, stop=stop, beta=ensemble.beta, acceptance=ensemble.acceptance)
        return NestedState(ensemble, answers), step
