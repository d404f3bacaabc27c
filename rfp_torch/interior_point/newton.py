"""Newton's equations of the barrier problem at one iterate, with every cone eliminated.

For z = (x, y), the Lagrangian L, equalities E z = e with multipliers ν, and each cone's ds = r + C du:

    ⎡ ∇²L + Σ w J′CJ   E′ ⎤ ⎡ dz ⎤     ⎡ ∇L + Σ w J′r ⎤
    ⎣ E                0  ⎦ ⎣ dν ⎦ = − ⎣ E z − e      ⎦

J is the Jacobian of the cone's argument, and w its atom's adjoint.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from samplers.core.tensors import Array
from samplers.graphs.atoms import Atom
from samplers.graphs.passes import Jacobians, Values

from .barrier import BarrierProblem, Iterate, widths
from .cones.base import Condensed, Variables
from .factorisation import Stalled
from .kkt import KKTSystem
from .krylov import KrylovKKT
from .lagrangian import Lagrangian
from .whitening import whiten

REGULARISATION = 1e-8  # curvature for a coordinate that has none, in units of μ / width²


@dataclass(frozen=True)
class Direction:
    """A Newton direction, for the free players and for those with equalities."""

    points: list[Array]
    multipliers: list[Array]
    cones: dict[Atom, Variables]
    inverse_largest_step: float  # 1 / the longest step that keeps every cone's variables inside
    decrement: float  # the fall in each player's own cost that the linear model predicts, summed


class NewtonSystem:
    """One factorisation, which serves the predictor and the corrector."""

    def __init__(self, problem: BarrierProblem, iterate: Iterate) -> None:
        self._problem, self._iterate, self._lagrangian = problem, iterate, Lagrangian(problem, iterate)
        self.gradients, self.adjoints = self._lagrangian.gradients, self._lagrangian.adjoints
        self._primal_residuals = [
            problem.domains[at].equalities.at(iterate.at.values) for at in problem.with_equalities
        ]
        self._whitenings = {
            problem.payoff.variables[index]: whiten(
                partial(self._lagrangian.own_hessian, index), problem.payoff.variables[index].size
            )
            for index in problem.whitened
        }
        self._bases = {variable: whitening.basis for variable, whitening in self._whitenings.items()}
        self._kkt = self._factored()

    @property
    def dual_residual(self) -> float:
        """|∇L| · width, which is what it can add to the gap; but for the part that a side of the box could take up."""
        problem, total = self._problem, 0.0
        for index, variable in zip(problem.free, problem.variables):
            residual = np.abs(self.adjoints[variable])
            for side in problem.inequalities:
                if side.on_box and side.player == index:
                    residual[side.coordinates] -= self.gradients[side][0]
            total += float(np.maximum(residual, 0) @ widths(variable, self._iterate.at))
        return total

    def _factored(self) -> KKTSystem:
        problem, iterate = self._problem, self._iterate
        kkt = KrylovKKT(problem.variables, problem.ranks)
        for group, (index, variable) in enumerate(zip(problem.free, problem.variables)):
            if variable in self._whitenings:  # only the flat directions, or a step would follow rounding along them
                diagonal = np.where(self._whitenings[variable].flat, 1.0, 0.0)
            else:
                diagonal = REGULARISATION * iterate.mu / widths(variable, iterate.at) ** 2
            kkt.add_block(group, group, (1 - 2 * index) * diagonal)
        self._lagrangian.add_hessian(kkt.add_gram, problem.variables, self._bases)
        kkt.sum_over_ranks()
        for index in problem.with_equalities:
            domain = problem.domains[index]
            kkt.add_equalities(Jacobians({}, [domain.variable], self._bases).of(domain.equalities), domain.independent)
        kkt.factor()
        return kkt

    def solve(self, target_mu: float, second_order: Mapping[Atom, Variables] | None = None) -> Direction:
        """Toward the central path at that μ. `second_order` is a predictor's step in each cone."""
        problem, (condensed, rhs) = self._problem, self.condense(target_mu, second_order)
        points, multipliers = self.steps(rhs, refine=bool(second_order))
        cones = self.cone_steps(condensed, points)
        limits = (self._iterate.cones[atom].inverse_largest_step(step) for atom, step in cones.items())
        limit = problem.ranks.max(max(limits, default=0.0))
        decrement = sum((1 - 2 * index) * float(side @ step) for index, side, step in zip(problem.free, rhs, points))
        if not math.isfinite(limit + decrement):
            raise Stalled("rounding has spoiled Newton's equations")
        return Direction(points, multipliers, cones, inverse_largest_step=limit, decrement=decrement)

    def condense(
        self, target_mu: Any, second_order: Mapping[Atom, Variables] | None
    ) -> tuple[dict[Atom, Condensed], list[Array]]:
        """Each cone's r, and each player's right-hand side −(∇L + Σ w J′r)."""
        problem, iterate = self._problem, self._iterate
        condensed: dict[Atom, Condensed] = {}
        for atom, linearisation in self._lagrangian.cones.items():
            mu = problem.barrier_weight(atom, self.adjoints[atom], target_mu, iterate.first_mu)
            condensed[atom] = linearisation.condense(mu, second_order[atom] if second_order else None)

        def with_cones(atom: Atom, w: Array) -> list[Array]:
            passed = self._lagrangian.chain_rule(atom, w)
            if atom in condensed:
                passed[0] = passed[0] + atom.spread(self.adjoints[atom]) * condensed[atom].rhs
            return passed

        gradient = problem.adjoints(iterate.multipliers, with_cones)
        return condensed, [-gradient[variable] for variable in problem.variables]

    def steps(self, rhs: Sequence[Array], refine: bool) -> tuple[list[Array], list[Array]]:
        """dz and dν."""
        return self._solved(rhs, [-residual for residual in self._primal_residuals], refine)

    def responses(self, forces: Sequence[Array]) -> list[Array]:
        """How far the players move, to first order, when each row of these is taken off their gradients."""
        unchanged = [np.zeros((len(forces[0]), len(residual))) for residual in self._primal_residuals]
        return self._solved(forces, unchanged, refine=True)[0]

    def _solved(
        self, rhs: Sequence[Array], residuals: Sequence[Array], refine: bool
    ) -> tuple[list[Array], list[Array]]:
        bases = [self._bases.get(variable) for variable in self._problem.variables]
        sides = [side if basis is None else side @ basis for side, basis in zip(rhs, bases)]
        steps = self._kkt.solve([*sides, *residuals], refine)
        if not all(np.isfinite(step).all() for step in steps):
            raise Stalled("Newton's equations are singular to rounding")
        return [step if basis is None else step @ basis.T for step, basis in zip(steps, bases)], steps[len(rhs) :]

    def cone_steps(self, condensed: Mapping[Atom, Condensed], points: Sequence[Array]) -> dict[Atom, Variables]:
        """Carry the players' steps forward through the graph, to first order, which gives each cone its du."""
        changes: Values = dict(zip(self._problem.variables, points))
        steps = {}
        for atom in self._problem.moving:
            dus = [argument.change(changes) for argument in atom.args]
            if atom in self._problem.inner_atoms:
                changes[atom] = atom.total(reduce(np.add, map(np.multiply, self.gradients[atom], dus)))
            if atom in condensed:
                steps[atom] = condensed[atom].recover(dus[0])
        return steps
