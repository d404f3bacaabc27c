"""Mehrotra's predictor-corrector method (1992), on the barrier problem of a saddle point."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from samplers.core.tensors import Array
from samplers.graphs.atoms import Atom, LogSumExp, SmoothElementwise
from samplers.graphs.determinant import OfDefinite
from samplers.graphs.passes import Forward, backward
from samplers.graphs.polynomials import is_square

from .barrier import BarrierProblem, Iterate, widths
from .cones import CONES, Cone, has_cone
from .factorisation import Stalled
from .newton import Direction, NewtonSystem

FRACTION_TO_BOUNDARY = 0.99  # of the longest step, so that the iterate stays inside
LEAST_REDUCTION = 0.1  # of the complementarity, that a predictor is believed to give
RESIDUAL_LAG = 1e-3  # μ waits for the dual residual once it is this far ahead of it
HALVINGS = 30  # of the step length, after which no step is of use


def first_iterate(
    problem: BarrierProblem, points: Sequence[Array], least_gap: float, kinds: Mapping[type, type[Cone]] = CONES
) -> Iterate:
    """At interior points, with every cone centred, at a μ that matches what the payoff can change by."""
    at = problem.evaluate(points)

    def chain_rule(atom: Atom, w: Array) -> list[Array]:
        return [atom.spread(w) * gradient for gradient in atom.gradients(*at.arguments[atom])]

    gradient = backward(problem.moving, [(problem.payoff.result, np.ones(1))], problem.variables, chain_rule)
    change = 0.0
    for variable in (variable for variable in problem.variables if variable in gradient):
        point, (low, high) = at.values[variable], variable.range
        room = reduce(np.minimum, (point - low, high - point, widths(variable, at)))
        change += float(np.nan_to_num(np.abs(gradient[variable]), posinf=0) @ room)
    size = max(sum(variable.size for variable in problem.variables), 1)
    mu = (max(float(problem.ranks.sum(change)[0]), least_gap) or 1.0) / size

    # A cone's weight depends on its adjoint, and so on the cones after it: one backward pass centres them in turn.
    cones: dict[Atom, Cone] = {}

    def centring(atom: Atom, w: Array) -> list[Array]:
        if not has_cone(atom):
            return chain_rule(atom, w)
        cones[atom] = kinds[type(atom)].centred(atom, at.arguments[atom][0], problem.barrier_weight(atom, w, mu, mu))
        return [atom.spread(w) * cones[atom].slope]

    multipliers = tuple(np.zeros(domain.equalities.size) for domain in problem.domains)
    problem.adjoints(multipliers, centring)
    in_order = {atom: cones[atom] for atom in problem.moving if atom in cones}
    return Iterate(tuple(points), multipliers, in_order, at, mu=mu, first_mu=mu)


def step(problem: BarrierProblem, iterate: Iterate, enough: float) -> Iterate:
    """The predictor and the corrector, from one factorisation of the KKT matrix.

    The complementarity is not aimed below `enough`, since the rounding in a step grows as 1/μ.
    """
    newton = NewtonSystem(problem, iterate)
    complementarity, degree = problem.complementarity(iterate.cones, newton.adjoints)

    predictor = newton.solve(target_mu=0.0)
    predictor_length = 1 / max(predictor.inverse_largest_step, 1.0)
    predicted = problem.complementarity(_moved_cones(iterate, predictor, predictor_length), newton.adjoints)[0]

    sigma = centring_parameter(complementarity, predicted)
    floor = min(complementarity, max(RESIDUAL_LAG * newton.dual_residual, enough))
    mu = max(sigma * complementarity, floor) / max(degree, 1) if degree else iterate.mu / 10

    # After a short predictor, its second-order terms say little.
    damping = math.sqrt(predictor_length)
    second_order = {atom: tuple(damping * change for change in changes) for atom, changes in predictor.cones.items()}
    corrector = newton.solve(target_mu=mu, second_order=second_order)

    length, points, at = _line_search(problem, iterate, newton, corrector, allowed=max(complementarity, enough))
    multipliers = _moved(iterate.multipliers, problem.with_equalities, corrector.multipliers, length)
    cones = _moved_cones(iterate, corrector, length)
    complementarity = problem.complementarity(cones, newton.adjoints)[0]
    return Iterate(points, multipliers, cones, at, mu=mu, first_mu=iterate.first_mu, complementarity=complementarity)


def centring_parameter(complementarity: float, predicted: float) -> float:
    """σ = (μ after the predictor / μ)³."""
    return min(max(predicted / (complementarity or 1.0), LEAST_REDUCTION), 1.0) ** 3


def _line_search(
    problem: BarrierProblem, iterate: Iterate, newton: NewtonSystem, direction: Direction, allowed: float
) -> tuple[float, tuple[Array, ...], Forward]:
    """Backtrack from the boundary. A saddle has no merit function, so the test is that the quadratic model holds."""
    length = FRACTION_TO_BOUNDARY / max(direction.inverse_largest_step, FRACTION_TO_BOUNDARY)
    for _ in range(HALVINGS):
        points = _moved(iterate.points, problem.free, direction.points, length)
        trial = problem.evaluate(points)
        if _model_error(problem, newton, iterate.at, trial) <= length * abs(direction.decrement) / 2 + allowed:
            return length, points, trial
        length /= 2
    raise Stalled("no step is short enough for the payoff's curvature")


def _model_error(problem: BarrierProblem, newton: NewtonSystem, old: Forward, new: Forward) -> float:
    """Σ |w| |(∇f(v) − ∇f(u) − ∇²f(u) (v − u)) · (v − u)| over the smooth atoms, in the payoff's units."""
    total = 0.0 if np.isfinite(problem.payoff.result.at(new.values)).all() else math.inf
    for atom in problem.moving:
        if isinstance(atom, SmoothElementwise | LogSumExp | OfDefinite) and not is_square(atom) and not has_cone(atom):
            (u,), (v,) = old.arguments[atom], new.arguments[atom]
            error = (atom.gradients(v)[0] - newton.gradients[atom][0] - atom.hessian_product(u, v - u)) * (v - u)
            total += float(np.abs(newton.adjoints[atom]) @ atom.total(np.abs(np.where(u == v, 0.0, error))))
    return float(problem.ranks.sum(total)[0])


def _moved(arrays: Sequence[Array], players: Sequence[int], steps: Sequence[Array], length: float) -> tuple[Array, ...]:
    moves = dict(zip(players, steps))
    return tuple(array + length * moves[index] if index in moves else array for index, array in enumerate(arrays))


def _moved_cones(iterate: Iterate, direction: Direction, length: float) -> dict[Atom, Cone]:
    return {atom: cone.moved(direction.cones[atom], length) for atom, cone in iterate.cones.items()}
