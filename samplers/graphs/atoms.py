"""The few kinds of operator that are not affine. Each knows its value, range, slopes and shape."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..core.tensors import Array
from .curves import Curve
from .expressions import Expr, Range, Source, Unreadable
from .matrices import gathering

# Adds J' diag(d) J, or with two Jacobians A' diag(d) B + B' diag(d) A, to a Hessian.
Accumulate = Callable[..., None]


@dataclass(frozen=True)
class Traits:
    """Over its argument's range. `rises` and `falls` are for each entry of the argument, the others for each result."""

    convex: Any
    concave: Any
    rises: Any
    falls: Any


class Atom(Source):
    """Result i depends on `width` consecutive entries of each flat argument. Values may have a batch dimension."""

    name: str
    smooth = True

    def __init__(self, *args: Expr, width: int = 1) -> None:
        super().__init__(args[0].size // width, frozenset().union(*(arg.inputs for arg in args)))
        self.args, self.width = args, width

    def value(self, *us: Array) -> Array:
        raise NotImplementedError

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        """Each result's (sub)gradient in its own entries of each argument."""
        raise NotImplementedError

    def bend(self, add: Accumulate, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        """Add the second derivative of w · results. A piecewise linear atom has none."""

    def turn(self, u: Array, du: Array) -> Array:
        """How the slopes of a smooth atom of one argument change, to first order."""
        raise NotImplementedError

    def traits(self) -> Traits:
        raise NotImplementedError

    def fault(self, u: Array) -> Any:
        """How far torch's own operator can be on the wrong side of the tangent at u."""
        return 0.0

    @cached_property
    def range(self) -> Range:
        return self.between(*(arg.range for arg in self.args))

    def between(self, *ranges: Range) -> Range:
        """The range of the results, for arguments in these. This is right for an atom that never falls."""
        with np.errstate(all="ignore"):
            return self.value(ranges[0][0]), self.value(ranges[0][1])

    def grouped(self, u: Array) -> Array:
        return u.reshape(*u.shape[:-1], -1, self.width)

    def spread(self, w: Array) -> Array:
        return w if self.width == 1 else np.repeat(w, self.width, -1)

    def total(self, u: Array) -> Array:
        return u if self.width == 1 else self.grouped(u).sum(-1)

    def chained(self, slope: Array, jacobian: Expr) -> Expr:
        if self.width == 1:
            return jacobian * slope
        return jacobian.mapped(gathering(self.grouped(np.arange(len(slope))), self.grouped(slope), len(slope)))


class Bent(Atom):
    """A row of the table of curves. Past `threshold`, torch's softplus gives its argument itself."""

    def __init__(self, curve: Curve, u: Expr, threshold: float = math.inf) -> None:
        super().__init__(u)
        self.curve, self.name, self.threshold = curve, curve.name, threshold

    def value(self, *us: Array) -> Array:
        return self.curve(us[0])

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        return (self.curve(us[0], 1),)

    def bend(self, add: Accumulate, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        add(w * np.nan_to_num(self.curve(us[0], 2), posinf=0, neginf=0), jacobians[0])

    def turn(self, u: Array, du: Array) -> Array:
        return np.nan_to_num(self.curve(u, 2), posinf=0, neginf=0) * du

    def between(self, *ranges: Range) -> Range:
        return self.curve.span(*ranges[0])

    def traits(self) -> Traits:
        slope, bend = (self.curve.span(*self.args[0].range, order) for order in (1, 2))
        return Traits(bend[0] >= 0, bend[1] <= 0, slope[0] >= 0, slope[1] <= 0)

    def fault(self, u: Array) -> Any:
        return math.exp(-self.threshold) * (u > self.threshold - 2) if self.threshold < math.inf else 0.0


class Huber(Bent):
    """The maximum of s · u − s² / 2 over s in [−1, 1]. Its tails have no curvature, so Newton treats it as a kink."""

    left, right, live = -1.0, 1.0, slice(None)


class Kink(Atom):
    """max(left · u, right · u), with left < right: relu, abs and their kin."""

    name, smooth = "relu", False

    def __init__(self, u: Expr, left: float, right: float) -> None:
        super().__init__(u)
        self.left, self.right = left, right
        crossing = (u.range[0] < 0) & (u.range[1] > 0)
        self.live = slice(None) if crossing.all() else np.flatnonzero(crossing)

    def value(self, *us: Array) -> Array:
        return np.maximum(self.left * us[0] if self.left else 0.0, self.right * us[0] if self.right else 0.0)

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        low, high = self.args[0].range  # at the end of its range, only the slope within it has the right sign
        return (np.where((low >= 0) | ((us[0] > 0) & (high > 0)), self.right, self.left),)

    def between(self, *ranges: Range) -> Range:
        low, high = ranges[0]
        ends = self.value(low), self.value(high)
        return np.minimum(np.minimum(*ends), self.value(np.clip(0.0, low, high))), np.maximum(*ends)

    def traits(self) -> Traits:
        low, high = self.args[0].range
        least, most = np.where(low < 0, self.left, self.right), np.where(high > 0, self.right, self.left)
        return Traits(True, least >= most, least >= 0, most <= 0)


class Jump(Atom):
    """1 where u > 0, else 0."""

    name, smooth = "comparison", False

    def value(self, *us: Array) -> Array:
        return 1.0 * (us[0] > 0)

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        return (np.zeros_like(us[0]),)

    def traits(self) -> Traits:
        fixed = np.equal(*self.range)
        return Traits(fixed, fixed, True, fixed)


class Times(Atom):
    name = "mul"

    def value(self, *us: Array) -> Array:
        return us[0] * us[1]

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        return us[1], us[0]

    def bend(self, add: Accumulate, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        add(w, *jacobians)

    def between(self, *ranges: Range) -> Range:
        with np.errstate(all="ignore"):
            corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in ranges[0] for b in ranges[1]]
        return reduce(np.minimum, corners), reduce(np.maximum, corners)


class Top(Atom):
    """The sum of the `count` largest in each group: with one, the maximum."""

    name, smooth = "amax", False

    def __init__(self, u: Expr, width: int, count: int = 1) -> None:
        super().__init__(u, width=width)
        self.count = count

    def value(self, *us: Array) -> Array:
        groups = self.grouped(us[0])
        return groups.max(-1) if self.count == 1 else np.sort(groups)[..., -self.count :].sum(-1)

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        ranks = (-self.grouped(us[0])).argsort(-1).argsort(-1)
        return (1.0 * (ranks < self.count).reshape(us[0].shape),)

    def traits(self) -> Traits:
        return Traits(True, False, True, False)


class LogSumExp(Atom):
    name = "logsumexp"

    def value(self, *us: Array) -> Array:
        top = np.nan_to_num(self.grouped(us[0]).max(-1), posinf=0, neginf=0)
        return top + np.log(self.total(np.exp(us[0] - self.spread(top))))

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        sizes = np.exp(us[0] - self.spread(self.grouped(us[0]).max(-1)))
        return (sizes / self.spread(self.total(sizes)),)

    def bend(self, add: Accumulate, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        (shares,) = self.slopes(*us)
        add(self.spread(w) * shares, jacobians[0])
        add(-w, self.chained(shares, jacobians[0]))

    def turn(self, u: Array, du: Array) -> Array:
        (shares,) = self.slopes(u)
        return shares * (du - self.spread(self.total(shares * du)))

    def traits(self) -> Traits:
        return Traits(True, False, True, False)


class Norm(Atom):
    """The Euclidean length of each group."""

    name, smooth = "norm", False

    def value(self, *us: Array) -> Array:
        return np.sqrt(self.total(us[0] * us[0]))

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        return (us[0] / self.spread(np.maximum(self.value(*us), 1e-300)),)

    def between(self, *ranges: Range) -> Range:
        low, high = ranges[0]
        with np.errstate(over="ignore"):
            return self.value(np.clip(0.0, low, high)), self.value(np.maximum(-low, high))

    def traits(self) -> Traits:
        low, high = self.args[0].range
        return Traits(True, False, low >= 0, high <= 0)


class PowerNorm(Atom):
    """(Σ uᵖ)^(1/p) of each group, for p > 1 and u ≥ 0."""

    name = "p-norm"

    def __init__(self, u: Expr, width: int, p: float) -> None:
        super().__init__(u, width=width)
        self.p = p

    def value(self, *us: Array) -> Array:
        top = np.clip(self.grouped(us[0]).max(-1), 1e-300, 1e300)
        return top * self.total((np.maximum(us[0], 0) / self.spread(top)) ** self.p) ** (1 / self.p)

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        return ((np.maximum(us[0], 0) / self.spread(np.maximum(self.value(*us), 1e-300))) ** (self.p - 1),)

    def _curvatures(self, u: Array) -> tuple[Array, Array]:
        length = np.maximum(self.value(u), 1e-100)
        return self.spread((self.p - 1) / length) * (u / self.spread(length)).clip(1e-8) ** (self.p - 2), (
            1 - self.p
        ) / length

    def bend(self, add: Accumulate, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        each, along = self._curvatures(us[0])
        add(self.spread(w) * each, jacobians[0])
        add(w * along, self.chained(self.slopes(*us)[0], jacobians[0]))

    def turn(self, u: Array, du: Array) -> Array:
        (each, along), (slope,) = self._curvatures(u), self.slopes(u)
        return each * du + slope * self.spread(along * self.total(slope * du))

    def traits(self) -> Traits:
        return Traits(True, False, True, False)


class TopEigenvalue(Atom):
    """Of one symmetric matrix."""

    name, smooth = "eigvalsh", False

    def __init__(self, u: Expr) -> None:
        super().__init__(u, width=u.size)
        self.side = math.isqrt(u.size)

    def squared(self, u: Array) -> Array:
        return u.reshape(*u.shape[:-1], self.side, self.side)

    def value(self, *us: Array) -> Array:
        finite = np.isfinite(us[0]).all(-1, keepdims=True)
        return np.where(finite, np.linalg.eigvalsh(self.squared(np.where(finite, us[0], 0.0)))[..., -1:], np.nan)

    def slopes(self, *us: Array) -> tuple[Array, ...]:
        top = np.linalg.eigh(self.squared(us[0]))[1][..., -1]
        return ((top[..., None] * top[..., None, :]).reshape(us[0].shape),)

    def between(self, *ranges: Range) -> Range:
        low, high = (self.squared(end) for end in ranges[0])
        return low.diagonal(0, -1, -2).max(-1)[..., None], np.maximum(-low, high).sum(-1).max(-1)[..., None]

    def traits(self) -> Traits:
        return Traits(True, False, False, False)


class Unknown(Atom):
    """Entries that an operator gives and no rule covers. A graph that uses them cannot be read."""

    name = "an eigenvalue that is neither the least nor the greatest"

    def between(self, *ranges: Range) -> Range:
        raise Unreadable(self.name)

    def value(self, *us: Array) -> Array:
        raise Unreadable(self.name)

    def traits(self) -> Traits:
        raise Unreadable(self.name)


def atoms_of(*expressions: Expr) -> list[Atom]:
    """All that they depend on, each after its own arguments."""
    found: set[Atom] = set()
    pending = list(expressions)
    while pending:
        for source in pending.pop().terms:
            if isinstance(source, Atom) and source not in found:
                found.add(source)
                pending += source.args
    return sorted(found, key=lambda atom: atom.order)
