"""A linear layer as a map of its weights, kept in factors.

For data A, m × n, and weights W, n × k, the outputs A W are (A ⊗ I) vec W. Written out, that repeats A k times, and its
products lose the speed of BLAS. So it stays a product L · [A ⊗ I; I], in which only the sparse L ever changes.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.clock import tick
from ..core.tensors import Array

MOST_DENSE_LEFT = 2**24  # entries


@dataclass(frozen=True, eq=False)
class Layer:
    """v ↦ (A W, v), flat, where W = v[places]. The copy of v lets a bias, or any sparse term, be added."""

    data: Array
    places: Array
    width: int

    @property
    def outputs(self) -> int:
        return len(self.data) * self.places.shape[1]

    def forward(self, v: Array) -> Array:
        return np.concatenate([(self.data @ v[..., self.places]).reshape(*v.shape[:-1], self.outputs), v], -1)

    def backward(self, w: Array) -> Array:
        pulled = w[..., self.outputs :].copy()
        of_outputs = w[..., : self.outputs].reshape(*w.shape[:-1], len(self.data), self.places.shape[1])
        pulled[..., self.places] += (of_outputs.swapaxes(-1, -2) @ self.data).swapaxes(-1, -2)
        return pulled

    def with_data(self, data: Array) -> Layer:
        return Layer(data, self.places, self.width)

    @cached_property
    def unsigned(self) -> Layer:
        return self.with_data(np.abs(self.data))

    @cached_property
    def squared(self) -> Layer:
        return self.with_data(np.square(self.data))

    @cached_property
    def by_sign(self) -> Layer:
        """The data's positive part, above its negative one."""
        return self.with_data(np.r_[self.data.clip(0), (-self.data).clip(0)])

    def written_out(self) -> Any:
        count, (inner, each) = len(self.data), self.places.shape
        entries, columns = np.repeat(self.data, each, 0).ravel(), np.tile(self.places.T.ravel(), count)
        rows = sparse.csr_array((entries, columns, np.arange(self.outputs + 1) * inner), (self.outputs, self.width))
        return sparse.vstack([rows, sparse.eye_array(self.width)], format="csr")


@dataclass(frozen=True, eq=False)
class Kronecker:
    """The matrix `left` · `layer`. Its `abs` and `by_sign` are exact while each row reads one row of the data, and are
    otherwise upper bounds, which is all that ranges and roundings need."""

    left: Any
    layer: Layer
    ndim = 2
    __array_ufunc__ = None  # so that `number * matrix` comes here

    @classmethod
    def of(cls, layer: Layer) -> Kronecker:
        return cls(sparse.eye_array(layer.outputs, layer.outputs + layer.width, format="csr"), layer)

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.layer.width

    def with_left(self, left: Any) -> Kronecker:
        return Kronecker(sparse.csr_array(left), self.layer)

    def __abs__(self) -> Kronecker:
        return Kronecker(abs(self.left), self.layer.unsigned)

    def __rmul__(self, factor: float) -> Kronecker:
        return self.with_left(factor * self.left)

    def plus_sparse(self, other: Any) -> Kronecker:
        return self.with_left(self.left + sparse.hstack([sparse.csr_array((self.shape[0], self.layer.outputs)), other]))

    def by_sign(self) -> tuple[Kronecker, Kronecker]:
        up, down, cut = self.left.maximum(0), (-self.left).maximum(0), self.layer.outputs
        positive, negative = (
            Kronecker(sparse.hstack([same[:, :cut], other[:, :cut], same[:, cut:]], format="csr"), self.layer.by_sign)
            for same, other in ((up, down), (down, up))
        )
        return positive, negative

    def toarray(self) -> Array:
        if self.shape[0] > 4 * self.layer.places.shape[1] or self.shape[0] * self.left.shape[1] > MOST_DENSE_LEFT:
            return self.tocsr().toarray()
        return self.layer.backward(self.left.toarray())

    def tocsr(self) -> Any:
        return self.left @ self.layer.written_out()

    def gram(self, d: Array, other: Kronecker) -> Array:
        """self′ diag(d) other, for the same layer: one product A′ S A for each pair of its k outputs."""
        layer, cut, each = self.layer, self.layer.outputs, self.layer.places.shape[1]
        middle = sparse.csr_array(self.left.T @ sparse.diags_array(d) @ other.left)
        total = middle[cut:, cut:].toarray()
        for crossed, view in ((middle[:cut, cut:].T, total.T), (middle[cut:, :cut], total)):
            used = np.unique(crossed.nonzero()[0])
            view[used] += Kronecker(_padded(sparse.csr_array(crossed)[used], layer.width), layer).toarray()
        pairs = itertools.combinations_with_replacement if self is other else lambda ks, _: itertools.product(ks, ks)
        for i, j in pairs(range(each), 2):
            tick()
            block = layer.data.T @ (middle[i:cut:each, j:cut:each] @ layer.data)
            total[np.ix_(layer.places[:, i], layer.places[:, j])] += block
            if self is other and i != j:
                total[np.ix_(layer.places[:, j], layer.places[:, i])] += block.T
        return total


def _padded(rows: Any, columns: int) -> Any:
    return sparse.hstack([rows, sparse.csr_array((rows.shape[0], columns))], format="csr")
