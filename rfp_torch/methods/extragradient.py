"""Projected extragradient (Korpelevich), with an adaptive step and restarts from the average.

w = Π(z − h·G(z)),  z′ = Π(z − h·G(w)),  where G = (∇ₓF, −∇ᵧF)
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samplers.sets.product import Product

from ..analysis.structure import Structure
from ..certificates.certify import certify, cheap_responses
from ..certificates.graph import graph_responses
from ..context import Context
from ..games.placed import PlacedGame
from ..responses.response import gap_of
from ..results.status import Status
from .base import Method, Needs, Step, Warm, check_is_due


@dataclass(frozen=True)
class _Settings:
    """The method's knobs."""

    iterations: int = 16  # in a round
    safety: float = 0.8  # the step stays under this over the local Lipschitz constant
    growth: float = 1.3  # of the step in one iteration, at most
    restart: float = 0.4  # the average starts afresh once the gap has fallen by this factor
    patience: int = 5  # rounds in which a short try must halve its gap


SETTINGS = _Settings()


@dataclass(frozen=True)
class ExtragradientState:
    """z, the step-weighted mean of the w's since the last restart, and the step h."""

    point: Tensor
    anchor: Tensor  # an interior point; the payoff may be undefined on the boundary itself
    mean: Tensor
    weight: float = 0.0
    step: float = math.inf
    restart_gap: float = math.inf
    gaps: tuple[float, ...] = ()  # the best so far, in each of the last few rounds
    rounds: int = 0


@dataclass(frozen=True)
class Extragradient(Method):
    """A round offers the better of the last point and the mean, each bounded by one tangent plane."""

    name = "extragradient"
    State = ExtragradientState
    needs = Needs(batches=False)
    most_rounds = 5000
    short: bool = False  # give way to the next method on stalling

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        if not structure.differentiable:
            return "it needs the payoff's gradients"
        if not game.both_can("project", "minimize_linear"):
            return "it needs a projection and a linear minimiser for both sets"
        return None

    def init(self, context: Context, warm: Warm | None) -> ExtragradientState:
        anchor = torch.cat([player.space.spread_points(8, context.generator).mean(0) for player in context.players])
        point = torch.cat(warm.means).lerp(anchor, context.oracle.function.nudge) if warm else anchor
        return ExtragradientState(point, anchor, point, step=warm.state.step if warm and warm.state else math.inf)

    def step(self, context: Context, state: ExtragradientState) -> tuple[ExtragradientState, Step]:
        state, sizes = iterated(context, state), [player.space.size for player in context.players]
        z, mean, weight, step = state.point, state.mean, state.weight, state.step
        pairs = [point.split(sizes) for point in (z, mean)]
        bounded = [cheap_responses(context, *pair) for pair in pairs]
        gaps = [gap_of(responses) for responses in bounded]
        winner, restart_gap = gaps.index(min(gaps)), state.restart_gap
        if gaps[winner] < SETTINGS.restart * restart_gap:
            z, weight, restart_gap = (z, mean)[winner], 0.0, gaps[winner]
        history = (*state.gaps, min((gaps[winner], *state.gaps)))[-SETTINGS.patience - 1 :]
        stalled = len(history) > SETTINGS.patience and not history[-1] < history[0] / 2
        responses, rounds = bounded[winner], state.rounds + 1
        if stalled and not self.short and check_is_due(rounds, state.rounds, 2.0):
            # At a kink, one plane proves little.
            responses = graph_responses(context, *pairs[winner]) or certify(context, *pairs[winner], thorough=False)
        stop = Status.ITERATION_LIMIT if stalled and self.short else None
        state = ExtragradientState(z, state.anchor, mean, weight, step, restart_gap, history, rounds)
        return state, Step.of(pairs[winner], responses, stop=stop)


def iterated(context: Context, state: ExtragradientState) -> ExtragradientState:
    """After a round's iterations. They assume no convexity."""
    both = Product(*context.game.spaces)
    nudge = context.oracle.function.nudge
    metric = both.projection_scales.square()

    def field(z: Tensor) -> Tensor:
        return context.oracle.field(z) * metric

    def move(z: Tensor, way: Tensor, step: float) -> Tensor:
        return both.project(z.add(way, alpha=-step)[None])[0].lerp(state.anchor, nudge)

    z, mean, weight, step = state.point, state.mean, state.weight, state.step
    here = field(z)
    for _ in range(SETTINGS.iterations):
        step = min(step, 1e3 / max(float((here / metric.sqrt()).norm()), 1e-200))
        w = move(z, here, step)
        there = field(w)
        distance, change = (float((v.square() / metric).sum().sqrt()) for v in (w - z, there - here))
        limit = distance / change if change and distance else math.inf
        if step <= limit:
            z, weight = move(z, there, step), weight + step
            mean, here = mean.lerp(w, step / weight), field(z)
        step = min(SETTINGS.growth * step, SETTINGS.safety * limit)
    return replace(state, point=z, mean=mean, weight=weight, step=step)
