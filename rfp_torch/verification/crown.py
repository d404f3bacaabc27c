"""The backward pass: CROWN (Zhang, Weng, Chen, Hsieh and Daniel, 2018), with the free slopes and the multipliers of
α- and β-CROWN (Xu and others; Wang and others, 2021).

An atom f(u) with a weight w in the bound so far is replaced by a side of its relaxation:

    w f(u) ≥ w (slope · u + below)  if w > 0,   and  w (slope · u + above)  otherwise

Going back through the atoms leaves a plane in the variable. Any line through a kink with a slope α between its two own
lies below it, so α may be chosen for each bound. Where a kink's argument is held to a side, s u ≥ 0, adding −β s u for
any β ≥ 0 keeps a lower bound. Weights are boxes × opponents × bounds × entries, or broadcast to that.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from samplers.core.clock import tick
from samplers.graphs.atoms import Atom
from samplers.graphs.expressions import Expr, Source

from .network import Network
from .relaxations import ROUNDING

BACKWARD_ROUNDING = 4 * ROUNDING  # of each weight, as a share of the terms that it multiplies
PerAtom = Mapping[Atom, Tensor]


@dataclass(frozen=True)
class Lines:
    """below ≤ result − Σ slope · argument ≤ above, with room for the rounding of any pass through them.

    A kink also lies above `lower` · argument + `below`, and so for any other α.
    """

    slopes: Sequence[Tensor]
    below: Tensor
    above: Tensor
    lower: Tensor | None = None


@dataclass
class Relaxation:
    """A network on the boxes center ± radius: each atom's lines, and for each layer the sizes of its terms."""

    network: Network
    center: Tensor
    radius: Tensor
    lines: dict[Atom, Lines] = field(default_factory=dict)
    sizes: dict[Expr, Tensor] = field(default_factory=dict)

    def of(self, boxes: Tensor | slice) -> Relaxation:
        """On some of the boxes."""

        def part(values: Any) -> Any:
            return values if values is None or len(values) == 1 else values[boxes]

        lines = {
            atom: Lines([*map(part, own.slopes)], part(own.below), part(own.above), part(own.lower))
            for atom, own in self.lines.items()
        }
        sizes = {u: part(size) for u, size in self.sizes.items()}
        return Relaxation(self.network, self.center[boxes], self.radius[boxes], lines, sizes)


@dataclass(frozen=True)
class LinearBound:
    """heights + slopes · e, for e in [−1, 1]ᵈ; with each atom's weight, and the slopes that were used for it."""

    heights: Tensor
    slopes: Tensor
    weights: PerAtom
    used: Mapping[Atom, Sequence[Tensor]]

    @property
    def least(self) -> Tensor:
        return self.heights - self.slopes.abs().sum(-1)


def dots(weights: Tensor, values: Tensor) -> Tensor:
    """Each bound's weights, with values that all the bounds share."""
    return (
        (weights[..., 0, :] * values).sum(-1, True) if weights.shape[-2] == 1 else (weights @ values[..., None])[..., 0]
    )


def spread(atom: Atom, w: Tensor) -> Tensor:
    return w if atom.width == 1 else w.repeat_interleave(atom.width, -1)


def total(atom: Atom, u: Tensor) -> Tensor:
    return u if atom.width == 1 else u.unflatten(-1, (-1, atom.width)).sum(-1)


def crown_bound(
    relaxed: Relaxation, output: Expr, w: Tensor, alphas: PerAtom | None = None, pulls: PerAtom | None = None
) -> LinearBound:
    """A plane below w · output. `pulls` are the β s of each kink. Without `alphas`, no weights or slopes are kept."""
    layer = relaxed.network.layers[output]
    height = dots(w, layer.offset) - BACKWARD_ROUNDING * dots(w.abs(), relaxed.sizes[output])
    return _backward(
        relaxed, {source: M.transposed(w) for source, M in layer.terms.items()}, height, alphas, pulls or {}
    )


def entry_bounds(relaxed: Relaxation, u: Expr, ids: Tensor, alphas: PerAtom | None = None) -> LinearBound:
    """Planes below those entries of u, and then below their negatives."""
    layer = relaxed.network.layers[u]
    offset, size = (part.expand(*ids.shape[:2], -1).gather(2, ids) for part in (layer.offset, relaxed.sizes[u]))
    weights = {source: torch.cat([rows := M.rows(ids), -rows], 2) for source, M in layer.terms.items()}
    return _backward(
        relaxed, weights, torch.cat([offset, -offset], 2) - BACKWARD_ROUNDING * size.repeat(1, 1, 2), alphas, {}
    )


