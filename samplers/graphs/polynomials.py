"""Which parts of a graph are polynomials, and of what degree."""

import math
from collections.abc import Collection
from typing import TypeGuard

from .atoms import Multiply, SmoothElementwise
from .expressions import Expr, Input, Source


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
