"""Grigoriadis and Khachiyan's randomized fictitious play, for matrix games. A step reads one row and one column.

    i ∝ exp(−εt (A y(t))ᵢ / 2),  j ∝ exp(+εt (x(t)'A)ⱼ / 2),  for entries in [−1, 1]

The sums t·A y(t) and t·x(t)'A are kept up, and their extremes are the two best responses.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from samplers.core.tensors import ROUNDOFF, uniform
from samplers.sets.simplex import Simplex

from ..analysis.structure import Structure
from ..certificates.certify import played_against
from ..context import Context
from ..games.placed import PlacedGame
from ..oracles.closed_forms import BilinearForm
from ..responses.response import Response
from .base import Method, Needs, Step, Warm, block


@dataclass(frozen=True)
class Tallies:
    """t·x(t) and t·y(t), with the sums that they give."""

    counts: tuple[Tensor, ...]
    sums: tuple[Tensor, ...]  # each player's cost for each of its choices, summed over the other's plays
    t: int = 0
    low: float = torch.inf  # of the entries read; the width is not known in advance
    high: float = -torch.inf


@dataclass(frozen=True)
class GrigoriadisKhachiyan(Method):
    """It reads O((m + n) log(m + n) / ε²) entries, which for a large matrix is a small share."""

    name = "grigoriadis_khachiyan"
    State = Tallies
    needs = Needs(calls=False, matrix=True)
    most_rounds = 20_000

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        if (structure.declared or structure.bilinear) and all(isinstance(space, Simplex) for space in game.spaces):
            return None
        return "it needs a Bilinear or an ImplicitMatrix on two simplices"

    def init(self, context: Context, warm: Warm | None) -> Tallies:
        zeros = tuple(torch.zeros_like(player.space.center) for player in context.players)
        return Tallies(zeros, zeros)

    def resume(self, context: Context, state: Tallies) -> Tallies:
        sums = [played_against(context, player.index, state.counts[1 - player.index]) for player in context.players]
        allowed = ROUNDOFF * state.t**2 * max(abs(state.low), abs(state.high))
        same = all((new - old).abs().max() <= allowed for new, old in zip(sums, state.sums))
        return state if same else self.init(context, None)

    def step(self, context: Context, state: Tallies) -> tuple[Tallies, Step]:
        assert isinstance(context.oracle.function, BilinearForm)
        counts, sums = [count.clone() for count in state.counts], [total.clone() for total in state.sums]
        low, high, t = state.low, state.high, state.t + block(state.t)
        for _ in range(t - state.t):
            rate = context.eps / 2 / max((high - low) / 2, context.eps) ** 2
            picks = [_draw(-rate * total, context.generator) for total in sums]
            for player, pick in zip(context.players, picks):
                line = context.oracle.function.line(1 - player.index, pick)
                context.oracle.charge(len(line))
                counts[player.index][pick] += 1
                sums[1 - player.index].add_(line, alpha=-player.sign)
                low, high = min(low, float(line.min())), max(high, float(line.max()))
        rounding = ROUNDOFF * t * max(abs(low), abs(high))
        responses = [
            Response(player.space.minimize_linear(total[None])[0], least, least - rounding, rounding=rounding)
            for player, total in zip(context.players, sums)
            for least in [float(total.min()) / t]
        ]
        value = float(counts[0] @ sums[0]) / t**2
        step = Step.of([count / t for count in counts], responses, beta=rate * t, value=value)
        return Tallies(tuple(counts), tuple(sums), t, low, high), step


def _draw(logits: Tensor, generator: torch.Generator) -> int:
    totals = (logits - logits.max()).exp().cumsum(0)
    return min(int(torch.searchsorted(totals, uniform(totals, generator, 1) * totals[-1])), len(totals) - 1)
