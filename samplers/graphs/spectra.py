"""Eigenvalues and singular values. Only the ends of a spectrum have a curvature, and the sum of the singular values."""

from dataclasses import dataclass

import numpy as np

from ..core.tensors import Array
from .atoms import LambdaMax, Unknown
from .expressions import Expr, Untraceable, as_expr, concatenated
from .matching import affine_in
from .support import Support, SupportedSet


@dataclass(frozen=True)
class SpectralBall:
    """The matrices of that shape with no singular value over 1. Its support function is the nuclear norm."""

    shape: tuple[int, ...]

    def maximisers(self, slopes: Array) -> Array:
        left, _, right = np.linalg.svd(slopes.reshape(-1, *self.shape), full_matrices=False)
        return (left @ right).reshape(slopes.shape)

    def inequalities(self, z: Expr) -> list[Expr]:
        return [LambdaMax(dilation(z[at].reshape(*self.shape))).whole() - 1.0 for at in range(z.shape[0])]


def dilation(u: Expr) -> Expr:
    """[[0, U], [U′, 0]], whose eigenvalues are ± the singular values of U."""
    (rows, columns), ids = u.shape, u.ids + 1
    places = np.block([[np.zeros((rows, rows), int), ids], [ids.T, np.zeros((columns, columns), int)]])
    return concatenated([as_expr(0.0), u]).take(places)


def eigenvalues(u: Expr, is_lower: bool) -> Expr:
    """In rising order, of the symmetric matrix that one triangle gives."""
    if u.ndim != 2:
        raise Untraceable("the eigenvalues of a batch")
    triangle = np.tril(u.ids) + np.tril(u.ids, -1).T if is_lower else np.triu(u.ids) + np.triu(u.ids, 1).T
    u, side = u.take(triangle), len(triangle)
    middle, top = Unknown("an eigenvalue that is neither the least nor the greatest", max(side - 2, 0), u), LambdaMax(u)
    top.spectrum = concatenated([-LambdaMax(-u).whole(), middle.whole(), top.whole()][0 if side > 1 else 2 :])
    return top.spectrum


def singular_values(u: Expr) -> Expr:
    """In falling order. The last is the nuclear norm less the others, which cancel again in a sum of all."""
    if u.ndim != 2:
        raise Untraceable("the singular values of a batch")
    top, ball, ones = LambdaMax(dilation(u)), SpectralBall(u.shape), np.ones(u.size)
    if min(u.shape) == 1:
        return top.whole()
    middle = Unknown("a singular value that is not the greatest", min(u.shape) - 2, u).whole()
    others = concatenated([top.whole(), middle])
    nuclear = Support(u.reshape(-1), SupportedSet(0 * ones, (-ones, ones), ball.maximisers, ball))
    values = concatenated([others, nuclear.whole() - others.sum()])
    top.spectrum = values[::-1]
    return values


def largest_of_spectrum(u: Expr) -> Expr | None:
    """The largest entry, if u is a whole spectrum, scaled and shifted."""
    for spectrum in (source.spectrum for source in u.terms if isinstance(source, LambdaMax)):
        for values in (u.reshape(-1), u.reshape(-1)[::-1]) if spectrum and spectrum.size == u.size else ():
            found = affine_in(values, spectrum) if spectrum else None
            if found and not (np.ptp(found[0]) or np.ptp(found[1])):
                return values[-1 if found[0][0] > 0 else 0]
    return None
