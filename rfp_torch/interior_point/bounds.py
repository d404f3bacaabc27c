"""The Lagrangian bound that an iterate gives, however far it is from the central path.

Hold the opponent fixed. Replace each atom that has a cone by a plane below it, and add the constraints at their
multipliers λ ≥ 0 and ν. That gives a convex L(z) ≤ cost(z) on the set, so from the iterate's point p

    min cost ≥ L(p) + min of ∇L(p) · (z − p) over the box around the set
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from samplers.core.tensors import ROUNDOFF, Array
from samplers.graphs.atoms import Atom, Multiply, SmoothElementwise
from samplers.graphs.expressions import Expr, Input, Source
from samplers.graphs.matrices import apply
from samplers.graphs.passes import Forward, backward, send

from .barrier import BarrierProblem, Iterate
from .constraints import MatrixInequality
from .stationarity import is_coordinatewise_kink, stationarity_cost

ROUNDINGS = 4  # allowed for each term of the bound
NEGLIGIBLE = 256 * ROUNDOFF  # a slope that the rounding of its terms' arguments could explain
NEARLY_ZERO = 1e-10  # a slope, as a share of its own terms, that is worth a Newton step to remove
HARDLY_HELD = 1e-7  # a slope, as a share of its own terms
MOST_OPENINGS = 4  # tries at the set of coordinates whose slopes must vanish


def lagrangian_bound(
    problem: BarrierProblem, iterate: Iterate, at: Forward, index: int, deficits: Mapping[Expr, Array] | None = None
) -> tuple[float, float]:
    """A lower bound on a convex cost against the other's point in `at`, and the part of it that allows for rounding.

    `deficits` are those of the cost's quadratic forms that are convex only to rounding.
    """
    variable, domain, sign = problem.payoff.variables[index], problem.domains[index], 1.0 - 2 * index
    inequalities = [
        inequality for inequality in problem.inequalities if inequality.player == index and not inequality.on_box
    ]
    priced = [
        *(
            (inequality.args[0], iterate.cones[inequality].slope)
            for inequality in inequalities
            if inequality in iterate.cones
        ),
        (domain.equalities, sign * iterate.multipliers[index]),
    ]
    seeds = [(problem.payoff.result, np.full(1, sign)), *((rows, w / problem.ranks.size) for rows, w in priced)]
    drops, tangent_errors, sizes, deficits = [0.0], [0.0], [0.0], {**domain.deficits, **(deficits or {})}

    def allow_for(expression: Expr, weights: Array) -> None:
        sizes.append(_magnitude(expression, weights, at))
        if expression in deficits:
            tangent_errors.append(float(np.abs(weights) @ deficits[expression]))

    def through(atom: Atom, w: Array) -> list[Array]:
        us = at.arguments[atom]
        if variable not in atom.inputs:  # a constant to this player, but one that has its own rounding
            slopes: Sequence[Array] = [np.nan_to_num(slope, posinf=0, neginf=0) for slope in atom.gradients(*us)]
        elif atom in iterate.cones:
            slope, drop = iterate.cones[atom].minorant(us[0], at.values[atom])
            slopes = [slope]
            drops.append(float(np.maximum(w, 0) @ drop))
        else:
            slopes = atom.gradients(*us)
            tangent_errors.append(float(np.sum(np.abs(w) * atom.tangent_error(us[0]))))
        passed = [np.where(atom.spread(w) == 0, 0.0, atom.spread(w) * slope) for slope in slopes]
        for arg, weights in zip(atom.args, passed):
            allow_for(arg, weights)
        return passed

    for expression, weights in seeds:
        allow_for(expression, weights)
    slope = backward(problem.atoms, seeds, problem.payoff.variables, through).get(variable, np.zeros(variable.size))
    height = sum(float(w @ expression.at(at.values)) for expression, w in seeds) - sum(drops)
    slope, height, size, tangent_error = problem.ranks.sum(slope, height, sum(sizes), sum(tangent_errors))
    (low, high), point, loss = variable.range, at.values[variable], 0.0
    if not np.isfinite(high - low).all():
        slope, loss = _without_open_ends(problem, iterate, at, seeds, index, slope)
        low, high = np.where(np.isinf(low), point, low), np.where(np.isinf(high), point, high)
    # To first order, the opponent gains its multipliers times its own primal residual.
    infeasibility = abs(float(iterate.multipliers[1 - index] @ problem.domains[1 - index].equalities.at(at.values)))
    rounding = ROUNDINGS * ROUNDOFF * (size + float(np.abs(slope) @ (high - low))) + tangent_error + infeasibility
    bound = height + float(np.minimum(slope * (low - point), slope * (high - point)).sum()) - rounding - loss
    return (float(bound), float(rounding)) if math.isfinite(bound) else (-math.inf, 0.0)


def _without_open_ends(
    problem: BarrierProblem,
    iterate: Iterate,
    at: Forward,
    seeds: Sequence[tuple[Expr, Array]],
    index: int,
    slope: Array,
) -> tuple[Array, float]:
    """Toward a missing end a slope must rise, or be rounding. Gives the slopes left, and what the bound loses."""
    variable = problem.payoff.variables[index]
    low, high = variable.range
    magnitudes = partial(_gradient_magnitudes, problem, iterate, at, seeds, variable)
    terms, moved = problem.ranks.sum(magnitudes(with_arguments=False), magnitudes(with_arguments=True))
    falls = (np.isinf(low) & (slope > 0)) | (np.isinf(high) & (slope < 0))
    endless = np.isinf(low) | np.isinf(high)
    open_ends = falls | (endless & (np.abs(slope) <= NEGLIGIBLE * moved))
    if (np.abs(slope) > NEGLIGIBLE * moved + NEARLY_ZERO * terms)[falls].any():
        return slope, math.inf
    # A coordinate that its own slope hardly holds back can move with the open ones, and lessen their curvature.
    movable = open_ends | (endless & (np.abs(slope) <= NEGLIGIBLE * moved + HARDLY_HELD * terms))
    # Along a flat direction a form's terms grow without end, so far enough out they would excuse any slope.
    (terms,) = problem.ranks.sum(magnitudes(with_arguments=False, with_forms=False))
    for _ in range(MOST_OPENINGS):
        loss, change = stationarity_cost(problem, iterate, at, index, movable, np.where(open_ends, slope, 0.0), terms)
        if loss == math.inf and (open_ends != falls).any():  # a slope that rises need not be removed
            open_ends = falls
            continue
        # The step that removes those slopes changes the others, and one that then no longer rises must go too.
        turned = endless & (change != 0) & ((slope + change) * np.sign(slope) <= NEGLIGIBLE * np.abs(change))
        if loss == math.inf or not turned.any():
            return np.where(open_ends, 0.0, slope + change), loss
        falls, open_ends, movable = falls | turned, open_ends | turned, movable | turned
    return slope, math.inf


def _gradient_magnitudes(
    problem: BarrierProblem,
    iterate: Iterate,
    at: Forward,
    seeds: Sequence[tuple[Expr, Array]],
    variable: Input,
    with_arguments: bool,
    with_forms: bool = True,
) -> Array:
    """Add up the sizes of the terms that make up each slope.

    `with_arguments` adds what the rounding of their arguments does, and `with_forms` counts the quadratic forms.
    """
    sizes, values = dict[Source, Array](), {source: np.abs(value) for source, value in at.values.items()}
    for expression, w in seeds:
        send(expression.unsigned(), np.abs(w), sizes, [variable])
    for atom in (atom for atom in reversed(problem.moving) if atom in sizes):
        if not with_forms and isinstance(atom, Multiply) and all(variable in arg.inputs for arg in atom.args):
            continue
        us, args = at.arguments[atom], [arg.unsigned() for arg in atom.args]
        slopes = (
            [iterate.cones[atom].slope]
            if atom in iterate.cones
            else atom.gradients(*(arg.at(values) for arg in args) if isinstance(atom, Multiply) else us)
        )
        for arg, slope in zip(args, slopes):
            moved = (
                np.abs(atom.hessian_product(us[0], arg.at(values)))
                if with_arguments and isinstance(atom, SmoothElementwise)
                else 0.0
            )
            if atom in iterate.cones and is_coordinatewise_kink(atom):  # its slope is free to take up this much
                moved = np.minimum(slope - atom.left, atom.right - slope).clip(0)
            send(arg, atom.spread(sizes[atom]) * (np.abs(slope) + moved), sizes, [variable])
    return sizes.get(variable, np.zeros(variable.size))


def _magnitude(expression: Expr, weights: Array, at: Forward) -> float:
    """Of the terms that make up weights · expression, which sets its rounding."""
    terms = (apply(abs(M), np.abs(at.values[source])) for source, M in expression.terms.items())
    return float(np.abs(weights) @ sum(terms, np.abs(expression.const.ravel())))


def feasible_points(problem: BarrierProblem, iterate: Iterate, start: Iterate) -> tuple[Array, ...]:
    """A step may cross a curved inequality. By convexity, this share of the way back to the start is inside again."""
    points = list(iterate.points)
    for index in problem.free:
        back = 0.0
        for inequality in (
            inequality for inequality in problem.inequalities if inequality.player == index and not inequality.on_box
        ):
            (here,), (there,) = iterate.at.arguments[inequality], start.at.arguments[inequality]
            if here.max() > 0 and not isinstance(inequality, MatrixInequality):  # which is flat, so no step crosses it
                back = max(back, float((here / (here - there))[here > 0].max()) * (1 + 1e-6) + 4 * ROUNDOFF)
        low, high = problem.payoff.variables[index].range
        if back or (points[index] < low).any() or (points[index] > high).any():
            points[index] = (points[index] + min(back, 1.0) * (start.points[index] - points[index])).clip(low, high)
    return tuple(points)
