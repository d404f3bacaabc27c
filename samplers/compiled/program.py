"""A potential's graph as the instructions that `cpp/potential.h` runs."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..core.tensors import Array
from ..graphs.atoms import Atom, PiecewiseLinear, PNorm, SmoothElementwise, SumLargest, atoms_of
from ..graphs.expressions import Expr, Input, Source
from ..graphs.matrices import Matrix, as_csr, is_dense
from ..graphs.passes import forward
from .library import NotCompiled

# In the order of the enum in `cpp/atoms.h`. An atom goes by its name.
CODES = (
    "constant", "diagonal", "dense", "sparse", "mul", "where",
    "amax", "logsumexp", "norm", "p-norm",
    "relu", "comparison", "pow", "relu(·)^p", "exp", "log", "xlogx", "softplus", "sigmoid", "tanh", "erf", "atan",
    "gelu", "gelu_tanh", "silu", "mish", "sin", "cos", "sinh", "cosh", "elu", "huber", "lgamma", "log_ndtr",
    "expm1", "log1p", "erfc", "digamma", "probability", "clamped log", "barrier",
)  # fmt: skip
SPARSE_BELOW = 0.4  # share of non-zeros
SHORTEST_RUN = 6
MOST_RUNS = 16


@dataclass(frozen=True)
class Instruction:
    """The C++ struct of that name."""

    code: int
    target: int
    size: int
    width: int = 1
    source: int = 0
    second: int = 0
    third: int = 0
    slopes: int = 0
    indices: int = 0
    data: int = 0


class _Pool:
    """Arrays laid end to end."""

    def __init__(self) -> None:
        self.parts: list[Array] = [np.zeros(2)]
        self.size = 2

    def added(self, *parts: Any) -> int:
        """Where they start."""
        start = self.size
        self.parts += map(np.ravel, parts)
        self.size += sum(map(np.size, parts))
        return start


class Program:
    """exp(−β · energy − base) where all the walls are below 0. Whatever does not move with `variable` is a constant.

    `work` counts the numbers that one evaluation reads.
    """

    def __init__(self, variable: Input, energy: Expr, base: Expr, walls: Expr, point: Expr) -> None:
        self._variable, self._slots, self._slope_slots = variable, variable.size, 0
        self._instructions: list[Instruction] = []
        self._data, self._indices = _Pool(), _Pool()
        self._expressions: list[Expr] = []
        self._constant_count = 0
        self._fixed = [atom for atom in atoms_of(energy) if variable not in atom.inputs]
        outputs = self._written(energy, base, walls)
        length, self.work = len(self._instructions), self._data.size + self._slots
        (point_place,) = self._written(point)
        self.is_flat = not energy.terms and not base.terms
        self.arrays = (
            np.array(list(map(astuple, self._instructions)), np.int64),
            np.concatenate(self._indices.parts).astype(np.int64),
            np.concatenate(self._data.parts),
        )
        self.sizes = length, len(self._instructions) - length, self._slots + 1, self._slope_slots + 1
        self.outputs = *outputs, walls.size, point_place, point.size

    def constants(self, given: Mapping[Any, Array]) -> Array:
        """Evaluate what does not depend on the point, with a row for each value of the energy's parameter."""
        values, count = forward(self._fixed, given).values, max(map(len, given.values()), default=1)
        constants, start = np.empty((count, self._constant_count)), 0
        for u in self._expressions:
            constants[:, start : start + u.size], start = u.at(values), start + u.size
        return constants

    def _written(self, *outputs: Expr) -> list[int]:
        self._places: dict[Source, int] = {self._variable: 0}
        for atom in (atom for atom in atoms_of(*outputs) if self._variable in atom.inputs):
            if atom.name not in CODES:
                raise NotCompiled(f"it uses {atom.name}, which has no compiled form")
            arguments = dict(zip(("source", "second", "third"), map(self._argument, atom.args)))
            self._places[atom] = self._reserved(atom.size)
            data = self._data.added(np.array(_parameters(atom), float))
            self._emit(
                atom.name,
                self._places[atom],
                atom.size,
                width=atom.width,
                slopes=self._slope_slots,
                data=data,
                **arguments,
            )
            self._slope_slots += atom.args[0].size
        return list(map(self._affine, outputs))

    def _argument(self, u: Expr) -> int:
        """One that is a source itself needs no copy."""
        if len(u.terms) == 1 and not u.const.any():
            ((source, M),) = u.terms.items()
            if source in self._places and M.ndim == 1 and (M == 1).all():
                return self._places[source]
        return self._affine(u)

    def _affine(self, u: Expr) -> int:
        target = self._reserved(u.size)
        self._emit("constant", target, u.size, data=self._constant_count)
        self._expressions.append(u)
        self._constant_count += u.size
        for source, M in u.terms.items():
            if self._variable in source.inputs:
                self._add_product(M, self._places[source], target)
        return target

    def _add_product(self, M: Matrix, source: int, target: int) -> None:
        if M.ndim == 1 and M.all():
            return self._emit("diagonal", target, len(M), source=source, data=self._data.added(M))
        if is_dense(M) and np.count_nonzero(M) > SPARSE_BELOW * M.size:
            return self._emit("dense", target, len(M), width=M.shape[1], source=source, data=self._data.added(M))
        # Slices, joins and differences give long diagonal runs, which need no indices.
        entries = sparse.coo_array(as_csr(M), copy=True)
        entries.eliminate_zeros()  # an entry that is not read may be NaN
        rest = np.ones(entries.nnz, bool)
        for run in _diagonal_runs(entries.row, entries.col):
            self._add_product(entries.data[run], source + entries.col[run[0]], target + entries.row[run[0]])
            rest[run] = False
        if not rest.any():
            return
        rows, columns = entries.row[rest], entries.col[rest]
        block = sparse.csr_array((entries.data[rest], (rows - rows.min(), columns - columns.min())))
        source, target = source + columns.min(), target + rows.min()
        if block.nnz > SPARSE_BELOW * math.prod(block.shape):
            return self._add_product(block.toarray(), source, target)
        indices = self._indices.added(block.indptr, block.indices)
        self._emit("sparse", target, block.shape[0], source=source, indices=indices, data=self._data.added(block.data))

    def _reserved(self, size: int) -> int:
        self._slots += size
        return self._slots - size

    def _emit(self, name: str, target: int, size: int, **fields: int) -> None:
        self._instructions.append(Instruction(CODES.index(name), target, size, **fields))


def _diagonal_runs(rows: Array, columns: Array) -> list[Array]:
    """The places of entries that follow each other along a diagonal. None, if there are many such runs."""
    order = np.lexsort((rows, columns - rows))
    ends = np.r_[0, 1 + np.flatnonzero((np.diff(rows[order]) != 1) | (np.diff(columns[order]) != 1)), len(order)]
    long = np.flatnonzero(np.diff(ends) >= SHORTEST_RUN)
    return [order[ends[at] : ends[at + 1]] for at in long] if len(long) <= MOST_RUNS else []


def _parameters(atom: Atom) -> tuple[float, float]:
    if isinstance(atom, PiecewiseLinear):
        return atom.left, atom.right
    if isinstance(atom, SmoothElementwise):
        return atom.curve.exponent or 0, 0
    return atom.count if isinstance(atom, SumLargest) else atom.p if isinstance(atom, PNorm) else 0, 0
