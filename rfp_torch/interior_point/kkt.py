"""The KKT system, solved by block elimination.

The unknowns come in groups: each player's step, the multipliers of its equalities, and one for each wide row that would
otherwise fill a block. Groups whose blocks are diagonal or sparse make up A, and the rest D:

    ⎡ A   B ⎤ ⎡ p ⎤   ⎡ f ⎤
    ⎣ B′  D ⎦ ⎣ q ⎦ = ⎣ g ⎦,   (D − B′A⁻¹B) q = g − B′A⁻¹f,   p = A⁻¹(f − Bq)

Only that Schur complement is factored as a dense matrix.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse

from samplers.core.clock import tick
from samplers.core.tensors import Array
from samplers.graphs.expressions import Expr, Input, Source
from samplers.graphs.matrices import Matrix, apply, apply_back, as_dense, entrywise, flipped, is_dense, plus
from samplers.graphs.passes import weighted_gram

from ..oracles.ranks import Ranks
from .factorisation import ALWAYS_PIVOTED, Solve, Stalled, factor_dense, factor_sparse

ALL_DENSE = 160  # unknowns, up to which one dense factorisation is the quickest
FEW = 32  # unknowns in a group that is not worth eliminating
WIDE = 300  # entries in a row, past which its outer product is not formed
FILL = 16  # entries for each column of a Gram matrix, from which its sparse factor is all but dense
MOST_KEPT = 3000  # unknowns that are put in the dense part by choice, to leave the rest diagonal
MOST_UNKNOWNS = 12_000  # in the dense part, which then takes 1.2 GB
MOST_COUPLED = 2**28  # entries between the dense part and the eliminated one: 2 GB
LEAST_UNSTABLE = 1e-4  # of a solution, that its refinement changes it by
RIDGE = 1e-14  # lets equalities depend on each other


def _row_counts(jacobian: Expr) -> Array:
    counts = (np.diff(M.indptr) if sparse.issparse(M) else M.shape[-1] ** (M.ndim - 1) for M in jacobian.terms.values())
    return sum(counts, np.zeros(jacobian.size))


def has_few_rows(rows: int, columns: int) -> bool:
    """Say whether a Jacobian's rows are better kept as a border than multiplied into its Gram matrix."""
    return 4 * rows < columns and rows <= MOST_KEPT


