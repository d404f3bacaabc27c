"""Planes below a graph on each of a batch of boxes, against each of several fixed values of the other input.

Forward, every value is an affine function of the place in the box, give or take an error, which gives each atom's band.
Backward, the bands are carried to the input. Arrays are boxes × opponents × entries, or broadcast to that.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..core.clock import tick
from ..core.tensors import Array
from .atoms import Atom, Kink, atoms_of
from .bands import SLIP, Band, band
from .expressions import Expr, Input, Range, Source
from .matrices import Matrix, apply, apply_back, as_dense
from .passes import Values, forward


@dataclass(frozen=True)
class Form:
    """center + Σₖ slopes[k] · eₖ ± error, for e in [−1, 1]ᵈ."""

    center: Array
    slopes: Array | None
    error: Any = 0.0


def _flat(product: Callable[[Matrix, Array], Array], M: Matrix, values: Array) -> Array:
    """One call of BLAS for the whole batch."""
    return product(M, values.reshape(-1, values.shape[-1])).reshape(*values.shape[:-1], -1)


class Relaxer:
    """What stays the same from one batch of boxes to the next."""

    def __init__(self, outputs: Sequence[Expr], variable: Input, fixed: Mapping[Any, Array]) -> None:
        self.variable, atoms = variable, atoms_of(*outputs)
        self.atoms = [atom for atom in atoms if variable in atom.inputs]
        self.fixed = forward([atom for atom in atoms if variable not in atom.inputs], fixed).values
        self.offsets: dict[Expr, Array] = {}
        self.terms: dict[Expr, list[tuple[Source, Matrix, Matrix]]] = {}
        self.slips: dict[Expr, Array] = {}
        for u in (*outputs, *(arg for atom in self.atoms for arg in atom.args)):
            self.offsets[u] = u.at(self.fixed).reshape(1, -1, u.size)
            self.terms[u] = [(source, M, abs(M)) for source, M in u.terms.items() if source not in self.fixed]
            sizes = (apply(abs(M), np.abs(self.fixed[source])) for source, M in u.terms.items() if source in self.fixed)
            self.slips[u] = SLIP * sum(sizes, np.abs(u.const.ravel())).reshape(1, -1, u.size)

    @property
    def numbers_per_box(self) -> int:
        count = max((len(values) for values in self.fixed.values()), default=1)
        return count * (self.variable.size + 8) * (sum(u.size for u in self.terms) + self.variable.size)


class Relaxed:
    def __init__(self, relaxer: Relaxer, low: Array, high: Array) -> None:
        self.relaxer, self.center, self.radius = relaxer, low / 2 + high / 2, (high - low) / 2
        slip = SLIP * np.maximum(-low, high)[:, None]
        self._forms: dict[Source, Form] = {relaxer.variable: Form(self.center[:, None], None, slip)}
        self._later: dict[Source, list[Form]] = {}
        self.bands: dict[Atom, Band] = {}
        self._spans: dict[Atom, list[tuple[Array | None, Array]]] = {}
        self._ranges: dict[Atom, Range] = {}
        for atom in relaxer.atoms:
            tick()
            forms = self._later[atom] = [self.form(arg) for arg in atom.args]
            sizes = [None if form.slopes is None else np.abs(form.slopes) for form in forms]
            reaches = [form.error if size is None else size.sum(0) + form.error for form, size in zip(forms, sizes)]
            ranges = [(form.center - reach, form.center + reach) for form, reach in zip(forms, reaches)]
            if not isinstance(atom, Kink):  # the ranges over the whole set keep a root or a logarithm defined
                ranges = [self._within(*pair) for pair in zip(ranges, atom.args)]
            self.bands[atom], self._spans[atom], self._ranges[atom] = (
                band(atom, *ranges),
                list(zip(sizes, reaches)),
                ranges[0],
            )

    @staticmethod
    def _within(ends: Range, u: Expr) -> Range:
        low, high = u.range
        low, high = low - SLIP * np.abs(low), high + SLIP * np.abs(high)
        return np.fmin(np.fmax(ends[0], low), high), np.fmax(np.fmin(ends[1], high), low)

    def _of(self, source: Source) -> Form:
        """Worked out only if a later atom asks, since the last layer's is the dearest."""
        if source not in self._forms:
            assert isinstance(source, Atom)
            held, forms = self.bands[source], self._later[source]
            center, error, parts = (held.below + held.above) / 2, (held.above - held.below) / 2, []
            for slope, form in zip(held.slopes, forms):
                center, error = (
                    center + source.total(slope * form.center),
                    error + source.total(np.abs(slope) * form.error),
                )
                parts += [] if form.slopes is None else [source.total(slope * form.slopes)]
            sizes = (source.total(np.abs(s) * reach) for s, (_, reach) in zip(held.slopes, self._spans[source]))
            self._forms[source] = Form(center, reduce(np.add, parts), error + SLIP * sum(sizes, np.abs(center)))
        return self._forms[source]

    def form(self, u: Expr) -> Form:
        center, error, parts = self.relaxer.offsets[u], self.relaxer.slips[u], []
        for source, M, sizes in self.relaxer.terms[u]:
            inner = self._of(source)
            center, error = center + _flat(apply, M, inner.center), error + _flat(apply, sizes, inner.error)
            if inner.slopes is None:
                parts.append(np.multiply(self.radius.T[:, :, None, None], as_dense(M).T[:, None, None], order="C"))
            else:
                parts.append(_flat(apply, M, inner.slopes))
        return Form(center, reduce(np.add, parts) if parts else None, error)

    def plane(self, output: Expr, sign: float, chosen: Mapping[Any, Array]) -> Plane:
        """Below sign · output.

        `chosen` has, for some kinks, the slope of the lower line in place of the parallel one.
        """
        relaxer, adjoints = self.relaxer, dict[Source, Array]()
        offset, size = np.zeros((1, 1)), np.zeros((1, 1))

        def send_back(u: Expr, w: Array) -> None:
            nonlocal offset, size
            offset, size = offset + _dots(w, relaxer.offsets[u]), size + _dots(np.abs(w), relaxer.slips[u])
            for source, M, _ in relaxer.terms[u]:
                pulled = _flat(apply_back, M, w)
                adjoints[source] = adjoints[source] + pulled if source in adjoints else pulled

        send_back(output, np.full((1, 1, 1), sign))
        lines: dict[Atom, tuple[Any, ...]] = {}
        for atom in reversed(relaxer.atoms):
            if atom in adjoints:
                w, held = adjoints[atom], self.bands[atom]
                if isinstance(atom, Kink):
                    lift = _dots(np.minimum(w, 0), held.above)
                    lines[atom] = (np.where(w > 0, chosen[atom], held.slopes[0]),) if atom in chosen else held.slopes
                else:
                    lift, lines[atom] = (
                        np.where(w == 0, 0.0, w * np.where(w > 0, held.below, held.above)).sum(-1),
                        held.slopes,
                    )
                offset, size = offset + lift, size + SLIP * np.abs(lift)
                for arg, slope in zip(atom.args, lines[atom]):
                    send_back(arg, atom.spread(w) * slope)
        slope = adjoints.get(relaxer.variable, np.zeros((1, 1, relaxer.variable.size)))
        size = size + SLIP * (np.abs(offset) + _dots(np.abs(slope), (np.abs(self.center) + self.radius)[:, None]))
        heights = offset + _dots(slope, self.center[:, None]) - 4 * size
        return Plane(
            heights, np.broadcast_to(slope * self.radius[:, None], (*heights.shape, slope.shape[-1])), adjoints, lines
        )

    def steered(self, plane: Plane, corner: Array, chosen: Mapping[Any, Array], rate: float) -> dict[Any, Array]:
        """Turn each kink's lower line toward the side on which the plane's lowest corner puts its argument."""
        relaxer, turned = self.relaxer, {}
        values: Values = {relaxer.variable: (self.center + corner * self.radius)[:, None]}
        for atom in (atom for atom in relaxer.atoms if atom in plane.lines):
            us = [
                sum((_flat(apply, M, values[s]) for s, M, _ in relaxer.terms[u]), relaxer.offsets[u]) for u in atom.args
            ]
            held, rising = self.bands[atom], plane.adjoints[atom] > 0
            values[atom] = sum(
                (atom.total(s * u) for s, u in zip(plane.lines[atom], us)), np.where(rising, held.below, held.above)
            )
            if isinstance(atom, Kink):
                # A kink that is not in range has no lift, and so keeps its slope.
                push = (
                    (rate * (atom.right - atom.left)) * us[0] * np.sign(held.above) / (self._spans[atom][0][1] + 1e-300)
                )
                turned[atom] = (chosen.get(atom, held.slopes[0]) + push).clip(atom.left, atom.right)
        return turned

    def blame(self, plane: Plane, weights: Array) -> Array:
        """How much of the bands' width each side of each box accounts for."""
        total = np.zeros(self.radius.shape[::-1])
        for atom in plane.lines:
            held = self.bands[atom]
            loss = np.abs(plane.adjoints[atom]) * (held.above - held.below) * weights[..., None]
            for sizes, reach in self._spans[atom]:
                if sizes is not None:
                    shares = np.nan_to_num(atom.spread(loss) / (atom.spread(atom.total(reach)) + 1e-300), posinf=1e100)
                    shares = shares.sum(1, keepdims=True) if sizes.shape[2] == 1 else shares
                    total += np.einsum("kbjn,bjn->kb", sizes, np.broadcast_to(shares, sizes.shape[1:]))
        return total.T


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("...n,...n->...", a, b)


@dataclass(frozen=True)
class Plane:
    """heights + slopes · e, for e in [−1, 1]ᵈ."""

    heights: Array
    slopes: Array
    adjoints: Values
    lines: Mapping[Any, Sequence[Any]]
