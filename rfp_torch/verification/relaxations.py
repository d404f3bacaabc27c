"""Hold each atom between two parallel planes, for arguments in given intervals. Batch dimensions pass through.

The curves are SciPy's, so these run on the CPU. A kink's lines, which most networks need alone, are in `ranges`.
"""

import math
from dataclasses import dataclass
from functools import reduce, singledispatch
from typing import Any

import numpy as np

from samplers.core.tensors import Array
from samplers.graphs.atoms import (
    Atom,
    Heaviside,
    LogSumExp,
    Multiply,
    Norm,
    Select,
    SmoothElementwise,
    SumLargest,
)
from samplers.graphs.expressions import Range
from samplers.graphs.support import Support

ROUNDING = 2.0**-46  # allowed for rounding, as a share of the numbers involved
QUARTERS = (0.25, 0.5, 0.75)  # of an interval, where a curve is compared with its chord


@dataclass(frozen=True)
class LinearRelaxation:
    """below ≤ result − Σ slope · argument ≤ above."""

    slopes: tuple[Any, ...]
    below: Any
    above: Any


@singledispatch
def relax(atom: Atom, *ranges: Range) -> LinearRelaxation:
    """For any convex atom: its tangent at the middle, and its largest value."""
    (low, high), (most, middle) = ranges[0], (atom.range_on(*ranges)[1], ranges[0][0] / 2 + ranges[0][1] / 2)
    (slope,), radius = atom.gradients(middle), (high - low) / 2
    base, swing = atom.total(slope * middle), atom.total(np.abs(slope) * radius)
    below = atom.value(middle) - base
    above = np.minimum(most - base + swing, below + _excess(atom, middle, radius, slope))
    rounding = ROUNDING * (atom.total((np.abs(middle) + radius) * np.maximum(np.abs(slope), 1)) + np.abs(below))
    return LinearRelaxation((slope,), below - rounding, above + rounding)


def _excess(atom: Atom, middle: Array, radius: Array, slope: Array) -> Any:
    """How far the atom can rise above its tangent."""
    if isinstance(atom, SumLargest):  # each entry that is left out may oust the least of those that count
        least = atom.grouped(np.where(slope > 0, middle - radius, np.inf)).min(-1)
        gains = atom.grouped(np.where(slope == 0, np.maximum(middle + radius - atom.spread(least), 0), 0))
        return np.minimum(gains.sum(-1), atom.count * gains.max(-1))
    if isinstance(atom, LogSumExp):  # half the variance of the move, under the most that each share can be
        shares = np.exp(np.minimum(middle + radius - atom.spread(atom.value(middle - radius)), 0))
        leads = atom.grouped(slope).argmax(-1)[..., None]
        lead = np.take_along_axis(np.broadcast_to(atom.grouped(radius), atom.grouped(slope).shape), leads, -1)
        others = np.where(np.arange(atom.width) == leads, 0, atom.grouped(shares) * (atom.grouped(radius) + lead) ** 2)
        return np.minimum(others.sum(-1), atom.grouped(radius).max(-1) ** 2) / 2
    if isinstance(atom, Support):
        return 2 * atom.total(atom.reach * radius)
    length = np.sqrt(atom.total(radius * radius))
    if isinstance(atom, Norm):
        return np.fmin(2 * length, length**2 / (2 * np.maximum(atom.value(middle) - length, 0)))
    return 2 * atom.total(radius)


@relax.register
def _heaviside(atom: Heaviside, *ranges: Range) -> LinearRelaxation:
    return LinearRelaxation((0.0,), *atom.range_on(*ranges))


@relax.register
def _select(atom: Select, *ranges: Range) -> LinearRelaxation:
    """The branch itself where the condition is settled, and otherwise level lines about both."""
    (least, most), (low, high) = ranges[0], atom.range_on(*ranges)
    first, second = np.where(least > 0.5, 1.0, 0.0), np.where(most < 0.5, 1.0, 0.0)
    is_settled = first + second > 0
    return LinearRelaxation((0 * first, first, second), np.where(is_settled, 0, low), np.where(is_settled, 0, high))


@relax.register
def _multiply(atom: Multiply, *ranges: Range) -> LinearRelaxation:
    """uv = bu + av − ab + (u − a)(v − b), about the midpoints a and b."""
    (a, p), (b, q) = ((low / 2 + high / 2, (high - low) / 2) for low, high in ranges)
    radius = p * q + ROUNDING * (np.abs(a) + p) * (np.abs(b) + q)
    return LinearRelaxation((b, a), -a * b - radius, radius - a * b)


@relax.register
def _smooth_elementwise(atom: SmoothElementwise, *ranges: Range) -> LinearRelaxation:
    """The chord's slope. Between samples, the curve can stray only as far as its curvature there allows."""
    curve = atom.curve
    low, high = (np.maximum(end, curve.least) for end in ranges[0]) if curve.least > -math.inf else ranges[0]
    width, first, last = high - low, curve(low), curve(high)
    slope = (last - first) / (width + 1e-300)
    deviations = [curve(low + share * width) - (first + share * (last - first)) for share in QUARTERS]
    (least, most), between = curve.span(low, high, 2), width * width / 128
    dip = np.minimum(reduce(np.minimum, deviations), 0) - np.maximum(most, 0) * between
    peak = np.maximum(reduce(np.maximum, deviations), 0) - np.minimum(least, 0) * between
    if not curve.has_extrema or curve.least > -math.inf:  # its curvature may be unbounded, but of one sign
        dip = np.where(least >= 0, np.fmax(dip, 2 * deviations[1]), dip)
        peak = np.where(most <= 0, np.fmin(peak, 2 * deviations[1]), peak)
    size = np.abs(first) + np.abs(last) + np.abs(slope) * np.maximum(-low, high) + (1.0 if curve.has_extrema else 0.0)
    error = np.maximum(atom.tangent_error(low), atom.tangent_error(high))
    rounding, base = ROUNDING * size + error + 1e-300, first - slope * low
    below, above = base + dip - rounding, base + peak + rounding
    if np.all(above - below < np.abs(last - first) + (0.05 if curve.has_extrema else 0.0)):
        return LinearRelaxation((slope,), below, above)
    floor, ceiling = map(atom.finite_if_guarded, curve.span(low, high))  # on a wide interval, level lines are closer
    level = ~(above - below < ceiling - floor)
    floor, ceiling = floor - ROUNDING * np.abs(floor) - math.exp(-atom.threshold), ceiling + ROUNDING * np.abs(ceiling)
    return LinearRelaxation(
        (np.where(level, 0.0, slope),), np.where(level, floor, below), np.where(level, ceiling, above)
    )
