"""On an unbounded set, small is not zero: a slope of 1e-9 along a direction of curvature 1e-18 gains 1.

A bound needs the Lagrangian's gradient g to vanish toward every end that is not there. What is left of g is put down
to rounding only as far as the curvature H explains it. That costs the bound g′H⁻¹g, twice the gain of Newton's step.
Along a direction that is flat, g must be zero to the rounding of its own terms.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeGuard

import numpy as np
from scipy import sparse

from samplers.core.tensors import ROUNDOFF, Array
from samplers.graphs.atoms import Atom, PiecewiseLinear
from samplers.graphs.curvature import HESSIAN_ENTRIES, is_semidefinite
from samplers.graphs.expressions import Input, Untraceable, allowing
from samplers.graphs.matrices import Matrix, as_dense, compose, plus, row_lists, tidy

from .barrier import BarrierProblem, Iterate
from .constraints import Inequality
from .factorisation import factor_dense
from .lagrangian import Lagrangian
from .whitening import MOST_WHITENED, whiten

NEGLIGIBLE = 256 * ROUNDOFF  # a slope below this share of its own terms is zero
UNEXAMINED = 1e-10  # the same, where the Hessian is too large to examine
CONDITIONED = 1e-9  # an eigenvalue of the scaled Hessian, that forming it cannot have spoilt
NEAR_CENTRE = 0.01  # of μ: a decrement within this leaves every cone's slope inside it


def stationarity_cost(
    problem: BarrierProblem, iterate: Iterate, index: int, open_ends: Array, slope: Array, terms: Array
) -> float:
    """What the bound loses by taking the slope for zero on the coordinates in `open_ends`; infinite if it may not.

    `terms` are the sizes of those that make up each slope. The cheapest way that settles it is taken: an L1 penalty's
    diagonal, then H itself if it is well conditioned, then a whitened basis. If H is too large for that, the slope
    must be all but zero.
    """
    variable, count = problem.payoff.variables[index], int(open_ends.sum())
    slope, terms, lagrangian = slope[open_ends], terms[open_ends], Lagrangian(problem, iterate)
    columns = np.ones(count) if open_ends.all() else tidy(sparse.eye_array(variable.size, format="csr")[:, open_ends])
    has_cones = any(variable in atom.inputs and _is_priced(atom) for atom in iterate.cones)

    def hessian_in(basis: Matrix) -> Matrix:
        return lagrangian.own_hessian(index, compose(columns, basis), _is_priced)

    negligible = ROUNDOFF * max(iterate.first_mu, 1.0)
    cost = _if_penalised(lagrangian, index, open_ends, slope)
    if cost > NEAR_CENTRE * iterate.mu:
        cost = _if_conditioned(partial(hessian_in, np.ones(count)), slope, terms, negligible)
    if cost == math.inf and count <= MOST_WHITENED:
        whitening = whiten(hessian_in, count)
        along, zero = slope @ whitening.basis, NEGLIGIBLE * terms @ np.abs(whitening.basis)
        is_level = (np.abs(along) <= zero + ROUNDOFF * np.abs(along).max())[whitening.flat].all()
        cost = float(np.square(along[~whitening.flat]).sum()) if is_level else math.inf
    elif cost == math.inf and (np.abs(slope) <= UNEXAMINED * terms).all():
        return 0.0
    return math.inf if has_cones and cost > NEAR_CENTRE * iterate.mu else cost


def _is_priced(atom: Atom) -> bool:
    return not (isinstance(atom, Inequality) and atom.on_box)


def is_coordinatewise_kink(atom: Atom) -> TypeGuard[PiecewiseLinear]:
    """As in an L1 penalty. A kink across several coordinates can take up a slope only along its own row."""
    if not isinstance(atom, PiecewiseLinear):
        return False
    (source, M), *others = atom.args[0].thin_terms.items()
    lists = row_lists(M) if isinstance(source, Input) and not others else None
    return lists is not None and lists[0].shape[1] == 1


def _if_penalised(lagrangian: Lagrangian, index: int, open_ends: Array, slope: Array) -> float:
    """The cost, by the diagonal that an L1 penalty's cones add to a convex Lagrangian's H. Infinite without one."""
    H = lagrangian.own_hessian(index, np.ones(len(open_ends)), is_coordinatewise_kink)
    least = (H if H.ndim == 1 else H.diagonal())[open_ends]
    return float((slope**2 / least).sum()) if (least > 0).all() else math.inf


def _if_conditioned(hessian: Callable[[], Matrix], slope: Array, terms: Array, negligible: float) -> float:
    """The cost, if H ⪰ c · diag(H) can be shown, and otherwise infinite.

    That inequality bounds the cost already. Only if the bound is not `negligible` is H factored.
    """
    try:
        with allowing(HESSIAN_ENTRIES):
            H = hessian()
    except Untraceable:
        return math.inf
    diagonal = H if H.ndim == 1 else H.diagonal()
    least, curved = diagonal if H.ndim == 1 else CONDITIONED * diagonal, diagonal > 0
    if (np.abs(slope) > NEGLIGIBLE * terms)[~curved].any() or not is_semidefinite(plus(H, -least)):
        return math.inf
    cost = float((slope[curved] ** 2 / least[curved]).sum())
    if cost <= negligible or H.ndim == 1 or len(slope) > MOST_WHITENED:
        return cost
    return float(slope[curved] @ factor_dense(as_dense(H)[np.ix_(curved, curved)])(slope[curved]))
