"""A potential, traced: the map from a frame to the set, the set's walls, and the energy, as one program."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..densities.potentials import Potential
from ..geometry.convex_set import domain_of
from ..graphs.expressions import Expr, Input, as_expr, concatenated
from ..graphs.tracing import trace
from .library import NotCompiled
from .program import Program


@dataclass(frozen=True)
class Chart:
    """A set in terms of one input, which is the `free` ones of a frame's coordinates. `base` is −log Jacobian."""

    variable: Input
    free: Any
    point: Expr
    base: Expr
    walls: Expr


@dataclass(frozen=True, eq=False)
class TracedPotential:
    """With the input that stands for the energy's parameter."""

    program: Program
    parameter: Input | None
    free: Any

    @classmethod
    def of(cls, potential: Potential, position: Tensor, entries: float) -> "TracedPotential":
        """From its calls at a few positions. Tracing may write out so many `entries`."""
        lifted = potential.frame.lift(position)
        chart = (_through_bijection if potential.form == "bijection" else _within_walls)(potential, lifted)
        given = {chart.variable: lifted.numpy()[:, chart.free]}
        energy, parameter = potential.energy.graph(chart.point, potential.points(position), given, entries)
        return cls(Program(chart.variable, energy, chart.base, chart.walls, chart.point), parameter, chart.free)


def _through_bijection(potential: Potential, lifted: Tensor) -> Chart:
    far = np.full(lifted.shape[1], np.inf)
    variable = Input(-far, far)

    def joined(free: Tensor) -> Tensor:
        point, log_jacobian = potential.space.bijection(free)
        return torch.cat([point[0], -log_jacobian])

    with np.errstate(all="ignore"):
        both = trace(joined, [lifted], [variable.whole()], {variable: lifted.numpy()}).result
    return Chart(variable, slice(None), both[:-1], base=both[-1:], walls=as_expr(np.zeros(0)))


def _within_walls(potential: Potential, lifted: Tensor) -> Chart:
    domain = domain_of(potential.space, lifted)
    if domain.fault:
        raise NotCompiled(f"of the set: {domain.fault}")
    coordinates, (low, high) = domain.variable.whole(), domain.variable.range
    sides = [low[domain.floors] - coordinates[domain.floors], coordinates[domain.ceilings] - high[domain.ceilings]]
    walls = concatenated([*sides, *domain.inequalities])
    return Chart(domain.variable, domain.free, domain.point, base=as_expr(np.zeros(1)), walls=walls)
