"""Every value in a graph is an affine function of its sources: the inputs, and the atoms made so far."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.clock import tick
from ..core.tensors import Array
from .matrices import (
    DENSITY,
    SMALL,
    Matrix,
    apply,
    as_csr,
    as_dense,
    box_span,
    compose,
    composed_entries,
    entries_of,
    gathering,
    is_dense,
    plus,
    scale_rows,
    shape_of,
    take_rows,
    thinned,
    tidy,
)

Range = tuple[Array, Array]
_ORDER = itertools.count()
_ALLOWANCE = ContextVar("allowance", default=math.inf)


class Untraceable(Exception):
    """The function does something that no graph here can say. The message is a noun phrase."""


@contextmanager
def allowing(entries: float) -> Iterator[None]:
    """Writing out maps that the function only implies, such as a convolution's, may take this many numbers in all."""
    token = _ALLOWANCE.set(entries)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def credit(entries: float) -> None:
    """The function's own tensors are there already, so a few maps of their size cost nothing new."""
    _ALLOWANCE.set(_ALLOWANCE.get() + 4 * entries)


def charge(entries: float) -> None:
    """Before a map is written out."""
    tick()
    if entries > 0:
        _ALLOWANCE.set(_ALLOWANCE.get() - entries)
    if _ALLOWANCE.get() < 0:
        raise Untraceable("a linear map that is too large to write out")


class Source:
    """A flat vector whose range over the sets is known. Sort a set of them by `order` wherever that could matter."""

    def __init__(self, size: int, inputs: frozenset[Input]) -> None:
        self.size, self.inputs, self.order = size, inputs, next(_ORDER)

    @cached_property
    def range(self) -> Range:
        raise NotImplementedError

    def span(self, M: Matrix) -> Range:
        return box_span(M, *self.range)

    def whole(self, *shape: int) -> Expr:
        return Expr({self: np.ones(self.size)} if self.size else {}, np.zeros(shape or self.size))


class Input(Source):
    """One argument's variables. `tighter` gives the range of rows over the set itself, where that is cheap.

    Each of `semidefinite` is a square of coordinates, whose matrix is so on the whole set. Each entry of
    `equalities` is 0 there.
    """

    def __init__(self, low: Array, high: Array, tighter: Callable[[Array], Range] | None = None) -> None:
        super().__init__(len(low), frozenset())
        self.range, self._tighter, self.inputs = (low, high), tighter, frozenset([self])
        self.semidefinite: list[Array] = []
        self.equalities: Expr | None = None

    def span(self, M: Matrix) -> Range:
        low, high = super().span(M)
        if self._tighter and is_dense(M):
            least, most = self._tighter(M)
            return np.maximum(low, least), np.minimum(high, most)
        return low, high


