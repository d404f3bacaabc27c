"""Slopes in the dual ball, for a p-norm: s ≥ 0 and Σ s^q ≤ 1, where 1/p + 1/q = 1.

With multipliers a for the signs, and λ and a slack t for the ball, the central path has

    u + a − λ g = 0,   (Σ s^q − 1) / q + t = 0,   a s = λ t = μ,   for g = s^(q−1)

so  ds = c (u + μ / s − λ g + du − g dλ),  where  c = 1 / (a / s + λ (q − 1) g / s),  and the ball's equation gives dλ.
"""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from samplers.core.tensors import Array
from samplers.graphs.atoms import AddToHessian
from samplers.graphs.expressions import Expr

from .base import Condensed, Cone, Variables

OVERSHOOT = 2.0  # the most that a step may take one s^q to: the ball's tangent says little past it
CAUTION = 0.4  # by which steps are shortened, as p nears 1


def _dual_exponent(atom: Any) -> float:
    return atom.p / (atom.p - 1)


class DualBallCone(Cone):
    """Its variables are (s, a, λ, t). The ball is curved, so a step may leave it a little."""

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Self:
        """Near the path: λ = ‖u‖ + (n + q) μ and s^q = (u / λ)ᵖ + μ / λ, so that Σ s^q < 1 for n entries."""
        q = _dual_exponent(atom)
        multiplier = atom.value(u) + (atom.width + q) * mu
        powers = (u.clip(0) / atom.spread(multiplier)) ** atom.p + atom.spread(mu / multiplier)
        s, t = powers ** (1 / q), np.maximum((1 - atom.total(powers)) / q, mu / multiplier)
        return cls(atom, (s, atom.spread(mu) / s, multiplier, t))

    def complementarity(self) -> tuple[Array, int]:
        s, a, multiplier, t = self.variables
        return self.atom.total(a * s) + multiplier * t, len(s) + len(t)

    def linearise(self, u: Array) -> _Linearisation:
        return _Linearisation(self, u)

    def inverse_largest_step(self, step: Variables) -> float:
        """Steps are kept shorter for p < 2, where the ball's sides are flat and then turn sharply."""
        room = OVERSHOOT ** (1 / _dual_exponent(self.atom)) - self.slope
        caution = 1 + CAUTION * max(2 / self.atom.p - 1, 0)
        return caution * max(super().inverse_largest_step(step), float((step[0] / room).max()))

    def minorant(self, u: Array, value: Array) -> tuple[Array, Array]:
        atom, q = self.atom, _dual_exponent(self.atom)
        slope = self.slope / atom.spread(np.maximum(atom.total(self.slope**q) ** (1 / q), 1))
        return slope, value - atom.total(slope * u)


class _Linearisation:
    """C = diag(c) − (c g) (c g)′ / (t / λ + Σ c g²), in each group."""

    def __init__(self, cone: DualBallCone, u: Array) -> None:
        atom, q = cone.atom, _dual_exponent(cone.atom)
        s, a, multiplier, t = cone.variables
        self._atom, self._variables, self._g = atom, cone.variables, s ** (q - 1)
        pull = atom.spread(multiplier) * self._g
        self._c, self._residual = s / (a + (q - 1) * pull), u - pull
        self._excess = (atom.total(s * self._g) - 1) / q
        self._pivot = t / multiplier + atom.total(self._c * self._g**2)

    def add_hessian(self, add: AddToHessian, jacobian: Expr, w: Array) -> None:
        add(self._atom.spread(w) * self._c, jacobian)
        add(-w / self._pivot, self._atom.chained(self._c * self._g, jacobian))

    def condense(self, mu: Array, predictor: Variables | None) -> Condensed:
        atom, (s, a, multiplier, t) = self._atom, self._variables
        last_ds, last_da, last_d_multiplier, last_dt = predictor or (0, 0, 0, 0)
        target_a = (atom.spread(mu) - last_ds * last_da) / s
        target_t = (mu - last_d_multiplier * last_dt) / multiplier

        def recover(du: Any) -> Variables:
            free = self._c * (self._residual + target_a + du)
            d_multiplier = (self._excess + target_t + atom.total(self._g * free)) / self._pivot
            ds = free - self._c * self._g * atom.spread(d_multiplier)
            return ds, target_a - a - a / s * ds, d_multiplier, target_t - t - t / multiplier * d_multiplier

        return Condensed(recover(0.0)[0], recover)
