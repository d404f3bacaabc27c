"""In few dimensions, the tree splits the box of inputs.

A box's planes are averaged over the opponent before they are minimised, and each plane also cuts off the part of the
box that it shows to be too high. A box keeps its deep layers' ranges, from which its halves start.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samplers.core.tensors import Array
from samplers.graphs.atoms import PiecewiseLinear

from .crown import LinearBound, arguments_at, crown_bound, spread, total
from .network import Network
from .planes import BLUR, Constraint, clipped, feasible_part, with_multipliers, worst_mixture
from .ranges import MOST_FORWARD, RelaxedBoxes, needs_backward
from .tree import Join, Nodes, Tree

ALPHA_RATES = (1.2, 0.6)  # one step at each; more gain less than a split does
FINEST = 2.0**-44  # of the first box, past which rounding hides any gain
TRIED = 8  # boxes in a batch whose lowest points are evaluated
# Width counts for this much in a side's score, so that every side is cut in the end. A set's own rows need more.
WIDTH_SCORE = 0.02
CONSTRAINED_WIDTH_SCORE = 0.32


@dataclass(frozen=True)
class _Cut:
    """What is left of each box, within [−1, 1]ᵈ; the floor and the last plane's slopes there; and its sides' scores."""

    low: Array
    high: Array
    floors: Array
    slopes: Array
    scores: Tensor


class InputTree(Tree):
    """A node's parts are its box, its row of the output, the side to split, and the ends of each kept range."""

    first_descent = 4

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        network, domain = self.network, self.domain
        equalities = [domain.equalities] if domain.equalities.terms else []
        self._constraints = [(rows, False) for rows in domain.inequalities] + [(rows, True) for rows in equalities]
        self._of_set = Network([rows for rows, _ in self._constraints], domain.variable, {}, network.device)
        self._kept = [u for atom in network.atoms for u in atom.args if needs_backward(network, u)]
        self._alpha_rates = ALPHA_RATES if any(isinstance(atom, PiecewiseLinear) for atom in network.atoms) else ()
        size = domain.variable.size
        per_box = network.opponents * (min(size, MOST_FORWARD) + 8) * (network.units + size)
        self.batch = max(int(self.numbers / per_box / 2), 1)
        self.node_bytes = 16 * (size + 2 + network.opponents * sum(u.size for u in self._kept))

    def root(self, level: float) -> tuple[Nodes, Tensor]:
        count = self.rows.size if self.join == Join.ANY else 1
        floors, rows = self.low.new_full((count,), -torch.inf), torch.arange(count, device=self.low.device)
        return self._bounded(floors, self.low.expand(count, -1), self.high.expand(count, -1), rows, (), level)

    def children(self, nodes: Nodes, level: float) -> tuple[Nodes, Tensor]:
        low, high = nodes.parts[:2]
        is_wide = (high - low > FINEST * (self.high - self.low).maximum(torch.maximum(-self.low, self.high))).any(1)
        if not is_wide.all():
            self.close(nodes.floors[~is_wide])
            if not len(nodes := nodes[is_wide]):
                return nodes, self.low[:0]
        twice = Nodes.joined([nodes, nodes])
        (low, high, rows, sides, *ends), count = twice.parts, len(nodes)
        middle = low / 2 + high / 2
        is_cut = sides[:, None] == torch.arange(low.shape[1], device=low.device)
        high[:count], low[count:] = middle.where(is_cut, high)[:count], middle.where(is_cut, low)[count:]
        return self._bounded(twice.floors, low, high, rows, ends, level)

    def _bounded(
        self, floors: Tensor, start: Tensor, end: Tensor, rows: Tensor, ends: Sequence[Tensor], level: float
    ) -> tuple[Nodes, Tensor]:
        """The boxes that stay open, clipped, and the lowest points of a few."""
        known = dict(zip(self._kept, zip(ends[::2], ends[1::2])))
        relaxed = RelaxedBoxes(self.network, start, end, self.numbers, known)
        cut = self._cut(relaxed, floors.cpu().numpy(), rows, self._planes_of_set(start, end), level)
        low, high, slopes, floors = map(self.network.tensor, (cut.low, cut.high, cut.slopes, cut.floors))
        is_open = (floors < level) & (low <= high).all(1)
        start, end = (
            start.where(low <= -1, (relaxed.center + relaxed.radius * (low - BLUR)).clamp(start, end)),
            end.where(high >= 1, (relaxed.center + relaxed.radius * (high + BLUR)).clamp(start, end)),
        )
        sides = self._sides(cut.scores * (high - low) / (cut.scores.sum(1, True) + 1e-300), end - start)
        ranges = (side.expand(len(floors), -1, -1) for u in self._kept for side in relaxed.ranges[u])
        nodes = Nodes(floors, (start, end, rows, sides, *ranges))[is_open]
        best = nodes.floors.argsort()[:TRIED]
        return nodes, torch.cat([start.where(slopes > 0, end)[is_open][best], (start / 2 + end / 2)[is_open][best]])

    def _cut(
        self, relaxed: RelaxedBoxes, floors: Array, rows: Tensor, constraints: list[Constraint], level: float
    ) -> _Cut:
        """A few planes below the cost on each box, each with a better α than the last, and what they cut off."""
        low, high = feasible_part(relaxed.center.shape, constraints)
        is_feasible, has_cut, scores = (low <= high).all(1), False, list[Tensor]()
        eye = torch.eye(self.rows.size).to(relaxed.center)
        w = eye[rows][:, None, None] if self.join == Join.ANY else eye[None, None]
        alphas = relaxed.first_alphas() if self._kept else {}  # in a shallow network, the chords are the better start
        for rate in (*self._alpha_rates, None):
            bound = crown_bound(relaxed, self.rows, w, alphas)
            each = bound.heights.flatten(1).cpu().numpy(), bound.slopes.flatten(1, 2).cpu().numpy()
            shares = self._shares(*each)
            heights, slopes = with_multipliers(
                (each[0] * shares).sum(1), (each[1] * shares[..., None]).sum(1), constraints
            )
            corner, is_left = np.where(slopes > 0, low, high), (low <= high).all(1)
            floors = np.where(is_left, np.fmax(floors, heights + (slopes * corner).sum(1)), floors)
            has_cut |= bool((is_left & (floors < level)).any())
            low, high = clipped(low, high, heights - level, slopes)
            if self.join == Join.ALL:
                lows, highs = clipped(low[:, None], high[:, None], each[0] - level, each[1])
                low, high = lows.max(1), highs.min(1)
            if not scores:
                scores = [
                    _branching_scores(relaxed, bound, self.network.tensor(shares).reshape(-1, *bound.heights.shape[1:]))
                ]
            if rate:
                arguments = arguments_at(relaxed, bound, self.network.tensor(corner)[:, None, None])[0]
                alphas = relaxed.alpha_step(arguments, alphas, rate)
        # Of a part that was cut off, all that is known is that it clears the level.
        self.close(level if has_cut else float(floors[is_feasible].min(initial=np.inf)))
        return _Cut(low, high, floors, slopes, scores[0])

    def _shares(self, heights: Array, slopes: Array) -> Array:
        if heights.shape[1] == 1:
            return np.ones((1, 1))
        return (
            worst_mixture(heights, slopes)
            if self.join == Join.ALL or self.weights is None
            else self.weights.cpu().numpy()[None]
        )

    def _sides(self, scores: Tensor, widths: Tensor) -> Tensor:
        """Across which each box is to be split."""
        shares, weight = widths / (self.high - self.low), CONSTRAINED_WIDTH_SCORE if self._constraints else WIDTH_SCORE
        return (scores.nan_to_num() + weight * shares / shares.amax(1, True)).argmax(1)

    def _planes_of_set(self, low: Tensor, high: Tensor) -> list[Constraint]:
        found: list[Constraint] = []
        relaxed = RelaxedBoxes(self._of_set, low, high, self.numbers) if self._constraints else None
        for rows, is_equality in self._constraints:
            assert relaxed
            bound = crown_bound(relaxed, rows, torch.eye(rows.size, dtype=low.dtype, device=low.device)[None, None], {})
            heights, slopes = bound.heights[:, 0].cpu().numpy(), bound.slopes[:, 0].cpu().numpy()
            if is_equality:  # which has no side to be safe on
                heights = relaxed.form(rows).center[:, 0].cpu().numpy()
            found += [Constraint(heights[:, at], slopes[:, at], is_equality) for at in range(rows.size)]
        return found


def _branching_scores(relaxed: RelaxedBoxes, bound: LinearBound, shares: Tensor) -> Tensor:
    """How much of the bound's looseness each side of each box accounts for, under those shares of its planes."""
    scores = torch.zeros_like(relaxed.radius.T)
    for atom, w in bound.weights.items():
        lines = relaxed.lines[atom]
        loss = (w.abs() * shares[..., None]).sum(2) * (lines.above - lines.below)
        for form in (relaxed.forms[u] for u in atom.args):
            if form.slope_sizes is not None:
                parts = (spread(atom, loss / (total(atom, form.radius) + 1e-300))).nan_to_num(0, 1e100)
                parts = parts.sum(1, True) if form.slope_sizes.shape[2] == 1 else parts
                scores += (form.slope_sizes * parts).sum((2, 3))
    return scores.T if scores.any() else (bound.slopes.abs() * shares[..., None]).sum((1, 2))
