"""Branch and bound on a player's cost against several points of the opponent, with no convexity assumed.

Boxes wait in one array, and the lowest are split first. Their planes are averaged over the opponent before they are
minimised, and each plane also cuts off the part of its box that it shows to be too high.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samplers.core.tensors import Array
from samplers.graphs.atoms import Kink
from samplers.graphs.bands import SLIP
from samplers.graphs.passes import forward
from samplers.graphs.relaxation import Plane, Relaxed, Relaxer

from ..games.players import Cost
from .descent import descend, into, inward
from .response import Response, best_of

CHUNK = 2**20  # numbers in one batch of boxes, which then stays in the cache
STEERINGS = (1.2, 0.6)  # rates at which the kinks' lower lines are turned
SWEEPS, MIXINGS = 3, 12
FINEST = 2.0**-44  # of the first box, past which rounding hides any gain
TRIED = 8  # boxes in a batch whose lowest points are evaluated


@dataclass(frozen=True)
class Boxes:
    low: Array
    high: Array
    floors: Array
    sides: Array  # across which each is to be split

    def __len__(self) -> int:
        return len(self.floors)

    def __getitem__(self, index: Any) -> Boxes:
        return Boxes(*(part[index] for part in vars(self).values()))

    def halves(self) -> Boxes:
        cut = np.arange(self.low.shape[1]) == self.sides[:, None]
        middle = self.low / 2 + self.high / 2
        lower, upper = (
            replace(self, high=np.where(cut, middle, self.high)),
            replace(self, low=np.where(cut, middle, self.low)),
        )
        return gathered([lower, upper])


def gathered(parts: Sequence[Boxes]) -> Boxes:
    return Boxes(*(np.concatenate(column) for column in zip(*(vars(part).values() for part in parts))))


class Tree:
    """`bound` holds at every moment. Without `weights`, the cost is the worst over the opponent's points."""

    def __init__(self, cost: Cost, weights: Tensor | None, known: Response) -> None:
        reading, index = cost.problem.reading, cost.player.index
        assert reading
        self.cost, self.best, self.boxes = cost, known, 0
        self._domain, self._result, self._sign = reading.domains[index], reading.result, float(cost.player.sign)
        self._weights = None if weights is None else weights.cpu().numpy()
        fixed = {reading.variables[1 - index]: reading.domains[1 - index].coordinates(cost.opponents)}
        equalities = [self._domain.equalities] if self._domain.equalities.terms else []
        self._rows = [(wall, False) for wall in self._domain.walls] + [(rows, True) for rows in equalities]
        self._relaxer = Relaxer([self._result], self._domain.variable, fixed)
        self._of_set = Relaxer([rows for rows, _ in self._rows], self._domain.variable, {})
        self._kinked = any(isinstance(atom, Kink) for atom in self._relaxer.atoms)
        low, high = self._domain.variable.range
        self._open = Boxes(low[None], high[None], np.full(1, -np.inf), np.full(1, -1))
        self._closed = math.inf  # the least floor of all that has been dropped
        numbers = min(CHUNK, cost.problem.memory / 64)
        self._chunk = max(int(numbers / self._relaxer.numbers_per_box / 2), 1) if len(low) else 1
        self._room = cost.problem.memory / 4 / (16 * len(low) + 16)
        if not len(low):
            self._open, self._closed = self._open[:0], known.value

    @property
    def response(self) -> Response:
        noise = self.cost.noise(self.best.point.new_tensor(self.best.value))
        bound = min(self._closed, self._open.floors.min(initial=math.inf), self.best.value) - noise
        return Response(self.best.point, self.best.value, float(bound), rounding=noise, verified=True)

    @property
    def exhausted(self) -> bool:
        return not len(self._open)

    def grow(self, level: float) -> None:
        """Split some of the boxes that may hold a cost below `level`."""
        boxes = self._dropped(self._open, level)
        count = min(len(boxes), max(self._chunk, min(len(boxes) // 16, 16 * self._chunk)))
        # The highest boxes close soonest, so they go first once memory is short.
        order = (
            np.argpartition(boxes.floors if len(boxes) < self._room else -boxes.floors, count - 1)
            if count
            else np.arange(0)
        )
        done, lowest = [boxes[order[count:]]], []
        for start in range(0, count, self._chunk):
            self.cost.problem.spend(0)
            taken = boxes[order[start : min(start + self._chunk, count)]]
            with np.errstate(all="ignore"):
                found, places = self._bounded(taken.halves() if taken.sides[0] >= 0 else taken, level)
            done.append(found)
            lowest.append(places)
        self._open = gathered(done)
        if lowest:
            self._try(np.concatenate(lowest))

    def _dropped(self, boxes: Boxes, level: float) -> Boxes:
        low, high = self._domain.variable.range
        kept = boxes.floors < level
        if len(boxes) <= 16 * self._chunk:
            kept &= (boxes.high - boxes.low > FINEST * np.maximum(high - low, np.maximum(-low, high))).any(1)
        self._closed = min(self._closed, boxes.floors[~kept].min(initial=math.inf))
        return boxes if kept.all() else boxes[kept]

    def _bounded(self, boxes: Boxes, level: float) -> tuple[Boxes, Array]:
        """Those that stay open, clipped, and the lowest points of a few."""
        self.boxes += len(boxes)
        relaxed, rows = Relaxed(self._relaxer, boxes.low, boxes.high), self._constraints(boxes)
        floors, chosen = boxes.floors, dict[Any, Array]()
        low, high = -np.ones_like(boxes.low), np.ones_like(boxes.low)
        for heights, slopes, equal in rows:
            for sign in (1, -1)[: 1 + equal]:
                low, high = _clipped(low, high, sign * heights - equal * 1e-14, sign * slopes)
        blame = np.zeros(0)
        for rate in (*STEERINGS * self._kinked, 0.0):
            plane = relaxed.plane(self._result, self._sign, chosen)
            weights = _worst_mixture(plane) if self._weights is None else self._weights[None]
            heights, slopes = _priced(
                (plane.heights * weights).sum(1), (plane.slopes * weights[..., None]).sum(1), rows
            )
            corner = np.where(slopes > 0, low, high)
            floors = np.fmax(floors, np.minimum(heights + (slopes * corner).sum(1), max(level, -1e300)))
            low, high = _clipped(low, high, heights - level, slopes)
            blame = blame if len(blame) else relaxed.blame(plane, weights)
            if rate:
                chosen = relaxed.steered(plane, corner, chosen, rate)
        self._closed = min(self._closed, level)
        kept = (floors < level) & (low <= high).all(1)
        start, end = (
            np.clip(relaxed.center + relaxed.radius * side, boxes.low, boxes.high)
            for side in (low - 1e-14, high + 1e-14)
        )
        start, end = np.where(low <= -1, boxes.low, start), np.where(high >= 1, boxes.high, end)
        widths = (end - start) / np.subtract(*self._domain.variable.range[::-1])
        # Every side is cut in the end, whatever the blame, since the set's own rows need that too.
        scores = np.nan_to_num(blame * (high - low) / (blame.sum(1, keepdims=True) + 1e-300)) + (
            0.02 + 0.3 * bool(rows)
        ) * widths / widths.max(1, keepdims=True)
        best = np.flatnonzero(kept)[floors[kept].argsort()[:TRIED]]
        places = np.r_[np.where(slopes > 0, start, end)[best], (start / 2 + end / 2)[best]]
        return Boxes(start, end, floors, scores.argmax(1))[kept], places

    def _constraints(self, boxes: Boxes) -> list[tuple[Array, Array, bool]]:
        """Planes that are at most 0, or equal to it, on each box's part of the set."""
        relaxed, found = Relaxed(self._of_set, boxes.low, boxes.high), []
        for rows, equal in self._rows:
            form = relaxed.form(rows)
            assert form.slopes is not None
            heights = (form.center if equal else form.center - form.error)[:, 0]
            found += [(heights[:, at], form.slopes[:, :, 0, at].T, equal) for at in range(rows.size)]
        return found

    def _try(self, places: Array) -> None:
        space, cost = self.cost.player.space, self.cost
        if not len(places):
            return
        points = into(space, self._domain.lifted(places).to(self.best.point))
        fixed = self._relaxer.fixed
        given = {source: np.tile(values, (len(points), 1)) for source, values in fixed.items()}
        given[self._domain.variable] = np.repeat(self._domain.coordinates(points), len(cost.opponents), 0)
        table = (
            self._sign
            * self._result.at(forward(self._relaxer.atoms, given).values)
            * np.ones((len(points) * len(cost.opponents), 1))
        )
        guesses = cost.averaged(torch.from_numpy(table).to(points).reshape(len(points), -1)).nan_to_num(torch.inf)
        if guesses.min() < self.best.value - 1e-3 * cost.problem.eps:
            point = points[guesses.argmin()][None]
            points, values = descend(cost, inward(cost, point), 24, 0.01)
            found = best_of(torch.cat([point, points]), torch.cat([cost.attempt(point), values]))
            self.best = min(self.best, found, key=lambda response: response.value)


def _clipped(low: Array, high: Array, heights: Array, slopes: Array) -> tuple[Array, Array]:
    """The part of each box in which heights + slopes · e can be at most 0."""
    corner = np.where(slopes > 0, low, high)
    room = -(heights + (slopes * corner).sum(1))[:, None] + SLIP * np.abs(slopes).sum(1, keepdims=True)
    end = corner + room / slopes
    empty = (room < 0) | (low > high)
    return np.where(empty, 2.0, np.where(slopes < 0, np.fmax(low, end), low)), np.where(
        slopes > 0, np.fmin(high, end), high
    )


def _priced(heights: Array, slopes: Array, rows: Sequence[tuple[Array, Array, bool]]) -> tuple[Array, Array]:
    """The plane plus the multiples of the set's rows that raise its least value most, one row at a time."""
    prices, places = np.zeros((len(rows), len(heights))), np.arange(len(heights))
    for _ in range(SWEEPS if len(rows) > 1 else 1):
        for at, (level, row, equal) in enumerate(rows):
            breaks = np.where(row == 0, 0.0, -slopes / row)
            order = breaks.argsort(1)
            sizes = np.take_along_axis(np.abs(row), order, 1)
            falling = (level + sizes.sum(1))[:, None] - 2 * sizes.cumsum(1) <= 0
            step = np.where(falling.any(1), breaks[places, order[places, falling.argmax(1)]], breaks.max(1))
            step = np.where(level + sizes.sum(1) <= 0, -prices[at], step)  # the row holds on the whole box
            step = np.nan_to_num(step if equal else np.maximum(step, -prices[at]), posinf=0, neginf=0)
            slip = SLIP * np.abs(step) * (np.abs(level) + sizes.sum(1))
            heights, slopes, prices[at] = heights + step * level - slip, slopes + step[:, None] * row, prices[at] + step
    return heights, slopes


def _worst_mixture(plane: Plane) -> Array:
    """For each box, weights on the opponent's points under which the plane stays high: fictitious play."""
    heights, slopes = np.nan_to_num(plane.heights, nan=-1e100), np.nan_to_num(plane.slopes)
    weights = best = 1.0 * (np.arange(heights.shape[1]) == (heights - np.abs(slopes).sum(-1)).argmax(1)[:, None])
    floors = np.full(len(heights), -np.inf)
    for step in range(MIXINGS):
        mean = np.einsum("bj,bjk->bk", weights, slopes)
        least = (weights * heights).sum(1) - np.abs(mean).sum(1)
        best, floors = np.where((least > floors)[:, None], weights, best), np.maximum(floors, least)
        place = -np.sign(mean)
        reply = np.arange(heights.shape[1]) == (heights + np.einsum("bjk,bk->bj", slopes, place)).argmax(1)[:, None]
        weights = weights + (reply - weights) / (step + 2)
    return best
