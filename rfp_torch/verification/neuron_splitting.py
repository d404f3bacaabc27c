"""In many dimensions no split of the box helps, so the tree splits the kinks: β-CROWN (Wang and others, 2021).

A node holds some kinks' arguments to one side, where they are linear. Its bound is raised by Adam on the lower slopes α
of the others and the multipliers β of those sides, starting from its parent's. All layers keep the root's ranges.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from samplers.graphs.atoms import PiecewiseLinear

from ..responses.local.adam import Moments
from .crown import LinearBound, PerAtom, Relaxation, arguments_at, crown_bound, entry_bounds, layer_at
from .leaves import solve_leaf
from .ranges import RelaxedBoxes
from .tree import Join, Nodes, Tree


@dataclass(frozen=True)
class _Settings:
    """The knobs of the tree and of its ascent."""

    root_steps: int = 12  # in α, for each layer's ranges
    first_steps: int = 60  # of Adam, at the root
    steps: int = 12  # and at any other node
    alpha_rate: float = 0.2
    beta_rate: float = 0.1  # in units of the layer's mean weight
    share_rate: float = 0.3  # of the logarithms of the rows' shares
    decay: float = 0.85  # of those rates, over each twelfth of the steps
    momenta: tuple[float, float] = 0.7, 0.99
    leaf_rounds: int = 2
    tried: int = 8  # nodes in a batch whose lowest points are evaluated


SETTINGS = _Settings()
NONE_FREE, UNOPTIMISED = -1, -2  # in the place of the next kink to split


@dataclass(frozen=True)
class _Kinks:
    """One atom's entries that may switch at the root, as places among opponents × entries, and as columns of a node."""

    atom: PiecewiseLinear
    places: Tensor
    columns: slice


class _Parts(NamedTuple):
    """The logarithms of the rows' shares; each kink's side, 0 if it is free; and its α if so, or else its β."""

    logits: Tensor
    sides: Tensor
    duals: Tensor
    next_kink: Tensor


