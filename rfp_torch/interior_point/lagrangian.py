"""The Lagrangian's first and second derivatives at one iterate."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce

import numpy as np

from samplers.core.clock import tick
from samplers.core.tensors import Array
from samplers.graphs.atoms import AddToHessian, Atom, Multiply
from samplers.graphs.expressions import Expr, Input, charge
from samplers.graphs.matrices import Matrix, apply, apply_back, as_dense, gram_entries, plus
from samplers.graphs.passes import Jacobians, weighted_gram

from .barrier import BarrierProblem, Iterate
from .cones.base import Linearisation


class Lagrangian:
    """An atom with a cone has the cone's slope for its gradient, and the cone's C for its Hessian."""

    def __init__(self, problem: BarrierProblem, iterate: Iterate) -> None:
        self._problem, self._iterate, self._arguments, cones = problem, iterate, iterate.at.arguments, iterate.cones
        self.gradients: dict[Atom, Sequence[Array]] = {
            atom: (cones[atom].slope,) if atom in cones else atom.gradients(*self._arguments[atom])
            for atom in problem.moving
        }
        self.adjoints = problem.adjoints(iterate.multipliers, self.chain_rule)

    @cached_property
    def cones(self) -> dict[Atom, Linearisation]:
        return {atom: cone.linearise(self._arguments[atom][0]) for atom, cone in self._iterate.cones.items()}

    def chain_rule(self, atom: Atom, w: Array) -> list[Array]:
        return [atom.spread(w) * gradient for gradient in self.gradients[atom]]

    def add_hessian(
        self,
        add: AddToHessian,
        variables: Sequence[Input],
        bases: Mapping[Input, Matrix],
        counts: Callable[[Atom], bool] = lambda atom: True,
    ) -> None:
        """In these variables, each in its basis if it has one, from the atoms that count."""
        moving = {atom: slopes for atom, slopes in self.gradients.items() if not atom.inputs.isdisjoint(variables)}
        jacobians = Jacobians(moving, variables, bases)
        for atom in filter(counts, moving):
            tick()
            w = self.adjoints[atom]
            if atom in self.cones:
                self.cones[atom].add_hessian(add, jacobians.of_arguments(atom)[0], w)
            elif not isinstance(atom, Multiply) or all(not u.inputs.isdisjoint(variables) for u in atom.args):
                atom.add_hessian(add, jacobians.of_arguments(atom), self._arguments[atom], w)

    def own_hessian(self, index: int, basis: Matrix, counts: Callable[[Atom], bool] = lambda atom: True) -> Matrix:
        """basis′ H basis for a player's cost, formed from each J · basis so that weak directions keep their digits."""
        variable, ranks = self._problem.payoff.variables[index], self._problem.ranks
        parts: list[Matrix] = [np.zeros(basis.shape[-1])]

        def add(d: Array, *sides: Expr) -> None:
            for left, right in zip(sides, sides[::-1]) if all(variable in side.terms for side in sides) else ():
                A, B = left.terms[variable], right.terms[variable]
                charge(gram_entries(A, B))
                parts.append(weighted_gram(A, (1 - 2 * index) * d, B))

        self.add_hessian(add, [variable], {variable: basis}, counts)
        total = reduce(plus, parts)
        return total if ranks.size == 1 else ranks.sum(as_dense(total))[0]

    def own_hessian_product(self, index: int, step: Array, counts: Callable[[Atom], bool]) -> Array:
        """Return H · step for a player's cost: how the step changes its gradient."""
        variable, parts = self._problem.payoff.variables[index], [np.zeros_like(step)]

        def add(d: Array, *sides: Expr) -> None:
            for left, right in zip(sides, sides[::-1]) if all(variable in side.terms for side in sides) else ():
                parts.append(apply_back(left.terms[variable], (1 - 2 * index) * d * apply(right.terms[variable], step)))

        self.add_hessian(add, [variable], {}, counts)
        return self._problem.ranks.sum(reduce(np.add, parts))[0]
