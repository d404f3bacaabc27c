"""tr(P S⁻¹), for a constant P ⪰ 0: the trace of an inverse, b′S⁻¹b, and their kin.

The entries of S⁻¹ have no curvature of their own. They stand in a graph as unknowns, until a sum has this form.
"""

from collections.abc import Sequence

import numpy as np

from ..core.tensors import Array
from .atoms import AddToHessian, Properties, Unknown
from .determinant import OfDefinite, are_semidefinite, check_semidefinite
from .expressions import Expr, Range, charge
from .matching import without
from .matrices import as_dense, congruences, take_rows


class Inverse(Unknown):
    """The entries of S⁻¹."""

    def __init__(self, u: Expr) -> None:
        check_semidefinite(u, "inverse")
        super().__init__("entries of an inverse that do not sum, in float64, to a trace or a quadratic form", u.size, u)


class MatrixFraction(OfDefinite):
    """For each of several P. Convex, with gradient −G for G = S⁻¹PS⁻¹, and second derivative 2 tr(G dS S⁻¹ dS)."""

    name = "inverse"

    def __init__(self, u: Expr, weights: Array) -> None:
        super().__init__(u.broadcast(weights.shape), len(weights))
        self._weights = weights

    def _each(self, u: Array) -> Array:
        return self.squared(self.grouped(u))

    def _inverse_and_slope(self, u: Array) -> tuple[Array, Array]:
        inverse = self.inverted(self._each(u))
        return inverse, inverse @ self._weights @ inverse

    def value(self, *us: Array) -> Array:
        return np.nan_to_num((self.inverted(self._each(us[0])) * self._weights).sum((-1, -2)), nan=np.inf)

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        return (-self._inverse_and_slope(us[0])[1].reshape(us[0].shape),)

    def add_hessian(self, add: AddToHessian, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        """As the Gram matrix of each L′ dS R, where L L′ = S⁻¹ and R R′ = G."""
        spectra = map(np.linalg.eigh, self._inverse_and_slope(us[0]))
        left, right = (vectors * np.sqrt(values.clip(0))[:, None] for values, vectors in spectra)
        terms = {source: congruences(left, M, right) for source, M in jacobians[0].terms.items()}
        add(2 * self.spread(w), Expr(terms, np.zeros(len(us[0]))))

    def hessian_product(self, u: Array, du: Array) -> Array:
        inverse, G = self._inverse_and_slope(u)
        half = inverse @ self._each(du) @ G
        return (half + half.swapaxes(-1, -2)).reshape(u.shape)

    def range_on(self, *ranges: Range) -> Range:
        zeros = np.zeros_like(self.total(ranges[0][0]))
        return zeros, zeros + np.inf

    def properties(self) -> Properties:
        return Properties(convex=True, concave=False, increasing=False, decreasing=False)


def with_matrix_fractions(u: Expr) -> Expr:
    """The same, with an atom for each inverse whose entries are weighed by a semidefinite matrix in every row."""
    for source in [source for source in u.terms if isinstance(source, Inverse)]:
        S, M = source.args[1], u.terms[source]
        if _signed_weights(take_rows(M, np.arange(min(u.size, 2))), S) is None:  # which settles most, cheaply
            continue
        charge(u.size * S.size)
        if found := _signed_weights(M, S):
            u = without(u, source) + (MatrixFraction(S, found[1]).whole() * found[0]).reshape(*u.shape)
    return u


def _signed_weights(M: object, S: Expr) -> tuple[Array, Array] | None:
    """Each row as a sign and a semidefinite matrix."""
    rows = as_dense(M).reshape(-1, *S.shape)
    signs = np.sign(np.trace(rows, axis1=1, axis2=2))
    weights = np.where(signs < 0, -0.5, 0.5)[:, None, None] * (rows + rows.swapaxes(1, 2))
    return (signs, weights) if are_semidefinite(weights, np.abs(weights.diagonal(0, 1, 2))).all() else None