def _backward(
    relaxed: Relaxation, pending: dict[Source, Tensor], height: Tensor, alphas: PerAtom | None, pulls: PerAtom
) -> LinearBound:
    network, weights, used = relaxed.network, dict[Atom, Tensor](), dict[Atom, Sequence[Tensor]]()
    for atom in (atom for atom in reversed(network.atoms) if atom in pending):
        tick()
        w, lines = pending.pop(atom), relaxed.lines[atom]
        falling = w.clamp(max=0)
        if alphas is None:
            passed, intercept = _through_fixed_lines(network, atom, lines, w, falling)
        else:
            used[atom], weights[atom] = [slope[:, :, None] for slope in lines.slopes], w
            if atom in alphas:
                used[atom] = [torch.where(w > 0, alphas[atom], used[atom][0])]
            passed = [spread(atom, w) * slope for slope in used[atom]]
            intercept = dots(w - falling, lines.below) + dots(falling, lines.above)
            if atom in pulls:
                passed = [passed[0] - pulls[atom]]
                intercept = intercept - BACKWARD_ROUNDING * dots(pulls[atom].abs(), relaxed.sizes[atom.args[0]])
            intercept = sum((dots(own, network.layers[u].offset) for own, u in zip(passed, atom.args)), intercept)
        height = height + intercept
        for own, u in zip(passed, atom.args):
            for source, M in network.layers[u].terms.items():
                pending[source] = pending[source] + M.transposed(own) if source in pending else M.transposed(own)
    slope = pending.get(network.variable, height.new_zeros(1, 1, 1, network.variable.size))
    height = height + dots(slope, relaxed.center[:, None])
    slopes = slope * relaxed.radius[:, None, None]
    return LinearBound(height, slopes.expand(*height.shape, -1), weights, used)


def _through_fixed_lines(
    network: Network, atom: Atom, lines: Lines, w: Tensor, falling: Tensor
) -> tuple[list[Tensor], Tensor]:
    """The arguments' weights, and the intercept. Many bounds share the lines, so the offsets are added to those."""
    offsets = [network.layers[u].offset for u in atom.args]
    shift = sum(total(atom, slope * offset) for slope, offset in zip(lines.slopes, offsets))
    if lines.lower is None:
        passed = [spread(atom, w) * slope[:, :, None] for slope in lines.slopes]
        return passed, dots(w - falling, lines.below + shift) + dots(falling, lines.above + shift)
    low = torch.addcmul(lines.below, lines.lower, offsets[0])
    own = (w * lines.lower[:, :, None]).addcmul_(falling, (lines.slopes[0] - lines.lower)[:, :, None])
    return [own], dots(w, low) + dots(falling, lines.above + shift - low)


def arguments_at(
    relaxed: Relaxation, bound: LinearBound, corner: Tensor
) -> tuple[dict[Atom, Tensor], dict[Source, Tensor]]:
    """Each atom's first argument and each result, when every atom follows the line that the bound used for it.

    By Danskin's theorem, the bound's gradient at its lowest `corner` is w · argument in α, and −s · argument in β.
    """
    network, arguments = relaxed.network, dict[Atom, Tensor]()
    values: dict[Source, Tensor] = {
        network.variable: torch.addcmul(relaxed.center[:, None, None], corner, relaxed.radius[:, None, None])
    }
    for atom in (atom for atom in network.atoms if atom in bound.used):
        us, lines = [layer_at(network, u, values) for u in atom.args], relaxed.lines[atom]
        intercept = torch.where(bound.weights[atom] > 0, lines.below[:, :, None], lines.above[:, :, None])
        values[atom] = sum((total(atom, slope * u) for slope, u in zip(bound.used[atom], us)), intercept)
        arguments[atom] = us[0]
    return arguments, values


def layer_at(network: Network, u: Expr, values: Mapping[Source, Tensor]) -> Tensor:
    layer = network.layers[u]
    return sum((M(values[source]) for source, M in layer.terms.items()), layer.offset[:, :, None])
