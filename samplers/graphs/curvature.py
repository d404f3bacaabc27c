"""Disciplined convex programming (Grant, Boyd and Ye, 2006): curvature in one input, by the rules of composition.

f(u) is convex if f is, and each entry of u is affine, or convex where f increases, or concave where f decreases. The
rules run entry by entry, with the signs of the actual weights and the sets' ranges. A quadratic part is judged by its
Hessian. An atom that is left in doubt goes to the rules of `transforms`, and then to the intervals of `univariate`.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..core.clock import tick
from ..core.tensors import Array
from .atoms import Atom, Multiply, Select, SmoothElementwise, atoms_of
from .expressions import Expr, Input, Source, Untraceable, allowing
from .matching import CLOSE, logarithm_argument, ratio, sole
from .matrices import Matrix, apply, by_sign, compose, entries_of, plus
from .polynomials import degree
from .quadratic_forms import HESSIAN_ENTRIES, QuadraticForm
from .transforms import Transforms
from .univariate import sign_of_curvature

MOST_FORMS = 256  # quadratic forms in one expression, each of which costs a Hessian


@dataclass(frozen=True)
class Curvature:
    """For each entry: whether it changes with the input, and which ways it may curve.

    It is convex unless it may curve down, concave unless it may curve up, and affine if neither.
    """

    moves: Array
    curves_up: Array
    curves_down: Array
    deficit: Any = 0.0  # how far its own quadratic part can be on the wrong side of a tangent, by rounding

    @property
    def is_doubted(self) -> Array:
        return self.curves_up & self.curves_down

    def joined(self, other: "Curvature") -> "Curvature":
        """Of the sum."""
        return Curvature(
            self.moves | other.moves,
            self.curves_up | other.curves_up,
            self.curves_down | other.curves_down,
            self.deficit + other.deficit,
        )


class DCPAnalysis:
    """The curvature of expressions in one input.

    With a `point` for the other inputs, a quadratic part that depends on them is judged there alone. `deficits`
    has each expression whose curvature holds only to within some amount, which a bound must be charged.
    """

    def __init__(self, variable: Input, point: Mapping[Any, Array] | None = None) -> None:
        self._variable, self._point = variable, point
        self._transforms = Transforms(variable)
        self._known: dict[Source, Curvature] = {}
        self._own: dict[Source, float] = {}
        self._joint: dict[Source, float] = {}
        self.deficits: dict[Expr, Array] = {}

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
        return next((atom for atom in moving if self.of_source(atom).is_doubted.any()), None)

    def of(self, expression: Expr) -> Curvature:
        curvature = self._of_terms(expression)
        if np.any(curvature.deficit):
            self.deficits[expression] = curvature.deficit
        return curvature

    def _of_terms(self, expression: Expr) -> Curvature:
        terms = {source: M for source, M in expression.terms.items() if self._variable in source.inputs}
        curvature = self._sum(terms, expression.size)
        if curvature.is_doubted.any() and (paired := self._with_relative_entropies(terms, expression.size)):
            return paired
        doubted = np.flatnonzero(curvature.is_doubted)
        if not 0 < len(doubted) <= MOST_FORMS:
            return curvature
        forms = {source: M for source, M in terms.items() if self._is_form(source)}
        rest = self._sum({source: M for source, M in terms.items() if source not in forms}, expression.size)
        part, curves_up, curves_down = (
            Expr(forms, expression.const),
            curvature.curves_up.copy(),
            curvature.curves_down.copy(),
        )
        deficit = np.zeros(expression.size)
        for row in doubted[~rest.is_doubted[doubted]] if forms else ():
            if_convex, if_concave = self._deficits_of_form(part, row)
            curves_up[row] = rest.curves_up[row] or if_concave == math.inf
            curves_down[row] = rest.curves_down[row] or if_convex == math.inf
            deficit[row] = max(0.0 if curves_up[row] else if_concave, 0.0 if curves_down[row] else if_convex)
        return Curvature(curvature.moves, curves_up, curves_down, deficit)

    def _is_form(self, source: Source) -> bool:
        if degree(source, [self._variable], self._own) != 2:
            return False
        return self._point is not None or degree(source, source.inputs, self._joint) == 2

    def _deficits_of_form(self, part: Expr, row: int) -> tuple[float, float]:
        """Return what it costs to take the row for convex, and for concave. Each is infinite if it is not."""
        tick()
        point = {source: np.zeros(source.size) for source in part.inputs} | dict(self._point or {})
        try:
            with allowing(HESSIAN_ENTRIES):
                form = QuadraticForm(part, np.eye(1, part.size, row)[0], self._variable, point)
        except Untraceable:
            return math.inf, math.inf
        return form.deficit(1.0), form.deficit(-1.0)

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
            found = self._of_atom(source) if isinstance(source, Atom) else Curvature(~none, none, none)
            if isinstance(source, Multiply | SmoothElementwise) and found.is_doubted.any():
                found = self._beyond_composition(source, found)
            self._known[source] = found
        return self._known[source]

    def _with_relative_entropies(self, terms: dict[Source, Matrix], size: int) -> Curvature | None:
        """a log a − a log b is convex in both, though its second term is not. None if no such pair is there."""
        entropies = [source for source in terms if isinstance(source, Atom) and source.name == "xlogx"]
        rest, paired = dict(terms), []
        for entropy, product in itertools.product(entropies, [each for each in terms if isinstance(each, Multiply)]):
            if product in rest and entropy in rest and (c := self._weight_of_logarithm(entropy, product)) is not None:
                weights = compose(rest.pop(product), c)
                left = plus(rest.pop(entropy), -weights)
                if (entries_of(plus(abs(left), -CLOSE * abs(weights))) > 0).any():
                    rest[entropy] = left
                paired.append(self._sum({entropy: weights}, size))
        return reduce(Curvature.joined, paired, self._of_terms(Expr(rest, np.zeros(size)))) if paired else None

    def _weight_of_logarithm(self, entropy: Atom, product: Multiply) -> Array | None:
        """c, if the product is a (k − c log b) for the entropy's own a, with a and b affine."""
        rules, (p,) = self._transforms, entropy.args
        for a, other in (product.args, product.args[::-1]) if entropy.size == product.size else ():
            moving, k = rules.split(other)[0].reshape(-1), ratio(a.reshape(-1), p.reshape(-1))
            part = sole(moving, "log") or sole(moving, "log1p")
            b = part and logarithm_argument(part.atom)
            is_affine = b and rules.is_nonnegative_affine(p) and rules.is_nonnegative_affine(b)
            if part and is_affine and k is not None and self.of_source(entropy).moves.all():
                return -k * part.factor
        return None

    def _beyond_composition(self, atom: Atom, found: Curvature) -> Curvature:
        """For an atom that the rules of composition leave in doubt."""
        if self._transforms.is_convex(atom):
            sign: Any = 1
        elif self._transforms.is_concave(atom):
            sign = -1
        elif (
            degree(atom, [self._variable], self._own) == 2 or (sign := sign_of_curvature(atom, self._variable)) is None
        ):
            return found  # a quadratic form is judged whole, by its Hessian
        return Curvature(found.moves, found.curves_up & (sign > 0), found.curves_down & (sign < 0))

    def _of_atom(self, atom: Atom) -> Curvature:
        inner = [self.of(arg) for arg in atom.args]
        if isinstance(atom, Multiply):
            curves_up = curves_down = inner[0].moves & inner[1].moves
            for of_factor, (low, high) in zip(inner, (arg.range for arg in atom.args[::-1])):
                curves_up = curves_up | (of_factor.curves_up & (high > 0)) | (of_factor.curves_down & (low < 0))
                curves_down = curves_down | (of_factor.curves_down & (high > 0)) | (of_factor.curves_up & (low < 0))
            return Curvature(inner[0].moves | inner[1].moves, curves_up, curves_down)
        if isinstance(atom, Select):
            condition, a, b = inner
            curves_up, curves_down = (
                condition.moves | p | q for p, q in ((a.curves_up, b.curves_up), (a.curves_down, b.curves_down))
            )
            return Curvature(condition.moves | a.moves | b.moves, curves_up, curves_down)
        (u,), properties = inner, atom.properties()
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
