"""The KKT system where a Gram matrix J′ D J is too expensive to factor: preconditioned conjugate gradients.

The preconditioner M is the KKT matrix with each such term cut down to its diagonal, and all else exact: a constraint
preconditioner (Keller, Gould and Wathen, 2000). From the start M⁻¹b every other row holds to rounding, equalities
included, however early the iteration stops. It needs only products with J, so its memory is that of the data.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from samplers.core.clock import tick
from samplers.core.tensors import Array
from samplers.graphs.expressions import Expr, Input
from samplers.graphs.kronecker import Kronecker, Layer
from samplers.graphs.matrices import Matrix, apply, apply_back, entries_of, entrywise, is_dense

from ..oracles.ranks import Ranks
from .factorisation import Stalled
from .kkt import FILL, MOST_UNKNOWNS, WIDE, KKTSystem

PREDICTOR_TOLERANCE = 0.1  # of the residual in M's norm; a predictor only sets μ
CORRECTOR_TOLERANCE = 3e-3
LEAST_ITERATIONS = 50  # that half a factorisation's time must buy, for them to be tried
MOST_ITERATIONS = 2000
HEAVY_FILL = FILL**2  # entries for each column of a tall matrix's Gram, which a stencil stays under
# The costs that are weighed against each other, in flops of a dense factorisation.
PER_ENTRY = 50  # of J, in a product, which memory limits
PER_UNKNOWN = 300  # in an iteration's vectors
PER_ITERATION = 3e6


@dataclass(frozen=True)
class Gram:
    """J′ diag(d) J, for the Jacobian `rows` in one player's variables."""

    d: Array
    rows: Expr

    @property
    def J(self) -> Matrix:
        return next(iter(self.rows.terms.values()))

    def diagonal(self) -> Array:
        J = self.J
        if isinstance(J, Kronecker):
            return apply_back(Kronecker(entrywise(J.left, np.square), J.layer.squared), self.d)
        return np.einsum("i,ij,ij->j", self.d, J, J) if is_dense(J) else apply_back(entrywise(J, np.square), self.d)

    def costs(self) -> tuple[float, float]:
        """Of forming and factoring it, and of one product."""
        J, side = self.J, min(self.J.shape)
        if isinstance(J, Kronecker):
            data, side = J.layer.data, J.shape[1]
            return len(data) * side**2 + side**3 / 1.5, PER_ENTRY * (data.size + J.left.nnz)
        forming = J.size * side if is_dense(J) else 0.0
        return math.inf if side > MOST_UNKNOWNS else forming + side**3 / 1.5, PER_ENTRY * entries_of(J).size


def _would_fill(J: Matrix) -> bool:
    if J.ndim == 1 or min(J.shape) <= WIDE:
        return False
    if not sparse.issparse(J):
        return True
    counts, (rows, columns) = np.diff(J.indptr).astype(float), J.shape
    return counts.max() < columns / 2 and counts @ counts > (FILL if 4 * rows < columns else HEAVY_FILL) * columns


class _GramSum:
    """One player's terms, less their diagonal. Those on one layer share a single pass through its data."""

    def __init__(self, grams: Sequence[Gram]) -> None:
        self.diagonal: Array = sum(gram.diagonal() for gram in grams)  # type: ignore[assignment]
        self._by_layer: dict[Layer | None, list[tuple[Matrix, Array, Matrix]]] = {}
        for gram in grams:
            layer, J = (gram.J.layer, gram.J.left) if isinstance(gram.J, Kronecker) else (None, gram.J)
            self._by_layer.setdefault(layer, []).append((J.T, gram.d, J))

    def times(self, v: Array) -> Array:
        total = -self.diagonal * v
        for layer, terms in self._by_layer.items():
            u = layer.forward(v) if layer else v
            w = sum(back @ (d * apply(J, u)) for back, d, J in terms)
            total += layer.backward(w) if layer else w  # type: ignore[arg-type]
        return total


