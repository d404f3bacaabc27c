"""Classes of functions whose logarithm, or some power, has a known curvature. They are closed under more than DCP's.

The other inputs count as constants, so log(y · exp(r)) and √(y · r²) are convex in r for every y ≥ 0.
"""

import math

import numpy as np

from ..core.tensors import ROUNDOFF, Array
from .atoms import Atom, Multiply, SmoothElementwise
from .determinant import LogDet
from .expressions import Expr, Input, Source
from .matching import logarithm_argument, pick, sole
from .matrices import apply, entries_of
from .polynomials import degree, is_square

UNIT_ORDER = 1 + 4 * ROUNDOFF  # exponents such as 1/3 sum to 1 only to their own rounding


class Transforms:
    """The rules, for one input."""

    def __init__(self, variable: Input) -> None:
        self._variable = variable
        self._degrees: dict[Source, float] = {}
        self._orders: dict[Source, Array] = {}

    def is_convex(self, atom: Atom) -> bool:
        if isinstance(atom, Multiply):
            a, b = atom.args
            if any((self._order_of(-u) + self._order_of(v) <= UNIT_ORDER).all() for u, v in ((a, b), (b, a))):
                return True  # minus a geometric mean
            return self._is_quad_over_lin(a, b) or self._is_quad_over_lin(b, a) or self._is_in_class(atom.whole(), True)
        if not isinstance(atom, SmoothElementwise):
            return False
        if atom.name == "pow" and (atom.curve.exponent or 0) < 0:  # of a log-concave function
            return bool(np.isfinite(self._order_of(atom.args[0])).all())
        if argument := logarithm_argument(atom):
            return self._is_in_class(argument, is_log=True)
        return atom.name == "pow" and atom.curve.exponent == 0.5 and self._is_in_class(atom.args[0], is_log=False)

    def is_concave(self, atom: Atom) -> bool:
        """As a geometric mean is."""
        return bool((self._order(atom) <= UNIT_ORDER).all())

    def is_nonnegative_affine(self, u: Expr) -> bool:
        return degree(u, [self._variable], self._degrees) == 1 and bool((u.range[0] >= 0).all())

    def split(self, u: Expr) -> tuple[Expr, Expr]:
        """The terms that move with the input, and the rest."""
        moving = {source: M for source, M in u.terms.items() if self._variable in source.inputs}
        rest = {source: M for source, M in u.terms.items() if source not in moving}
        return Expr(moving, np.zeros(u.shape)), Expr(rest, u.const)

    def _is_in_class(self, u: Expr, is_log: bool) -> bool:
        """Whether u is log-convex; or if not `is_log`, whether it has a convex square root.

        Both classes hold the constants that are not negative, and are closed under sums and under products with those.
        Log-convex functions are closed under all products. An `expm1` is an `exp` if the constant makes up its 1.
        """
        moving, fixed = self.split(u)
        ones = {source: np.ones(source.size) for source in moving.terms if getattr(source, "name", "") == "expm1"}
        if (fixed.range[0] < moving.change(ones)).any() or any(
            (entries_of(M) < 0).any() for M in moving.terms.values()
        ):
            return False
        for source in moving.terms:
            if isinstance(source, Multiply):
                may_multiply = is_log or sum(self._variable in arg.inputs for arg in source.args) == 1
                holds = may_multiply and all(self._is_in_class(arg, is_log) for arg in source.args)
            else:
                holds = isinstance(source, SmoothElementwise) and self._is_transformed_affine(source, is_log)
            if not holds:
                return False
        return True

    def _is_transformed_affine(self, atom: SmoothElementwise, is_log: bool) -> bool:
        """exp of an affine function, a negative power of a positive one, or for a root also the square of any."""
        if degree(atom.args[0], [self._variable], self._degrees) != 1:
            return False
        is_reciprocal = atom.name == "pow" and (atom.curve.exponent or 0) < 0 and (atom.args[0].range[0] >= 0).all()
        return bool(atom.name in ("exp", "expm1") or is_reciprocal or (is_square(atom) and not is_log))

    def _is_quad_over_lin(self, a: Expr, b: Expr) -> bool:
        """f² / v, for a convex f ≥ 0 and an affine v > 0, is convex in both."""
        part = sole(b, "pow") if self._variable in a.inputs and self._variable in b.inputs else None
        if not part or part.atom.curve.exponent != -1 or (part.factor < 0).any() or (b.const < 0).any():
            return False
        return self.is_nonnegative_affine(part.atom.args[0]) and self._is_in_class(a, is_log=False)

    def _order_of(self, u: Expr) -> Array:
        """An s with u ≥ 0 and u^(1/s) concave; infinite if none is shown. Orders add under products (Hölder)."""
        if self._variable not in u.inputs:
            return np.where(u.range[0] >= 0, 0.0, math.inf)
        if self.is_nonnegative_affine(u):
            return np.ones(u.size)
        source, *others = u.terms
        part = pick(u.reshape(-1), source) if isinstance(source, Atom) and not (others or u.const.any()) else None
        return (
            np.where(part.factor > 0, self._order(part.atom)[part.ids], math.inf) if part else np.full(u.size, math.inf)
        )

    def _order(self, atom: Atom) -> Array:
        if atom not in self._orders:
            order = np.full(atom.size, math.inf)
            if isinstance(atom, Multiply):
                order = self._order_of(atom.args[0]) + self._order_of(atom.args[1])
            elif isinstance(atom, SmoothElementwise) and atom.name == "pow" and (power := atom.curve.exponent or 0) > 0:
                order = power * self._order_of(atom.args[0])
            elif atom.name == "exp":
                order = self._order_of_exp(atom.args[0])
            self._orders[atom] = order
        return self._orders[atom]

    def _order_of_exp(self, u: Expr) -> Array:
        """exp Σ w log v = Π vʷ, and the determinant of an n × n matrix has order n (Minkowski)."""
        total = np.zeros(u.size)
        for source, M in self.split(u)[0].terms.items():
            if isinstance(source, LogDet):
                orders = np.full(1, float(source.side))
            elif argument := logarithm_argument(source):
                orders = self._order_of(argument)
            else:
                return total + math.inf
            if (entries_of(M) < 0).any() or not np.isfinite(orders).all():
                return total + math.inf
            total += apply(M, orders.astype(np.longdouble)).astype(float)  # so that a long sum adds no rounding
        return total
