"""Values, gradients and Jacobians of a graph at one point."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..core.clock import is_timed, tick
from ..core.tensors import Array
from .atoms import Atom, atoms_of
from .expressions import Expr, Input, Source, charge
from .kronecker import Kronecker
from .matrices import (
    SMALL,
    Matrix,
    apply_back,
    as_dense,
    compose,
    entries_of,
    flipped,
    gram_entries,
    is_dense,
    plus,
    scale_rows,
    share_layer,
    tidy,
)

Values = dict[Source, Array]
LEAST_GRAM_ROWS = 256  # in one product; with fewer, adding up the parts outweighs multiplying them


@dataclass(frozen=True)
class Forward:
    """Every source's value at a point, and every atom's arguments."""

    values: Values
    arguments: dict[Atom, tuple[Array, ...]]


def forward(atoms: Sequence[Atom], given: Mapping[Any, Array]) -> Forward:
    """From the inputs' values, each a vector or a batch. Outside a curve's domain the result is NaN."""
    values, arguments = dict(given), {}
    with np.errstate(all="ignore"):
        for atom in atoms:
            tick()
            arguments[atom] = tuple(arg.at(values) for arg in atom.args)
            values[atom] = atom.value(*arguments[atom])
    return Forward(values, arguments)


def send(expression: Expr, weights: Array, adjoints: Values, wanted: Collection[Input]) -> None:
    """Add weights · expression to the adjoints of those sources that move with a wanted input."""
    for source, M in expression.thin_terms.items():
        if not source.inputs.isdisjoint(wanted):
            pulled = apply_back(M, weights)
            adjoints[source] = adjoints[source] + pulled if source in adjoints else pulled


def backward(
    atoms: Sequence[Atom],
    seeds: Iterable[tuple[Expr, Array]],
    wanted: Collection[Input],
    through: Callable[[Atom, Array], Sequence[Array]],
) -> Values:
    """The gradient of Σ weights · expression in every source. `through` takes an atom's adjoint to its arguments'."""
    adjoints: Values = {}
    for expression, weights in seeds:
        send(expression, weights, adjoints, wanted)
    for atom in reversed(atoms):
        if atom in adjoints:
            tick()
            for arg, weights in zip(atom.args, through(atom, adjoints[atom])):
                send(arg, weights, adjoints, wanted)
    return adjoints


class Jacobians:
    """Expressions to first order in the wanted inputs, given each atom's slopes.

    Only those asked for are worked out. An input with one of the `bases` moves along its columns.
    """

    def __init__(
        self,
        gradients: Mapping[Atom, Sequence[Array]],
        wanted: Collection[Input],
        bases: Mapping[Any, Matrix] | None = None,
    ) -> None:
        self._gradients, self._wanted, self._bases = gradients, wanted, bases or {}
        self._arguments: dict[Atom, list[Expr]] = {}
        self._results: dict[Atom, Expr] = {}

    def of_arguments(self, atom: Atom) -> list[Expr]:
        if atom not in self._arguments:
            self._arguments[atom] = [self.of(arg) for arg in atom.args]
        return self._arguments[atom]

    def of(self, expression: Expr) -> Expr:
        expression = expression.thin
        direct = {source: M for source, M in expression.terms.items() if source in self._wanted}
        direct |= {source: compose(M, self._bases[source]) for source, M in direct.items() if source in self._bases}
        total = Expr(direct, np.zeros(expression.size))
        for source, M in expression.terms.items():
            if isinstance(source, Atom) and source in self._gradients:
                if source not in self._results:
                    parts = list(map(source.chained, self._gradients[source], self.of_arguments(source)))
                    self._results[source] = sum(parts[1:], parts[0])
                unit = M.ndim == 1 and (M == 1).all()
                total = total + (self._results[source] if unit else self._results[source].mapped(M))
        return total


def weighted_gram(A: Matrix, d: Array, B: Matrix) -> Matrix:
    """A' diag(d) B."""
    if share_layer(A, B):
        return A.gram(d, B)
    if isinstance(A, Kronecker) and not isinstance(B, Kronecker):
        return flipped(weighted_gram(B, d, A))
    if isinstance(B, Kronecker):
        return as_dense(compose(flipped(scale_rows(d, A)), B))
    flops = 2.0 * A.size * B.shape[1] if is_dense(A) and is_dense(B) else 0.0
    if is_timed(flops) and len(d) >= 2 * LEAST_GRAM_ROWS:  # by halves, with a look at the clock before each
        total = 0.0
        for rows in (slice(len(d) // 2), slice(len(d) // 2, None)):
            tick()
            part = A[rows]
            total = total + weighted_gram(part, d[rows], part if A is B else B[rows])
        return total
    if A is B and is_dense(A) and A.size > SMALL and (d.min() >= 0 or d.max() <= 0):
        root = scale_rows(np.sqrt(np.abs(d)), A)  # BLAS halves the work for a matrix times its own transpose
        return (root.T @ root) * (1 if d.min() >= 0 else -1)
    if entries_of(A).size <= entries_of(B).size:
        return compose(flipped(scale_rows(d, A)), B)
    return compose(flipped(A), scale_rows(d, B))


def hessian_terms(
    expression: Expr, weights: Array, pair: Sequence[Input], point: Mapping[Any, Array]
) -> list[tuple[Matrix, Array, Matrix]]:
    """List each A, d and B of the sum Σ A′ diag(d) B that is the Hessian's block of weights · expression."""
    everything = atoms_of(expression)
    at, atoms = forward(everything, point), [atom for atom in everything if not atom.inputs.isdisjoint(pair)]
    gradients = {atom: atom.gradients(*at.arguments[atom]) for atom in atoms}
    adjoints = backward(atoms, [(expression, weights)], pair, lambda a, w: [a.spread(w) * s for s in gradients[a]])
    jacobians, terms = Jacobians(gradients, pair), []

    def add(d: Array, *sides: Expr) -> None:
        for left, right in zip(sides, sides[::-1]):
            if pair[0] in left.terms and pair[1] in right.terms:
                terms.append((left.terms[pair[0]], d, right.terms[pair[1]]))

    for atom in atoms:
        atom.add_hessian(add, jacobians.of_arguments(atom), at.arguments[atom], adjoints[atom])
    return terms


def sum_of_grams(terms: Sequence[tuple[Matrix, Array, Matrix]], shape: tuple[int, int]) -> Matrix:
    """Write out Σ A′ diag(d) B."""
    charge(sum(gram_entries(A, B) for A, _, B in terms))
    return reduce(plus, (weighted_gram(*term) for term in terms)) if terms else tidy(sparse.csr_array(shape))


def second_derivative(expression: Expr, weights: Array, pair: Sequence[Input], point: Mapping[Any, Array]) -> Matrix:
    """The Hessian's block for a pair of inputs, of weights · expression, which must be smooth."""
    return sum_of_grams(hessian_terms(expression, weights, pair, point), (pair[0].size, pair[1].size))
