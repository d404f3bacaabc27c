"""Newton's equations, solved by their structure.

The unknowns come in groups: each player's step, the multipliers of its equalities, and one for each wide row that would
otherwise fill a block. Groups whose blocks are diagonal or sparse are eliminated, and the rest is one dense matrix.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from samplers.core.tensors import Array
from samplers.graphs.expressions import Expr, Input, Source
from samplers.graphs.matrices import Matrix, apply, apply_back, as_csr, as_dense, entrywise, flipped, is_dense, plus
from samplers.graphs.passes import weighted_gram

from ..games.sharding import Team

ALL_DENSE = 160  # unknowns, up to which one dense factorisation is the quickest
FEW = 32  # unknowns in a group that is not worth eliminating
WIDE = 300  # entries in a row, past which its outer product is not formed
MOST_UNKNOWNS, MOST_COUPLED = 12_000, 2**28  # unknowns in the dense part, and its entries against the eliminated part
RIDGE = 1e-14  # lets equalities depend on each other


class Stalled(Exception):
    """Newton's method can go no further."""


def _row_counts(jacobian: Expr) -> Array:
    counts = (np.diff(M.indptr) if sparse.issparse(M) else M.shape[-1] ** (M.ndim - 1) for M in jacobian.terms.values())
    return sum(counts, np.zeros(jacobian.size))


