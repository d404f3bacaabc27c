"""How far torch's floating-point result can be from a graph's value: at one point, and over the whole of the sets.

The second is a running error bound (Higham, 2002). An operator's rule is applied to stand-ins for its arguments, which
gives a small graph. The arguments' errors pass through that by Lipschitz constants, and each stage adds its rounding.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import torch

from ..core.tensors import ROUNDOFF, Array
from .atoms import (
    Atom,
    Heaviside,
    LogSumExp,
    Multiply,
    PiecewiseLinear,
    PNorm,
    Select,
    SmoothElementwise,
    SumLargest,
    Unknown,
    atoms_of,
)
from .determinant import OfDefinite
from .expressions import Expr, Input, Source, Untraceable, allowing, as_expr
from .linear_rules import Call, listed
from .matrices import apply, entrywise
from .support import Support

AGREEMENT = 1e-9  # of the terms' size: an operator that is further from its graph has lost half of float64's digits
FEW_TERMS = 3  # that an elementwise operator adds in its own dtype; longer sums are kept in at least float32
FLOAT32_UNIT = 2.0**-24
ROUND_ONCE = ("mm", "bmm", "mv", "dot", "sum")  # in half precision, these work in float32 and round the result
FUNCTION_ROUNDINGS = 4  # that one of torch's nonlinear functions may be off by


class PointValues:
    """A graph's values at one point, worked out as it grows, with the sizes of the terms that set their rounding."""

    def __init__(self, given: Mapping[Any, Array]) -> None:
        self._values: dict[Source, Array] = dict(given)
        self._sizes: dict[Source, Array] = {source: np.abs(value) for source, value in given.items()}

    def value(self, u: Expr) -> Array:
        for atom in self._missing(u, self._values):
            unknown = isinstance(atom, Unknown)
            self._values[atom] = np.full(atom.size, np.nan) if unknown else atom.value(*map(self.value, atom.args))
        return u.at(self._values)

    def size(self, u: Expr) -> Array:
        """Σ |terms|, where an atom also has what the sizes of its arguments can move it by."""
        self.value(u)
        for atom in self._missing(u, self._sizes):
            slopes = () if isinstance(atom, Unknown) else atom.gradients(*map(self.value, atom.args))
            moved = (
                np.abs(np.nan_to_num(slope, posinf=0, neginf=0)) * self.size(arg)
                for slope, arg in zip(slopes, atom.args)
            )
            self._sizes[atom] = np.abs(self._values[atom]) + sum(map(atom.total, moved))
            if isinstance(atom, SmoothElementwise | LogSumExp):  # near a zero, as of log(1 + u)
                self._sizes[atom] += 4 * ROUNDOFF / AGREEMENT
        return u.unsigned().at(self._sizes)

    def excess(self, u: Expr, computed: Array) -> Array:
        """How far these values are from the graph's, past what float64 explains. 0 where either is not finite."""
        miss = np.nan_to_num(np.abs(self.value(u) - computed), posinf=0)
        if (miss <= AGREEMENT * np.abs(computed)).all():
            return 0 * miss
        return np.fmax(miss - AGREEMENT * self.size(u), 0)

    @staticmethod
    def _missing(u: Expr, known: Mapping[Source, Array]) -> list[Atom]:
        return [] if all(source in known for source in u.terms) else atoms_of(u, known=known)


def running_error(
    rule: Callable[[Call], Any], call: Call, errors: Mapping[str, Any], exact: Expr, rounds: bool
) -> Array:
    """A flat bound on |torch's result − `exact`|, for arguments within these `errors` of their own graphs.

    `rounds` is False for an operator that only moves or compares entries.
    """
    unbounded, known = np.full(exact.size, np.inf), dict[Source, Array]()

    def stand_in(item: Any, error: Any) -> Any:
        if isinstance(item, list):
            return list(map(stand_in, item, error))
        if not isinstance(item, Expr):
            return item
        error = np.zeros(item.size) if error is None else error.ravel()
        variable = Input(item.range[0] - error, item.range[1] + error)
        known[variable] = error
        return variable.whole().reshape(*item.shape)

    read = {name: stand_in(item, errors[name]) for name, item in call.read.items()}
    if not all(np.isfinite(error).all() for error in known.values()):
        return unbounded
    precision = torch.finfo(call.result.dtype) if rounds and call.result.is_floating_point() else None
    last = precision.eps / 2 if precision else 0.0
    unit = min(last, FLOAT32_UNIT) if call.operator.overloadpacket.__name__ in ROUND_ONCE else last
    try:
        with allowing(math.inf):
            result = as_expr(listed(rule(replace(call, read=read)))[0])
            for atom in atoms_of(result):
                passed = _passed_through(atom, *(_of_affine(arg, known, unit) for arg in atom.args))
                known[atom] = passed + _own_rounding(atom, unit)
            error = _of_affine(result, known, unit)
    except Untraceable:
        return unbounded
    if precision:
        size = _magnitude(exact)
        error = np.where(
            size + error < precision.max, error + last * (size + error) + precision.smallest_normal, np.inf
        )
    return np.nan_to_num(error, nan=np.inf, posinf=np.inf)


