"""The cone of a support function, max of s · u over any set that has constraints.

The slope s, with the multipliers and cones of the set's own constraints, is the iterate of an inner barrier problem:
the least of −s · u, for all groups at once. Its Newton equations K ds = rhs + du give the outer cone's ds = r + C du,
with C = K⁻¹.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch

from samplers.core.tensors import Array, make_generator
from samplers.geometry.convex_set import ConvexSet
from samplers.geometry.description import Description, Domain
from samplers.graphs.algebra import multiply
from samplers.graphs.atoms import AddToHessian, Atom
from samplers.graphs.expressions import Expr, Source, allowing
from samplers.graphs.matrices import Matrix, apply, apply_back, as_csr, as_dense, flipped, gathering
from samplers.graphs.spectra import SpectralBall
from samplers.graphs.support import Support, SupportedSet
from samplers.graphs.tracing import Trace

from ..analysis.traced import TracedPayoff
from . import solver
from .barrier import BarrierProblem, Iterate
from .bounds import feasible_points, lagrangian_bound
from .cones import CONES
from .cones.base import Condensed, Cone, Variables
from .factorisation import Stalled
from .lagrangian import Lagrangian
from .newton import NewtonSystem

MOST_STEPS = 60
CENTRING_RATE = 0.3  # by which μ falls in a step, on the way to the first iterate
CENTRING_FRACTION = 0.9  # of the way to the boundary
MOST_INVERTED = 500  # coordinates of a set; past them, there is a solve for each column of the Jacobian
ACCURACY = 1e-13  # of a maximiser's value, as a share of the most that it could be
LEAST_ACCURACY = 1e-9
LEAD = 0.01  # of the gap so far, that the complementarity aims at


class InnerProblem(BarrierProblem):
    """The least of −s · u over `count` copies of a set, with u in the place of an opponent, and a μ for each copy."""

    def __init__(self, constraints: ConvexSet | SpectralBall, center: Array, count: int) -> None:
        if isinstance(constraints, SpectralBall):
            description, examples = (
                Description(center - 1, center + 1, inequalities=constraints.inequalities),
                torch.zeros(3, 1),
            )
        else:
            description = constraints.graph_description() or Description(center, center)
            examples = constraints.spread_points(3, make_generator(0, constraints.center.device))
        far = np.full(count * len(center), np.inf)
        with allowing(math.inf):
            slopes, arguments = (
                Domain(description.copies(count), examples.repeat(1, count)),
                Domain(Description(-far, far), examples),
            )
            self.center, self.count = np.tile(center, count)[slopes.free], count
            result = -multiply(slopes.point, arguments.point).sum()
            super().__init__(TracedPayoff([slopes, arguments], Trace(result), [self.center, np.zeros(len(far))]), [0])
        self.slopes, self.embedding = slopes, slopes.point.terms.get(slopes.variable)
        self._copies: dict[Source, Array] = {slopes.variable: slopes.free // len(center)}

    def copy_of(self, source: Source) -> Array:
        """Which copy of the set each entry belongs to."""
        if source not in self._copies:
            assert isinstance(source, Atom)
            copies = np.zeros(source.args[0].size, int)
            for inner, M in source.args[0].terms.items():
                rows, columns = as_csr(M).nonzero()
                copies[rows] = self.copy_of(inner)[columns]
            self._copies[source] = source.grouped(copies).max(-1)
        return self._copies[source]

    def barrier_weight(self, atom: Atom, adjoint: Array, mu: Any, first_mu: float) -> Any:
        return super().barrier_weight(atom, adjoint, mu[self.copy_of(atom)] if np.ndim(mu) else mu, first_mu)

    def start(self, u: Array) -> Iterate:
        return solver.first_iterate(self, [self.center, u], 0.0, ALL_CONES)

    def slope_at(self, point: Array) -> Array:
        return self.slopes.point.at({self.slopes.variable: point})

    def maximisers(self, rows: Array) -> Array:
        """For a set that has no linear minimiser of its own."""
        reach = np.abs(self.slopes.point.range).max(0).reshape(rows.shape)
        u = (rows / np.maximum((np.abs(rows) * reach).sum(1, keepdims=True), 1e-300)).ravel()
        start = iterate = self.start(u)
        best, least_gap = self.center, math.inf
        with suppress(Stalled, np.linalg.LinAlgError), np.errstate(all="ignore"):
            for _ in range(MOST_STEPS):
                # A curved boundary is approached more slowly than μ could fall, so μ stays within sight of the gap.
                iterate = solver.step(self, iterate, max(ACCURACY / 4, LEAD * min(least_gap, 1.0)))
                at = self.evaluate(points := feasible_points(self, iterate, start))
                if (gap := self.value(at) - lagrangian_bound(self, iterate, at, 0)[0]) < least_gap:
                    best, least_gap = points[0], gap
                if least_gap <= ACCURACY * self.count:
                    break
        if least_gap > LEAST_ACCURACY * self.count and u.any():
            raise ValueError("the worst case over this set was not found; use rfp.value(lambda x, q: q @ losses, ...)")
        return self.slope_at(best).reshape(rows.shape)


def supported(space: ConvexSet) -> SupportedSet | None:
    """None unless it is bounded, and given by constraints that a graph can hold."""
    if space not in _BODIES:
        center, description = space.center.cpu().numpy(), space.graph_description()
        is_bounded = description and np.isfinite([description.lower, description.upper]).all()
        _BODIES[space] = bool(is_bounded and space.dimension and not InnerProblem(space, center, 1).slopes.fault), {}
    is_supported, problems = _BODIES[space]
    if not (is_supported and (description := space.graph_description())):
        return None

    def maximisers(rows: Array) -> Array:
        if space.can("minimize_linear"):
            return space.minimize_linear(torch.from_numpy(-rows).to(space.center)).cpu().numpy()
        if len(rows) not in problems:
            problems[len(rows)] = InnerProblem(space, space.center.cpu().numpy(), len(rows))
        return problems[len(rows)].maximisers(rows)

    return SupportedSet(space.center.cpu().numpy(), (description.lower, description.upper), maximisers, space)


class SupportCone(Cone):
    """Its variables are the inner iterate's: the point, the equalities' multipliers, and those of each cone in turn."""

    atom: Support

    @classmethod
    def centred(cls, atom: Any, u: Array, mu: Array) -> Self:
        if not atom.prepared:
            inner = InnerProblem(atom.body.constraints, atom.body.center, atom.size)
            atom.prepared = inner, inner.start(u)
        inner = atom.prepared[0]
        start = inner.start(u)
        cone, target = cls(atom, _flat(start.points[0], start.multipliers[:1], _variables_of(start))), start.mu
        for _ in range(MOST_STEPS):
            step = cone.linearise(u).condense(np.maximum(mu, target), None).recover(0 * u)
            length = CENTRING_FRACTION / max(cone.inverse_largest_step(step), CENTRING_FRACTION)
            cone = cone.moved(step, length)
            if length == 1 and target <= mu.min():
                break
            target *= CENTRING_RATE if length > 0.5 else 1.0
        return cone

    @property
    def inner(self) -> InnerProblem:
        return self.atom.prepared[0]

    def by_cone(self, variables: Variables) -> dict[Atom, Variables]:
        rest = iter(variables[2:])
        return {
            atom: tuple(next(rest) for _ in of_cone) for atom, of_cone in _variables_of(self.atom.prepared[1]).items()
        }

    def iterate(self, u: Array) -> Iterate:
        start, points = self.atom.prepared[1], (self.variables[0], u)
        cones = {atom: type(start.cones[atom])(atom, of_cone) for atom, of_cone in self.by_cone(self.variables).items()}
        multipliers = (self.variables[1], np.zeros(0))
        return Iterate(points, multipliers, cones, self.inner.evaluate(points), mu=0.0, first_mu=start.first_mu)

    @cached_property
    def _at_zero(self) -> Iterate:
        return self.iterate(np.zeros(self.atom.args[0].size))

    @cached_property
    def slope(self) -> Array:
        return self.inner.slope_at(self.variables[0])

    def complementarity(self) -> tuple[Array, Any]:
        return self._complementarity

    @cached_property
    def _complementarity(self) -> tuple[Array, Any]:
        inner, cones = self.inner, self._at_zero.cones
        adjoints, total = Lagrangian(inner, self._at_zero).adjoints, np.zeros(inner.count)
        for atom, cone in cones.items():
            total += np.bincount(inner.copy_of(atom), np.abs(adjoints[atom]) * cone.complementarity()[0], inner.count)
        return total, inner.complementarity(cones, adjoints)[1]

    def linearise(self, u: Array) -> _Linearisation:
        return _Linearisation(self, u)

    def inverse_largest_step(self, step: Variables) -> float:
        return max(
            self._at_zero.cones[atom].inverse_largest_step(of_cone) for atom, of_cone in self.by_cone(step).items()
        )

    def minorant(self, u: Array, value: Array) -> tuple[Array, Array]:
        slope = self.inner.slope_at(feasible_points(self.inner, self._at_zero, self.atom.prepared[1])[0])
        return slope, value - self.atom.total(slope * u)


class _Linearisation:
    """C = P K⁻¹ P′, where P takes the set's free coordinates to its points. It has one block for each group."""

    def __init__(self, cone: SupportCone, u: Array) -> None:
        self._cone, self._u, self._P = cone, u, cone.inner.embedding

    @cached_property
    def _newton(self) -> NewtonSystem:
        return NewtonSystem(self._cone.inner, self._cone.iterate(self._u))

    @cached_property
    def _inverse(self) -> Matrix:
        """K⁻¹, by one solve for each coordinate of a group. K is too ill-conditioned for two solves to agree, so this
        very matrix serves both the outer Hessian and the step."""
        count = self._cone.inner.count
        each = len(self._cone.variables[0]) // count
        (responses,) = self._newton.responses([np.tile(np.eye(each), count)])
        blocks = responses.reshape(each, count, each).swapaxes(0, 1)
        columns = np.arange(count * each).reshape(count, each).repeat(each, 0)
        return gathering(columns, (blocks + blocks.swapaxes(1, 2)).reshape(-1, each) / 2, count * each)

    @property
    def _is_large(self) -> bool:
        return self._cone.atom.width > MOST_INVERTED

    def add_hessian(self, add: AddToHessian, jacobian: Expr, w: Array) -> None:
        forces = jacobian.mapped(flipped(self._P))
        if self._is_large:
            terms = {source: self._newton.responses([as_dense(M).T])[0].T for source, M in forces.terms.items()}
            moved = Expr(terms, forces.const)
        else:
            moved = forces.mapped(self._inverse)
        add(w[self._cone.inner.copy_of(self._cone.inner.slopes.variable)] / 2, forces, moved)

    def condense(self, mu: Array, predictor: Variables | None) -> Condensed:
        newton, refine = self._newton, predictor is not None
        condensed, (rhs,) = newton.condense(mu, self._cone.by_cone(predictor) if predictor else None)
        (unforced,), _ = newton.steps([rhs], refine)

        def recover(du: Array) -> Variables:
            """ds = K⁻¹ (rhs + P′ du). Where K⁻¹ is stored it gives ds, and a solve is needed only for dν."""
            force, multipliers = apply_back(self._P, du), [np.zeros_like(self._cone.variables[1])]
            if self._is_large or self._cone.inner.with_equalities:
                (step,), solved = newton.steps([rhs + force], refine)
                multipliers = solved or multipliers
            if not self._is_large:
                step = unforced + apply(self._inverse, force) if du.any() else unforced
            return _flat(step, multipliers, newton.cone_steps(condensed, [step]))

        return Condensed(apply(self._P, unforced), recover)


def _variables_of(iterate: Iterate) -> dict[Atom, Variables]:
    return {atom: cone.variables for atom, cone in iterate.cones.items()}


def _flat(point: Array, multipliers: Sequence[Array], cones: dict[Atom, Variables]) -> Variables:
    return point, *multipliers, *(variable for of_cone in cones.values() for variable in of_cone)


ALL_CONES = CONES | {Support: SupportCone}
# A memo of what follows from a set alone, so every call and thread would put the same in it.
_BODIES: WeakKeyDictionary[ConvexSet, tuple[bool, dict[int, InnerProblem]]] = WeakKeyDictionary()
