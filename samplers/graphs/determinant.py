"""log det S, for a symmetric matrix that is shown to be semidefinite on the whole set."""

from collections.abc import Sequence

import numpy as np

from ..core.clock import tick
from ..core.tensors import ROUNDOFF, Array
from .atoms import AddToHessian, OfMatrix, Properties, SmoothElementwise, Unknown
from .curves import CURVES
from .expressions import Expr, Input, Range, Untraceable, as_expr, charge, concatenated
from .matrices import CHUNK, Matrix, as_dense, congruences, flipped, row_lists

ROUNDINGS = 64  # by which a matrix may miss being symmetric, or semidefinite


class OfDefinite(OfMatrix):
    """A smooth function of positive definite matrices, with a pole where one is singular."""

    def inverted(self, matrices: Array) -> Array:
        values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
        return (vectors / np.where(values > 0, values, np.nan)[..., None, :]) @ vectors.swapaxes(-1, -2)


class LogDet(OfDefinite):
    """Concave, with gradient S⁻¹, and Hessian −S⁻¹ ⊗ S⁻¹. It is −∞ where S is singular."""

    name = "logdet"

    def value(self, *us: Array) -> Array:
        return np.log(np.linalg.eigvalsh(self.squared(np.nan_to_num(us[0]))).clip(0)).sum(-1, keepdims=True)

    def gradients(self, *us: Array) -> tuple[Array, ...]:
        return (self.inverted(self.squared(us[0])).reshape(us[0].shape),)

    def add_hessian(self, add: AddToHessian, jacobians: Sequence[Expr], us: Sequence[Array], w: Array) -> None:
        """As the Gram matrix of each R′ dS R, where R R′ = S⁻¹."""
        values, vectors = np.linalg.eigh(self.squared(us[0]))
        root = vectors / np.sqrt(values)
        terms = {source: congruences(root, M, root) for source, M in jacobians[0].terms.items()}
        add(-self.spread(w), Expr(terms, np.zeros(self.width)))

    def hessian_product(self, u: Array, du: Array) -> Array:
        inverse = self.inverted(self.squared(u))
        return -(inverse @ self.squared(du) @ inverse).reshape(u.shape)

    def range_on(self, *ranges: Range) -> Range:
        """Hadamard's inequality bounds it above."""
        with np.errstate(all="ignore"):
            most = np.log(self.squared(ranges[0][1]).diagonal(0, -1, -2)).sum(-1, keepdims=True)
        return np.full_like(most, -np.inf), most

    def properties(self) -> Properties:
        return Properties(convex=False, concave=True, increasing=False, decreasing=False)


def log_determinant(u: Expr) -> Expr:
    check_semidefinite(u, "determinant")
    return LogDet(u).whole()


def cholesky_factor(u: Expr) -> Expr:
    """Only its diagonal has a form: each square is the ratio of two leading minors, so the logarithms telescope."""
    check_semidefinite(u, "Cholesky factor")
    minors = concatenated([as_expr(0.0), *(LogDet(u[:k, :k]).whole() for k in range(1, len(u.const) + 1))])
    diagonal = SmoothElementwise(CURVES["exp"], (minors[1:] - minors[:-1]) * 0.5).whole()
    others = Unknown("an entry off the diagonal of a Cholesky factor", 1, u).whole()
    return concatenated([others, diagonal]).take(np.diag(diagonal.ids + 1))


def check_semidefinite(u: Expr, what: str) -> None:
    """S = S₀ + Σ zᵢ Sᵢ is so if each Sᵢ is semidefinite, and so is S at the ends of the zᵢ that lessen it most.

    A term C Z C′, for a matrix Z of variables that the set keeps semidefinite, can only add to it.
    """
    doubt = Untraceable(f"the {what} of a matrix that is not shown to be symmetric and semidefinite")
    if u.ndim != 2:
        raise doubt
    least, size = u.const, np.abs(u.const.diagonal())
    for source, M in u.terms.items():
        if not isinstance(source, Input):
            raise doubt
        if any(_is_set_itself(M, ids) for ids in source.semidefinite):
            continue
        charge(source.size * u.size)
        parts = np.array(as_dense(flipped(M)), order="C").reshape(-1, *u.shape)
        for ids in source.semidefinite:
            charge(ids.size * u.size)
            if _is_congruence(parts[ids]):
                parts[ids] = 0
        sizes = np.abs(parts.diagonal(0, 1, 2))
        signs = np.where(np.trace(parts, axis1=1, axis2=2) < 0, -1.0, 1.0)
        parts *= signs[:, None, None]
        ends = np.where(~parts.any((1, 2)), 0.0, signs * np.where(signs > 0, *source.range))
        if not np.isfinite(ends).all() or not are_semidefinite(parts, sizes).all():
            raise doubt
        least, size = least + np.tensordot(ends, parts, 1), size + np.abs(ends) @ sizes
    if not are_semidefinite(least[None], size[None]).all():
        raise doubt


def _is_set_itself(M: Matrix, ids: Array) -> bool:
    """Say whether the map gives a positive multiple of the matrix of those coordinates."""
    lists = row_lists(M)
    return lists is not None and np.array_equal(lists[0].ravel(), ids.ravel()) and lists[1].min() == lists[1].max() > 0


def _is_congruence(parts: Array) -> bool:
    """Whether Z ↦ Σ over i ≤ j of Zᵢⱼ parts[i, j] is C Z C′.

    If so, parts[i, i] = cᵢcᵢ′ gives each column of C, and its product with the longest one gives its sign.
    """
    diagonal_blocks = np.einsum("iiab->iab", parts)
    values, vectors = np.linalg.eigh(diagonal_blocks)
    columns = vectors[..., -1] * np.sqrt(values[:, -1:].clip(0))
    longest = values[:, -1].argmax()
    columns *= np.where(np.einsum("a,jab,jb->j", columns[longest], parts[longest], columns) < 0, -1, 1)[:, None]
    products = np.einsum("ia,jb->ijab", columns, columns)
    expected = (products + products.swapaxes(0, 1)) / (1 + np.eye(len(diagonal_blocks)))[..., None, None]
    sizes = np.abs(columns).max(1)
    allowed = ROUNDINGS * ROUNDOFF * diagonal_blocks.shape[-1] * np.outer(sizes, sizes)
    return bool((np.abs(parts - expected).max((2, 3)) <= allowed).all())


def are_semidefinite(matrices: Array, sizes: Array) -> Array:
    """Test each to the rounding of its own entries, whose diagonal has these `sizes`, so no large row hides a small."""
    if len(matrices) > 1 and matrices.size > CHUNK:
        halves = zip(np.array_split(matrices, 2), np.array_split(sizes, 2))
        return np.concatenate([are_semidefinite(*half) for half in halves])
    tick()
    roots = np.sqrt(sizes)
    scales = roots[:, :, None] * roots[:, None]
    scaled, allowed = matrices / np.where(scales > 0, scales, 1.0), ROUNDINGS * ROUNDOFF * matrices.shape[-1]
    is_symmetric = np.abs(scaled - scaled.swapaxes(1, 2)).max((1, 2)) <= allowed
    is_covered = ((scales > 0) | (matrices == 0)).all((1, 2))
    return is_symmetric & is_covered & (np.linalg.eigvalsh(np.nan_to_num(scaled))[:, 0] >= -allowed)
