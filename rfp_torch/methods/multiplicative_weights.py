"""Multiplicative weights (Freund and Schapire), for max over y of min over i of concave fᵢ(y).

The payoff is Σ xᵢ fᵢ(y) with x in a simplex; a matrix game is the case of linear fᵢ. At each step

    xᵢ ∝ exp(−rate · Σ fᵢ(earlier y)),  y = argmax F(x, ·),  with rate = √(8 ln m / t) / range

and the answer is the average of both.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from samplers.core.tensors import identity
from samplers.sets.simplex import Simplex

from ..analysis.structure import Structure
from ..certificates.certifiers import Request
from ..certificates.certify import respond
from ..context import Context
from ..games.placed import PlacedGame
from .base import ACCURACY, Method, Needs, Step, Warm, block


@dataclass(frozen=True)
class Weights:
    """Each choice's summed loss, and the averages of t plays."""

    losses: Tensor
    pair: tuple[Tensor, ...]
    t: int = 0
    span: float = 0.0  # the widest range of losses in one step


@dataclass(frozen=True)
class MultiplicativeWeights(Method):
    """x follows Hedge, and y best responds to it."""

    name = "multiplicative_weights"
    State = Weights
    needs = Needs(linearity=True)

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        if game.is_implicit or not isinstance(game.spaces[0], Simplex):
            return "it needs X to be a simplex, and a payoff that it can read in full"
        return None if structure.linear_in_x else "it needs a payoff that is linear in x"

    def init(self, context: Context, warm: Warm | None) -> Weights:
        centers = tuple(player.space.center for player in context.players)
        return Weights(0 * centers[0], centers)

    def step(self, context: Context, state: Weights) -> tuple[Weights, Step]:
        rows, columns = context.players
        losses, (x, y), t, span = state.losses, state.pair, state.t, state.span
        corners = identity(losses, len(losses))
        for _ in range(block(t) if context.structure.bilinear else 4):
            t += 1
            play = (-losses * math.sqrt(8 * math.log(len(losses)) / t) / max(span, context.eps)).softmax(0)
            answer = respond(context, columns.cost(play), y[None], ACCURACY * context.eps).point
            loss = (
                context.structure.bilinear.slopes(0, answer[None])[0]
                if context.structure.bilinear
                else rows.cost(answer)(corners)
            )
            losses, span = losses + loss - loss.min(), max(span, float(loss.max() - loss.min()))
            x, y = x.lerp(play, 1 / t), y.lerp(answer, 1 / t)
        return Weights(losses, (x, y), t, span), Step.of((x, y), request=Request.UNLESS_FAR)
