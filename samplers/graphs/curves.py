"""The table of smooth functions of one number. A row is the function and two derivatives.

Its range, monotonicity, curvature and relaxation on any interval all follow from where those three turn.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy.special import digamma, erf, erfc, erfcx, expit, gammaln, log_ndtr, ndtr, polygamma, xlogy

from ..core.tensors import ROUNDOFF, Array
from .expressions import Range

Function = Callable[[Array], Array]
# Every curve here that is not periodic is monotone, with both derivatives, beyond this distance from 0.
TURNING = 8.0
HUGE = 1e300  # at which a curve is evaluated for an infinite argument


@dataclass(frozen=True, eq=False)
class Curve:
    """A smooth function of one number: its value, and its first and second derivatives."""

    name: str
    derivatives: tuple[Function, Function, Function]
    least: float = -math.inf  # where its domain starts
    has_extrema: bool = False  # whether it, or a derivative, turns anywhere but at 0
    period: float = 0.0
    exponent: float | None = None
    tangent_error: Function | None = None  # how far it can be on the wrong side of its tangent at each point

    def __call__(self, u: Array, order: int = 0) -> Array:
        return self.derivatives[order](u)

    @cached_property
    def extrema(self) -> list[Array]:
        return [
            np.r_[0.0, _extrema(f, self.period or TURNING)] if self.has_extrema else np.zeros(1)
            for f in self.derivatives
        ]

    def _at_end(self, end: Array, clipped: Array, order: int) -> Array:
        """Evaluate at the end of an interval. A function that still grows far out, as log does, has no limit there."""
        values = self(clipped, order)
        if self.period or not np.isinf(end).any():
            return values
        grows = np.abs(values) > (1 + 1e-9) * np.abs(self(clipped / math.sqrt(HUGE), order))
        return np.where(np.isinf(end) & (np.abs(clipped) == HUGE) & grows, values * np.inf, values)

    def span(self, low: Array, high: Array, order: int = 0) -> Range:
        """The range of the function, or of a derivative, on each interval."""
        given, (low, high) = (low, high), (np.clip(end, max(self.least, -HUGE), HUGE) + 0.0 for end in (low, high))
        with np.errstate(all="ignore"):
            ends = [self._at_end(end, clipped, order) for end, clipped in zip(given, (low, high))]
            least, most = np.minimum(*ends), np.maximum(*ends)
            for extremum in self.extrema[order][self.extrema[order] > self.least]:
                height = self(np.array(extremum), order)
                within = (
                    (extremum - low) % self.period <= high - low
                    if self.period
                    else (low < extremum) & (extremum < high)
                )
                within |= bool(self.period) & (np.maximum(-low, high) > 1e6)  # the phase is lost in rounding
                least = np.where(within, np.minimum(least, height), least)
                most = np.where(within, np.maximum(most, height), most)
        return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)


def _extrema(f: Function, reach: float) -> Array:
    """Local extremes, by a grid that is refined around each. The height there is exact to rounding."""
    grid = np.linspace(-reach, reach, 402)
    with np.errstate(all="ignore"):
        rises = np.diff(f(grid))
        at = np.flatnonzero(rises[:-1] * rises[1:] < 0)
        places, sign, step = grid[at + 1], np.sign(rises[at]), grid[1] - grid[0]
        for _ in range(8):
            tries = places[:, None] + step * np.linspace(-1, 1, 33)
            places, step = tries[np.arange(len(at)), (sign[:, None] * f(tries)).argmax(1)], step / 16
    return places


def _bell(u: Array) -> Array:
    return np.exp(-np.square(np.clip(u, -40, 40)) / 2) / math.sqrt(2 * math.pi)


def _hump(u: Array) -> Array:
    return expit(u) * expit(-u)


def _softplus(u: Array) -> Array:
    return np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u)))


def _mills(u: Array) -> Array:
    """The inverse Mills ratio φ / Φ."""
    return math.sqrt(2 / math.pi) / erfcx(-u / math.sqrt(2))


def _log_ndtr_curvature(u: Array) -> Array:
    """Far to the left the exact form cancels, and its series takes over."""
    near = np.clip(u, -1e3, 40)
    return np.where(u < -1e3, np.minimum(u, -1e3) ** -2.0 - 1, -_mills(near) * (near + _mills(near)))


def _clamped(f: Function, first: Function, second: Function) -> tuple[Function, Function, Function]:
    """f(max(u, ε)), as `torch.distributions` takes the logarithm of a probability.

    Below ε it keeps the derivatives that it has at ε, so it counts as concave, with a `tangent_error`.
    """
    return (
        lambda u: f(np.maximum(u, ROUNDOFF)),
        lambda u: first(np.maximum(u, ROUNDOFF)),
        lambda u: second(np.maximum(u, ROUNDOFF)),
    )


def _gate(g: Function, first: Function, second: Function) -> tuple[Function, Function, Function]:
    """u · g(u), for a g that is flat to rounding far from 0."""

    def near(u: Array) -> Array:
        return np.clip(u, -800, 800)

    return (
        lambda u: u * g(near(u)),
        lambda u: g(near(u)) + near(u) * first(near(u)),
        lambda u: 2 * first(near(u)) + near(u) * second(near(u)),
    )


def _through(inner: Sequence[Function]) -> tuple[Function, Function, Function]:
    """The sigmoid of another function."""
    g, first, second = inner
    return (
        lambda u: expit(g(u)),
        lambda u: _hump(g(u)) * first(u),
        lambda u: _hump(g(u)) * (second(u) - np.tanh(g(u) / 2) * first(u) ** 2),
    )


# GELU's approximation by tanh is u · sigmoid(A u + B u³).
_A = math.sqrt(8 / math.pi)
_B = _A * 0.044715
_CUBIC = (lambda u: u * (_A + _B * u * u), lambda u: _A + 3 * _B * u * u, lambda u: 6 * _B * u)
_SIGMOID = (expit, _hump, lambda u: -_hump(u) * np.tanh(u / 2))
_SQUASHED = (
    lambda u: np.tanh(_softplus(u)),
    lambda u: 4 * _hump(2 * _softplus(u)) * expit(u),
    lambda u: 4 * _hump(2 * _softplus(u)) * (_hump(u) - 2 * np.tanh(_softplus(u)) * expit(u) ** 2),
)
CURVES = {
    curve.name: curve
    for curve in (
        Curve("exp", (np.exp, np.exp, np.exp)),
        Curve("log", (np.log, lambda u: 1 / u, lambda u: -1 / (u * u)), least=0.0),
        Curve("expm1", (np.expm1, np.exp, np.exp)),
        Curve("log1p", (np.log1p, lambda u: 1 / (1 + u), lambda u: -1 / (1 + u) ** 2), least=-1.0),
        Curve(
            "probability",
            (lambda u: np.clip(u, ROUNDOFF, 1 - ROUNDOFF), lambda u: 1.0 * ((u >= 0) & (u <= 1)), np.zeros_like),
            tangent_error=lambda u: 2 * ROUNDOFF + np.abs(u - np.clip(u, 0, 1)),
        ),
        Curve(
            "clamped log",
            _clamped(np.log, lambda u: 1 / u, lambda u: -1 / (u * u)),
            least=0.0,
            tangent_error=lambda u: np.where(u < math.e * ROUNDOFF, 1.0, 0.0),
        ),
        Curve("barrier", (lambda u: np.where(u > 0, 0.0, np.inf), np.zeros_like, np.zeros_like)),
        Curve("xlogx", (lambda u: xlogy(u, u), lambda u: np.log(u) + 1, lambda u: 1 / u), least=0.0, has_extrema=True),
        Curve(
            "lgamma",
            (
                lambda u: gammaln(np.maximum(u, 0)),
                lambda u: digamma(np.maximum(u, 1e-300)),
                lambda u: polygamma(1, np.maximum(u, 0)),
            ),
            least=0.0,
            has_extrema=True,
        ),
        Curve("digamma", (digamma, partial(polygamma, 1), partial(polygamma, 2)), least=0.0),
        Curve("log_ndtr", (log_ndtr, _mills, _log_ndtr_curvature)),
        Curve("softplus", (_softplus, expit, _hump)),
        Curve("sigmoid", _SIGMOID, has_extrema=True),
        Curve(
            "tanh", (np.tanh, lambda u: 4 * _hump(2 * u), lambda u: -8 * _hump(2 * u) * np.tanh(u)), has_extrema=True
        ),
        Curve(
            "erf",
            (erf, lambda u: 8**0.5 * _bell(2**0.5 * u), lambda u: -(32**0.5) * u * _bell(2**0.5 * u)),
            has_extrema=True,
        ),
        Curve(
            "erfc",
            (erfc, lambda u: -(8**0.5) * _bell(2**0.5 * u), lambda u: 32**0.5 * u * _bell(2**0.5 * u)),
            has_extrema=True,
        ),
        Curve("atan", (np.arctan, lambda u: 1 / (1 + u * u), lambda u: -2 * u / (1 + u * u) ** 2), has_extrema=True),
        Curve("gelu", _gate(ndtr, _bell, lambda u: -u * _bell(u)), has_extrema=True),
        Curve("gelu_tanh", _gate(*_through(_CUBIC)), has_extrema=True),
        Curve("silu", _gate(*_SIGMOID), has_extrema=True),
        Curve("mish", _gate(*_SQUASHED), has_extrema=True),
        Curve("sin", (np.sin, np.cos, lambda u: -np.sin(u)), has_extrema=True, period=2 * math.pi),
        Curve("cos", (np.cos, lambda u: -np.sin(u), lambda u: -np.cos(u)), has_extrema=True, period=2 * math.pi),
        Curve("sinh", (np.sinh, np.cosh, np.sinh)),
        Curve("cosh", (np.cosh, np.sinh, np.cosh)),
        Curve(
            "elu",
            (
                lambda u: np.maximum(u, 0) + np.expm1(np.minimum(u, 0)),
                lambda u: np.exp(np.minimum(u, 0)),
                lambda u: np.where(u <= 0, np.exp(np.minimum(u, 0)), 0.0),
            ),
        ),
        Curve(
            "huber",
            (
                lambda u: np.clip(u, -1, 1) * (u - np.clip(u, -1, 1) / 2),
                lambda u: np.clip(u, -1, 1),
                lambda u: np.where(np.abs(u) <= 1, 1.0, 0.0),
            ),
        ),
    )
}


@cache
def power_curve(p: float) -> Curve:
    """A negative or fractional power is of positive numbers only."""
    derivatives = (lambda u: u**p, lambda u: p * u ** (p - 1), lambda u: p * (p - 1) * u ** (p - 2))
    return Curve("pow", derivatives, -math.inf if p > 0 and p == int(p) else 0.0, exponent=p)


@cache
def hinge_curve(p: float) -> Curve:
    """relu(u)^p, for p > 1, which has no kink."""
    f, first, second = power_curve(p).derivatives
    return Curve(
        "relu(·)^p",
        (
            lambda u: f(np.maximum(u, 0)),
            lambda u: first(np.maximum(u, 0)),
            lambda u: np.where(u < 0, 0.0, second(abs(u))),
        ),
        exponent=p,
    )