class KKTSystem:
    """A symmetric matrix. Add its terms, then its equalities, then `factor` it once and `solve` as often as needed."""

    def __init__(self, variables: Sequence[Input], ranks: Ranks) -> None:
        self._ranks = ranks
        self._groups: dict[Source, int] = {variable: at for at, variable in enumerate(variables)}
        self._sizes = [variable.size for variable in variables]
        self._blocks: dict[tuple[int, int], Matrix] = {}
        self._equalities: dict[int, int] = {}  # the player whom each group of them binds
        self._ridges: dict[int, float] = {}

    def add_block(self, i: int, j: int, M: Matrix) -> None:
        (i, j), M = ((i, j), M) if i <= j else ((j, i), flipped(M))
        self._blocks[i, j] = plus(self._blocks[i, j], M) if (i, j) in self._blocks else M

    def add_gram(self, d: Array, *sides: Expr) -> None:
        """J' diag(d) J, or A' diag(d) B + B' diag(d) A."""
        if not all(side.terms for side in sides):
            return
        if max(self._sizes) > WIDE and self._ranks.size == 1:
            sides = tuple(side.thin for side in sides)
            counts = [_row_counts(side) for side in sides]
            wide = counts[0] * counts[-1] > WIDE**2
            if 0 < 2 * wide.sum() < min(count.max() for count in counts):
                self._border(d[wide], [side[wide] for side in sides])
                d, sides = d[~wide], tuple(side[~wide] for side in sides)
            elif len(sides) == 1 and self._is_wide_data(counts[0], sides[0]):
                return self._border(d, [sides[0]])
        for (a, A), (b, B) in itertools.product(sides[0].terms.items(), sides[-1].terms.items()):
            i, j = self._groups[a], self._groups[b]
            if len(sides) == 2 or i <= j:
                if is_dense(A) and is_dense(B) and min(a.size, b.size) > MOST_UNKNOWNS:
                    raise Stalled(f"Newton's equations have over {MOST_UNKNOWNS:,} densely coupled unknowns")
                block = weighted_gram(A, d, B)
                self.add_block(i, j, plus(block, flipped(block)) if len(sides) == 2 and i == j else block)

    @staticmethod
    def _is_wide_data(counts: Array, rows: Expr) -> bool:
        """Far fewer rows than columns, which their Gram matrix would fill: Woodbury's identity then pays."""
        columns = sum(variable.size for variable in rows.terms)
        return has_few_rows(len(counts), columns) and columns < counts @ counts / FILL

    def sum_over_ranks(self) -> None:
        """Add up the ranks' blocks, as dense matrices."""
        if self._ranks.size > 1:
            if sum(self._sizes) > MOST_UNKNOWNS:
                raise Stalled(f"ranks can share Newton's equations for at most {MOST_UNKNOWNS:,} unknowns")
            pairs = list(itertools.combinations_with_replacement(range(len(self._sizes)), 2))
            self._blocks = dict(zip(pairs, self._ranks.sum(*(self._dense([i], [j]) for i, j in pairs))))

    def _new_group(self, rows: Expr) -> int:
        self._sizes.append(rows.size)
        for variable, M in rows.terms.items():
            self.add_block(len(self._sizes) - 1, self._groups[variable], M)
        return len(self._sizes) - 1

    def _border(self, d: Array, sides: list[Expr]) -> None:
        """A wide row r would add d r r′. A new unknown q = d r · step keeps the block sparse instead."""
        groups = [self._new_group(side * np.sqrt(np.abs(d))) for side in sides]
        self.add_block(groups[0], groups[-1], np.where(d < 0, 1.0, -1.0))

    def add_equalities(self, rows: Expr, independent: bool) -> None:
        """Equalities, whose multipliers follow the players' steps in each solution, in this order."""
        self._equalities[self._new_group(rows)] = self._groups[next(iter(rows.terms))]
        self._ridges[len(self._sizes) - 1] = 0.0 if independent else RIDGE

    def _block(self, i: int, j: int) -> Matrix | None:
        M = self._blocks.get((min(i, j), max(i, j)))
        return M if i <= j or M is None else flipped(M)

    def _slices(self, groups: Sequence[int]) -> list[slice]:
        """Where each of these groups lies, when they are joined."""
        ends = itertools.accumulate((self._sizes[at] for at in groups), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def _dense(self, rows: Sequence[int], columns: Sequence[int]) -> Array:
        whole = np.zeros([sum(self._sizes[at] for at in groups) for groups in (rows, columns)])
        for (i, down), (j, across) in itertools.product(*(zip(each, self._slices(each)) for each in (rows, columns))):
            tick()
            if (M := self._block(i, j)) is not None:
                whole[down, across] = as_dense(M)
        return whole

    def _are_diagonal(self, *groups: int) -> bool:
        return not self._equalities and all(self._blocks[at, at].ndim == 1 for at in groups)

    def _suits_one_sparse_factor(self, sparse_players: Sequence[int]) -> bool:
        """A small system that is sparse, and not just diagonal. Pivots that may cross the groups keep more digits."""
        if len(sparse_players) < len(self._groups) or sum(self._sizes) > ALWAYS_PIVOTED:
            return False
        is_coupled_densely = len(sparse_players) == 2 and is_dense(self._blocks.get((0, 1)))
        return not is_coupled_densely and any(self._blocks[at, at].ndim > 1 for at in sparse_players)

    def _groups_to_eliminate(self) -> list[int]:
        if sum(self._sizes) <= ALL_DENSE:
            return []
        eliminated = [
            at for at in self._groups.values() if not is_dense(self._blocks[at, at]) and self._sizes[at] > FEW
        ]
        if self._suits_one_sparse_factor(eliminated):
            return list(range(len(self._sizes)))
        is_lopsided = len(eliminated) == 2 and min(self._sizes[:2]) <= min(MOST_KEPT, max(self._sizes[:2]) / 8)
        if len(eliminated) == 2 and (is_dense(self._blocks.get((0, 1))) or (is_lopsided and self._are_diagonal(0, 1))):
            eliminated = [max(eliminated, key=self._sizes.__getitem__)]
        many = [at for at, owner in self._equalities.items() if owner in eliminated and self._sizes[at] > FEW]
        return eliminated + [at for at in many if not is_dense(self._block(at, self._equalities[at]))]

    def factor(self) -> None:
        for at, owner in self._equalities.items():
            hessian, E = self._blocks[owner, owner], self._block(at, owner)
            schur = apply(entrywise(E, np.square), 1 / (hessian if hessian.ndim == 1 else hessian.diagonal()))
            self.add_block(at, at, -np.where(schur == 0, 1.0, self._ridges[at] * schur))
        self._eliminate(self._groups_to_eliminate())

    def _eliminate(self, groups: list[int]) -> None:
        self._eliminated = groups
        self._kept = [at for at in range(len(self._sizes)) if at not in self._eliminated]
        eliminated, kept = (sum(self._sizes[at] for at in groups) for groups in (self._eliminated, self._kept))
        if kept > MOST_UNKNOWNS:
            raise Stalled(f"Newton's equations have over {MOST_UNKNOWNS:,} densely coupled unknowns")
        complement = self._dense(self._kept, self._kept)
        blocks = [[self._blocks.get((i, j)) for j in self._eliminated] for i in self._eliminated]
        self._solve_eliminated = factor_sparse(blocks)
        if len(blocks) == 1 and blocks[0][0].ndim == 1:  # type: ignore[union-attr]
            self._subtract_grams(complement, self._eliminated[0])
        elif eliminated and kept:
            if eliminated * kept > MOST_COUPLED:
                raise Stalled(f"Newton's equations would take over {8 * MOST_COUPLED / 2**30:.0f} GB")
            coupling = self._dense(self._eliminated, self._kept)
            complement -= weighted_gram(coupling, np.ones(eliminated), self._solve_eliminated(coupling))
        self._solve_dense = factor_dense(complement) if kept else np.copy

    def _subtract_grams(self, complement: Array, eliminated: int) -> None:
        """D − B′A⁻¹B for a diagonal A, block by block, so that sparse blocks of B stay sparse."""
        d = 1 / self._blocks[eliminated, eliminated]
        parts = [
            (part, M)
            for part, at in zip(self._slices(self._kept), self._kept)
            if (M := self._block(eliminated, at)) is not None
        ]
        for (rows, A), (columns, B) in itertools.combinations_with_replacement(parts, 2):
            gram = as_dense(weighted_gram(A, d, B))
            complement[rows, columns] -= gram
            if rows != columns:
                complement[columns, rows] -= gram.T

    def _less_product(
        self, right: Mapping[int, Array], vectors: Mapping[int, Array], rows: Iterable[int]
    ) -> dict[int, Array]:
        """Those rows of b − K v."""
        left = {at: right[at] for at in rows}
        for (i, j), M in self._blocks.items():
            if i in left and j in vectors:
                left[i] = left[i] - apply(M, vectors[j])
            if i != j and j in left and i in vectors:
                left[j] = left[j] - apply_back(M, vectors[i])
        return left

    def _solve_groups(self, solve: Solve, groups: list[int], right: Mapping[int, Array]) -> dict[int, Array]:
        joined = solve(np.concatenate([right[at] for at in groups], -1).T).T
        return {at: joined[..., part] for at, part in zip(groups, self._slices(groups))}

    def _substitute(self, right: Mapping[int, Array]) -> dict[int, Array]:
        eliminated, kept = self._eliminated, self._kept
        if not eliminated:
            return self._solve_groups(self._solve_dense, kept, right)
        first = self._solve_groups(self._solve_eliminated, eliminated, right)
        if not kept:
            return first
        q = self._solve_groups(self._solve_dense, kept, self._less_product(right, first, kept))
        return q | self._solve_groups(self._solve_eliminated, eliminated, self._less_product(right, q, eliminated))

    def solve(self, sides: Sequence[Array], refine: bool) -> list[Array]:
        """`sides` and the result are for the players, and then for the equalities: vectors, or a row for each solve.

        `refine` adds one step of iterative refinement.
        """
        named, batch = [*self._groups.values(), *self._equalities], sides[0].shape[:-1]
        right = {at: np.zeros((*batch, size)) for at, size in enumerate(self._sizes)} | dict(zip(named, sides))
        found = self._solution(right, refine)
        return [found[at] for at in named]

    def _solution(self, right: Mapping[int, Array], refine: bool) -> dict[int, Array]:
        found = self._substitute(right)
        if not (refine and self._eliminated and self._kept):
            return found
        more = self._substitute(self._less_product(right, found, right))
        if self._is_unstable(found, more):
            self._eliminate(list(range(len(self._sizes))))
            return self._substitute(right)
        return {at: found[at] + more[at] for at in found}

    def _is_unstable(self, found: Mapping[int, Array], correction: Mapping[int, Array]) -> bool:
        """A sparse A may be all but singular though the whole is not. Then only pivots across the groups will do."""
        is_sparse = any(self._blocks[at, at].ndim > 1 for at in self._eliminated)
        if not is_sparse or sum(self._sizes[at] for at in self._kept) > MOST_KEPT:
            return False
        return any(np.abs(correction[at]).max() > LEAST_UNSTABLE * np.abs(found[at]).max() for at in found)
