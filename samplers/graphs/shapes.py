"""Show that an expression is convex or concave in one input, entry by entry, by the rules of composition.

The signs of the actual weights and the sets' ranges are used. A quadratic part is judged by its Hessian.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from scipy.linalg import lapack

from ..core.tensors import ROUNDOFF, Array
from .atoms import Atom, Bent, Times, atoms_of
from .expressions import Expr, Input, Source, Unreadable, allowing
from .matrices import Matrix, apply, as_dense, by_sign
from .passes import second_derivative

MOST_FORMS, MOST_FACTORED = 256, 5000  # quadratic forms in one expression, and the size of a dense one
HESSIAN_ENTRIES = 2 * MOST_FACTORED**2


@dataclass(frozen=True)
class Shape:
    """For each entry: whether it changes with the input, and whether it may curve up, or down."""

    moves: Array
    up: Array
    down: Array


def degree(item: Expr | Source, variables: Collection[Input], known: dict[Source, float]) -> float:
    """As a polynomial in those inputs; infinite if it is none."""
    if isinstance(item, Expr):
        return max((degree(source, variables, known) for source in item.terms), default=0)
    if item not in known:
        if item.inputs.isdisjoint(variables) or isinstance(item, Input):
            known[item] = item in variables
        elif isinstance(item, Times):
            known[item] = sum(degree(arg, variables, known) for arg in item.args)
        else:
            known[item] = 2 * degree(item.args[0], variables, known) if is_square(item) else math.inf
    return known[item]


def is_square(source: Source) -> TypeGuard[Bent]:
    return isinstance(source, Bent) and source.name == "pow" and source.curve.exponent == 2


class Shapes:
    """With a `point` for the other inputs, a quadratic part that depends on them is judged there alone."""

    def __init__(self, variable: Input, point: Mapping[Any, Array] | None = None) -> None:
        self._variable, self._point = variable, point
        self._known: dict[Source, Shape] = {}
        self._own: dict[Source, float] = {}
        self._joint: dict[Source, float] = {}

    def convex(self, expression: Expr, sign: int = 1) -> bool:
        for atom in atoms_of(expression):  # in order, so that a deep graph needs no deep recursion
            if self._variable in atom.inputs:
                self.of_source(atom)
        shape = self.of(expression)
        return not (shape.down if sign > 0 else shape.up).any()

    def of(self, expression: Expr) -> Shape:
        terms = {source: M for source, M in expression.terms.items() if self._variable in source.inputs}
        shape = self._sum(terms, expression.size)
        doubted = np.flatnonzero(shape.up & shape.down)
        if not 0 < len(doubted) <= MOST_FORMS:
            return shape
        forms = {source: M for source, M in terms.items() if self._is_form(source)}
        rest = self._sum({source: M for source, M in terms.items() if source not in forms}, expression.size)
        part, up, down = Expr(forms, expression.const), shape.up.copy(), shape.down.copy()
        for row in doubted[~(rest.up & rest.down)[doubted]] if forms else ():
            rises, falls = self._bends(part, row)
            up[row], down[row] = rest.up[row] or rises, rest.down[row] or falls
        return Shape(shape.moves, up, down)

    def _is_form(self, source: Source) -> bool:
        if degree(source, [self._variable], self._own) != 2:
            return False
        return self._point is not None or degree(source, source.inputs, self._joint) == 2

    def _bends(self, part: Expr, row: int) -> tuple[bool, bool]:
        point = {source: np.zeros(source.size) for source in part.inputs} | dict(self._point or {})
        try:
            with allowing(HESSIAN_ENTRIES):
                H = second_derivative(part, np.eye(1, part.size, row)[0], [self._variable] * 2, point)
        except Unreadable:
            return True, True
        return not is_semidefinite(-H), not is_semidefinite(H)

    def _sum(self, terms: dict[Source, Matrix], size: int) -> Shape:
        moves, up, down = np.zeros((3, size), dtype=bool)
        for source, M in terms.items():
            inner = self.of_source(source)
            moves = moves | (apply(abs(M), 1.0 * inner.moves) != 0)
            if inner.up.any() or inner.down.any():
                positive, negative = by_sign(M)
                up = up | (apply(positive, 1.0 * inner.up) + apply(negative, 1.0 * inner.down) != 0)
                down = down | (apply(positive, 1.0 * inner.down) + apply(negative, 1.0 * inner.up) != 0)
        return Shape(moves, up, down)

    def of_source(self, source: Source) -> Shape:
        if source not in self._known:
            none = np.zeros(source.size, dtype=bool)
            self._known[source] = self._of_atom(source) if isinstance(source, Atom) else Shape(~none, none, none)
        return self._known[source]

    def _of_atom(self, atom: Atom) -> Shape:
        inner = [self.of(arg) for arg in atom.args]
        if isinstance(atom, Times):
            up = down = inner[0].moves & inner[1].moves
            for own, (low, high) in zip(inner, (arg.range for arg in atom.args[::-1])):
                up = up | (own.up & (high > 0)) | (own.down & (low < 0))
                down = down | (own.down & (high > 0)) | (own.up & (low < 0))
            return Shape(inner[0].moves | inner[1].moves, up, down)
        (u,), traits = inner, atom.traits()
        may_fall, may_rise = np.logical_not(traits.rises), np.logical_not(traits.falls)
        moves, up, down = (
            atom.total(flags) > 0
            for flags in (u.moves, (u.up & may_rise) | (u.down & may_fall), (u.down & may_rise) | (u.up & may_fall))
        )
        return Shape(
            moves, up | (moves & np.logical_not(traits.concave)), down | (moves & np.logical_not(traits.convex))
        )


def is_semidefinite(H: Matrix) -> bool:
    """To rounding, with each coordinate held to its own scale."""
    diagonal = H if H.ndim == 1 else H.diagonal()
    if not (diagonal >= 0).all():
        return False
    sums = apply(abs(H), np.ones(len(diagonal)))
    if (sums <= 2 * diagonal * (1 + 4 * ROUNDOFF)).all():
        return True
    used = np.flatnonzero(sums != 0)
    if len(used) > MOST_FACTORED or not diagonal[used].all():
        return False
    root = np.sqrt(diagonal[used])
    scaled = as_dense(H[used][:, used]) / root / root[:, None] + 8 * len(used) * ROUNDOFF * np.eye(len(used))
    return bool(np.isfinite(scaled).all()) and lapack.dpotrf(scaled)[1] == 0
