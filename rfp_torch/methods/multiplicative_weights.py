"""Multiplicative weights (Freund and Schapire), for max over y of min over i of concave fᵢ(y).

The payoff is Σ xᵢ fᵢ(y) with x in a simplex; a matrix game is the case of linear fᵢ. At each step

    xᵢ ∝ exp(−rate · Σ fᵢ(earlier y)),  y = argmax F(x, ·),  with rate = √(8 ln m / t) / range

and the answer is the average of both.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from samplers.core.tensors import identity, make_generator
from samplers.densities.convexity import MARGIN
from samplers.geometry.convex_set import scatter
from samplers.sets.simplex import Simplex

from ..certificates.certify import certify, respond
from ..games.problem import Problem
from ..games.structured import Unstored
from .base import ACCURACY, Method, Step, Warm, block


@dataclass(frozen=True)
class Weights:
    losses: Tensor
    pair: tuple[Tensor, ...]
    t: int = 0
    span: float = 0.0  # the widest range of losses in one step


@dataclass(frozen=True)
class MultiplicativeWeights(Method):
    name = "multiplicative_weights"
    State = Weights

    def unfit(self, problem: Problem) -> str | None:
        rows, columns = problem.players
        if isinstance(problem.function, Unstored) or not isinstance(rows.space, Simplex):
            return "it needs X to be a simplex, and a payoff that it can read in full"
        if problem.bilinear:
            return None
        generator = make_generator(0, problem.device)
        points, y = scatter(rows.space, 2 * rows.space.size + 8, generator), scatter(columns.space, 1, generator)
        values, middle = rows.cost(y)(points), rows.cost(y)(points.mean(0, keepdim=True))
        linear = (values.mean() - middle).abs() <= MARGIN * problem.function.error(values)
        return None if linear else "it needs a payoff that is linear in x"

    def init(self, problem: Problem, warm: Warm | None) -> Weights:
        centers = tuple(player.space.center for player in problem.players)
        return Weights(0 * centers[0], centers)

    def step(self, problem: Problem, state: Weights) -> tuple[Weights, Step]:
        rows, columns = problem.players
        losses, (x, y), t, span = state.losses, state.pair, state.t, state.span
        corners = identity(losses, len(losses))
        for _ in range(block(t) if problem.bilinear else 4):
            t += 1
            play = (-losses * math.sqrt(8 * math.log(len(losses)) / t) / max(span, problem.eps)).softmax(0)
            answer = respond(columns.cost(play), y[None], ACCURACY * problem.eps).point
            loss = problem.bilinear.slopes(0, answer[None])[0] if problem.bilinear else rows.cost(answer)(corners)
            losses, span = losses + loss - loss.min(), max(span, float(loss.max() - loss.min()))
            x, y = x.lerp(play, 1 / t), y.lerp(answer, 1 / t)
        return Weights(losses, (x, y), t, span), Step.of((x, y), certify(problem, x, y, thorough=False))
