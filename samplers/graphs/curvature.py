"""Disciplined convex programming (Grant, Boyd and Ye, 2006): curvature in one input, by the rules of composition.

f(u) is convex if f is, and each entry of u is affine, or convex where f increases, or concave where f decreases. The
rules run entry by entry, with the signs of the actual weights and the sets' ranges. A quadratic part is judged by its
Hessian.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from ..core.clock import interruptible, tick
from ..core.tensors import ROUNDOFF, Array
from .atoms import Atom, Multiply, Select, SmoothElementwise, atoms_of
from .expressions import Expr, Input, Source, Untraceable, allowing
from .matching import sole
from .matrices import Matrix, apply, as_dense, by_sign, entries_of
from .passes import second_derivative

MOST_FORMS = 256  # quadratic forms in one expression, each of which costs a Hessian
MOST_FACTORED = 5000  # the size of a dense Hessian, whose Cholesky factor takes about a second
HESSIAN_ENTRIES = 2 * MOST_FACTORED**2


@dataclass(frozen=True)
class Curvature:
    """For each entry: whether it changes with the input, and which ways it may curve.

    It is convex unless it may curve down, concave unless it may curve up, and affine if neither.
    """

    moves: Array
    curves_up: Array
    curves_down: Array


def degree(item: Expr | Source, variables: Collection[Input], known: dict[Source, float]) -> float:
    """As a polynomial in those inputs; infinite if it is none."""
    if isinstance(item, Expr):
        return max((degree(source, variables, known) for source in item.terms), default=0)
    if item not in known:
        if item.inputs.isdisjoint(variables) or isinstance(item, Input):
            known[item] = item in variables
        elif isinstance(item, Multiply):
            known[item] = sum(degree(arg, variables, known) for arg in item.args)
        else:
            known[item] = 2 * degree(item.args[0], variables, known) if is_square(item) else math.inf
    return known[item]


def is_square(source: Source) -> TypeGuard[SmoothElementwise]:
    return isinstance(source, SmoothElementwise) and source.name == "pow" and source.curve.exponent == 2


class DCPAnalysis:
    """The curvature of expressions in one input.

    With a `point` for the other inputs, a quadratic part that depends on them is judged there alone.
    """

    def __init__(self, variable: Input, point: Mapping[Any, Array] | None = None) -> None:
        self._variable, self._point = variable, point
        self._known: dict[Source, Curvature] = {}
        self._own: dict[Source, float] = {}
        self._joint: dict[Source, float] = {}

    def convex(self, expression: Expr, sign: int = 1) -> bool:
        """Whether sign · expression is shown to be convex."""
        for atom in atoms_of(expression):  # in order, so that a deep graph needs no deep recursion
            if self._variable in atom.inputs:
                self.of_source(atom)
        curvature = self.of(expression)
        return not (curvature.curves_down if sign > 0 else curvature.curves_up).any()

    def first_lost(self, expression: Expr) -> Atom | None:
        """The earliest atom that is neither convex nor concave by the rules."""
        moving = (atom for atom in atoms_of(expression) if self._variable in atom.inputs)
        return next(
            (atom for atom in moving if ((own := self.of_source(atom)).curves_up & own.curves_down).any()), None
        )

    def of(self, expression: Expr) -> Curvature:
        terms = {source: M for source, M in expression.terms.items() if self._variable in source.inputs}
        curvature = self._sum(terms, expression.size)
        doubted = np.flatnonzero(curvature.curves_up & curvature.curves_down)
        if not 0 < len(doubted) <= MOST_FORMS:
            return curvature
        forms = {source: M for source, M in terms.items() if self._is_form(source)}
        rest = self._sum({source: M for source, M in terms.items() if source not in forms}, expression.size)
        part, curves_up, curves_down = (
            Expr(forms, expression.const),
            curvature.curves_up.copy(),
            curvature.curves_down.copy(),
        )
        for row in doubted[~(rest.curves_up & rest.curves_down)[doubted]] if forms else ():
            increasing, decreasing = self._hessian_signs(part, row)
            curves_up[row], curves_down[row] = rest.curves_up[row] or increasing, rest.curves_down[row] or decreasing
        return Curvature(curvature.moves, curves_up, curves_down)

    def _is_form(self, source: Source) -> bool:
        if degree(source, [self._variable], self._own) != 2:
            return False
        return self._point is not None or degree(source, source.inputs, self._joint) == 2

    def _hessian_signs(self, part: Expr, row: int) -> tuple[bool, bool]:
        tick()
        point = {source: np.zeros(source.size) for source in part.inputs} | dict(self._point or {})
        try:
            with allowing(HESSIAN_ENTRIES):
                H = second_derivative(part, np.eye(1, part.size, row)[0], [self._variable] * 2, point)
        except Untraceable:
            return True, True
        return not is_semidefinite(-H), not is_semidefinite(H)

    def _sum(self, terms: dict[Source, Matrix], size: int) -> Curvature:
        moves, curves_up, curves_down = np.zeros((3, size), dtype=bool)
        for source, M in terms.items():
            inner = self.of_source(source)
            moves = moves | (apply(abs(M), 1.0 * inner.moves) != 0)
            if inner.curves_up.any() or inner.curves_down.any():
                positive, negative = by_sign(M)
                curves_up = curves_up | (
                    apply(positive, 1.0 * inner.curves_up) + apply(negative, 1.0 * inner.curves_down) != 0
                )
                curves_down = curves_down | (
                    apply(positive, 1.0 * inner.curves_down) + apply(negative, 1.0 * inner.curves_up) != 0
                )
        return Curvature(moves, curves_up, curves_down)

    def of_source(self, source: Source) -> Curvature:
        if source not in self._known:
            tick()
            none = np.zeros(source.size, dtype=bool)
            self._known[source] = self._of_atom(source) if isinstance(source, Atom) else Curvature(~none, none, none)
        return self._known[source]

    def _has_convex_transform(self, u: Expr, outer: SmoothElementwise) -> bool:
        is_log = outer.name == "log"
        return (is_log or (outer.name == "pow" and outer.curve.exponent == 0.5)) and self._is_in_class(u, is_log)

    def _is_in_class(self, u: Expr, is_log: bool) -> bool:
        """Whether u is log-convex; or if not `is_log`, whether it has a convex square root.

        Both classes hold the constants that are not negative, the opponent's included, and are closed under sums and
        under products with those. Log-convex functions are closed under all products.
        """
        own = {source: M for source, M in u.terms.items() if self._variable in source.inputs}
        fixed = Expr({source: M for source, M in u.terms.items() if source not in own}, u.const)
        if (fixed.range[0] < 0).any() or any((entries_of(M) < 0).any() for M in own.values()):
            return False
        for source in own:
            if isinstance(source, Multiply):
                may_multiply = is_log or sum(self._variable in arg.inputs for arg in source.args) == 1
                holds = may_multiply and all(self._is_in_class(arg, is_log) for arg in source.args)
            else:
                holds = isinstance(source, SmoothElementwise) and self._is_transformed_affine(source, is_log)
            if not holds:
                return False
        return True

    def _is_quad_over_lin(self, a: Expr, b: Expr) -> bool:
        """f² / v, for a convex f ≥ 0 and an affine v > 0, is convex in both."""
        part = sole(b, "pow") if self._variable in a.inputs and self._variable in b.inputs else None
        if not part or part.atom.curve.exponent != -1 or (part.factor < 0).any() or (b.const < 0).any():
            return False
        v = part.atom.args[0]
        is_positive_affine = degree(v, [self._variable], self._own) == 1 and (v.range[0] >= 0).all()
        return bool(is_positive_affine) and self._is_in_class(a, is_log=False)

    def _is_transformed_affine(self, atom: SmoothElementwise, is_log: bool) -> bool:
        """exp of an affine function, a negative power of a positive one, or for a root also the square of any."""
        if degree(atom.args[0], [self._variable], self._own) != 1:
            return False
        is_reciprocal = atom.name == "pow" and (atom.curve.exponent or 0) < 0 and (atom.args[0].range[0] > 0).all()
        return bool(atom.name == "exp" or is_reciprocal or (is_square(atom) and not is_log))

    def _of_atom(self, atom: Atom) -> Curvature:
        inner = [self.of(arg) for arg in atom.args]
        if isinstance(atom, Multiply) and (
            self._is_quad_over_lin(*atom.args) or self._is_quad_over_lin(*atom.args[::-1])
        ):
            moves = inner[0].moves | inner[1].moves
            return Curvature(moves, moves, np.zeros_like(moves))
        if isinstance(atom, Multiply):
            curves_up = curves_down = inner[0].moves & inner[1].moves
            for own, (low, high) in zip(inner, (arg.range for arg in atom.args[::-1])):
                curves_up = curves_up | (own.curves_up & (high > 0)) | (own.curves_down & (low < 0))
                curves_down = curves_down | (own.curves_down & (high > 0)) | (own.curves_up & (low < 0))
            return Curvature(inner[0].moves | inner[1].moves, curves_up, curves_down)
        if isinstance(atom, Select):
            condition, a, b = inner
            curves_up, curves_down = (
                condition.moves | p | q for p, q in ((a.curves_up, b.curves_up), (a.curves_down, b.curves_down))
            )
            return Curvature(condition.moves | a.moves | b.moves, curves_up, curves_down)
        (u,), properties = inner, atom.properties()
        if isinstance(atom, SmoothElementwise) and u.curves_up.any() and self._has_convex_transform(atom.args[0], atom):
            return Curvature(u.moves, u.moves, np.zeros_like(u.moves))
        may_fall, may_rise = np.logical_not(properties.increasing), np.logical_not(properties.decreasing)
        moves, curves_up, curves_down = (
            atom.total(flags) > 0
            for flags in (
                u.moves,
                (u.curves_up & may_rise) | (u.curves_down & may_fall),
                (u.curves_down & may_rise) | (u.curves_up & may_fall),
            )
        )
        return Curvature(
            moves,
            curves_up | (moves & np.logical_not(properties.concave)),
            curves_down | (moves & np.logical_not(properties.convex)),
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
    return bool(np.isfinite(scaled).all()) and interruptible(_has_cholesky, scaled, flops=len(used) ** 3 / 3)


def _has_cholesky(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
