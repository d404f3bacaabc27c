"""log det S, for a symmetric matrix that is shown to be semidefinite on the whole set."""

import math
from collections.abc import Sequence

import numpy as np

from ..core.tensors import ROUNDOFF, Array
from .atoms import AddToHessian, Atom, Properties
from .expressions import Expr, Input, Range, Untraceable, charge
from .matrices import as_dense

ROUNDINGS = 64  # by which a matrix may miss being symmetric, or semidefinite


class LogDet(Atom):
    """Concave, with gradient S⁻¹, and Hessian −S⁻¹ ⊗ S⁻¹. It is −∞ where S is singular."""

    name = "logdet"

    def __init__(self, u: Expr) -> None:
        super().__init__(u, width=u.size)
        self.side = math.isqrt(u.size)

    def _squared(self, u: Array) -> Array:
        return u.reshape(*u.shape[:-1], self.side, self.side)

    def _inverse(self, u: Array) -> Array:
        values, vectors = np.linalg.eigh(self._squared(np.nan_to_num(u)))
        return (vectors / np.where(values > 0, values, np.nan)[..., None, :]) @ vectors.swapaxes(-1, -2)

    def value(self, *us: Array) -> Array:
        return np.log(np.linalg.eigvalsh(self._squared(np.nan_to_num(us[0]))).clip(0)).sum(-1, keepdims=True)

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        return (self._inverse(us[0]).reshape(us[0].shape),)

    def add_hessian(self, add: AddToHessian, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        """As the Gram matrix of each R′ dS R, where R R′ = S⁻¹."""
        values, vectors = np.linalg.eigh(self._squared(us[0]))
        root, terms = vectors / np.sqrt(values), {}
        for source, M in jacobians[0].terms.items():
            changes = root.T @ self._squared(as_dense(M).T) @ root
            terms[source] = changes.reshape(len(changes), -1).T
        add(-self.spread(w), Expr(terms, np.zeros(self.width)))

    def hessian_product(self, u: Array, du: Array) -> Array:
        inverse = self._inverse(u)
        return -(inverse @ self._squared(du) @ inverse).reshape(u.shape)

    def range_on(self, *ranges: Range) -> Range:
        """Hadamard's inequality bounds it above."""
        with np.errstate(all="ignore"):
            most = np.log(self._squared(ranges[0][1]).diagonal(0, -1, -2)).sum(-1, keepdims=True)
        return np.full_like(most, -np.inf), most

    def properties(self) -> Properties:
        return Properties(convex=False, concave=True, increasing=False, decreasing=False)


def log_determinant(u: Expr) -> Expr:
    """Of S = S₀ + Σ zᵢ Sᵢ, where each Sᵢ is semidefinite, and so is S at the ends of the zᵢ that lessen it most."""
    doubt = Untraceable("the determinant of a matrix that is not shown to be symmetric and semidefinite")
    if u.ndim != 2 or not all(isinstance(source, Input) for source in u.terms):
        raise doubt
    least, size = u.const, np.abs(u.const).max()
    for source, M in u.terms.items():
        charge(source.size * u.size)
        parts = as_dense(M).T.reshape(-1, *u.shape)
        sizes = np.abs(parts).max((1, 2))
        rises, falls = (_are_semidefinite(sign * parts, sizes) for sign in (1, -1))
        ends = np.where(sizes == 0, 0.0, np.where(rises, *source.range))
        if not (rises | falls).all() or not np.isfinite(ends).all():
            raise doubt
        least, size = least + np.tensordot(ends, parts, 1), size + np.abs(ends) @ sizes
    if not _are_semidefinite(least[None], np.array([size])).all():
        raise doubt
    return LogDet(u).whole()


def _are_semidefinite(matrices: Array, sizes: Array) -> Array:
    allowed = ROUNDINGS * ROUNDOFF * matrices.shape[-1] * sizes
    is_symmetric = np.abs(matrices - matrices.swapaxes(1, 2)).max((1, 2)) <= allowed
    return is_symmetric & (np.linalg.eigvalsh(matrices)[:, 0] >= -allowed)