class Expr:
    """const + Σ terms[source] · source, in the shape of `const`. It is never changed once made."""

    __array_ufunc__ = None  # so that `array * expression` comes here

    def __init__(self, terms: dict[Source, Matrix], const: Array) -> None:
        self.terms, self.const = terms, np.asarray(const)
        self.shape, self.size, self.ndim = self.const.shape, self.const.size, self.const.ndim

    @property
    def inputs(self) -> frozenset[Input]:
        return frozenset().union(*(source.inputs for source in self.terms))

    @property
    def ids(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    @cached_property
    def range(self) -> Range:
        """Flat."""
        low = high = self.const.ravel()
        for source, M in self.terms.items():
            least, most = source.span(M)
            low, high = low + least, high + most
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    @cached_property
    def thin(self) -> Expr:
        """The same, in the forms that suit products."""
        return Expr(self.thin_terms, self.const)

    @cached_property
    def thin_terms(self) -> dict[Source, Matrix]:
        return {source: thinned(M) for source, M in self.terms.items()}

    def at(self, values: Mapping[Source, Array]) -> Array:
        """Flat, with the batch dimension that the values have."""
        return self.const.ravel() + self.change(values)

    def change(self, steps: Mapping[Source, Array]) -> Any:
        """The linear part alone. A source that is missing stands still."""
        parts = [apply(M, steps[source]) for source, M in self.thin_terms.items() if source in steps]
        return sum(parts[1:], parts[0]) if parts else np.zeros(self.size)

    def unsigned(self) -> Expr:
        """At the sizes of its sources, this gives the sizes of its terms, which set its rounding."""
        return Expr({source: abs(M) for source, M in self.terms.items()}, np.abs(self.const))

    def reshape(self, *shape: int) -> Expr:
        const = self.const.reshape(shape)
        return self if const.shape == self.shape else Expr(self.terms, const)

    def take(self, ids: Array) -> Expr:
        rows = np.ravel(ids)
        if len(rows) == self.size and (rows == np.arange(self.size)).all():
            return self.reshape(*np.shape(ids))
        charge(sum(entries_of(M).size for M in self.terms.values()) * (len(rows) / max(self.size, 1) - 1))
        return _pruned({source: take_rows(M, rows) for source, M in self.terms.items()}, self.const.ravel()[ids])

    def __getitem__(self, index: Any) -> Expr:
        return self.take(self.ids[index])

    def broadcast(self, shape: tuple[int, ...]) -> Expr:
        if shape == self.shape or not self.terms:
            return self if shape == self.shape else Expr({}, np.broadcast_to(self.const, shape))
        return self.take(np.broadcast_to(self.ids, shape))

    def mapped(self, A: Matrix, *shape: int) -> Expr:
        given = entries_of(A).size
        charge(sum(composed_entries(A, M) - max(given, entries_of(M).size) for M in self.terms.values()))
        const = apply(A, self.const.ravel())
        return _pruned({source: compose(A, M) for source, M in self.terms.items()}, const.reshape(shape or -1))

    def each(self, A: Matrix) -> Expr:
        """The map, on every row of a matrix."""
        count = self.shape[0]
        if count > 1:
            A = (
                np.tile(A, count)
                if A.ndim == 1
                else tidy(sparse.kron(sparse.eye_array(count), as_csr(A), format="csr"))
            )
        return self.mapped(A, count, shape_of(A)[0] // count)

    def rows(self, dims: Any = None) -> tuple[Array, tuple[int, ...]]:
        """The ids with `dims` (or all) gathered into the last axis, and the shape with those dimensions as 1."""
        axes = sorted({dim % max(self.ndim, 1) for dim in np.ravel(dims)}) if np.size(dims) and dims is not None else []
        axes = (axes or list(range(self.ndim)))[: self.ndim]
        kept = tuple(1 if axis in axes else size for axis, size in enumerate(self.shape))
        return np.moveaxis(self.ids, axes, range(-len(axes), 0)).reshape(math.prod(kept), -1), kept

    def sum(self, dims: Any = None) -> Expr:
        """The summed dimensions stay, with size 1."""
        ids, kept = self.rows(dims)
        return (self.take(ids) if ids.shape[1] == 1 else self.mapped(gathering(ids, np.ones(1), self.size))).reshape(
            *kept
        )

    def mean(self, dims: Any = None) -> Expr:
        total = self.sum(dims)
        return total * (total.size / self.size)

    def __add__(self, other: Any) -> Expr:
        other = as_expr(other)
        const = self.const + other.const
        terms = dict(self.broadcast(const.shape).terms)
        for source, M in other.broadcast(const.shape).terms.items():
            terms[source] = plus(terms[source], M) if source in terms else M
            if source in self.terms and not entries_of(terms[source]).any():
                del terms[source]
        return Expr(terms, const)

    def __mul__(self, factor: Any) -> Expr:
        """By a constant."""
        if np.ndim(factor) == 0 and factor == 1:
            return self
        const = self.const * factor
        d, terms = np.broadcast_to(factor, const.shape).ravel(), self.broadcast(const.shape).terms
        return Expr({source: scale_rows(d, M) for source, M in terms.items()} if d.any() else {}, const)

    def __neg__(self) -> Expr:
        return self * -1.0

    def __sub__(self, other: Any) -> Expr:
        return self + -other

    def __rsub__(self, other: Any) -> Expr:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


def _pruned(terms: dict[Source, Matrix], const: Array) -> Expr:
    return Expr({source: M for source, M in terms.items() if entries_of(M).any()}, const)


def as_expr(value: Any) -> Expr:
    return value if isinstance(value, Expr) else Expr({}, np.asarray(value, dtype=float))


def aligned(*values: Any) -> list[Expr]:
    parts = list(map(as_expr, values))
    shape = np.broadcast_shapes(*(part.shape for part in parts))
    return [part.broadcast(shape) for part in parts]


def concatenated(parts: Sequence[Expr]) -> Expr:
    """Flat."""
    if len(parts) == 1:
        return parts[0].reshape(-1)
    starts, terms = np.cumsum([0, *(part.size for part in parts)]), {}
    for source in dict.fromkeys(source for part in parts for source in part.terms):
        blocks = [(start, part.terms[source]) for start, part in zip(starts, parts) if source in part.terms]
        if starts[-1] * source.size <= max(SMALL, sum(entries_of(M).size for _, M in blocks) / DENSITY):
            terms[source] = np.zeros((starts[-1], source.size))
            for start, M in blocks:
                terms[source][start : start + shape_of(M)[0]] = as_dense(M)
        else:
            stack = [part.terms.get(source, sparse.csr_array((part.size, source.size))) for part in parts]
            terms[source] = tidy(sparse.vstack(list(map(as_csr, stack)), format="csr"))
    return Expr(terms, np.concatenate([part.const.ravel() for part in parts]))


def stacked(*values: Any) -> Expr:
    """Along a new last axis."""
    parts = aligned(*values)
    return concatenated(parts).take(np.stack([part.ids + at * part.size for at, part in enumerate(parts)], -1))
