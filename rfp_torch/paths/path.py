"""Follow the saddle point of F + μ (barrier of X − barrier of Y) as μ falls: the mode of the Gibbs pair at β = 1/μ.

Each kink has a barrier too, of weight μ / |∂F/∂(its result)|. Values are the true ones, and the barriers' pulls
enter to first order only; otherwise nested kinks stall.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from samplers.core.clock import tick
from samplers.core.tensors import Array
from samplers.geometry.description import Domain
from samplers.graphs.atoms import Atom, Bent, LogSumExp, Norm, PowerNorm, Times, atoms_of
from samplers.graphs.expressions import Input
from samplers.graphs.matching import sole
from samplers.graphs.passes import Forward, Jacobians, Values, backward, forward
from samplers.graphs.shapes import degree, is_square

from ..games.reading import Reading
from .cones import CONES, Cone, MatrixWall, Parts, Wall
from .equations import Equations, Stalled

BOUNDARY = 0.99  # of the way to a wall that a step may go
LAG = 1e-3  # μ waits for the residual if it is this far ahead of it
HALVINGS = 30
ENDLESS_REACH = 1e3  # stands for the range of a kink's argument, where that is unbounded
ANCHORING = 1e-8  # curvature for a coordinate that has none, in units of μ / width²


@dataclass(frozen=True)
class Iterate:
    points: tuple[Array, ...]
    prices: tuple[Array, ...]  # of the equalities
    cones: dict[Atom, Cone]
    at: Forward
    mu: float
    first_mu: float
    slack: float = math.inf  # Σ slack × multiplier, which is about the gap


class Path:
    """Only the players in `free` move."""

    def __init__(self, reading: Reading, free: Sequence[int] = (0, 1)) -> None:
        self.reading, self.domains = reading, reading.domains
        self.free = [at for at in free if reading.variables[at].size]
        self.variables = [reading.variables[at] for at in self.free]
        self.walls = [wall for at in self.free for wall in _walls_of(self.domains[at], at)]
        self.atoms = atoms_of(reading.result, *(wall.args[0] for wall in self.walls)) + self.walls
        self.moving = [atom for atom in self.atoms if not atom.inputs.isdisjoint(self.variables)]
        self.bound = [at for at in self.free if self.domains[at].equalities.terms]
        # Where ranks share the payoff's rows, each holds the sets whole, and gives its share of their terms to
        # each sum.
        self.team = reading.team
        self._signs = {wall: np.full(1, (1.0 - 2 * wall.player) / self.team.size) for wall in self.walls}
        weighing = [self._wall_weight(player) for player in (0, 1)]
        # A wall's multiplier weighs the kinks within the wall, in the same way.
        self._wall_weights = {
            wall: weighing[wall.player] + 2 * _kinks(atoms_of(*wall.args)) / wall.size for wall in self.walls
        }
        # A kink that nothing pulls on keeps a middling slope, which a curve after it would take for curvature.
        curves = (atom for atom in self.moving if isinstance(atom, Bent | Norm | LogSumExp | PowerNorm))
        self._before_curves = {source for atom in curves for source in atom.args[0].terms}
        self._reach = {atom: _reach(atom) for atom in self.moving if type(atom) in CONES and not isinstance(atom, Wall)}

    def _wall_weight(self, player: int) -> float:
        """A player who weighs kinks is kept from its walls as if by all their barriers too.

        Otherwise a few weights over many kinks swing by orders of magnitude in a step, and take the kinks' μ with them.
        """
        variable, weighed = self.reading.variables[player], set[Atom]()
        for atom in self.moving:
            for own, other in zip(atom.args, atom.args[::-1]) if isinstance(atom, Times) else ():
                weighed.update(atoms_of(other) if variable in own.inputs else ())
        kinks = float(self.team.sum(_kinks(weighed))[0])
        return 1 + 2 * kinks / max(sum(wall.size for wall in self.walls if wall.player == player), 1)

    def evaluate(self, points: Sequence[Array]) -> Forward:
        return forward(self.atoms, dict(zip(self.reading.variables, points)))

    def payoff(self, at: Forward) -> float:
        return float(self.team.sum(self.reading.result.at(at.values)[0])[0])

    def _backward(self, prices: Sequence[Array], through: Callable[[Atom, Array], Sequence[Array]]) -> Values:
        seeds = [
            (self.reading.result, np.ones(1)),
            *((self.domains[at].equalities, prices[at] / self.team.size) for at in self.bound),
        ]
        seeds += [(wall.args[0], through(wall, sign)[0]) for wall, sign in self._signs.items()]
        adjoints = backward(self.moving, seeds, self.variables, through) | self._signs
        totals = self.team.sum(*(adjoints[v] if v in adjoints else np.zeros(v.size) for v in self.variables), 0.0)
        return adjoints | dict(zip(self.variables, totals))

    def _slack(self, cones: Mapping[Atom, Cone], weights: Values) -> list[float]:
        """Σ slack × multiplier, and the number of such pairs."""
        products = [(atom, np.abs(weights[atom]), *cone.products()) for atom, cone in cones.items()]
        shares = {wall: weight / self.team.size for wall, weight in self._wall_weights.items()}
        count = sum(count * (shares[atom] if isinstance(atom, Wall) else 1) for atom, _, _, count in products)
        return list(map(float, self.team.sum(sum(float((w * product).sum()) for _, w, product, _ in products), count)))

    def _weight(self, atom: Atom, w: Array, mu: float, first_mu: float) -> Any:
        if isinstance(atom, Wall):
            return mu * self._wall_weights[atom]
        most = self._reach[atom] * (math.sqrt(mu / first_mu) if atom in self._before_curves else 1.0)
        return np.minimum(mu / np.maximum(np.abs(w), 1e-300), most)

    def start(self, points: Sequence[Array], spread: float) -> Iterate:
        """At interior points, with every cone centred. `spread` is a size of the payoff's changes."""
        at = self.evaluate(points)
        cones: dict[Atom, Cone] = {}
        prices = tuple(np.zeros(domain.equalities.size) for domain in self.domains)

        def plain(atom: Atom, w: Array) -> list[Array]:
            return [atom.spread(w) * slope for slope in atom.slopes(*at.arguments[atom])]

        def centring(atom: Atom, w: Array) -> list[Array]:
            if type(atom) not in CONES:
                return plain(atom, w)
            cones[atom] = CONES[type(atom)].centred(atom, at.arguments[atom][0], self._weight(atom, w, mu, mu))
            return [atom.spread(w) * cones[atom].slope]

        slopes = backward(self.moving, [(self.reading.result, np.ones(1))], self.variables, plain)
        rooms = {
            v: reduce(np.minimum, (at.values[v] - v.range[0], v.range[1] - at.values[v], widths(v, at)))
            for v in self.variables
        }
        swing = sum(float(np.nan_to_num(np.abs(slopes[v]), posinf=0) @ rooms[v]) for v in self.variables if v in slopes)
        mu = (max(float(self.team.sum(swing)[0]), spread) or 1.0) / max(
            sum(variable.size for variable in self.variables), 1
        )
        self._backward(prices, centring)
        return Iterate(tuple(points), prices, {atom: cones[atom] for atom in self.moving if atom in cones}, at, mu, mu)

    def advance(self, now: Iterate, enough: float) -> Iterate:
        """One predictor and one corrector, from one factorisation.

        The slack is not aimed below `enough`, since rounding in the step grows as 1/μ.
        """
        arguments, cones = now.at.arguments, now.cones
        slopes = {
            atom: (cones[atom].slope,) if atom in cones else atom.slopes(*arguments[atom]) for atom in self.moving
        }
        weights = self._backward(now.prices, lambda atom, w: [atom.spread(w) * slope for slope in slopes[atom]])
        slack, count = self._slack(cones, weights)
        equations = self._equations(now, slopes, weights)
        gradient = [weights[variable] for variable in self.variables]
        misses = [self.domains[at].equalities.at(now.at.values) for at in self.bound]

        def newton(mu: float, guess: Mapping[Atom, Parts]) -> tuple[list[Array], dict[Atom, Parts], float, float]:
            def pulled(atom: Atom, w: Array) -> list[Array]:
                passed = [atom.spread(w) * slope for slope in slopes[atom]]
                if atom in cones:
                    pull = cones[atom].pull(self._weight(atom, weights[atom], mu, now.first_mu), guess.get(atom))
                    passed[0] = passed[0] + atom.spread(weights[atom]) * pull
                return passed

            total = self._backward(now.prices, pulled)
            sides = [-total[variable] for variable in self.variables]
            moves = equations.solve([*sides, *(-miss for miss in misses)], refine=bool(guess))
            changes: Values = dict(zip(self.variables, moves))
            steps = {}
            for atom in self.moving:
                dus = [arg.change(changes) for arg in atom.args]
                if not isinstance(atom, Wall):
                    changes[atom] = atom.total(reduce(np.add, map(np.multiply, slopes[atom], dus)))
                if atom in cones:
                    steps[atom] = cones[atom].steps(dus[0])
            urgency = self.team.max(max((cones[atom].urgency(step) for atom, step in steps.items()), default=0.0))
            decrement = sum((1 - 2 * at) * float(side @ move) for at, side, move in zip(self.free, sides, moves))
            if not math.isfinite(urgency + decrement):
                raise Stalled("rounding has spoiled Newton's equations")
            return moves, steps, urgency, decrement

        _, guess, urgency, _ = newton(0.0, {})
        share = 1 / max(urgency, 1.0)
        hoped = self._slack({atom: cone.moved(guess[atom], share) for atom, cone in cones.items()}, weights)[0]
        residual = sum(float(np.abs(slope) @ widths(v, now.at)) for slope, v in zip(gradient, self.variables))
        mu = max(
            slack * min(max(hoped / (slack or 1.0), 0.1), 1.0) ** 3, min(slack, max(LAG * residual, enough))
        ) / max(count, 1)
        mu = mu if count else now.mu / 10
        # After a short predictor, its second-order terms say little.
        moves, steps, urgency, decrement = newton(
            mu, {atom: tuple(share**0.5 * part for part in guess[atom]) for atom in guess}
        )
        share = BOUNDARY / max(urgency, BOUNDARY)
        for _ in range(HALVINGS):
            points = list(now.points)
            for at, move in zip(self.free, moves):
                points[at] = points[at] + share * move
            trial = self.evaluate(points)
            if self._surprise(now.at, trial, slopes, weights) <= share * abs(decrement) / 2 + max(slack, enough):
                break
            share /= 2
        else:
            raise Stalled("no step is short enough for the payoff's curvature")
        prices = list(now.prices)
        for at, move in zip(self.bound, moves[len(self.free) :]):
            prices[at] = prices[at] + share * move
        moved = {atom: cone.moved(steps[atom], share) for atom, cone in cones.items()}
        return Iterate(tuple(points), tuple(prices), moved, trial, mu, now.first_mu, self._slack(moved, weights)[0])

    def _equations(self, now: Iterate, slopes: Mapping[Atom, Sequence[Array]], weights: Values) -> Equations:
        equations, jacobians = Equations(self.variables, self.team), Jacobians(slopes, self.variables)
        for place, (at, variable) in enumerate(zip(self.free, self.variables)):
            equations.put(place, place, (1 - 2 * at) * ANCHORING * now.mu / widths(variable, now.at) ** 2)
        for atom in self.moving:
            tick()
            us, w = now.at.arguments[atom], weights[atom]
            if atom in now.cones:
                now.cones[atom].linearise(us[0])
                now.cones[atom].bend(equations.add, jacobians.of_arguments(atom)[0], w)
            elif not isinstance(atom, Times) or all(not arg.inputs.isdisjoint(self.variables) for arg in atom.args):
                atom.bend(equations.add, jacobians.of_arguments(atom), us, w)
        equations.pool()
        for at in self.bound:
            equations.constrain(self.domains[at].equalities, self.domains[at].independent)
        equations.factor()
        return equations

    def _surprise(self, old: Forward, new: Forward, slopes: Mapping[Atom, Sequence[Array]], weights: Values) -> float:
        """How far the smooth atoms have left their quadratic models, in the payoff's units."""
        total = 0.0 if np.isfinite(self.reading.result.at(new.values)).all() else math.inf
        for atom in self.moving:
            if isinstance(atom, Bent | LogSumExp | PowerNorm) and not is_square(atom) and type(atom) not in CONES:
                (u,), (v,) = old.arguments[atom], new.arguments[atom]
                miss = (atom.slopes(v)[0] - slopes[atom][0] - atom.turn(u, v - u)) * (v - u)
                total += float(np.abs(weights[atom]) @ atom.total(np.abs(np.where(u == v, 0.0, miss))))
        return float(self.team.sum(total)[0])


