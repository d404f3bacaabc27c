"""The few kinds of operator that are not affine. Each knows its value, range, derivatives and curvature."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..core.tensors import Array
from .curves import Curve
from .expressions import Expr, Range, Source, Untraceable, as_expr
from .matrices import gathering

# Adds J' diag(d) J, or with two Jacobians A' diag(d) B + B' diag(d) A, to a Hessian.
AddToHessian = Callable[..., None]
HUGE = 1e100  # stands for infinity, and can still be squared


@dataclass(frozen=True)
class Properties:
    """What DCP needs of an atom, over its argument's range.

    Curvature is for each result, and monotonicity for each entry of the argument.
    """

    convex: Any
    concave: Any
    increasing: Any
    decreasing: Any


class Atom(Source):
    """Result i depends on `width` consecutive entries of each flat argument. Values may have a batch dimension."""

    name: str
    smooth = True
    departure = 0.0  # how far the operator that it was traced from can be from it, beyond the usual rounding
    place = ""  # the file and line of the user's code that made it, if it was traced

    def __init__(self, *args: Expr, width: int = 1) -> None:
        super().__init__(args[0].size // width, frozenset().union(*(arg.inputs for arg in args)))
        self.args, self.width = args, width

    def value(self, *us: Array) -> Array:
        raise NotImplementedError

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        """Each result's (sub)gradient in its own entries of each argument."""
        raise NotImplementedError

    def add_hessian(self, add: AddToHessian, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        """Add the second derivative of w · results. A piecewise linear atom has none."""

    def hessian_product(self, u: Array, du: Array) -> Array:
        """The Hessian of each result times its own entries of du, for a smooth atom of one argument."""
        raise NotImplementedError

    def properties(self) -> Properties:
        raise NotImplementedError

    def tangent_error(self, u: Array) -> Any:
        """How far torch's own operator can be on the wrong side of the tangent at u."""
        return 0.0

    @cached_property
    def range(self) -> Range:
        return self.range_on(*(arg.range for arg in self.args))

    def range_on(self, *ranges: Range) -> Range:
        """The range of the results, for arguments in these. This is right for an atom that never falls."""
        with np.errstate(all="ignore"):
            return self.value(ranges[0][0]), self.value(ranges[0][1])

    def grouped(self, u: Array) -> Array:
        """With each result's entries along a new last axis."""
        return u.reshape(*u.shape[:-1], -1, self.width)

    def spread(self, w: Array) -> Array:
        """Each result's number, repeated for its entries."""
        return w if self.width == 1 else np.repeat(w, self.width, -1)

    def total(self, u: Array) -> Array:
        """The sum over each result's entries."""
        return u if self.width == 1 else self.grouped(u).sum(-1)

    def chained(self, gradient: Array, jacobian: Expr) -> Expr:
        """The chain rule: the results' Jacobian, from the argument's."""
        if self.width == 1:
            return jacobian * gradient
        return jacobian.mapped(gathering(self.grouped(np.arange(len(gradient))), self.grouped(gradient), len(gradient)))


class SmoothElementwise(Atom):
    """f(u) entry by entry, for a row f of the table of curves. Its properties follow from the ranges of f′ and f″.

    Past `threshold`, torch's softplus gives its argument itself. A `guarded` one feeds a branch of a `where`, which may
    drop it where it is undefined. It is finite there, since a NaN would spread through the zeros of a matrix. The
    compiled kernels skip those zeros instead, and so compute exactly what torch does.
    """

    def __init__(self, curve: Curve, u: Expr, threshold: float = math.inf) -> None:
        super().__init__(u)
        self.curve, self.name, self.threshold = curve, curve.name, threshold
        self.guarded = False

    def value(self, *us: Array) -> Array:
        return self.finite_if_guarded(self.curve(us[0]))

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        return (self.finite_if_guarded(self.curve(us[0], 1)),)

    def finite_if_guarded(self, values: Array) -> Array:
        return np.nan_to_num(values, posinf=HUGE, neginf=-HUGE) if self.guarded else values

    @property
    def may_leave_domain(self) -> bool:
        return self.curve.least > -math.inf and bool((self.args[0].range[0] < self.curve.least).any())

    def add_hessian(self, add: AddToHessian, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        add(w * np.nan_to_num(self.curve(us[0], 2), posinf=0, neginf=0), jacobians[0])

    def hessian_product(self, u: Array, du: Array) -> Array:
        return np.nan_to_num(self.curve(u, 2), posinf=0, neginf=0) * du

    def range_on(self, *ranges: Range) -> Range:
        return self.curve.span(*ranges[0])

    def properties(self) -> Properties:
        first, second = (self.curve.span(*self.args[0].range, order) for order in (1, 2))
        return Properties(
            convex=second[0] >= 0, concave=second[1] <= 0, increasing=first[0] >= 0, decreasing=first[1] <= 0
        )

    def tangent_error(self, u: Array) -> Any:
        if self.curve.tangent_error:
            return self.curve.tangent_error(u)
        return np.where(u > self.threshold - 2, math.exp(-self.threshold), 0.0) if self.threshold < math.inf else 0.0


class Barrier(SmoothElementwise):
    """The indicator function of u > 0, which is 0 there and +∞ elsewhere. Convex and decreasing."""

    def properties(self) -> Properties:
        return Properties(convex=True, concave=False, increasing=False, decreasing=True)


class Huber(SmoothElementwise):
    """The maximum of s · u − s² / 2 over s in [−1, 1]. Its tails have no curvature, so Newton treats it as a kink."""

    left, right, live = -1.0, 1.0, slice(None)


class PiecewiseLinear(Atom):
    """max(left · u, right · u), with left < right: relu, abs and their kin. Convex.

    `live` selects the entries whose range holds the kink.
    """

    name, smooth = "relu", False
    maximum_of: tuple[Expr, Expr] | None = None  # a and b, if it was made as max(a, b) − b

    def __init__(self, u: Expr, left: float, right: float) -> None:
        super().__init__(u)
        self.left, self.right = left, right
        crossing = (u.range[0] < 0) & (u.range[1] > 0)
        self.live = slice(None) if crossing.all() else np.flatnonzero(crossing)

    def value(self, *us: Array) -> Array:
        return np.maximum(self.left * us[0] if self.left else 0.0, self.right * us[0] if self.right else 0.0)

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        low, high = self.args[0].range  # at the end of its range, only the slope within it has the right sign
        return (np.where((low >= 0) | ((us[0] > 0) & (high > 0)), self.right, self.left),)

    def range_on(self, *ranges: Range) -> Range:
        low, high = ranges[0]
        ends = self.value(low), self.value(high)
        return np.minimum(np.minimum(*ends), self.value(np.clip(0.0, low, high))), np.maximum(*ends)

    def properties(self) -> Properties:
        low, high = self.args[0].range
        least, most = np.where(low < 0, self.left, self.right), np.where(high > 0, self.right, self.left)
        return Properties(convex=True, concave=least >= most, increasing=least >= 0, decreasing=most <= 0)


class Heaviside(Atom):
    """1 where u > 0, else 0."""

    name, smooth = "comparison", False

    def value(self, *us: Array) -> Array:
        return np.where(us[0] > 0, 1.0, 0.0)

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        return (np.zeros_like(us[0]),)

    def properties(self) -> Properties:
        fixed = np.equal(*self.range)
        return Properties(convex=fixed, concave=fixed, increasing=True, decreasing=fixed)


def interval_product(first: Range, second: Range) -> Range:
    with np.errstate(all="ignore"):
        corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in first for b in second]
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


class Multiply(Atom):
    """u · v, entry by entry. It has no curvature of its own: that follows from the factors' signs."""

    name = "mul"

    def value(self, *us: Array) -> Array:
        return us[0] * us[1]

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        return us[1], us[0]

    def add_hessian(self, add: AddToHessian, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        add(w, *jacobians)

    def range_on(self, *ranges: Range) -> Range:
        return interval_product(*ranges)


class Select(Atom):
    """a where the condition is 1, and b where it is 0. The other branch may be of any size, so it is no product."""

    name, smooth = "where", False

    def value(self, *us: Array) -> Array:
        return np.where(us[0] > 0.5, us[1], us[2])

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        takes_first = np.where(us[0] > 0.5, 1.0, 0.0)
        return 0 * takes_first, takes_first, 1 - takes_first

    def range_on(self, *ranges: Range) -> Range:
        (least, most), a, b = ranges
        low, high = (
            np.where(least > 0.5, p, np.where(most < 0.5, q, both(p, q)))
            for p, q, both in zip(a, b, (np.minimum, np.maximum))
        )
        return low, high


class SumLargest(Atom):
    """The sum of the `count` largest in each group: with one, the maximum. Convex and increasing."""

    name, smooth = "amax", False

    def __init__(self, u: Expr, width: int, count: int = 1) -> None:
        super().__init__(u, width=width)
        self.count = count

    def value(self, *us: Array) -> Array:
        groups = self.grouped(us[0])
        return groups.max(-1) if self.count == 1 else np.sort(groups)[..., -self.count :].sum(-1)

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        ranks = (-self.grouped(us[0])).argsort(-1).argsort(-1)
        return (1.0 * (ranks < self.count).reshape(us[0].shape),)

    def properties(self) -> Properties:
        return Properties(convex=True, concave=False, increasing=True, decreasing=False)


class LogSumExp(Atom):
    """log Σ exp(u) over each group. Convex and increasing, with gradient p = softmax(u) and Hessian diag(p) − pp′."""

    name = "logsumexp"

    def value(self, *us: Array) -> Array:
        top = np.nan_to_num(self.grouped(us[0]).max(-1), posinf=0, neginf=0)
        return top + np.log(self.total(np.exp(us[0] - self.spread(top))))

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        sizes = np.exp(us[0] - self.spread(self.grouped(us[0]).max(-1)))
        return (sizes / self.spread(self.total(sizes)),)

    def add_hessian(self, add: AddToHessian, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        (shares,) = self.gradients(*us)
        add(self.spread(w) * shares, jacobians[0])
        add(-w, self.chained(shares, jacobians[0]))

    def hessian_product(self, u: Array, du: Array) -> Array:
        (shares,) = self.gradients(u)
        return shares * (du - self.spread(self.total(shares * du)))

    def properties(self) -> Properties:
        return Properties(convex=True, concave=False, increasing=True, decreasing=False)


class Norm(Atom):
    """‖u‖₂ of each group. Convex, increasing where u ≥ 0 and decreasing where u ≤ 0."""

    name, smooth = "norm", False

    def value(self, *us: Array) -> Array:
        norms = np.sqrt(self.total(us[0] * us[0]))
        is_lost = (norms < 1e-150) | (norms == np.inf)  # the squares have underflowed or overflowed
        return np.where(is_lost, np.hypot.reduce(np.abs(self.grouped(us[0])), -1), norms) if is_lost.any() else norms

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        return (us[0] / self.spread(np.maximum(self.value(*us), 1e-300)),)

    def range_on(self, *ranges: Range) -> Range:
        low, high = ranges[0]
        with np.errstate(over="ignore"):
            return self.value(np.clip(0.0, low, high)), self.value(np.maximum(-low, high))

    def properties(self) -> Properties:
        low, high = self.args[0].range
        return Properties(convex=True, concave=False, increasing=low >= 0, decreasing=high <= 0)


class PNorm(Atom):
    """(Σ uᵖ)^(1/p) of each group, over its positive entries, for p > 1. Convex and increasing."""

    name, smooth = "p-norm", False

    def __init__(self, u: Expr, width: int, p: float) -> None:
        super().__init__(u, width=width)
        self.p = p

    def value(self, *us: Array) -> Array:
        top = np.clip(self.grouped(us[0]).max(-1), 1e-300, 1e300)
        return top * self.total((np.maximum(us[0], 0) / self.spread(top)) ** self.p) ** (1 / self.p)

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        return ((np.maximum(us[0], 0) / self.spread(np.maximum(self.value(*us), 1e-300))) ** (self.p - 1),)

    def properties(self) -> Properties:
        return Properties(convex=True, concave=False, increasing=True, decreasing=False)


class OfMatrix(Atom):
    """A function of symmetric matrices, each of which is one group of its argument."""

    def __init__(self, u: Expr, count: int = 1) -> None:
        super().__init__(u, width=u.size // count)
        self.side = math.isqrt(self.width)

    def squared(self, u: Array) -> Array:
        """For a single matrix."""
        return u.reshape(*u.shape[:-1], self.side, self.side)


class LambdaMax(OfMatrix):
    """The largest eigenvalue of one symmetric matrix. Convex, with gradient vv′ for its eigenvector v."""

    name, smooth = "eigvalsh", False
    spectrum: Expr | None = None  # the values, in rising order, of which it was made as the last

    def value(self, *us: Array) -> Array:
        finite = np.isfinite(us[0]).all(-1, keepdims=True)
        return np.where(finite, np.linalg.eigvalsh(self.squared(np.where(finite, us[0], 0.0)))[..., -1:], np.nan)

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        top = np.linalg.eigh(self.squared(us[0]))[1][..., -1]
        return ((top[..., None] * top[..., None, :]).reshape(us[0].shape),)

    def range_on(self, *ranges: Range) -> Range:
        low, high = (self.squared(end) for end in ranges[0])
        return low.diagonal(0, -1, -2).max(-1)[..., None], np.maximum(-low, high).sum(-1).max(-1)[..., None]

    def properties(self) -> Properties:
        return Properties(convex=True, concave=False, increasing=False, decreasing=False)


class Unknown(Atom):
    """Entries that an operator gives and no rule covers. A graph that uses them cannot be read."""

    def __init__(self, name: str, size: int, of: Expr) -> None:
        super().__init__(as_expr(np.zeros(size)), of)
        self.name = name

    def range_on(self, *ranges: Range) -> Range:
        raise Untraceable(self.name)

    def value(self, *us: Array) -> Array:
        raise Untraceable(self.name)

    def properties(self) -> Properties:
        raise Untraceable(self.name)


def atoms_of(*expressions: Expr, known: Container[Source] = ()) -> list[Atom]:
    """All that they depend on, each after its own arguments. The search stops at `known` ones."""
    found: set[Atom] = set()
    pending = list(expressions)
    while pending:
        for source in pending.pop().terms:
            if isinstance(source, Atom) and source not in found and source not in known:
                found.add(source)
                pending += source.args
    return sorted(found, key=lambda atom: atom.order)


def leaves_domain(atoms: Iterable[Atom]) -> bool:
    """Whether the ranges fail to show that every logarithm and root is defined."""
    return any(isinstance(atom, SmoothElementwise) and atom.may_leave_domain for atom in atoms)
