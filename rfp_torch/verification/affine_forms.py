"""The forward pass, by affine arithmetic: each value is an affine function of the place in the box, ± an error.

It is cheap in few dimensions, and exact for the first two layers. Deeper, its errors add up, and it only shows which
entries need a backward pass. With no slopes it is interval arithmetic, which serves in many dimensions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from samplers.graphs.atoms import Atom
from samplers.graphs.expressions import Source

from .crown import Lines, total
from .network import Layer


@dataclass(frozen=True)
class AffineForm:
    """center + Σₖ slopes[k] · eₖ ± error, for e in [−1, 1]ᵈ."""

    center: Tensor
    slopes: Tensor | None
    error: Tensor

    @cached_property
    def slope_sizes(self) -> Tensor | None:
        return None if self.slopes is None else self.slopes.abs()

    @cached_property
    def radius(self) -> Tensor:
        return self.error if self.slope_sizes is None else self.slope_sizes.sum(0) + self.error


def form_of_layer(layer: Layer, forms: Mapping[Source, AffineForm], rounding: Tensor) -> AffineForm:
    center, slopes, error = layer.offset, None, rounding
    for source, M in layer.terms.items():
        inner = forms[source]
        center, error = center + M(inner.center), error + M.unsigned(inner.error)
        if inner.slopes is not None:
            slopes = M(inner.slopes) if slopes is None else slopes + M(inner.slopes)
    return AffineForm(center, slopes, error)


def form_of_atom(atom: Atom, lines: Lines, arguments: Sequence[AffineForm]) -> AffineForm:
    """The middle of its relaxation."""
    center, slopes, error = (lines.below + lines.above) / 2, None, (lines.above - lines.below) / 2
    for slope, form in zip(lines.slopes, arguments):
        center, error = center + total(atom, slope * form.center), error + total(atom, slope.abs() * form.error)
        if form.slopes is not None:
            own = total(atom, slope * form.slopes)
            slopes = own if slopes is None else slopes + own
    return AffineForm(center, slopes, error)


def form_of_box(center: Tensor, radius: Tensor, with_slopes: bool) -> AffineForm:
    if not with_slopes:
        return AffineForm(center[:, None], None, radius[:, None])
    return AffineForm(center[:, None], torch.diag_embed(radius).transpose(0, 1)[:, :, None], 0 * radius[:, None])
