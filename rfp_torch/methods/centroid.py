"""Hazan's variant, in the paper's footnote 5: play the centroids of

    p ∝ Π (e − F(ξ, η(τ))),  q ∝ Π (e + F(ξ(τ), η)),  over the earlier steps τ, for |F| ≤ 1

Particles carry each density: a step multiplies their weights by its factor, and they move when the weights grow uneven.
The answer is the average of the centroids played. No rate of convergence is known.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.chains.annealing import particle_count
from samplers.chains.ensemble import Ensemble, effective_share
from samplers.densities.energy import Energy

from ..certificates.certifiers import Request
from ..context import Context
from ..oracles.players import Player
from ..oracles.width import payoff_range
from .base import Method, Step, Warm, block

LEAST_SHARE = 0.5


@dataclass(frozen=True)
class Centroids:
    """Both players' weighted particles, the centroids played, and the payoff's range."""

    ensembles: tuple[Ensemble, ...]
    log_weights: tuple[Tensor, ...]
    plays: tuple[Tensor, ...]
    middle: float
    width: float


class _History(Energy):
    """−Σ log(e − cost) over the opponent's plays."""

    differentiable = affine = zero = False

    def __init__(self, player: Player, plays: Tensor, state: Centroids) -> None:
        self.player, self.plays, self.state = player, plays, state

    def __call__(self, points: Tensor) -> Tensor:
        costs = (self.player.table(points, self.plays) - self.player.sign * self.state.middle) / self.state.width
        return -(math.e - costs).clamp_min(1e-9).log().sum(-1)


@dataclass(frozen=True)
class Centroid(Method):
    """A round is a block of plays, after which their average is certified."""

    name = "centroid"
    State = Centroids
    most_rounds = 60  # a move costs an evaluation for every earlier step

    def init(self, context: Context, warm: Warm | None) -> Centroids:
        ensembles = tuple(
            player.sampler(exact=True, values_only=True).start(
                particle_count(player.space.dimension), context.generator
            )
            for player in context.players
        )
        weights = tuple(ensemble.position.new_zeros(len(ensemble.position)) for ensemble in ensembles)
        plays = tuple(player.space.center[None][:0] for player in context.players)
        return Centroids(ensembles, weights, plays, *payoff_range(context.oracle, context.generator, context.eps))

    def step(self, context: Context, state: Centroids) -> tuple[Centroids, Step]:
        samplers = [player.sampler(exact=True, values_only=True) for player in context.players]
        ensembles, logs, plays = list(state.ensembles), list(state.log_weights), list(state.plays)
        for _ in range(block(len(plays[0]))):
            points = [sampler.points(ensemble) for sampler, ensemble in zip(samplers, ensembles)]
            plays = [torch.cat([old, (log.softmax(0) @ cloud)[None]]) for old, log, cloud in zip(plays, logs, points)]
            for at, (player, sampler) in enumerate(zip(context.players, samplers)):
                logs[at] = logs[at] - _History(player, plays[1 - at][-1:], state)(points[at])
                if effective_share(logs[at].softmax(0)) < LEAST_SHARE:
                    resampled = sampler.resample(ensembles[at], logs[at].softmax(0), 1.0, context.generator)
                    ensembles[at] = sampler.equilibrate(
                        resampled, _History(player, plays[1 - at], state), context.generator
                    )
                    logs[at] = torch.zeros_like(logs[at])
        x, y = (played.mean(0) for played in plays)
        state = Centroids(tuple(ensembles), tuple(logs), tuple(plays), state.middle, state.width)
        return state, Step.of((x, y), request=Request.UNLESS_FAR)
