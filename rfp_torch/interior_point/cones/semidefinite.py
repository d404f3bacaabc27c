"""The positive semidefinite cone, for a largest eigenvalue and for matrix inequalities.

λmax(U) is the maximum of S · U over S ⪰ 0 of trace 1. With a slack Z ⪰ 0, the central path has

    U + Z = τ I,   S Z = μ I,   tr S = 1

The HKM direction (Helmberg, Rendl, Vanderbei and Wolkowicz; Kojima, Shindoh and Hara; Monteiro) linearises this as

    dS = μ Z⁻¹ − S − sym(Z⁻¹ dZ S),   dZ = dτ I − dU − (U + Z − τ I)

with the dτ that makes tr dS = 1 − tr S. For U ⪯ 0, τ is held at 0 and the trace is free.
"""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.blas import dger

from samplers.core.tensors import Array
from samplers.graphs.atoms import AddToHessian
from samplers.graphs.expressions import Expr
from samplers.graphs.matrices import congruences

from .base import Condensed, Cone, Variables


def _symmetrised(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


class SpectraplexCone(Cone):
    """For λmax. Its variables are (S, Z, τ), flat."""

    fixes_trace = True

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Self:
        values, vectors = np.linalg.eigh(atom.squared(u))
        gaps = values[-1] - values + max(mu[0] * atom.side**0.5, 1e-12 * np.abs(values).max())
        S, Z = ((vectors * spectrum @ vectors.T).ravel() for spectrum in (1 / gaps / (1 / gaps).sum(), gaps))
        return cls(atom, (S, Z, values[:1] + gaps[:1]))

    def complementarity(self) -> tuple[Array, int]:
        S, Z, _ = self.variables
        return self.atom.total(S * Z), self.atom.side

    def linearise(self, u: Array) -> _Linearisation:
        return _Linearisation(self, u)

    def inverse_largest_step(self, step: Variables) -> float:
        """By the least generalised eigenvalue of each matrix's step against the matrix."""
        squared = self.atom.squared
        pairs = zip(self.variables[:2], step)
        return max(0.0, *(-eigh(squared(change), squared(now), eigvals_only=True)[0] for now, change in pairs))

    def minorant(self, u: Array, value: Array) -> tuple[Array, Array]:
        slope = self.slope / np.trace(self.atom.squared(self.slope))
        return slope, value - slope @ u


class SemidefiniteCone(SpectraplexCone):
    """For U ⪯ 0."""

    fixes_trace = False

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Self:
        return cls(atom, (mu * np.linalg.inv(atom.squared(-u)).ravel(), -u, np.zeros(1)))


class _Linearisation:
    """C dU = H(dU) − dτ H(I), where H(D) = sym(Z⁻¹ D S)."""

    def __init__(self, cone: SpectraplexCone, u: Array) -> None:
        self._atom, self._fixes_trace = cone.atom, cone.fixes_trace
        self._S, Z = (cone.atom.squared(variable) for variable in cone.variables[:2])
        self._identity, self._Z_inverse = np.eye(len(Z)), _symmetrised(np.linalg.inv(Z))
        self._residual = cone.atom.squared(u) + Z - cone.variables[2] * self._identity
        self._H_identity = self._H(self._identity)

    def _H(self, D: Array) -> Array:
        return _symmetrised(self._Z_inverse @ D @ self._S)

    def _with_trace(self, D: Array, trace: float = 0.0) -> tuple[Array, float]:
        """D − dτ H(I), flat, and the dτ that gives it that trace."""
        if not self._fixes_trace:
            return D.ravel(), 0.0
        d_tau = (np.trace(D) - trace) / np.trace(self._H_identity)
        return (D - d_tau * self._H_identity).ravel(), d_tau

    def add_hessian(self, add: AddToHessian, jacobian: Expr, w: Array) -> None:
        """C = R′ P R, for R(D) = Z^(−1/2) D S^(1/2) and a projection P, which keeps it semidefinite under rounding."""
        left, right = (
            vectors * np.sqrt(values.clip(0)) for values, vectors in map(np.linalg.eigh, (self._Z_inverse, self._S))
        )
        of_identity, terms = (left.T @ right).ravel(), {}
        of_identity = of_identity / np.linalg.norm(of_identity)
        for source, M in jacobian.terms.items():
            terms[source] = rooted = congruences(left, M, right)
            if self._fixes_trace:
                dger(-1.0, of_identity, of_identity @ rooted, a=rooted, overwrite_a=True)  # in place, as it is large
        add(self._atom.spread(w), Expr(terms, jacobian.const))

    def condense(self, mu: Array, predictor: Variables | None) -> Condensed:
        target = mu * self._Z_inverse
        if predictor:
            dS, dZ = map(self._atom.squared, predictor[:2])
            target = target - self._Z_inverse @ dZ @ dS
        centring = _symmetrised(target) - self._S + self._H(self._residual)
        rhs, first_d_tau = self._with_trace(centring, 1 - np.trace(self._S))

        def recover(du: Array) -> Variables:
            ds, d_tau = self._with_trace(self._H(self._atom.squared(du)))
            d_tau += first_d_tau
            return rhs + ds, (d_tau * self._identity - self._residual).ravel() - du, np.array([d_tau])

        return Condensed(rhs, recover)
