"""On an unbounded set, small is not zero: a slope of 1e-9 along a direction of curvature 1e-18 gains 1.

A bound needs the Lagrangian's gradient g to vanish toward every end that is not there. So what is left of g is removed
by a Newton step d = −H⁻¹g, which changes each atom's slope by its own curvature times du = J d. The step must be one
that every atom can take: a cone's slope must stay in its cone, and a smooth atom must keep its curvature along it.
The planes with those slopes have a gradient of 0, and the bound is charged for how much lower they lie. Along a
direction that is flat, g must be zero to the rounding of its own terms.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import TypeGuard

import numpy as np
from scipy import sparse

from samplers.core.tensors import ROUNDOFF, Array
from samplers.graphs.atoms import Atom, LogSumExp, Multiply, PiecewiseLinear
from samplers.graphs.expressions import Input, Source, Untraceable, allowing
from samplers.graphs.matrices import Matrix, apply, as_dense, compose, plus, row_lists, tidy
from samplers.graphs.passes import Forward
from samplers.graphs.polynomials import is_square
from samplers.graphs.quadratic_forms import HESSIAN_ENTRIES, is_semidefinite

from .barrier import BarrierProblem, Iterate
from .constraints import Inequality
from .factorisation import Stalled, factor_dense, factor_sparse
from .lagrangian import Lagrangian
from .whitening import MOST_WHITENED, whiten

ZERO = 8 * ROUNDOFF  # a slope below this share of its own terms cannot be told from 0
CONDITIONED = 1e-9  # an eigenvalue of the scaled Hessian, that forming it cannot have spoilt

Counts = Callable[[Atom], bool]  # which atoms take part in a step


def stationarity_cost(
    problem: BarrierProblem, iterate: Iterate, at: Forward, index: int, movable: Array, slope: Array, terms: Array
) -> tuple[float, Array]:
    """Return what the bound loses by making the slope zero on the `movable` coordinates; infinite if it cannot.

    The change that this makes in the other coordinates' slopes is returned too. `terms` are the sizes of those that
    make up each slope.
    """
    unchanged = np.zeros_like(slope)
    if not slope.any():
        return 0.0, unchanged
    lagrangian, variable = Lagrangian(problem, iterate), problem.payoff.variables[index]
    slope, terms, count = slope[movable], terms[movable], int(movable.sum())
    columns = np.ones(count) if movable.all() else tidy(sparse.eye_array(variable.size, format="csr")[:, movable])

    def hessian_in(basis: Matrix, counts: Counts) -> Matrix:
        return lagrangian.own_hessian(index, compose(columns, basis), counts)

    for step, counts in _newton_steps(hessian_in, _penalties(problem, lagrangian, index), slope, terms):
        cost = _cost_of_step(problem, lagrangian, iterate, at, variable, apply(columns, step), counts)
        if cost < math.inf:
            change = unchanged if movable.all() else lagrangian.own_hessian_product(index, apply(columns, step), counts)
            return cost + abs(float(slope @ step)), np.where(movable, 0.0, change)  # g′H⁻¹g covers the smooth atoms
    return 0.0 if count > MOST_WHITENED and (np.abs(slope) <= ZERO * terms).all() else math.inf, unchanged


def _newton_steps(
    hessian_in: Callable[[Matrix, Counts], Matrix], is_penalty: Counts, slope: Array, terms: Array
) -> Iterator[tuple[Array, Counts]]:
    """Yield solutions of H d = −g, cheapest first: by the diagonal of a penalty, by a factor of H, and by whitening."""
    ones, is_zero = np.ones(len(slope)), np.abs(slope) <= ZERO * terms
    diagonal = _diagonal(hessian_in(ones, is_penalty))
    if (is_zero | (diagonal > 0)).all() and diagonal.any():
        yield -slope / np.where(diagonal > 0, diagonal, math.inf), is_penalty
    if (step := _by_factor(lambda: hessian_in(ones, _is_priced), slope, is_zero)) is not None:
        yield step, _is_priced
    if len(slope) <= MOST_WHITENED:
        try:
            whitening = whiten(lambda basis: hessian_in(basis, _is_priced), len(slope))
        except np.linalg.LinAlgError:  # the Hessian has overflowed
            return
        along, zero = slope @ whitening.basis, ZERO * terms @ np.abs(whitening.basis)
        if (np.abs(along) <= zero + ROUNDOFF * np.abs(along).max())[whitening.flat].all():
            yield -whitening.basis @ np.where(whitening.flat, 0.0, along), _is_priced


def _by_factor(hessian: Callable[[], Matrix], slope: Array, is_zero: Array) -> Array | None:
    """Solve with H itself, if H ⪰ c · diag(H) can be shown."""
    try:
        with allowing(HESSIAN_ENTRIES):
            H = hessian()
        diagonal = _diagonal(H)
        if not (is_zero | (diagonal > 0)).all() or not is_semidefinite(plus(H, -CONDITIONED * diagonal)):
            return None
        H = plus(H, np.where(diagonal > 0, 0.0, 1.0))
        solve = factor_dense(as_dense(H)) if isinstance(H, np.ndarray) and H.ndim == 2 else factor_sparse([[H]])
        return -solve(np.where(diagonal > 0, slope, 0.0))
    except (Untraceable, Stalled):
        return None


def _cost_of_step(
    problem: BarrierProblem,
    lagrangian: Lagrangian,
    iterate: Iterate,
    at: Forward,
    variable: Input,
    step: Array,
    counts: Counts,
) -> float:
    """Carry the step through the graph, and return how far it lowers the cones' planes; infinite if it is too long."""
    changes: dict[Source, Array] = {variable: step}
    cost = 0.0
    for atom in (atom for atom in problem.moving if variable in atom.inputs):
        dus = [argument.change(changes) for argument in atom.args]
        changes[atom] = atom.total(reduce(np.add, map(np.multiply, lagrangian.gradients[atom], dus)))
        weights, u = np.abs(lagrangian.adjoints[atom]), at.arguments[atom][0]
        if not (counts(atom) and dus[0].any()):
            continue
        if cone := iterate.cones.get(atom):
            recover = lagrangian.cones[atom].condense(np.zeros(atom.size), None).recover
            turn = tuple(map(np.subtract, recover(dus[0]), recover(0 * dus[0])))
            if not cone.inverse_largest_step(turn) <= 0.5:
                cost = math.inf
                continue
            before, after = (each.minorant(u, at.values[atom])[1] for each in (cone, cone.moved(turn, 1.0)))
            cost += float(np.sum(weights * np.abs(after - before)))
        elif not _keeps_curvature(atom, u, dus[0], weights):
            cost = math.inf
    return float(problem.ranks.sum(cost)[0])