def cancels_constant(call: Call, result: Expr) -> bool:
    """Whether it takes off a constant so large that adding it has cost digits, which one point may not show."""
    largest = max(
        (np.abs(item.const).max(initial=0) for item in call.read.values() if isinstance(item, Expr)), default=0
    )
    loss = ROUNDOFF * largest / AGREEMENT
    return bool(loss > 1e-3 and np.abs(result.const).max() < loss and 0 < _magnitude(result).max() < loss)


def _magnitude(item: Expr | Source) -> Array:
    return np.maximum(-item.range[0], item.range[1])


def _of_affine(u: Expr, errors: Mapping[Source, Array], unit: float) -> Array:
    """A sum of n terms is off by about √n roundings of their sizes (Higham and Mary, 2019), and not by the worst n."""
    unsigned = u.unsigned()
    passed = unsigned.change(errors)
    is_copy = (
        not u.const.any() and len(u.terms) == 1 and all(M.ndim == 1 and (abs(M) == 1).all() for M in u.terms.values())
    )
    if not unit or is_copy:
        return passed
    count = sum(
        (apply(entrywise(M, np.sign), np.ones(source.size)) for source, M in unsigned.terms.items()), 0 * passed
    )
    size = unsigned.at({source: _magnitude(source) for source in u.terms})
    accumulated = min(unit, FLOAT32_UNIT) * (2 + np.sqrt(count)) * size + unit * (
        _magnitude(u) + unsigned.const.ravel()
    )
    return passed + np.where(count <= FEW_TERMS, unit * (count + 1) * size, accumulated)


def _own_rounding(atom: Atom, unit: float) -> Any:
    if not unit or isinstance(atom, Unknown | Heaviside | Select | PiecewiseLinear):
        return 0.0
    if isinstance(atom, Multiply):
        return unit * _magnitude(atom)
    # Such as GELU are differences of larger numbers.
    cancels = not isinstance(atom, SmoothElementwise) or atom.curve.has_extrema or atom.name == "elu"
    hidden = 1 + atom.grouped(_magnitude(atom.args[0])).max(-1) if cancels else 0.0
    accumulated = min(unit, FLOAT32_UNIT) * (FUNCTION_ROUNDINGS + math.sqrt(atom.width))
    return FUNCTION_ROUNDINGS * unit * _magnitude(atom) + accumulated * (hidden + _magnitude(atom))


@singledispatch
def _passed_through(atom: Atom, *errors: Array) -> Array:
    """How far errors in the arguments can move the results. This holds for a norm, and for any eigenvalue."""
    return np.sqrt(atom.total(errors[0] ** 2))


@_passed_through.register
def _unknown(atom: Unknown, *errors: Array) -> Array:
    return np.full(atom.size, np.linalg.norm(errors[1]))


@_passed_through.register
def _smooth_elementwise(atom: SmoothElementwise, *errors: Array) -> Array:
    (error,), (low, high), exponent = errors, atom.args[0].range, atom.curve.exponent or 0.0
    least, most = atom.curve.span(low - error, high + error, 1)
    moved = np.where(error > 0, np.maximum(-least, most) * error, 0.0)
    return np.minimum(moved, error**exponent) if 0 < exponent < 1 else moved  # a root has no slope at 0, but this bound


@_passed_through.register
def _piecewise_linear(atom: PiecewiseLinear, *errors: Array) -> Array:
    return max(-atom.left, atom.right) * errors[0]


@_passed_through.register
def _heaviside(atom: Heaviside, *errors: Array) -> Array:
    (error,), (low, high) = errors, atom.args[0].range
    return np.where((error > 0) & (low <= error) & (high >= -error), np.inf, 0.0)


@_passed_through.register
def _of_definite(atom: OfDefinite, *errors: Array) -> Array:
    return np.full(atom.size, np.inf if errors[0].any() else 0.0)


@_passed_through.register
def _support(atom: Support, *errors: Array) -> Array:
    return atom.total(atom.reach * errors[0])


@_passed_through.register
def _select(atom: Select, *errors: Array) -> Array:
    return np.where(errors[0] < 0.5, np.maximum(errors[1], errors[2]), np.inf)


@_passed_through.register
def _multiply(atom: Multiply, *errors: Array) -> Array:
    first, second = (
        np.where(error > 0, error * _magnitude(other), 0.0) for error, other in zip(errors, atom.args[::-1])
    )
    return first + second


@_passed_through.register(SumLargest)
@_passed_through.register(LogSumExp)
def _largest(atom: Atom, *errors: Array) -> Array:
    return getattr(atom, "count", 1) * atom.grouped(errors[0]).max(-1)


@_passed_through.register
def _p_norm(atom: PNorm, *errors: Array) -> Array:
    return atom.value(errors[0])
