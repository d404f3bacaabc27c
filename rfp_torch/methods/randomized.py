"""Randomized fictitious play: Algorithm 1 of Elbassioni, Makino, Mehlhorn and Ramezani, as written.

For a payoff with |F| ≤ 1, at each step t:

    ξ ∝ exp(−εtF(ξ, y(t)) / 2)  and  η ∝ exp(+εtF(x(t), η) / 2),  independently
    x(t + 1) = (t·x(t) + ξ) / (t + 1),  y(t + 1) = (t·y(t) + η) / (t + 1)

A payoff of width ρ is divided by ρ, as is ε. Centring it would change neither density.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.chains.ensemble import Ensemble
from samplers.core.errors import check_count, check_positive

from ..certificates.certifiers import Request
from ..certificates.certify import cheap_responses
from ..context import Context
from ..oracles.width import payoff_range
from ..responses.response import gap_of
from ..results.status import Status
from .base import Method, Step, Warm, block, check_is_due

ADAPTATION_RATE = 0.05  # slow, so that each draw is made by an all but fixed kernel


def horizon(dimension: int, eps: float) -> int:
    """Lemma 4's T. The algorithm is the same in all affine coordinates, so take those where X × Y has volume 1."""
    eps, log_volume = min(eps, 1.0), math.log(2)
    alpha = max(4 * (math.log(2) + dimension * math.log(24 / eps)), 2 * math.sqrt(dimension * log_volume))
    return math.ceil(min(6 * (alpha + log_volume) / eps / eps, 2**62))


@dataclass(frozen=True)
class RandomizedState:
    """Algorithm 1 at step t."""

    t: int
    averages: tuple[Tensor, ...]  # x(t) and y(t), a row for each run
    chains: tuple[Ensemble, ...]  # the last ξ and η, from which the kernels start
    width: float


@dataclass(frozen=True)
class Randomized(Method):
    """Settings for `method="randomized"`, the paper's Algorithm 1.

    `runs` independent runs go in one batch and the best wins, which lifts the paper's success probability of 1/2.
    `width` is ρ, half the range of the payoff; by default it is estimated. `steps` is the kernel steps for each draw.
    """

    name = "randomized"
    State = RandomizedState
    most_rounds = 2**62  # the horizon ends it
    runs: int = 4
    width: float | None = None
    steps: int = 1

    def __post_init__(self) -> None:
        check_count("runs", self.runs)
        check_count("steps", self.steps)
        if self.width is not None:
            check_positive("width", self.width)

    def init(self, context: Context, warm: Warm | None) -> RandomizedState:
        samplers = [player.sampler(exact=True) for player in context.players]
        # At t = 0 both densities are uniform. More particles than runs are needed to round the set.
        crowds = [s.start(max(self.runs, 32, 4 * s.space.dimension), context.generator) for s in samplers]
        chains = tuple(replace(crowd, position=crowd.position[: self.runs]) for crowd in crowds)
        averages = tuple(sampler.space.center.expand(self.runs, -1) for sampler in samplers)
        return RandomizedState(
            0, averages, chains, self.width or payoff_range(context.oracle, context.generator, context.eps)[1]
        )

    def play(self, context: Context, state: RandomizedState) -> RandomizedState:
        """Lines 3 and 4 of Algorithm 1."""
        t, eps = state.t, context.eps / state.width
        beta = eps * t / 2 / state.width
        chains, averages = [], []
        for player, chain, average, other in zip(context.players, state.chains, state.averages, state.averages[::-1]):
            sampler, chain = player.sampler(exact=True), replace(chain, beta=beta)
            chains.append(sampler.advance(chain, player.cost(other), context.generator, self.steps, ADAPTATION_RATE))
            averages.append(average.lerp(sampler.points(chains[-1]), 1 / (t + 1)))
        return RandomizedState(t + 1, tuple(averages), tuple(chains), state.width)

    def step(self, context: Context, state: RandomizedState) -> tuple[RandomizedState, Step]:
        before, last = state.t, horizon(context.game.dimension, context.eps / state.width)
        visited = []
        for _ in range(max(min(block(before), last - before), 1)):
            state = self.play(context, state)
            visited.append([chain.position for chain in state.chains])
        # The densities sharpen as t grows, so the mass follows the recent draws.
        chains = tuple(
            player.sampler(exact=True).refit(chain, torch.cat(pool))
            if len(pool) * self.runs > 20 * player.space.dimension and chain.acceptance > 0 and len(pool) > 30
            else chain
            for player, chain, pool in zip(context.players, state.chains, zip(*visited))
        )
        state = replace(state, chains=chains)
        pairs = list(zip(*state.averages))
        cheap = [cheap_responses(context, *pair) for pair in pairs]
        winner = min(range(self.runs), key=lambda run: gap_of(cheap[run]))
        request = Request.UNLESS_FAR if check_is_due(state.t, before) or state.t >= last else Request.NOTHING
        stop = Status.ITERATION_LIMIT if state.t >= last else None
        acceptance = min(chain.acceptance for chain in chains)
        return state, Step.of(
            pairs[winner], cheap[winner], request=request, stop=stop, beta=chains[0].beta, acceptance=acceptance
        )
