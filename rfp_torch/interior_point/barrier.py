"""The barrier problem: the saddle point of F + μ (barrier of X − barrier of Y).

That is the mode of the paper's Gibbs pair at β = 1/μ. Each atom with a cone has a barrier too, of weight
μ / |∂F/∂(its result)|. Values are the true ones, and those barriers enter to first order only; otherwise nested kinks
stall.
"""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplers.core.tensors import Array
from samplers.graphs.atoms import Atom, LogSumExp, Multiply, Norm, SmoothElementwise, atoms_of
from samplers.graphs.expressions import Input
from samplers.graphs.passes import Forward, Values, backward, forward

from ..analysis.traced import TracedPayoff
from .cones import Cone, has_cone
from .constraints import Inequality, inequalities_of
from .whitening import MOST_WHITENED

UNBOUNDED_RANGE = 1e3  # stands for the range of a kink's argument, where that has no bound


@dataclass(frozen=True)
class Iterate:
    """A primal-dual point, with the graph's values `at` it."""

    points: tuple[Array, ...]
    multipliers: tuple[Array, ...]  # of each player's equalities
    cones: dict[Atom, Cone]
    at: Forward
    mu: float
    first_mu: float
    complementarity: float = math.inf  # Σ slack × multiplier, which is about the gap


class BarrierProblem:
    """A traced payoff with its sets' constraints. Only the players in `free` move."""

    def __init__(self, payoff: TracedPayoff, free: Sequence[int] = (0, 1)) -> None:
        self.payoff, self.domains, self.ranks = payoff, payoff.domains, payoff.ranks
        self.free = [index for index in free if payoff.variables[index].size]
        self.variables = [payoff.variables[index] for index in self.free]
        self.whitenable = [
            index
            for index in self.free
            if payoff.variables[index].size <= MOST_WHITENED and not np.isfinite(payoff.variables[index].range).all()
        ]
        self.whitened: list[int] = []
        self.with_equalities = [index for index in self.free if self.domains[index].equalities.terms]
        self.inequalities = [each for index in self.free for each in inequalities_of(self.domains[index], index)]
        self.atoms = atoms_of(payoff.result, *(each.args[0] for each in self.inequalities)) + self.inequalities
        self.moving = [atom for atom in self.atoms if not atom.inputs.isdisjoint(self.variables)]
        # A step is carried forward through these alone, since nothing else reads a change in the rest.
        self.inner_atoms = {source for atom in self.moving for arg in atom.args for source in arg.terms}
        # Where ranks share the payoff's rows, each holds the sets whole, and gives its share of their terms to a sum.
        self._signs = {each: np.full(1, (1.0 - 2 * each.player) / self.ranks.size) for each in self.inequalities}
        # An inequality's multiplier weighs the kinks within it, as a player may weigh those of the payoff.
        weights = [self._inequality_weight(player) for player in (0, 1)]
        self._inequality_weights = {
            each: weights[each.player] + 2 * _count_kinks(atoms_of(*each.args)) / each.size
            for each in self.inequalities
        }
        # A kink with no adjoint keeps a middling slope, which a curved atom after it would take for curvature.
        curved = (atom for atom in self.moving if isinstance(atom, SmoothElementwise | Norm | LogSumExp))
        self._feed_curved = {source for atom in curved for source in atom.args[0].terms}
        kinks = (atom for atom in self.moving if has_cone(atom) and not isinstance(atom, Inequality))
        self._ranges = {atom: _argument_range(atom) for atom in kinks}

    def with_whitening(self) -> "BarrierProblem":
        """The same, with Newton's equations for an unbounded set solved in a whitened basis, which is costlier."""
        twin = copy.copy(self)
        twin.whitened = self.whitenable
        return twin

    def _inequality_weight(self, player: int) -> float:
        """A player who weighs kinks is kept from its boundary as if by all their barriers too.

        Otherwise a few weights over many kinks swing by orders of magnitude in a step, and take the kinks' μ with them.
        """
        variable, weighed = self.payoff.variables[player], set[Atom]()
        for product in (atom for atom in self.moving if isinstance(atom, Multiply)):
            for own, other in (product.args, product.args[::-1]):
                if variable in own.inputs:
                    weighed.update(atoms_of(other))
        kinks = float(self.ranks.sum(_count_kinks(weighed))[0])
        return 1 + 2 * kinks / max(sum(each.size for each in self.inequalities if each.player == player), 1)

    def evaluate(self, points: Sequence[Array]) -> Forward:
        return forward(self.atoms, dict(zip(self.payoff.variables, points)))

    def value(self, at: Forward) -> float:
        return float(self.ranks.sum(self.payoff.result.at(at.values)[0])[0])

    def adjoints(self, multipliers: Sequence[Array], through: Callable[[Atom, Array], Sequence[Array]]) -> Values:
        """The Lagrangian's gradient in every source. `through` takes an atom's adjoint to its arguments'."""
        seeds = [(self.payoff.result, np.ones(1))]
        seeds += [(self.domains[at].equalities, multipliers[at] / self.ranks.size) for at in self.with_equalities]
        seeds += [(each.args[0], through(each, sign)[0]) for each, sign in self._signs.items()]
        adjoints = backward(self.moving, seeds, self.variables, through) | self._signs
        totals = self.ranks.sum(*(adjoints[v] if v in adjoints else np.zeros(v.size) for v in self.variables), 0.0)
        return adjoints | dict(zip(self.variables, totals))

    def complementarity(self, cones: Mapping[Atom, Cone], adjoints: Values) -> tuple[float, float]:
        """Σ slack × multiplier in the payoff's units, and the barrier's degree. Their ratio is the mean μ."""
        total = degree = 0.0
        for atom, cone in cones.items():
            products, pairs = cone.complementarity()
            total += float((np.abs(adjoints[atom]) * products).sum())
            degree += (
                pairs * (self._inequality_weights[atom] / self.ranks.size) if isinstance(atom, Inequality) else pairs
            )
        total, degree = self.ranks.sum(total, degree)
        return float(total), float(degree)

    def barrier_weight(self, atom: Atom, adjoint: Array, mu: float, first_mu: float) -> Any:
        """The μ of an atom's own cone."""
        if isinstance(atom, Inequality):
            return mu * self._inequality_weights[atom]
        most = self._ranges[atom] * (np.sqrt(mu / first_mu) if atom in self._feed_curved else 1.0)
        return np.minimum(mu / np.maximum(np.abs(adjoint), 1e-300), most)


def widths(variable: Input, at: Forward) -> Array:
    """An unbounded coordinate is taken to be as wide as it is large."""
    width = variable.range[1] - variable.range[0]
    return width if np.isfinite(width).all() else np.where(np.isfinite(width), width, 1 + np.abs(at.values[variable]))


def _count_kinks(atoms: Iterable[Atom]) -> int:
    return sum(atom.args[0].size for atom in atoms if has_cone(atom))


def _argument_range(atom: Atom) -> Array:
    low, high = atom.args[0].range
    width = atom.grouped(high).max(-1) - atom.grouped(low).min(-1)
    return np.where(width < 1e100, width.clip(1e-100), UNBOUNDED_RANGE)
