"""What only a note or a plot needs of the payoff, worked out once a run has ended."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from samplers.core.clock import OutOfTime
from samplers.core.tensors import make_generator
from samplers.densities.convexity import MARGIN
from samplers.geometry.convex_set import ConvexSet

from ..context import Context
from ..games.expected import ExpectedPayoff, scope_note
from ..oracles.stochastic import StochasticOracle
from ..results.bounds import broken_constraints
from ..results.solution import Solution
from ..results.strategy import Strategy, all_pairs
from .radii import MEETS, RADII

LOADING_SHARE = 1e-5  # of the payoff, that rounding its weights may move it by unremarked, as float32 itself does
GRID = 33
NOTE_EVALUATIONS = 2  # that the note on broken constraints takes


def annotated(context: Context, solution: Solution, whole_Y: ConvexSet | None) -> Solution:
    """With what only a plot or a note needs, as far as the budgets allow."""
    given = context.game.given
    if isinstance(context.oracle, StochasticOracle):  # its values are in the modules' own dtypes already
        return solution
    if whole_Y is not None:
        with suppress(OutOfTime), context.budget.until(math.inf):  # this one is worth a call past the deadline
            solution = replace(solution, notes=(*_broken_constraints(context, whole_Y, solution), *solution.notes))
    with suppress(OutOfTime), context.budget.until(context.budget.last_moment):
        if isinstance(given.payoff, ExpectedPayoff) and not context.game.has_module:
            solution = replace(solution, notes=(*solution.notes, scope_note(given.payoff, solution)))
        if context.game.has_module:
            solution = replace(solution, notes=(*_notes_on_loading(context, solution), *solution.notes))
        if context.oracle.ranks.size == 1 and not (context.calls_are_expensive or context.game.is_unbounded):
            solution = replace(solution, _landscape=_landscape(context))
    return solution


def _notes_on_loading(context: Context, solution: Solution) -> list[str]:
    """A module keeps its weights in its own dtype, which may be too coarse for the answer."""
    spaces, strategies = context.game.spaces, (solution.x_strategy, solution.y_strategy)
    x, y = (
        Strategy(torch.stack([space.rounded_as_stored(point.flatten()) for point in strategy.points]), strategy.weights)
        for space, strategy in zip(spaces, strategies)
    )
    stored = float(
        context.oracle.function.attempt(*all_pairs(x.points, y.points)) @ torch.outer(x.weights, y.weights).flatten()
    )
    if abs(stored - solution.value) <= max(context.eps, LOADING_SHARE * abs(stored)):
        return []
    return [f"after `load` rounds the weights, the payoff is {stored:.6g}; call `.double()` on the module to keep them"]


def _broken_constraints(context: Context, given: ConvexSet, solution: Solution) -> tuple[str, ...]:
    """A note that names them. A multiplier is an unbounded coordinate of y, whose constant slope is the excess."""
    free, box = given.unbounded_coordinates, context.game.spaces[1]
    if free is None or not context.structure.differentiable or len(solution.x_strategy.weights) > 1:
        return ()
    x, y = (point.reshape(1, -1).to(box.center) for point in (solution.x_strategy.points, box.center))
    free, elsewhere = free.to(y.device), box.spread_points(1, make_generator(0, y.device))
    slopes, other = context.oracle.evaluate(x, torch.cat([y, torch.where(free, elsewhere, y)]), [1])[1][0]
    noise = MARGIN * context.oracle.noise(slopes)
    has_floor = y[0] > given.center.to(y)  # the box of an orthant lies to one side
    is_multiplier = free & ((slopes - other).abs() <= noise)
    excess = torch.where(is_multiplier, torch.where(has_floor, slopes, slopes.abs()), 0)
    broken = broken_constraints(excess, max(noise, context.eps / RADII[0]))
    return broken or ((MEETS,) if context.game.x_is_module and torch.equal(is_multiplier, free) else ())


def _landscape(context: Context) -> Tensor | None:
    """For a 1 + 1 game: each player's first moving coordinate, then the payoff, as 3 × GRID × GRID."""
    spaces = context.game.spaces
    if not all(space.size <= 2 and space.can("inside") and space.dimension == 1 for space in spaces):
        return None
    lines = []
    context.oracle.probe()  # for its batching
    for space in spaces:
        ways = torch.cat([-space.basis, space.basis])
        ends = space.center + ways * space.ray_exit_step(space.center.expand(2, -1), ways, 12)[:, None] * 0.9999
        lines.append(ends[0].lerp(ends[1], torch.linspace(0, 1, GRID, dtype=ends.dtype, device=ends.device)[:, None]))
    if any(line[0, 0] == line[-1, 0] for line in lines):
        return None
    return torch.stack([*torch.meshgrid(lines[0][:, 0], lines[1][:, 0], indexing="ij"), context.oracle.table(*lines)])
