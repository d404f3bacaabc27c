"""Search many games of one player at once, as for a batch of attacks: each row of a batch is its own game's point.

A round is one restart for every game that is still open. A game whose last restart gained nothing gets an audit, a
larger restart that ends in a fine descent, and is closed if that gains no more than eps.

`responses/multistart.py` cannot serve here: it merges the minima of one cost, and these rows have a cost each.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Generator, Tensor

from samplers.core.errors import PayoffError
from samplers.geometry.convex_set import ConvexSet
from samplers.sets.joining import joined_sets

from ..analysis.structure import Structure
from ..context import Context
from ..games.batch import Batch
from ..games.placed import PlacedGame
from ..responses.local.auto_pgd import AutoPGD
from ..responses.local.base import descend
from ..responses.minima import Minima
from ..responses.multistart import FINAL_RADIUS, SCOUT_EVALUATIONS
from ..responses.response import Response
from ..results.bounds import Certificate
from .base import SEARCHES, Method, Step, Warm


@dataclass(frozen=True)
class _Settings:
    """The method's knobs."""

    scouts: int = 6  # short runs in a restart, from the best of which the long one starts
    audit_scouts: int = 12  # more, whose short steps stay in the basin that they start in
    audit_radius: float = 0.12
    final_evaluations: int = 40
    most_stalled: int = 1  # restarts that gain nothing, before the audits


SETTINGS = _Settings()
POLISH = (AutoPGD(20, radius=0.02), AutoPGD(15, radius=0.002))  # the second for a minimum on a kink


@dataclass(frozen=True)
class SideBySideState:
    """For each game: its best point and cost, its restarts in a row that gained nothing, and what it may still gain.

    That is its last gain, and more than eps until it has passed an audit.
    """

    best: Tensor
    least: Tensor
    stalled: Tensor
    gaps: Tensor


@dataclass(frozen=True)
class SideBySide(Method):
    """It runs on the summed game, whose gap is within eps only once every game is closed."""

    name = "mixed"
    State = SideBySideState
    needs = SEARCHES
    most_rounds = 100
    batch: Batch = field(repr=False)

    def unfit(self, game: PlacedGame, structure: Structure) -> str | None:
        space = None if game.sole_player is None else game.spaces[game.sole_player]
        able = space and structure.differentiable and space.can("project") and space.can("minimize_linear")
        return None if able else "it needs one player, with gradients, a projection and a linear minimiser"

    def init(self, context: Context, warm: Warm | None) -> SideBySideState:
        rows = _Rows(context, self.batch)
        least = rows(rows.space.center)
        return SideBySideState(rows.space.center, least, torch.zeros_like(least), torch.full_like(least, torch.inf))

    def step(self, context: Context, state: SideBySideState) -> tuple[SideBySideState, Step]:
        eps, still_open = context.eps, state.gaps > context.eps
        searching = still_open & (state.stalled < SETTINGS.most_stalled)
        audits = not searching.any()
        chosen = (still_open if audits else searching).nonzero()[:, 0]
        rows, before = _Rows(context, self.batch[chosen.tolist()]), Minima(state.best[chosen], state.least[chosen])
        found = rows.best_of(before + _restart(context, rows, SETTINGS.scouts))
        if audits:
            found = rows.best_of(found + _from_nearby_basins(context, rows))
            for solver in POLISH:
                found = descend(solver, rows, found.points)
        gains = before.values - found.values
        stalled = state.stalled[chosen] if audits else torch.where(gains > eps, 0, state.stalled[chosen] + 1)
        closed = (gains <= eps) if audits else torch.zeros_like(gains, dtype=torch.bool)
        state = SideBySideState(
            best=state.best.index_copy(0, chosen, found.points),
            least=state.least.index_copy(0, chosen, found.values),
            stalled=state.stalled.index_copy(0, chosen, stalled),
            gaps=state.gaps.index_copy(0, chosen, torch.where(closed, 0, gains.clamp_min(1.01 * eps))),
        )
        return state, _offer(context, state)

    def last_steps(self, context: Context, state: SideBySideState | None, last: Step) -> Iterator[Step]:
        return iter(())


def _restart(context: Context, rows: "_Rows", scouts: int) -> Minima:
    """Under a small budget it shrinks to fit."""
    left = context.budget.evaluations_left
    share = min(0.6 * left / (scouts * SCOUT_EVALUATIONS + SETTINGS.final_evaluations), 1.0)
    scouts = max(int(share * scouts), 1)
    starts = rows.space.spread_points(scouts, context.generator)
    scouted = rows.best_of(
        descend(AutoPGD(int(max(min(SCOUT_EVALUATIONS, left / 3), 1))), rows.several(scouts), starts)
    )
    return descend(AutoPGD(max(int(share * SETTINGS.final_evaluations), 1), FINAL_RADIUS), rows, scouted.points)