class NeuronTree(Tree):
    """Its nodes have `_Parts`."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.batch = max(
            int(self.numbers / (8 * self.network.opponents * (self.network.units + self.network.widest))), 1
        )
        self.node_bytes = 24 * self.network.opponents * self.network.units
        self._relaxed: RelaxedBoxes | None = None
        self._kinks: list[_Kinks] = []

    def root(self, level: float) -> tuple[Nodes, Tensor]:
        """One pass of CROWN, which is often enough."""
        self._relaxed = RelaxedBoxes(self.network, self.low, self.high, self.numbers)
        bound = crown_bound(self._relaxed, self.rows, torch.eye(self.rows.size).to(self.low)[None, None])
        logits = self._first_logits(bound.least[0])
        shares = self._shares(logits)
        heights, slopes = (shares * bound.heights).sum((1, 2)), (shares[..., None] * bound.slopes).sum((1, 2))
        floors = _or_no_bound(heights - slopes.abs().sum(1))
        none = floors.new_zeros(len(floors), 0)
        parts = _Parts(logits, none, none, torch.full_like(floors, UNOPTIMISED, dtype=torch.long))
        return Nodes(floors, parts), self._corners(slopes)[floors.argsort()[: SETTINGS.tried]]

    def _first_logits(self, least: Tensor) -> Tensor:
        """nodes × opponents × rows."""
        if self.join == Join.ANY:
            return torch.eye(self.rows.size).to(least).log()[:, None]
        if self.join == Join.MEAN and self.weights is not None:
            return self.weights.log()[None, :, None]
        return torch.where(least >= least.nan_to_num(-math.inf).max(), 0.0, -4.0).to(least)[None]

    def _shares(self, logits: Tensor) -> Tensor:
        return logits.flatten(1).softmax(1).reshape(logits.shape)

    def _corners(self, slopes: Tensor) -> Tensor:
        return self.low.where(slopes > 0, self.high)

    def children(self, nodes: Nodes, level: float) -> tuple[Nodes, Tensor]:
        parts = _Parts(*nodes.parts)
        if (is_new := parts.next_kink == UNOPTIMISED).all():
            return self._optimised(nodes, level, SETTINGS.first_steps)
        is_leaf = parts.next_kink == NONE_FREE
        places = self._close_leaves(nodes[is_leaf], level) if is_leaf.any() else []
        split = nodes[~is_leaf & ~is_new]
        if not len(both := Nodes.joined([split, split, nodes[is_new]])):
            return both, torch.cat(places)
        sides, at, kink = (
            _Parts(*both.parts).sides,
            torch.arange(len(split)).to(parts.next_kink),
            _Parts(*split.parts).next_kink,
        )
        sides[at, kink], sides[at + len(split), kink] = 1, -1
        duals = _Parts(*both.parts).duals
        duals[at, kink] = duals[at + len(split), kink] = 0
        found, lowest = self._optimised(both, level, SETTINGS.steps)
        return found, torch.cat([lowest, *places])

    def _close_leaves(self, leaves: Nodes, level: float) -> list[Tensor]:
        """More steps of Adam close most of them, for far less than an LP each."""
        for _ in range(SETTINGS.leaf_rounds):
            leaves, places = self._optimised(leaves, level, SETTINGS.first_steps)
            self.close(leaves.floors[leaves.floors >= level])
            if not len(leaves := leaves[leaves.floors < level]):
                break
        return [places, *(self._close_leaf(leaves[at : at + 1]) for at in range(len(leaves)))]

    def _close_leaf(self, leaf: Nodes) -> Tensor:
        """Gives its lowest place."""
        parts, count = _Parts(*leaf.parts), self.network.opponents
        relaxed, sides = self._held_to(parts.sides)[0], []
        for kinks in (kinks for kinks in self._kinks if len(kinks.places)):
            entries, numbers = kinks.places % kinks.atom.size, torch.arange(len(kinks.places)).to(kinks.places)
            planes = _as_rows(entry_bounds(relaxed, kinks.atom.args[0], entries.expand(1, count, -1)), count)
            sides.append(
                planes[kinks.places // kinks.atom.size, numbers + len(numbers) * (parts.sides[0, kinks.columns] > 0)]
            )
        costs = _as_rows(crown_bound(relaxed, self.rows, torch.eye(self.rows.size).to(self.low)[None, None]), count)
        costs = (
            costs.flatten(0, 1)
            if self.join == Join.ALL
            else (self._shares(parts.logits)[0, ..., None] * costs).sum((0, 1))[None]
        )
        bound, place = solve_leaf(costs.cpu().numpy(), torch.cat([costs[:0], *sides]).cpu().numpy())
        self.close(max(float(bound), float(leaf.floors)))
        return relaxed.center + relaxed.radius * self.network.tensor(place)

    def prepare(self) -> None:
        """Optimise the root's ranges, and give its nodes a column for each kink that may still switch."""
        if self._kinks or self.exhausted:
            return
        assert self._relaxed
        relaxed = RelaxedBoxes(
            self.network, self.low, self.high, self.numbers, self._relaxed.ranges, SETTINGS.root_steps
        )
        self._relaxed, start = relaxed, 0
        for atom in (atom for atom in self.network.atoms if isinstance(atom, PiecewiseLinear)):
            low, high = (self._flat(end) for end in relaxed.ranges[atom.args[0]])
            places = ((low < 0) & (high > 0))[0].nonzero()[:, 0]
            self._kinks.append(_Kinks(atom, places, slice(start, start + len(places))))
            start += len(places)
        chords = self._gathered({atom: lines.slopes[0] for atom, lines in relaxed.lines.items()})

        def widened(nodes: Nodes) -> Nodes:
            duals = chords.repeat(len(nodes), 1)
            return Nodes(nodes.floors, _Parts(*nodes.parts)._replace(sides=torch.zeros_like(duals), duals=duals))

        self.change_nodes(widened)

    def _flat(self, values: Tensor) -> Tensor:
        """nodes × (opponents · entries)."""
        values = values.squeeze(2) if values.ndim == 4 else values
        return values.expand(-1, self.network.opponents, -1).flatten(1)

    def _gathered(self, values: PerAtom) -> Tensor:
        """Each kink's, as nodes × kinks."""
        parts = [self._flat(values[kinks.atom])[:, kinks.places] for kinks in self._kinks]
        return torch.cat([part.expand(max(map(len, parts)), -1) for part in parts], 1)

    def _scattered(self, kinks: _Kinks, columns: Tensor, others: Tensor) -> Tensor:
        """The way back, for one atom. Its entries that never switch take the `others`."""
        whole = self._flat(others).repeat(len(columns), 1).index_copy_(1, kinks.places, columns[:, kinks.columns])
        return whole.unflatten(1, (self.network.opponents, -1))

    def _held_to(self, sides: Tensor) -> tuple[Relaxation, Tensor]:
        """The root's relaxation, with each kink that has a side replaced by its line there; and those lines' slopes."""
        assert self._relaxed
        root, lines, slopes = self._relaxed, dict(self._relaxed.lines), sides.clone()
        chords, heights, roundings = (
            self._gathered({atom: pick(of_atom) for atom, of_atom in lines.items()})
            for pick in (
                lambda of_atom: of_atom.slopes[0],
                lambda of_atom: of_atom.above,
                lambda of_atom: -of_atom.below,
            )
        )
        for kinks in self._kinks:
            slopes[:, kinks.columns] = (sides[:, kinks.columns] + 1) / 2 * (
                kinks.atom.right - kinks.atom.left
            ) + kinks.atom.left
        slopes, heights = slopes.where(sides != 0, chords), roundings.where(sides != 0, heights)
        for kinks in self._kinks:
            of_atom = lines[kinks.atom]
            upper, above = (
                self._scattered(kinks, slopes, of_atom.slopes[0]),
                self._scattered(kinks, heights, of_atom.above),
            )
            lines[kinks.atom] = replace(of_atom, slopes=(upper,), above=above, lower=upper)
        return Relaxation(self.network, root.center, root.radius, lines, root.sizes), slopes

    def _bound(self, relaxed: Relaxation, logits: Tensor, alphas: Tensor, pulls: Tensor) -> LinearBound:
        assert self._relaxed
        chords = {kinks.atom: self._relaxed.lines[kinks.atom].slopes[0] for kinks in self._kinks}
        return crown_bound(
            relaxed,
            self.rows,
            self._shares(logits)[:, :, None],
            {kinks.atom: self._scattered(kinks, alphas, chords[kinks.atom])[:, :, None] for kinks in self._kinks},
            {kinks.atom: self._scattered(kinks, pulls, 0 * chords[kinks.atom])[:, :, None] for kinks in self._kinks},
        )

    def _optimised(self, nodes: Nodes, level: float, steps: int) -> tuple[Nodes, Tensor]:
        """By Adam, on each node's duals and logits together."""
        logits, sides, of_kinks, _ = nodes.parts
        (relaxed, slopes), is_free, count = self._held_to(sides), sides == 0, sides.shape[1]
        duals, moments = torch.cat([of_kinks, logits.flatten(1)], 1), Moments(SETTINGS.momenta)
        best, reached, above = duals, torch.full_like(nodes.floors, -math.inf), torch.zeros_like(sides)
        for step in range(steps):
            of_kinks, logits = duals[:, :count], duals[:, count:].reshape(logits.shape)
            bound = self._bound(relaxed, logits, of_kinks.where(is_free, slopes), of_kinks * sides)
            plane, w = bound.slopes.sum(1, True), self._gathered(bound.weights)
            value = _or_no_bound(bound.heights.sum((1, 2)) - plane.abs().sum((1, 2, 3)))
            best, reached = duals.where((value >= reached)[:, None], best), reached.maximum(value)
            above -= w.clamp(max=0)
            if (nodes.floors.maximum(reached) >= level).all():
                break
            moments = moments.after(self._gradient(relaxed, bound, -plane.sign(), sides, logits).nan_to_num(0, 0, 0))
            duals = self._moved(
                duals, moments.direction * SETTINGS.decay ** (12 * step / steps), is_free, self._mean_weights(w)
            )
        floors, of_kinks = nodes.floors.maximum(reached), best[:, :count]
        choice = self._next_kinks(relaxed, above, is_free)
        parts = _Parts(best[:, count:].reshape(logits.shape), sides, of_kinks, choice)
        return Nodes(floors, parts), self._corners(plane[:, 0, 0])[floors.argsort()[: SETTINGS.tried]]

    def _gradient(
        self, relaxed: Relaxation, bound: LinearBound, corner: Tensor, sides: Tensor, logits: Tensor
    ) -> Tensor:
        """Of the bound, in the duals."""
        arguments, results = arguments_at(relaxed, bound, corner)
        u, w = self._gathered(arguments), self._gathered(bound.weights)
        rows = layer_at(self.network, self.rows, results)[:, :, 0].expand_as(logits)
        gains = rows - (self._shares(logits) * rows).sum((1, 2), True)
        return torch.cat([(w.clamp(min=0) * u).where(sides == 0, -sides * u), gains.flatten(1)], 1)

    def _moved(self, duals: Tensor, ascent: Tensor, is_free: Tensor, units: Tensor) -> Tensor:
        """With each α between its kink's two slopes, and each β ≥ 0."""
        count, (least, most) = is_free.shape[1], self._slope_limits
        alphas = (duals[:, :count] + SETTINGS.alpha_rate * (most - least) * ascent[:, :count]).clamp(least, most)
        betas = (duals[:, :count] + SETTINGS.beta_rate * units * ascent[:, :count]).clamp(min=0)
        logits = duals[:, count:] + (SETTINGS.share_rate * ascent[:, count:] if self.join == Join.ALL else 0)
        return torch.cat([alphas.where(is_free, betas), logits], 1)

    def _next_kinks(self, relaxed: Relaxation, above: Tensor, is_free: Tensor) -> Tensor:
        """The one whose chord costs the bound most, by the weights that have been `above` it; −1 if none is free."""
        heights = self._gathered({atom: lines.above for atom, lines in relaxed.lines.items()})
        scores = (above * heights).nan_to_num().where(is_free, -2)
        return torch.cat([-torch.ones_like(relaxed.center[:, :1]).expand(len(scores), 1), scores], 1).argmax(1) - 1

    @cached_property
    def _slope_limits(self) -> Tensor:
        limits = [[kinks.atom.left, kinks.atom.right] for kinks in self._kinks for _ in range(len(kinks.places))]
        return self.low.new_tensor(limits).reshape(-1, 2).T

    def _mean_weights(self, w: Tensor) -> Tensor:
        """Each kink's layer's, which gives β its units."""
        parts = (w[:, kinks.columns].abs() for kinks in self._kinks)
        return torch.cat([part.mean(1, True).expand_as(part) for part in parts], 1)


def _as_rows(bound: LinearBound, opponents: int) -> Tensor:
    """One box's planes, as opponents × planes × (slopes, height)."""
    return torch.cat([bound.slopes, bound.heights[..., None]], -1)[0].expand(opponents, -1, -1)


def _or_no_bound(values: Tensor) -> Tensor:
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)
