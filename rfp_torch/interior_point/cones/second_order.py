"""The second-order cone, for Euclidean norms, under the scaling of Nesterov and Todd (1997).

The primal point is x = (τ, v), with ‖v‖ ≤ τ and v = u. The dual one is z = (1, −s), so that ‖s‖ ≤ 1. With
J = diag(1, −I), the central path has z = μ x⁻¹ = μ J x / x′Jx, which is linearised as

    dz + W⁻² dx = μ x⁻¹ − z − W⁻¹ q,   W⁻² = (2 w w′ − J) / η,   η = √(x′Jx / z′Jz)

where w is the scaling point. The first entry of dz is 0, which gives dτ; the others give ds. A predictor's
second-order term q solves  λ ∘ q = W⁻¹dx ∘ W dz,  for λ = W z and the product  a ∘ b = (a · b, a₀ b₁ + b₀ a₁).
"""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from samplers.core.tensors import Array
from samplers.graphs.atoms import AddToHessian
from samplers.graphs.expressions import Expr

from .base import Condensed, Cone, Variables, with_sign_of_argument


class SecondOrderCone(Cone):
    """Its variables are (s, τ, v)."""

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Self:
        length = atom.value(u)
        tau = (np.maximum(mu, 1e-12 * length) + np.hypot(mu, 2 * length)) / 2
        return cls(atom, (u / atom.spread(tau), tau, u))

    def complementarity(self) -> tuple[Array, int]:
        s, tau, v = self.variables
        return tau - self.atom.total(s * v), self.atom.size

    def linearise(self, u: Array) -> _Linearisation:
        return _Linearisation(self, u)

    def inverse_largest_step(self, step: Variables) -> float:
        (s, tau, v), (ds, d_tau, dv), total = self.variables, step, self.atom.total

        def inverse_first_root(head: Any, d_head: Any, tail: Array, d_tail: Array) -> float:
            """Of (head + α d_head)² − ‖tail + α d_tail‖² = a + 2bα + cα²."""
            a = head**2 - total(tail * tail)
            b = head * d_head - total(tail * d_tail)
            c = d_head**2 - total(d_tail * d_tail)
            return float(((np.sqrt(np.maximum(b * b - a * c, 0)) - b) / a).max())

        return max(inverse_first_root(1.0, 0.0, s, ds), inverse_first_root(tau, d_tau, v, dv), 0.0)

    def minorant(self, u: Array, value: Array) -> tuple[Array, Array]:
        slope = with_sign_of_argument(self.atom, self.slope)
        slope = slope / self.atom.spread(np.maximum(self.atom.value(slope), 1))
        return slope, value - self.atom.total(slope * u)


class _Linearisation:
    """With w = (w₀, w₁):  C = (I − 2 w₁ w₁′ / (2 w₀² − 1)) / η."""

    def __init__(self, cone: SecondOrderCone, u: Array) -> None:
        self._atom, self._variables = cone.atom, cone.variables
        atom, (s, tau, v) = self._atom, self._variables
        length, steepness = atom.value(v), atom.value(s)
        self._determinant = (tau - length) * (tau + length)  # x′Jx
        primal, dual = np.sqrt(self._determinant), np.sqrt((1 - steepness) * (1 + steepness))
        gamma = np.sqrt((1 + cone.complementarity()[0] / (primal * dual)) / 2)
        self._w0 = (1 / dual + tau / primal) / (2 * gamma)
        self._w1 = -(s / atom.spread(dual) + v / atom.spread(primal)) / atom.spread(2 * gamma)
        self._eta, self._pivot, self._residual = primal / dual, 2 * self._w0**2 - 1, u - v

    def _times_c(self, du: Array) -> Array:
        atom = self._atom
        return (du - self._w1 * atom.spread(2 * atom.total(self._w1 * du) / self._pivot)) / atom.spread(self._eta)

    def add_hessian(self, add: AddToHessian, jacobian: Expr, w: Array) -> None:
        add(self._atom.spread(w / self._eta), jacobian)
        add(-2 * w / (self._eta * self._pivot), self._atom.chained(self._w1, jacobian))

    def _rotated(self, sign: float, head: Any, tail: Array) -> tuple[Array, Array]:
        """By the hyperbolic rotation that takes (1, 0) to (w₀, ±w₁): √η W⁻¹ for a sign of 1, and W / √η for −1."""
        along = sign * self._atom.total(self._w1 * tail)
        return self._w0 * head + along, tail + self._w1 * self._atom.spread(sign * (head + along / (1 + self._w0)))

    def _second_order(self, predictor: Variables) -> tuple[Array, Array]:
        """W⁻¹ q, by division in the Jordan algebra. With l = λ / √η, and h the product of the scaled steps,

            l ∘ (√η q) = h   gives   √η q₀ = (l₀ h₀ − l₁ · h₁) / l′Jl,   √η q₁ = (h₁ − √η q₀ l₁) / l₀

        and l′Jl = x′Jx / η².
        """
        total, spread, (ds, d_tau, dv) = self._atom.total, self._atom.spread, predictor
        (a0, a1), (b0, b1) = self._rotated(1, d_tau, dv), self._rotated(-1, 0.0, -ds)
        l0, l1 = self._rotated(-1, 1.0, -self._variables[0])
        head, tail = a0 * b0 + total(a1 * b1), spread(a0) * b1 + spread(b0) * a1
        q0 = (l0 * head - total(l1 * tail)) * self._eta**2 / self._determinant
        head, tail = self._rotated(1, q0, (tail - spread(q0) * l1) / spread(l0))
        return head / self._eta, tail / spread(self._eta)

    def condense(self, mu: Array, predictor: Variables | None) -> Condensed:
        atom, (s, tau, v) = self._atom, self._variables
        head, tail = mu * tau / self._determinant - 1, v * atom.spread(mu / self._determinant) - s  # J (μ x⁻¹ − z)
        if predictor:
            second_head, second_tail = self._second_order(predictor)
            head, tail = head - second_head, tail + second_tail
        along_w = self._w1 * atom.spread(2 * self._w0 * head / self._pivot)
        rhs = tail + along_w + self._times_c(self._residual)

        def recover(du: Array) -> Variables:
            dv = du + self._residual
            d_tau = (self._eta * head - 2 * self._w0 * atom.total(self._w1 * dv)) / self._pivot
            return rhs + self._times_c(du), d_tau, dv

        return Condensed(rhs, recover)