def _from_nearby_basins(context: Context, rows: "_Rows") -> Minima:
    """Auto-PGD's first step crosses the set, and so can miss a narrow basin from every start."""
    count = int(max(min(SETTINGS.audit_scouts, 0.3 * context.budget.evaluations_left / SCOUT_EVALUATIONS), 1))
    starts = rows.space.spread_points(count, context.generator)
    return descend(AutoPGD(SCOUT_EVALUATIONS, SETTINGS.audit_radius), rows.several(count), starts)


def _offer(context: Context, state: SideBySideState) -> Step:
    player = context.sole_player
    assert player
    point, fixed, least = state.best.flatten(), player.opponent_space.center, float(state.least.sum())
    moving = Response(point, least, least - float(state.gaps.sum()), Certificate.EMPIRICAL)
    pinned = Response(fixed, -least, -least, Certificate.EMPIRICAL)
    responses = [pinned, moving] if player.index else [moving, pinned]
    return Step.of(player.ordered(point, fixed), responses, value=player.sign * least)


class _RowSets(ConvexSet):
    """The games' own sets, for batches of so many `copies` of a point of every game in turn.

    It is a set only as far as a local solver looks: each row has its own `center`.
    """

    def __init__(self, whole: ConvexSet, count: int, copies: int) -> None:
        self._whole, self.shape = whole, (whole.size // count,)
        self.center = whole.center.reshape(count, -1).repeat(copies, 1)

    def _each(self, points: Tensor) -> Tensor:
        return points.reshape(-1, self._whole.size)

    @property
    def dimension(self) -> int:
        return self._whole.dimension

    @property
    def typical_widths(self) -> Tensor:
        return self._whole.typical_widths[: self.size]

    def project(self, points: Tensor) -> Tensor:
        return self._whole.project(self._each(points)).reshape(points.shape)

    def minimize_linear(self, slopes: Tensor) -> Tensor:
        return self._whole.minimize_linear(self._each(slopes)).reshape(slopes.shape)

    def along_hull(self, ways: Tensor) -> Tensor:
        return self._whole.along_hull(self._each(ways)).reshape(ways.shape)

    def spread_points(self, count: int, generator: Generator) -> Tensor:
        return self._whole.spread_points(count, generator).reshape(-1, self.size)


class _Rows:
    """The games' costs as an objective. A call on one point of every game counts as one evaluation."""

    differentiable = True

    def __init__(self, context: Context, batch: Batch) -> None:
        assert context.sole_player and context.oracle.adapter
        self._player, self._batch, self._adapter = context.sole_player, batch, context.oracle.adapter
        whole, other = (
            joined_sets(batch.spaces[at]).to(context.game.device) for at in (self._player.index, 1 - self._player.index)
        )
        self.space: ConvexSet = _RowSets(whole, len(batch), 1)
        self.generator, self.nudge = context.generator, self._adapter.nudge
        self._whole, self._fixed = whole, other.center

    def several(self, copies: int) -> "_Rows":
        """For so many points of every game at once, which shares the cost of projecting."""
        twin = copy.copy(self)
        twin.space = _RowSets(self._whole, len(self._batch), copies)
        return twin

    def __call__(self, points: Tensor) -> Tensor:
        return self.value_and_grad(points)[0]

    def value_and_grad(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*map(self._once, points.split(len(self._batch))))
        return torch.cat(values), torch.cat(gradients)

    def _once(self, points: Tensor) -> tuple[Tensor, Tensor]:
        player = self._player
        player.oracle.charge(1)
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            costs = player.sign * self._adapter.single.applied(self._batch.payoffs, *player.ordered(leaf, self._fixed))
            if not costs.isfinite().all():
                raise PayoffError("the payoff of one of these games is not finite")
            total = costs.sum() + 0 * leaf[0, 0]  # so that a constant payoff has a graph too
            return costs.detach(), torch.autograd.grad(total, leaf)[0]

    def best_of(self, found: Minima) -> Minima:
        """Each game's best, from several points of every game in turn."""
        count = len(self._batch)
        return found[
            found.values.reshape(-1, count).argmin(0) * count + torch.arange(count, device=found.values.device)
        ]