class KrylovKKT(KKTSystem):
    """It factors the whole matrix wherever that is cheaper, or once the iteration has used half of that time."""

    def __init__(self, variables: Sequence[Input], ranks: Ranks) -> None:
        super().__init__(variables, ranks)
        self._deferred: dict[int, list[Gram]] = {}
        self._implicit: dict[int, _GramSum] = {}

    def add_gram(self, d: Array, *sides: Expr) -> None:
        terms = list(sides[0].terms.items())
        if self._ranks.size == len(sides) == len(terms) == 1 and _would_fill(terms[0][1]):
            self._deferred.setdefault(self._groups[terms[0][0]], []).append(Gram(d, sides[0]))
        else:
            super().add_gram(d, *sides)

    def factor(self) -> None:
        self._most_iterations = self._affordable_iterations() if self._deferred else 0
        if self._most_iterations < LEAST_ITERATIONS or any(is_dense(self._blocks[at, at]) for at in self._deferred):
            return self._factor_whole()
        self._unfactored = copy.copy(self._blocks)
        self._implicit = {group: _GramSum(grams) for group, grams in self._deferred.items()}
        for group, terms in self._implicit.items():
            self.add_block(group, group, terms.diagonal)
        return super().factor()

    def _affordable_iterations(self) -> int:
        direct, products = zip(*(gram.costs() for grams in self._deferred.values() for gram in grams))
        each = sum(products) + PER_UNKNOWN * sum(self._sizes) + PER_ITERATION
        return int(min(max(direct) / 2 / each, MOST_ITERATIONS))

    def _factor_whole(self) -> None:
        for gram in (gram for grams in self._deferred.values() for gram in grams):
            super().add_gram(gram.d, gram.rows)
        self._implicit = {}
        super().factor()

    def solve(self, sides: Sequence[Array], refine: bool) -> list[Array]:
        if not self._implicit or sides[0].ndim == 1:
            return super().solve(sides, refine)
        solutions = [self.solve(row, refine) for row in zip(*sides)]  # each has its own iteration
        return [np.array(group) for group in zip(*solutions)]

    def _solution(self, right: Mapping[int, Array], refine: bool) -> dict[int, Array]:
        if not self._implicit:
            return super()._solution(right, refine)
        found, has_converged = self._iterate(right, CORRECTOR_TOLERANCE if refine else PREDICTOR_TOLERANCE)
        if has_converged or self._most_iterations == MOST_ITERATIONS:  # an inexact step may still make progress
            return found
        self._blocks = self._unfactored
        self._factor_whole()
        return super()._solution({at: right.get(at, np.zeros(size)) for at, size in enumerate(self._sizes)}, refine)

    def _iterate(self, right: Mapping[int, Array], tolerance: float) -> tuple[dict[int, Array], bool]:
        """With K = M + E. The residual r lives in the implicit groups alone, and M p follows from M z = r."""
        x, zeros = self._substitute(right), {at: np.zeros_like(side) for at, side in right.items()}
        goal = tolerance**2 * sum(abs(x[at] @ right[at]) for at in self._groups.values())
        r = {at: -E.times(x[at]) for at, E in self._implicit.items()}
        p, Mp, before = zeros, zeros, 1.0
        for _ in range(self._most_iterations):
            tick()
            z = self._substitute(zeros | r)
            sizes = [r[at] @ z[at] for at in r]
            if not math.isfinite(rz := sum(sizes)):
                raise Stalled("rounding has spoiled Newton's equations")
            if sum(map(abs, sizes)) <= goal:
                return x, True
            p, Mp = ({at: new[at] + rz / before * old[at] for at in new} for new, old in ((z, p), (r, Mp)))
            Kp = {at: Mp[at] + E.times(p[at]) for at, E in self._implicit.items()}
            length, before = rz / sum(p[at] @ Kp[at] for at in Kp), rz
            x = {at: x[at] + length * p[at] for at in x}
            r = {at: r[at] - length * Kp[at] for at in r}
        return x, False
