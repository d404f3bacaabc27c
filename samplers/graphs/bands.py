"""Hold each atom between two parallel planes, for arguments in given intervals. Any batch dimensions pass through."""

import math
from dataclasses import dataclass
from functools import reduce, singledispatch
from typing import Any

import numpy as np

from ..core.tensors import Array
from .atoms import Atom, Bent, Jump, Kink, LogSumExp, Norm, Times, Top
from .expressions import Range

SLIP = 2.0**-46  # allowed for rounding, as a share of the numbers involved
QUARTERS = (0.25, 0.5, 0.75)


@dataclass(frozen=True)
class Band:
    """below ≤ result − Σ slope · argument ≤ above."""

    slopes: tuple[Any, ...]
    below: Any
    above: Any


@singledispatch
def band(atom: Atom, *ranges: Range) -> Band:
    """For any convex atom: its tangent at the middle, and its largest value."""
    (low, high), (most, middle) = ranges[0], (atom.between(*ranges)[1], ranges[0][0] / 2 + ranges[0][1] / 2)
    (slope,), reach = atom.slopes(middle), (high - low) / 2
    base, swing = atom.total(slope * middle), atom.total(np.abs(slope) * reach)
    below = atom.value(middle) - base
    above = np.minimum(most - base + swing, below + _excess(atom, middle, reach, slope))
    slip = SLIP * (atom.total(np.abs(middle) + reach) + np.abs(below))
    return Band((slope,), below - slip, above + slip)


def _excess(atom: Atom, middle: Array, reach: Array, slope: Array) -> Any:
    """How far the atom can rise above its tangent."""
    if isinstance(atom, Top):  # each entry that is left out may oust the least of those that count
        least = atom.grouped(np.where(slope > 0, middle - reach, np.inf)).min(-1)
        gains = atom.grouped(np.maximum(middle + reach - atom.spread(least), 0) * (slope == 0))
        return np.minimum(gains.sum(-1), atom.count * gains.max(-1))
    if isinstance(atom, LogSumExp):  # half the variance of the move, under the most that each share can be
        shares = np.exp(np.minimum(middle + reach - atom.spread(atom.value(middle - reach)), 0))
        leads = atom.grouped(slope).argmax(-1)[..., None]
        lead = np.take_along_axis(np.broadcast_to(atom.grouped(reach), atom.grouped(slope).shape), leads, -1)
        others = atom.grouped(shares) * (atom.grouped(reach) + lead) ** 2 * (np.arange(atom.width) != leads)
        return np.minimum(others.sum(-1), atom.grouped(reach).max(-1) ** 2) / 2
    length = np.sqrt(atom.total(reach * reach))
    if isinstance(atom, Norm):
        return np.fmin(2 * length, length**2 / (2 * np.maximum(atom.value(middle) - length, 0)))
    return 2 * atom.total(reach)


@band.register
def _kink(atom: Kink, *ranges: Range) -> Band:
    low, high = ranges[0]
    under, over = np.minimum(low, 0), np.maximum(high, 0)
    share, rise = over / (over - under + 1e-300), atom.right - atom.left
    lift = -under * share
    return Band(
        (share if rise == 1 and not atom.left else atom.left + rise * share,), 0.0, lift if rise == 1 else rise * lift
    )


@band.register
def _jump(atom: Jump, *ranges: Range) -> Band:
    return Band((0.0,), *atom.between(*ranges))


@band.register
def _times(atom: Times, *ranges: Range) -> Band:
    (a, p), (b, q) = ((low / 2 + high / 2, (high - low) / 2) for low, high in ranges)
    reach = p * q + SLIP * (np.abs(a) + p) * (np.abs(b) + q)
    return Band((b, a), -a * b - reach, reach - a * b)


@band.register
def _bent(atom: Bent, *ranges: Range) -> Band:
    """The chord's slope. Between samples, the curve can stray only as far as its curvature there allows."""
    curve = atom.curve
    low, high = (np.maximum(end, curve.least) for end in ranges[0]) if curve.least > -math.inf else ranges[0]
    width, first, last = high - low, curve(low), curve(high)
    slope = (last - first) / (width + 1e-300)
    strays = [curve(low + share * width) - (first + share * (last - first)) for share in QUARTERS]
    (least, most), between = curve.span(low, high, 2), width * width / 128
    dip = np.minimum(reduce(np.minimum, strays), 0) - np.maximum(most, 0) * between
    peak = np.maximum(reduce(np.maximum, strays), 0) - np.minimum(least, 0) * between
    if not curve.wavy or curve.least > -math.inf:  # its curvature may be unbounded, but of one sign
        dip = np.where(least >= 0, np.fmax(dip, 2 * strays[1]), dip)
        peak = np.where(most <= 0, np.fmin(peak, 2 * strays[1]), peak)
    size = np.abs(first) + np.abs(last) + np.abs(slope) * np.maximum(-low, high) + curve.wavy
    slip, base = SLIP * size + math.exp(-atom.threshold) + 1e-300, first - slope * low
    below, above = base + dip - slip, base + peak + slip
    if np.all(above - below < np.abs(last - first) + 0.05 * curve.wavy):
        return Band((slope,), below, above)
    floor, ceiling = curve.span(low, high)  # on a wide interval, level lines are closer
    level = ~(above - below < ceiling - floor)
    floor, ceiling = floor - SLIP * np.abs(floor) - math.exp(-atom.threshold), ceiling + SLIP * np.abs(ceiling)
    return Band((np.where(level, 0.0, slope),), np.where(level, floor, below), np.where(level, ceiling, above))
