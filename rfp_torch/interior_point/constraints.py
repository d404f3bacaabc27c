"""A set's inequalities as atoms, so that the solver treats them as it treats kinks."""

import math
from collections.abc import Iterator

import numpy as np

from samplers.core.tensors import Array
from samplers.geometry.description import Domain
from samplers.graphs.atoms import Atom, OfMatrix
from samplers.graphs.expressions import Expr
from samplers.graphs.matching import sole
from samplers.graphs.polynomials import degree


class Inequality(Atom):
    """u ≤ 0, as the maximum of λ · u over λ ≥ 0.

    A side of the variable's own box has the `coordinates` that it limits. A bound minimises over the box, and so need
    not price it.
    """

    name, smooth = "inequality", False

    def __init__(self, u: Expr, player: int, coordinates: Array | None = None) -> None:
        super().__init__(u)
        self.player, self.coordinates, self.on_box = player, coordinates, coordinates is not None

    def value(self, *us: Array) -> Array:
        return np.zeros(1)


class MatrixInequality(Inequality):
    """U ⪯ 0, for a symmetric matrix."""

    squared = OfMatrix.squared

    def __init__(self, u: Expr, player: int) -> None:
        super().__init__(u, player)
        self.side, self.width, self.size = math.isqrt(u.size), u.size, 1


def inequalities_of(domain: Domain, player: int) -> Iterator[Inequality]:
    """λmax(U) ≤ c, for an affine U, becomes the matrix inequality U − cI ⪯ 0."""
    own, (low, high) = domain.variable.whole(), domain.variable.range
    for end, sign, faces in ((low, -1.0, domain.floors), (high, 1.0, domain.ceilings)):
        if faces.any():
            yield Inequality(sign * (own[faces] - end[faces]), player, np.flatnonzero(faces))
    for u in domain.inequalities:
        part = sole(u, "eigvalsh") if u.size == 1 else None
        if part and part.factor > 0 and degree(part.atom.args[0], [domain.variable], {}) == 1:
            shift = u.const * np.eye(part.atom.side).ravel()
            yield MatrixInequality(part.atom.args[0].reshape(-1) * part.factor + shift, player)
        else:
            yield Inequality(u, player)
