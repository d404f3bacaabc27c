"""A smooth function of one affine argument t needs no idiom: its second derivative is bounded by intervals.

That covers t log(t + ε), t exp(t) and t / (c + t) at once. The range of t is cut into pieces until f″ keeps one sign on
each. What depends on the other inputs alone enters as an interval, so the sign holds for all their values.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.clock import tick
from ..core.tensors import Array
from .atoms import Atom, Multiply, SmoothElementwise, interval_product
from .expressions import Expr, Input, Range
from .matching import pick, ratio

MOST_ATOMS = 12  # in one such function
MOST_CUTS = 80  # of a piece: enough to reach a ratio of 1.01 from any range of floats
PIECES = 400  # for each entry
MOST_PIECES = 2**21
FAR = 30.0  # within which an open range is sampled, for the sign that is then to be proved


class Jet(NamedTuple):
    """Ranges of a function and of its first two derivatives."""

    value: Range
    first: Range
    second: Range


class _NotUnivariate(Exception):
    """Some part is not smooth, or depends on a second affine argument."""


@dataclass(frozen=True)
class _Sum:
    """offset + slope · t + Σ factor · atom(arguments), for each entry."""

    offset: Range
    slope: Array
    parts: list[tuple[Array, Atom, list[_Sum]]]

    def jet(self, entries: Array, t: Range) -> Jet:
        slope, zero = (self.slope[entries],) * 2, (np.zeros(len(entries)),) * 2
        offset = self.offset[0][entries], self.offset[1][entries]
        total = Jet(_added(offset, interval_product(slope, t)), slope, zero)
        for factor, atom, arguments in self.parts:
            of_atom = _jet_of(atom, [argument.jet(entries, t) for argument in arguments])
            total = Jet(*(_added(a, interval_product((factor[entries],) * 2, b)) for a, b in zip(total, of_atom)))
        return total


def _added(*ranges: Range) -> Range:
    return sum(each[0] for each in ranges), sum(each[1] for each in ranges)  # type: ignore[return-value]


def _jet_of(atom: Atom, arguments: list[Jet]) -> Jet:
    """(uv)″ = u″v + 2u′v′ + uv″, and f(u)″ = f″(u) u′² + f′(u) u″."""
    times, u, v = interval_product, arguments[0], arguments[-1]
    if isinstance(atom, SmoothElementwise):
        value, first, second = (atom.curve.span(*u.value, order) for order in range(3))
        low, high = times(u.first, u.first)
        return Jet(value, times(first, u.first), _added(times(second, (low.clip(0), high)), times(first, u.second)))
    crossed = times(u.first, v.first)
    return Jet(
        times(u.value, v.value),
        _added(times(u.first, v.value), times(u.value, v.first)),
        _added(times(u.second, v.value), crossed, crossed, times(u.value, v.second)),
    )


class _Reader:
    """Writes a flat expression as a `_Sum`. The first affine part that it meets is t."""

    def __init__(self, variable: Input) -> None:
        self._variable, self._atoms = variable, 0
        self.t: Expr | None = None

    def read(self, u: Expr) -> _Sum:
        moving = [source for source in u.terms if self._variable in source.inputs]
        slope, parts = np.zeros(u.size), []
        for source in moving:
            if source is self._variable:
                linear = Expr({source: u.terms[source]}, np.zeros(u.size))
                self.t = self.t or linear
                if (found := ratio(linear, self.t)) is None:
                    raise _NotUnivariate
                slope = found
                continue
            self._atoms += 1
            if self._atoms > MOST_ATOMS or not _is_plain(source) or not (part := pick(u, source)):
                raise _NotUnivariate
            parts.append((part.factor, part.atom, [self.read(part.argument(at)) for at in range(len(part.atom.args))]))
        fixed = Expr({source: M for source, M in u.terms.items() if source not in moving}, u.const)
        return _Sum(fixed.range, slope, parts)


def _is_plain(atom: object) -> bool:
    """Smooth, and just what torch computes."""
    if type(atom) is SmoothElementwise:
        return not atom.guarded and atom.threshold == np.inf
    return isinstance(atom, Multiply)


@np.errstate(all="ignore")
def sign_of_curvature(atom: Atom, variable: Input) -> Array | None:
    """For each entry, 1 if it is convex in the variable, or −1 if concave. None unless one of these is shown of all."""
    reader = _Reader(variable)
    try:
        function = reader.read(atom.whole())
    except _NotUnivariate:
        return None
    assert reader.t
    (low, high), entries = reader.t.range, np.arange(atom.size)
    start = np.where(np.isfinite(low), low, np.minimum(high, 0) - FAR)
    end = np.where(np.isfinite(high), high, np.maximum(low, 0) + FAR)
    samples = [function.jet(entries, (start + share * (end - start),) * 2).second for share in (0.02, 0.3, 0.6, 0.98)]
    is_convex, is_concave = np.min(samples, (0, 1)) >= 0, np.max(samples, (0, 1)) <= 0
    if not (is_convex | is_concave).all():
        return None
    for _ in range(MOST_CUTS):
        tick()
        least, most = function.jet(entries, (low, high)).second
        is_open = ~np.where(is_convex[entries], least >= 0, most <= 0)
        if not is_open.any():
            return np.where(is_convex, 1, -1)
        if is_open.sum() > min(PIECES * (atom.size + 8), MOST_PIECES):
            break
        entries, low, high = entries[is_open], low[is_open], high[is_open]
        middle = _middle_float(low, high)
        entries, low, high = np.r_[entries, entries], np.r_[low, middle], np.r_[middle, high]
    return None


def _middle_float(low: Array, high: Array) -> Array:
    """With as many floats below it as above, so that cuts close in on every scale alike."""
    bits = np.abs(low).view(np.int64) // 2 + np.abs(high).view(np.int64) // 2
    return np.where(low >= 0, 1, np.where(high <= 0, -1, 0)) * bits.view(np.float64) + 0.0