def _keeps_curvature(atom: Atom, u: Array, du: Array, weights: Array) -> bool:
    """Say whether half of the curvature is left at u + 2 du, so that the slope f′ + f″ du is reached before there."""
    if isinstance(atom, Multiply) or is_square(atom) or not atom.smooth:
        return True
    if isinstance(atom, LogSumExp):  # each share changes by at most exp(2 · spread), however small it is
        return bool((np.ptp(atom.grouped(du), axis=-1) <= math.log(2) / 4)[weights > 0].all())
    here, there = (np.abs(atom.total(du * atom.hessian_product(u + reach * du, du))) for reach in (0, 2))
    return bool((there >= here / 2)[weights > 0].all())


def _diagonal(H: Matrix) -> Array:
    return H if H.ndim == 1 else H.diagonal()


def _is_priced(atom: Atom) -> bool:
    return not (isinstance(atom, Inequality) and atom.on_box)


def _penalties(problem: BarrierProblem, lagrangian: Lagrangian, index: int) -> Counts:
    """Pick out L1 and ridge penalties. A ridge counts only if no other quadratic term could cancel its curvature."""
    variable = problem.payoff.variables[index]
    may_cancel = any(
        all(variable in u.inputs for u in atom.args)
        if isinstance(atom, Multiply)
        else is_square(atom) and variable in atom.inputs and ((1 - 2 * index) * lagrangian.adjoints[atom] < 0).any()
        for atom in problem.moving
    )
    counts_ridges = problem.ranks.all(not may_cancel)
    return lambda atom: is_coordinatewise_kink(atom) or (counts_ridges and is_square(atom) and _is_coordinatewise(atom))


def is_coordinatewise_kink(atom: Atom) -> TypeGuard[PiecewiseLinear]:
    """As in an L1 penalty. A kink across several coordinates can take up a slope only along its own row."""
    return isinstance(atom, PiecewiseLinear) and _is_coordinatewise(atom)


def _is_coordinatewise(atom: Atom) -> bool:
    (source, M), *others = atom.args[0].thin_terms.items()
    lists = row_lists(M) if isinstance(source, Input) and not others else None
    return lists is not None and lists[0].shape[1] == 1
