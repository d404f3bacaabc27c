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
from samplers.graphs.passes import Jacobians, Values, send

from .barrier import BarrierProblem, Iterate, widths
from .cones.base import Condensed, Variables
from .constraints import Inequality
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
        self.gradients, self.adjoints, self._cones = (
            self._lagrangian.gradients,
            self._lagrangian.adjoints,
            self._lagrangian.cones,
        )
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
            held: Values = {variable: np.zeros(variable.size)}
            for side in (each for each in problem.inequalities if each.on_box and each.player == index):
                send(side.args[0].unsigned(), self.gradients[side][0], held, [variable])
            total += float(
                (np.abs(self.adjoints[variable]) - held[variable]).clip(0) @ widths(variable, self._iterate.at)
            )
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

    def _solved(
        self, rhs: Sequence[Array], residuals: Sequence[Array], refine: bool
    ) -> tuple[list[Array], list[Array]]:
        """The players' steps in their own coordinates, and those of the equalities' multipliers."""
        bases = [self._bases.get(variable) for variable in self._problem.variables]
        sides = [side if basis is None else side @ basis for side, basis in zip(rhs, bases)]
        steps = self._kkt.solve([*sides, *(-residual for residual in residuals)], refine)
        return [step if basis is None else basis @ step for step, basis in zip(steps, bases)], steps[len(rhs) :]

    def solve(
        self,
        target_mu: Any,
        second_order: Mapping[Atom, Variables] | None = None,
        force: Any = 0.0,
        step: Array | None = None,
    ) -> Direction:
        """Toward the central path at that μ. `second_order` is a predictor's step in each cone.

        `force` is taken off the gradient of a sole player, whose `step` may be known already.
        """
        problem, iterate = self._problem, self._iterate
        condensed: dict[Atom, Condensed] = {}
        for atom, linearisation in self._cones.items():
            mu = problem.barrier_weight(atom, self.adjoints[atom], target_mu, iterate.first_mu)
            condensed[atom] = linearisation.condense(mu, second_order[atom] if second_order else None)

        def with_cones(atom: Atom, w: Array) -> list[Array]:
            passed = self._lagrangian.chain_rule(atom, w)
            if atom in condensed:
                passed[0] = passed[0] + atom.spread(self.adjoints[atom]) * condensed[atom].rhs
            return passed

        gradient = problem.adjoints(iterate.multipliers, with_cones)
        rhs = [force - gradient[variable] for variable in problem.variables]
        points, multipliers = self._solved(rhs, self._primal_residuals, refine=bool(second_order))
        points = points if step is None else [step]
        cones = self._cone_steps(condensed, dict(zip(problem.variables, points)))
        limits = (iterate.cones[atom].inverse_largest_step(step) for atom, step in cones.items())
        limit = problem.ranks.max(max(limits, default=0.0))
        decrement = sum((1 - 2 * index) * float(side @ step) for index, side, step in zip(problem.free, rhs, points))
        if not math.isfinite(limit + decrement):
            raise Stalled("rounding has spoiled Newton's equations")
        return Direction(points, multipliers, cones, inverse_largest_step=limit, decrement=decrement)

    def response(self, forces: Sequence[Array]) -> list[Array]:
        """How far the players move, to first order, when these are taken off their gradients."""
        return self._solved(forces, [0 * residual for residual in self._primal_residuals], refine=True)[0]

    def _cone_steps(self, condensed: Mapping[Atom, Condensed], changes: Values) -> dict[Atom, Variables]:
        """Carry the players' steps forward through the graph, to first order, which gives each cone its du."""
        steps = {}
        for atom in self._problem.moving:
            dus = [argument.change(changes) for argument in atom.args]
            if not isinstance(atom, Inequality):
                changes[atom] = atom.total(reduce(np.add, map(np.multiply, self.gradients[atom], dus)))
            if atom in condensed:
                steps[atom] = condensed[atom].recover(dus[0])
        return steps