def widths(variable: Input, at: Forward) -> Array:
    """An unbounded coordinate is taken to be as wide as it is large."""
    width = variable.range[1] - variable.range[0]
    return width if np.isfinite(width).all() else np.where(np.isfinite(width), width, 1 + np.abs(at.values[variable]))


def _kinks(atoms: Iterable[Atom]) -> int:
    return sum(atom.args[0].size for atom in atoms if type(atom) in CONES)


def _reach(atom: Atom) -> Array:
    low, high = atom.args[0].range
    reach = atom.grouped(high).max(-1) - atom.grouped(low).min(-1)
    return np.where(reach < 1e100, reach.clip(1e-100), ENDLESS_REACH)


def _walls_of(domain: Domain, player: int) -> Iterator[Wall]:
    own, (low, high) = domain.variable.whole(), domain.variable.range
    for end, sign, faces in ((low, -1.0, domain.floors), (high, 1.0, domain.ceilings)):
        if faces.any():
            yield Wall(sign * (own[faces] - end[faces]), player, implied=True)
    for wall in domain.walls:
        part = sole(wall, "eigvalsh") if wall.size == 1 else None
        if part and part.factor > 0 and degree(part.atom.args[0], [domain.variable], {}) == 1:
            yield MatrixWall(
                part.atom.args[0].reshape(-1) * part.factor + wall.const * np.eye(part.atom.side).ravel(), player
            )
        else:
            yield Wall(wall, player)
