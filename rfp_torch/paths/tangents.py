"""The bound that a path's multipliers give, whatever their accuracy.

With its kinks' slopes frozen and its walls priced, a player's cost lies above one plane, which is minimised over
the box.
"""

import math
from collections.abc import Sequence

import numpy as np

from samplers.core.tensors import ROUNDOFF, Array
from samplers.graphs.atoms import Atom, Bent, Times
from samplers.graphs.expressions import Expr, Input, Source
from samplers.graphs.matrices import apply
from samplers.graphs.passes import Forward, backward, send

from .cones import MatrixWall
from .path import Iterate, Path, widths

ROUNDINGS = 4
LEVEL = 256 * ROUNDOFF  # a slope below this share of its own terms is zero


def least_cost(path: Path, now: Iterate, at: Forward, index: int) -> tuple[float, float]:
    """A lower bound on a convex cost against the other's point in `at`, and the part of it that allows for rounding."""
    variable, domain, sign = path.reading.variables[index], path.domains[index], 1.0 - 2 * index
    walls = [wall for wall in path.walls if wall.player == index and not wall.implied]
    priced = [*((wall.args[0], now.cones[wall].slope) for wall in walls), (domain.equalities, sign * now.prices[index])]
    seeds = [(path.reading.result, np.full(1, sign)), *((rows, w / path.team.size) for rows, w in priced)]
    drops, faults, sizes = [0.0], [0.0], [_size(expression, w, at) for expression, w in seeds]

    def through(atom: Atom, w: Array) -> list[Array]:
        us = at.arguments[atom]
        if atom in now.cones:
            slope, drop = now.cones[atom].below(us[0], at.values[atom])
            slopes: Sequence[Array] = [slope]
            drops.append(float(np.maximum(w, 0) @ drop))
        else:
            slopes = atom.slopes(*us)
            faults.append(float(np.sum(np.maximum(w, 0) * atom.fault(us[0]))))
        passed = [np.where(atom.spread(w) == 0, 0.0, atom.spread(w) * slope) for slope in slopes]
        sizes.extend(_size(arg, weights, at) for arg, weights in zip(atom.args, passed))
        return passed

    slope = backward(path.moving, seeds, [variable], through).get(variable, np.zeros(variable.size))
    height = sum(float(w @ expression.at(at.values)) for expression, w in seeds) - sum(drops)
    slope, height, size, fault = path.team.sum(slope, height, sum(sizes), sum(faults))
    (low, high), own = variable.range, at.values[variable]
    if not np.isfinite(high - low).all():
        blur = LEVEL * path.team.sum(_slope_sizes(path, now, at, seeds, variable))[0]
        # Toward an end that is not there, a slope must rise, or be zero to its own rounding.
        near = widths(variable, at)
        low, high = (
            np.where(np.isinf(low) & (slope <= blur), own - near, low),
            np.where(np.isinf(high) & (slope >= -blur), own + near, high),
        )
    # To first order, the opponent gains its price on whatever it misses of its own equalities.
    stolen = abs(float(now.prices[1 - index] @ path.domains[1 - index].equalities.at(at.values)))
    rounding = ROUNDINGS * ROUNDOFF * (size + float(np.abs(slope) @ (high - low))) + fault + stolen
    bound = height + float(np.minimum(slope * (low - own), slope * (high - own)).sum()) - rounding
    return (float(bound), float(rounding)) if math.isfinite(bound) else (-math.inf, 0.0)


def _slope_sizes(path: Path, now: Iterate, at: Forward, seeds: Sequence[tuple[Expr, Array]], variable: Input) -> Array:
    """Of the terms that make up each slope, with what the rounding of their arguments adds."""
    sizes, values = dict[Source, Array](), {source: np.abs(value) for source, value in at.values.items()}
    for expression, w in seeds:
        send(expression.unsigned(), np.abs(w), sizes, [variable])
    for atom in (atom for atom in reversed(path.moving) if atom in sizes):
        us, args = at.arguments[atom], [arg.unsigned() for arg in atom.args]
        slopes = (
            [now.cones[atom].slope]
            if atom in now.cones
            else atom.slopes(*(arg.at(values) for arg in args) if isinstance(atom, Times) else us)
        )
        for arg, slope in zip(args, slopes):
            moved = np.abs(atom.turn(us[0], arg.at(values))) if isinstance(atom, Bent) else 0.0
            send(arg, atom.spread(sizes[atom]) * (np.abs(slope) + moved), sizes, [variable])
    return sizes.get(variable, np.zeros(variable.size))


def _size(expression: Expr, weights: Array, at: Forward) -> float:
    """Of the terms that make up weights · expression, which sets its rounding."""
    terms = (apply(abs(M), np.abs(at.values[source])) for source, M in expression.terms.items())
    return float(np.abs(weights) @ sum(terms, np.abs(expression.const.ravel())))


def drawn_inside(path: Path, now: Iterate, start: Iterate) -> tuple[Array, ...]:
    """A step may cross a curved wall. By convexity, this share of the way back to the start is inside again."""
    points = list(now.points)
    for index in path.free:
        back = 0.0
        for wall in (wall for wall in path.walls if wall.player == index and not wall.implied):
            (here,), (there,) = now.at.arguments[wall], start.at.arguments[wall]
            if here.max() > 0 and not isinstance(wall, MatrixWall):  # which is flat, so no step crosses it
                back = max(back, float((here / (here - there))[here > 0].max()) * (1 + 1e-6) + 4 * ROUNDOFF)
        low, high = path.reading.variables[index].range
        if back or (points[index] < low).any() or (points[index] > high).any():
            points[index] = (points[index] + min(back, 1.0) * (start.points[index] - points[index])).clip(low, high)
    return tuple(points)