class Equations:
    """A symmetric matrix, built up term by term."""

    def __init__(self, variables: Sequence[Input], team: Team) -> None:
        self._team = team
        self._groups: dict[Source, int] = {variable: at for at, variable in enumerate(variables)}
        self._sizes = [variable.size for variable in variables]
        self._blocks: dict[tuple[int, int], Matrix] = {}
        self._equalities: dict[int, int] = {}  # the player whom each group of them binds
        self._ridges: dict[int, float] = {}

    def put(self, i: int, j: int, M: Matrix) -> None:
        (i, j), M = ((i, j), M) if i <= j else ((j, i), flipped(M))
        self._blocks[i, j] = plus(self._blocks[i, j], M) if (i, j) in self._blocks else M

    def add(self, d: Array, *sides: Expr) -> None:
        """J' diag(d) J, or A' diag(d) B + B' diag(d) A."""
        if not all(side.terms for side in sides):
            return
        if max(self._sizes) > WIDE and self._team.size == 1:
            counts = [_row_counts(side) for side in sides]
            wide = counts[0] * counts[-1] > WIDE**2
            if 0 < 2 * wide.sum() < min(count.max() for count in counts):
                self._border(d[wide], [side[wide] for side in sides])
                d, sides = d[~wide], tuple(side[~wide] for side in sides)
        for (a, A), (b, B) in itertools.product(sides[0].terms.items(), sides[-1].terms.items()):
            i, j = self._groups[a], self._groups[b]
            if len(sides) == 2 or i <= j:
                if is_dense(A) and is_dense(B) and min(a.size, b.size) > MOST_UNKNOWNS:
                    raise Stalled(f"Newton's equations have over {MOST_UNKNOWNS:,} densely coupled unknowns")
                block = weighted_gram(A, d, B)
                self.put(i, j, plus(block, flipped(block)) if len(sides) == 2 and i == j else block)

    def pool(self) -> None:
        """Add up the ranks' blocks, as dense matrices."""
        if self._team.size > 1:
            if sum(self._sizes) > MOST_UNKNOWNS:
                raise Stalled(f"ranks can share Newton's equations for at most {MOST_UNKNOWNS:,} unknowns")
            pairs = list(itertools.combinations_with_replacement(range(len(self._sizes)), 2))
            self._blocks = dict(zip(pairs, self._team.sum(*(self._dense([i], [j]) for i, j in pairs))))

    def _attach(self, rows: Expr) -> int:
        self._sizes.append(rows.size)
        for variable, M in rows.terms.items():
            self.put(len(self._sizes) - 1, self._groups[variable], M)
        return len(self._sizes) - 1

    def _border(self, d: Array, sides: list[Expr]) -> None:
        groups = [self._attach(side * np.sqrt(np.abs(d))) for side in sides]
        self.put(groups[0], groups[-1], np.where(d < 0, 1.0, -1.0))

    def constrain(self, rows: Expr, independent: bool) -> None:
        """Equalities, whose multipliers follow the players' steps in each solution, in this order."""
        self._equalities[self._attach(rows)] = self._groups[next(iter(rows.terms))]
        self._ridges[len(self._sizes) - 1] = 0.0 if independent else RIDGE

    def _block(self, i: int, j: int) -> Matrix | None:
        M = self._blocks.get((min(i, j), max(i, j)))
        return M if i <= j or M is None else flipped(M)

    def _dense(self, rows: Sequence[int], columns: Sequence[int]) -> Array:
        tops, lefts = (np.cumsum([0, *(self._sizes[at] for at in groups)]) for groups in (rows, columns))
        whole = np.zeros((tops[-1], lefts[-1]))
        for (r, i), (c, j) in itertools.product(enumerate(rows), enumerate(columns)):
            if (M := self._block(i, j)) is not None:
                whole[tops[r] : tops[r + 1], lefts[c] : lefts[c + 1]] = as_dense(M)
        return whole

    def _easy_groups(self) -> list[int]:
        if sum(self._sizes) <= ALL_DENSE:
            return []
        easy = [at for at in self._groups.values() if not is_dense(self._blocks[at, at]) and self._sizes[at] > FEW]
        if len(easy) == 2 and is_dense(self._blocks.get((0, 1))):
            easy = [max(easy, key=self._sizes.__getitem__)]
        many = [at for at, owner in self._equalities.items() if owner in easy and self._sizes[at] > FEW]
        return easy + [at for at in many if not is_dense(self._block(at, self._equalities[at]))]

    def factor(self) -> None:
        for at, owner in self._equalities.items():
            own, E = self._blocks[owner, owner], self._block(at, owner)
            schur = apply(entrywise(E, np.square), 1 / (own if own.ndim == 1 else own.diagonal()))
            self.put(at, at, -np.where(schur == 0, 1.0, self._ridges[at] * schur))
        self._easy = self._easy_groups()
        self._hard = [at for at in range(len(self._sizes)) if at not in self._easy]
        easy, hard = (sum(self._sizes[at] for at in groups) for groups in (self._easy, self._hard))
        if hard > MOST_UNKNOWNS:
            raise Stalled(f"Newton's equations have over {MOST_UNKNOWNS:,} densely coupled unknowns")
        rest, blocks = (
            self._dense(self._hard, self._hard),
            [[self._block(i, j) for j in self._easy] for i in self._easy],
        )
        self._inverse = _inverse_of(blocks)
        if len(blocks) == 1 and blocks[0][0].ndim == 1:  # type: ignore[union-attr]
            self._subtract_grams(rest, self._easy[0])
        elif easy and hard:
            if easy * hard > MOST_COUPLED:
                raise Stalled(f"Newton's equations would take over {8 * MOST_COUPLED / 2**30:.0f} GB")
            coupling = self._dense(self._easy, self._hard)
            rest -= coupling.T @ self._inverse(coupling)
        self._scale = np.ones(hard)
        for _ in range(3 if hard else 0):  # Ruiz's scaling, so that units do not choose the pivots
            largest = (np.abs(rest) * self._scale).max(1) * self._scale
            self._scale /= np.sqrt(np.where(largest > 0, largest, 1.0))
        self._factors = lapack.dgetrf(rest * self._scale * self._scale[:, None], overwrite_a=True)[:2] if hard else ()

    def _subtract_grams(self, rest: Array, easy: int) -> None:
        starts, d = np.cumsum([0, *(self._sizes[at] for at in self._hard)]), 1 / self._blocks[easy, easy]
        parts = [
            (slice(*ends), M)
            for ends, at in zip(itertools.pairwise(starts), self._hard)
            if (M := self._block(easy, at)) is not None
        ]
        for (rows, A), (columns, B) in itertools.combinations_with_replacement(parts, 2):
            gram = as_dense(weighted_gram(A, d, B))
            rest[rows, columns] -= gram
            if rows != columns:
                rest[columns, rows] -= gram.T

    def _times(self, vectors: Mapping[int, Array], rows: Iterable[int]) -> dict[int, Array]:
        result = {at: np.zeros(self._sizes[at]) for at in rows}
        for (i, j), M in self._blocks.items():
            if i in result and j in vectors:
                result[i] += apply(M, vectors[j])
            if i != j and j in result and i in vectors:
                result[j] += apply_back(M, vectors[i])
        return result

    def _within(
        self, solve: Callable[[Array], Array], groups: list[int], *sides: Mapping[int, Array]
    ) -> dict[int, Array]:
        """Solve for the first of `sides` less the second."""
        if not groups:
            return {}
        joined = np.concatenate([sides[0][at] - sides[1][at] if sides[1:] else sides[0][at] for at in groups])
        return dict(zip(groups, np.split(solve(joined), np.cumsum([self._sizes[at] for at in groups])[:-1])))

    def _once(self, right: Mapping[int, Array]) -> dict[int, Array]:
        def dense(r: Array) -> Array:
            return self._scale * lapack.dgetrs(*self._factors, self._scale * r)[0]

        first = self._within(self._inverse, self._easy, right)
        hard = self._within(dense, self._hard, right, self._times(first, self._hard))
        return hard | (self._within(self._inverse, self._easy, right, self._times(hard, self._easy)) if hard else first)

    def solve(self, sides: Sequence[Array], refine: bool) -> list[Array]:
        """`sides` and the result are for the players, and then for the equalities."""
        named = [*self._groups.values(), *self._equalities]
        right = {at: np.zeros(size) for at, size in enumerate(self._sizes)} | dict(zip(named, sides))
        found = self._once(right)
        if refine and self._easy and self._hard:
            reached = self._times(found, right)
            more = self._once({at: right[at] - reached[at] for at in right})
            found = {at: found[at] + more[at] for at in found}
        return [found[at] for at in named]


def _inverse_of(blocks: list[list[Any]]) -> Callable[[Array], Array]:
    """Of a matrix of diagonal and sparse blocks, for a vector or for columns."""
    if all(M is None or M.ndim == 1 for row in blocks for M in row):
        if len(blocks) < 2 or all(M is None for i, row in enumerate(blocks) for M in row[i + 1 :]):
            diagonal = np.concatenate([np.zeros(0), *(row[at] for at, row in enumerate(blocks))])
            return lambda r: (r.T / diagonal).T
        if len(blocks) == 2:
            (a, b), (_, c) = blocks
            determinant = a * c - b * b

            def paired(r: Array) -> Array:
                p, q = np.split(r.T, 2, -1)
                return np.concatenate([(c * p - b * q) / determinant, (a * q - b * p) / determinant], -1).T

            return paired
    whole = sparse.block_array([[None if M is None else as_csr(M) for M in row] for row in blocks], format="csc")
    scale = sparse.diags_array(1 / np.sqrt(abs(whole).max(axis=1).toarray().ravel()))
    try:
        factors = splu(sparse.csc_array(scale @ whole @ scale))
    except RuntimeError as error:
        raise Stalled("Newton's equations are singular") from error
    return lambda r: scale @ factors.solve(scale @ r)
