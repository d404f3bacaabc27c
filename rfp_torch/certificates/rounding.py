"""How much of a payoff's own rounding its verified bounds allow for, if it computes in less than float64.

The trace gives a running bound r over the whole of both sets. Where that is too large, a strongly convex cost needs it
only nearby: with modulus m, and the answer within eps of the least cost, no point farther than

    2 · √(2 (eps + r) / m)

can round to below the bound. Tracing again on that smaller box gives a smaller r, and so on.
"""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from samplers.core.tensors import ROUNDOFF, Array
from samplers.graphs.curvature import DCPAnalysis
from samplers.graphs.expressions import Expr, Input, Source, Untraceable, allowing
from samplers.graphs.matrices import Matrix, as_dense
from samplers.graphs.passes import second_derivative
from samplers.graphs.polynomials import degree
from samplers.graphs.quadratic_forms import HESSIAN_ENTRIES
from samplers.graphs.traced_function import trace_function

from ..analysis.traced import TracedPayoff
from ..context import Context
from ..results.strategy import Strategy

HALF_PRECISION = 1e-6  # a roundoff above float32's
ROOM = 1 / 4  # of eps, that each bound may give up to rounding
NEGLIGIBLE = 1 / 16  # of eps: a smaller bound is not worth another trace
FARTHEST = 1e12  # from the answer, on an unbounded set; not far beyond, float32's squares overflow
MOST_EIGENVALUES = 2000  # of a Hessian that is not diagonal, which then take about a second


def covered_rounding(context: Context) -> float | None:
    """How far the payoff can be from its graph on the whole sets. None if bounds are to go by measured noise.

    A running bound is far above the usual error. So in float32 and float64 it is used only if it leaves room for eps,
    or if nothing but verified bounds will do.
    """
    traced = context.structure.traced
    if not traced or traced.rounding == math.inf:
        return None if traced else 0.0
    is_half = context.oracle.function.roundoff > HALF_PRECISION
    return traced.rounding if context.verify or is_half or traced.rounding <= ROOM * context.eps else None


def cover_nearby(context: Context, x: Strategy, y: Strategy) -> float:
    """For a pair with a gap within eps: what to widen its bounds by, so that `is_covered`. 0 if that cannot be done."""
    traced = context.structure.traced
    if not traced or covered_rounding(context) is not None or len(x.weights) * len(y.weights) > 1:
        return 0.0
    pair, rounding = (x.points, y.points), 0.0
    for index in (0, 1):
        rounding = max(rounding, _rounding_of_replies(context, traced, pair, index))
        if rounding > ROOM * context.eps:
            return 0.0
    traced.covered_pairs.add(_key(x, y))
    return rounding


def is_covered(context: Context, x: Strategy, y: Strategy, *, gap: float) -> bool:
    """Whether bounds from the graph, for this pair, hold for the payoff as torch computes it."""
    traced = context.structure.traced
    is_nearby = traced is not None and gap <= context.eps and _key(x, y) in traced.covered_pairs
    return is_nearby or covered_rounding(context) is not None


def _key(x: Strategy, y: Strategy) -> bytes:
    return b"".join(strategy.points.cpu().numpy().tobytes() for strategy in (x, y))


def _rounding_of_replies(context: Context, traced: TracedPayoff, pair: Sequence[Tensor], index: int) -> float:
    """A bound on the rounding at every reply of this player that could beat its bound."""
    modulus = _strong_convexity(traced, [rows[0] for rows in traced.coordinates(pair)], index)
    radius, last = FARTHEST, math.inf
    while True:
        rounding = _rounding_within(context, traced, pair, index, radius)
        if rounding <= NEGLIGIBLE * context.eps or not rounding < last / 2 or modulus <= 0:
            return rounding
        radius, last = min(radius, 2 * math.sqrt(2 * (context.eps + rounding) / modulus)), rounding


def _rounding_within(
    context: Context, traced: TracedPayoff, pair: Sequence[Tensor], index: int, radius: float
) -> float:
    """The running bound while one player moves this far in each coordinate, and the other stays."""
    function, given, points = context.oracle.adapter, {}, []
    assert function
    for at, (domain, rows) in enumerate(zip(traced.domains, traced.coordinates(pair))):
        (low, high), reach = domain.variable.range, radius if at == index else 0.0
        near = Input(np.fmin(np.fmax(low, rows[0] - reach), rows[0]), np.fmax(np.fmin(high, rows[0] + reach), rows[0]))
        given[near] = rows
        terms: dict[Source, Matrix] = {near: domain.point.terms[domain.variable]} if near.size else {}
        points.append(Expr(terms, domain.point.const))
    try:
        with function.as_traced():
            rounding = trace_function(function, pair, points, given, whole=True).rounding
    except Untraceable:
        rounding = math.inf
    return float(traced.ranks.sum(rounding)[0])


def _strong_convexity(traced: TracedPayoff, point: Sequence[Array], index: int) -> float:
    """The least eigenvalue of the cost's quadratic part, if the rest is convex. Otherwise 0."""
    variable, given, cost = traced.variables[index], dict(zip(traced.variables, point)), traced.result * (1 - 2 * index)
    degrees: dict[Source, float] = {}
    quadratic = Expr({s: M for s, M in cost.terms.items() if degree(s, [variable], degrees) == 2}, 0 * cost.const)
    if traced.ranks.size > 1 or not quadratic.terms or not DCPAnalysis(variable, given).convex(cost - quadratic):
        return 0.0
    try:
        with allowing(HESSIAN_ENTRIES):
            H = second_derivative(quadratic, np.ones(1), [variable] * 2, given)
    except Untraceable:
        return 0.0
    if H.ndim == 2 and variable.size > MOST_EIGENVALUES:
        return 0.0
    spectrum = H if H.ndim == 1 else np.linalg.eigvalsh(as_dense(H))
    return float(spectrum.min() - variable.size * ROUNDOFF * spectrum.max())
